"""The equations of the named models. The command's help lists them, so JAX is not imported."""

from typing import Any

NAMED: dict[str, dict[str, Any]] = {
    "ou": {"drift": "k*(m - x)", "diffusion": "D"},
    "gbm": {"drift": "mu*x", "sigma": "s*x", "domain": (0, None)},
    "cir": {"drift": "k*(m - x)", "sigma": "s*sqrt(x)", "domain": (0, None)},
    "ckls": {"drift": "k*(m - x)", "sigma": "s*x^g", "domain": (0, None)},
    "jacobi": {"drift": "k*(m - x)", "sigma": "s*sqrt(x*(1 - x))", "domain": (0, 1)},
    "double-well": {"drift": "a*x - b*x^3", "diffusion": "D"},
    "paper": {"drift": "x*(D - gamma*log(x))", "diffusion": "D*x^2", "domain": (0, None)},
}
