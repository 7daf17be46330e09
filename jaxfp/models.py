"""Named models. Each takes the keywords of `Model`, such as `fixed`, `domain` or `noise`."""

from typing import Any

from jaxfp.errors import ModelError
from jaxfp.model.model import Model
from jaxfp.model.named import NAMED
from jaxfp.model.spline import spline

__all__ = [
    "bates",
    "cir",
    "ckls",
    "coloured_noise",
    "double_well",
    "gbm",
    "heston",
    "jacobi",
    "kou",
    "merton",
    "oscillator",
    "ou",
    "paper",
    "polynomial",
    "spikes",
    "spline",
    "stochastic_volatility",
]


def ou(**options: object) -> Model:
    """Ornstein-Uhlenbeck: drift k (m - x), diffusion D.

    Args:
        options: Keywords of `Model`.

    Returns:
        The model.

    Example:
        >>> jaxfp.models.ou().names
        ('k', 'm', 'D')
    """
    return _model(NAMED["ou"], options)


def gbm(**options: object) -> Model:
    """Geometric Brownian motion: drift mu x, sigma s x.

    Args:
        options: Keywords of `Model`.

    Returns:
        The model.

    Example:
        >>> jaxfp.models.gbm().names
        ('mu', 's')
    """
    return _model(NAMED["gbm"], options)


def cir(**options: object) -> Model:
    """Cox-Ingersoll-Ross: drift k (m - x), sigma s sqrt(x).

    Args:
        options: Keywords of `Model`.

    Returns:
        The model.

    Example:
        >>> jaxfp.models.cir().names
        ('k', 'm', 's')
    """
    return _model(NAMED["cir"], options)


def ckls(**options: object) -> Model:
    """Chan-Karolyi-Longstaff-Sanders: drift k (m - x), sigma s x^g.

    Args:
        options: Keywords of `Model`.

    Returns:
        The model.

    Example:
        >>> jaxfp.models.ckls().names
        ('k', 'm', 's', 'g')
    """
    return _model(NAMED["ckls"], options)


def jacobi(**options: object) -> Model:
    """Jacobi: drift k (m - x), sigma s sqrt(x (1 - x)).

    Args:
        options: Keywords of `Model`.

    Returns:
        The model.

    Example:
        >>> jaxfp.models.jacobi().names
        ('k', 'm', 's')
    """
    return _model(NAMED["jacobi"], options)


def double_well(**options: object) -> Model:
    """Drift a x - b x³, diffusion D.

    Args:
        options: Keywords of `Model`.

    Returns:
        The model.

    Example:
        >>> jaxfp.models.double_well().names
        ('a', 'b', 'D')
    """
    return _model(NAMED["double-well"], options)


def paper(**options: object) -> Model:
    """Kleinhans and Friedrich's example: drift x (D - gamma log x), diffusion D x².

    Args:
        options: Keywords of `Model`.

    Returns:
        The model.

    Example:
        >>> jaxfp.models.paper().names
        ('D', 'gamma')
    """
    return _model(NAMED["paper"], options)


def oscillator(**options: object) -> Model:
    """A damped oscillator seen by its position: dx = v dt, dv = -(k x + g v) dt + sqrt(2 D) dW.

    Args:
        options: Keywords of `Model`.

    Returns:
        The model.

    Example:
        >>> jaxfp.models.oscillator().names
        ('k', 'g', 'D')
    """
    return _model(NAMED["oscillator"], options)


def coloured_noise(**options: object) -> Model:
    """dx = (k (m - x) + y) dt, where the hidden y is noise of intensity D and memory tau.

    Args:
        options: Keywords of `Model`.

    Returns:
        The model.

    Example:
        >>> jaxfp.models.coloured_noise().names
        ('k', 'm', 'tau', 'D')
    """
    return _model(NAMED["coloured-noise"], options)


def stochastic_volatility(**options: object) -> Model:
    """A log price dx = mu dt + exp(h/2) dW, with a hidden log variance dh = k (m - h) dt + s dB.

    Args:
        options: Keywords of `Model`.

    Returns:
        The model.

    Example:
        >>> jaxfp.models.stochastic_volatility().names
        ('mu', 'k', 'm', 's')
    """
    return _model(NAMED["stochastic-volatility"], options)


def heston(**options: object) -> Model:
    """Heston's log price dx = (mu - v/2) dt + sqrt(v) dW, with a hidden variance.

    That follows dv = k (m - v) dt + s sqrt(v) dB, where B and W have the correlation rho.

    Args:
        options: Keywords of `Model`.

    Returns:
        The model.

    Example:
        >>> jaxfp.models.heston().names
        ('mu', 'k', 'm', 'rho', 's')
    """
    return _model(NAMED["heston"], options)


def bates(**options: object) -> Model:
    """Bates's log price: Heston's, with jumps J ~ N(j, w²) at the rate lam.

    Args:
        options: Keywords of `Model`.

    Returns:
        The model.

    Example:
        >>> jaxfp.models.bates().names
        ('mu', 'k', 'm', 'rho', 's', 'lam', 'j', 'w')
    """
    return _model(NAMED["bates"], options)


def merton(**options: object) -> Model:
    """Merton's price: drift mu x, sigma s x, and at the rate lam factors exp(J), J ~ N(j, w²).

    Args:
        options: Keywords of `Model`.

    Returns:
        The model.

    Example:
        >>> jaxfp.models.merton().names
        ('mu', 's', 'lam', 'j', 'w')
    """
    return _model(NAMED["merton"], options)


def kou(**options: object) -> Model:
    """Kou's price: as Merton's, but J is exponential, upward with the chance p or else downward.

    Args:
        options: Keywords of `Model`.

    Returns:
        The model.

    Example:
        >>> jaxfp.models.kou().names
        ('mu', 's', 'lam', 'p', 'up', 'down')
    """
    return _model(NAMED["kou"], options)


def spikes(**options: object) -> Model:
    """Mean reversion k (m - x), diffusion D, and at the rate lam exponential jumps of mean j.

    Args:
        options: Keywords of `Model`.

    Returns:
        The model.

    Example:
        >>> jaxfp.models.spikes().names
        ('k', 'm', 'D', 'lam', 'j')
    """
    return _model(NAMED["spikes"], options)


def polynomial(drift: int = 3, diffusion: int = 0, **options: object) -> Model:
    """Drift a0 + a1 x + ... and diffusion b0 + b1 x + ..., of the given degrees.

    Args:
        drift, diffusion: The degrees, from 0 to 12.
        options: Keywords of `Model`.

    Returns:
        The model.

    Example:
        >>> jaxfp.models.polynomial(1, 0).names
        ('a0', 'a1', 'b0')
    """
    return _model({"drift": _series("a", drift), "diffusion": _series("b", diffusion)}, options)


def _model(equation: dict[str, Any], options: dict[str, Any]) -> Model:
    return Model(**equation | options)


def _series(letter: str, degree: int) -> str:
    if not isinstance(degree, int) or not 0 <= degree <= 12:
        raise ModelError(f"A degree is a whole number from 0 to 12; got {degree!r}.")
    powers = ["", "*x", *(f"*x^{k}" for k in range(2, degree + 1))]
    return " + ".join(f"{letter}{k}{powers[k]}" for k in range(degree + 1))
