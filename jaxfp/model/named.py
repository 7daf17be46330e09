"""The equations of the named models. The command's help lists them, so JAX is not imported."""

from typing import Any

from jaxfp.model.jumps import Jumps

_HESTON = {
    "drift": ["mu - v/2", "k*(m - v)"],
    "sigma": [["sqrt(v)", 0], ["rho*s*sqrt(v)", "sqrt(1 - rho^2)*s*sqrt(v)"]],
    "state": ("x", "v"),
    "observe": "x",
    "domain": [None, (0, None)],
}
NAMED: dict[str, dict[str, Any]] = {
    "ou": {"drift": "k*(m - x)", "diffusion": "D"},
    "gbm": {"drift": "mu*x", "sigma": "s*x", "domain": (0, None)},
    "cir": {"drift": "k*(m - x)", "sigma": "s*sqrt(x)", "domain": (0, None)},
    "ckls": {"drift": "k*(m - x)", "sigma": "s*x^g", "domain": (0, None)},
    "jacobi": {"drift": "k*(m - x)", "sigma": "s*sqrt(x*(1 - x))", "domain": (0, 1)},
    "double-well": {"drift": "a*x - b*x^3", "diffusion": "D"},
    "paper": {"drift": "x*(D - gamma*log(x))", "diffusion": "D*x^2", "domain": (0, None)},
    "oscillator": {
        "drift": ["v", "-k*x - g*v"],
        "diffusion": [0, "D"],
        "state": ("x", "v"),
        "observe": "x",
    },
    "coloured-noise": {
        "drift": ["k*(m - x) + y", "-y/tau"],
        "diffusion": [0, "D/tau^2"],
        "observe": "x",
    },
    "stochastic-volatility": {
        "drift": ["mu", "k*(m - h)"],
        "sigma": ["exp(h/2)", "s"],
        "state": ("x", "h"),
        "observe": "x",
    },
    "heston": _HESTON,
    "bates": _HESTON | {"jumps": Jumps()},
    "merton": {"drift": "mu*x", "sigma": "s*x", "domain": (0, None), "jumps": Jumps(relative=True)},
    "kou": {
        "drift": "mu*x",
        "sigma": "s*x",
        "domain": (0, None),
        "jumps": Jumps(law="double-exponential", relative=True),
    },
    "spikes": {"drift": "k*(m - x)", "diffusion": "D", "jumps": Jumps(law="exponential")},
}
