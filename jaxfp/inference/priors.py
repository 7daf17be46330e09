"""Priors by name, checked against each parameter's range, and on coordinates without bounds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.errors import InputError
from jaxfp.inference.problem import Problem

_OUTSIDE = 1e-3  # the share of a prior that may lie outside the range, where it counts as zero
_INSIDE = 0.3  # standard errors from the end of a support, at which the search for the mode begins
_SLIGHT = 1e-3  # of a parameter, with which its other sign is tried
if TYPE_CHECKING:
    from numpyro.distributions import Distribution


@dataclass(frozen=True, eq=False)
class Priors:
    """Over u, which holds a coordinate for each free parameter, in the order of the priors."""

    vector: np.ndarray  # gives the fixed values
    entries: np.ndarray
    laws: list[Any]
    transforms: list[Any]
    names: Sequence[str]  # of the whole vector
    lower: np.ndarray
    upper: np.ndarray

    @property
    def bounded(self) -> np.ndarray:
        """Whether each coordinate is a logarithm or a logit, and so has no unit."""
        return np.array([np.isfinite(_support(law)).any() for law in self.laws])

    def constrain(self, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The whole vector of parameters, and the log prior density of u."""
        values, density = [], 0
        for k, (law, to) in enumerate(zip(self.laws, self.transforms, strict=True)):
            values.append(value := to(u[k]))
            density += law.log_prob(value) + to.log_abs_det_jacobian(u[k], value)
        vector = jnp.array(self.vector).at[self.entries].set(jnp.stack(values))
        inside = ((vector >= self.lower) & (vector <= self.upper))[self.entries].all()
        return vector, jnp.where(inside, density, -jnp.inf)

    def inside(self, vector: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """u for these parameters, or for the nearest that lie a little inside the supports."""
        found = []
        for k, law, to in zip(self.entries, self.laws, self.transforms, strict=True):
            low, high = _support(law)
            gap = min(_INSIDE * errors[k], (high - low) / 20)
            value = np.clip(vector[k], low + gap, high - gap)
            if not np.isfinite(law.log_prob(value)):
                raise InputError(
                    f"The prior of {self.names[k]} has no density at {value:g}, where its support "
                    "comes nearest to the fit. Use a prior without gaps, such as Uniform or "
                    "TruncatedNormal."
                )
            found.append(to.inv(value))
        return np.array(found, dtype=float)


def as_priors(given: object, problem: Problem) -> Priors:
    from numpyro.distributions import Delta, Distribution

    layout, free = problem.process.layout, problem.limits.free
    if not isinstance(given, Mapping):
        raise InputError(
            "priors must be a dict from names to NumPyro distributions, such as "
            "{'D': numpyro.distributions.HalfNormal(1.0)}."
        )
    laws: dict[int, Any] = {}
    for name, law in given.items():
        if (
            not isinstance(law, Distribution)
            or law.batch_shape
            or law.event_shape
            or law.is_discrete
        ):
            raise InputError(
                f"The prior of {name} must be a NumPyro distribution of one real number, such as "
                f"Normal(0.0, 1.0); got {type(law).__name__}. Name the entries of an array one by "
                "one if their priors differ."
            )
        if isinstance(law, Delta):
            raise InputError(
                f"The prior of {name} is a single value. Hold it with Model(fixed=...) instead."
            )
        entries = layout.select(str(name))
        if not free[entries].any():
            raise InputError(f"{name} is fixed in the model, so it has no prior. Leave it out.")
        if twice := [k for k in entries if k in laws]:
            raise InputError(f"{layout.names[twice[0]]} is given two priors. Leave one out.")
        laws |= {k: law for k in entries if free[k]}
    if missing := [layout.names[k] for k in np.flatnonzero(free) if k not in laws]:
        raise InputError(
            f"No prior is given for {', '.join(missing[:8])}. Give every free parameter one, or "
            "hold it with Model(fixed=...)."
        )
    lower, upper = _ranges(problem)
    for k, law in laws.items():
        if _share_outside(law, lower[k], upper[k]) > _OUTSIDE:
            raise InputError(
                f"The prior of {layout.names[k]} leaves its range, which is from {lower[k]:g} to "
                f"{upper[k]:g}. Use a prior that stays inside, such as LogNormal, HalfNormal, "
                "Uniform or TruncatedNormal."
            )
    transforms = [_onto(*_support(law)) for law in laws.values()]
    entries, vector = np.array([*laws]), problem.process.vector
    return Priors(vector, entries, [*laws.values()], transforms, layout.names, lower, upper)


def _ranges(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The bounds, cut at zero where the other sign is invalid, as for D2, or means the same."""
    vector = problem.process.vector
    lower, upper = problem.limits.lower.copy(), problem.limits.upper.copy()
    signless = problem.signless()
    for k in np.flatnonzero((lower < 0) & (upper > 0)):
        scaled = (np.where(np.arange(len(lower)) == k, f, 1) * vector for f in (-_SLIGHT, -1))
        if signless[k] or not any(map(problem.admits, scaled)):
            (lower if vector[k] >= 0 else upper)[k] = 0
    return lower, upper


def _support(law: "Distribution") -> tuple[float, float]:
    """NumPyro declares a transformed law's support without regard to that of its base."""
    from numpyro.distributions import TransformedDistribution

    low, high = (
        getattr(law.support, "lower_bound", -np.inf),
        getattr(law.support, "upper_bound", np.inf),
    )
    if type(law) is TransformedDistribution:  # its subclasses declare their own
        ends = jnp.array(_support(law.base_dist))
        for transform in law.transforms:
            ends = transform(ends)
        low, high = np.fmax(low, ends.min()), np.fmin(high, ends.max())
    return float(low), float(high)


def _onto(low: float, high: float) -> Any:
    """The bijection from the real line."""
    from numpyro.distributions import biject_to, constraints

    if np.isfinite(low):
        finite = np.isfinite(high)
        return biject_to(
            constraints.interval(low, high) if finite else constraints.greater_than(low)
        )
    return biject_to(constraints.less_than(high) if np.isfinite(high) else constraints.real)


def _share_outside(law: "Distribution", lower: float, upper: float) -> float:
    low, high = _support(law)
    if low >= lower and high <= upper:
        return 0.0
    try:
        draws = np.asarray(law.sample(jax.random.key(0), (20_000,)))
    except NotImplementedError:  # it is improper
        return 1.0
    return float(np.mean((draws < lower) | (draws > upper)))
