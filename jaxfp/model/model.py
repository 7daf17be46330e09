"""The model: a stochastic differential equation with unknown parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxfp.errors import ModelError
from jaxfp.model.domain import as_domain, as_interval
from jaxfp.model.formula import FUNCTIONS, Formula
from jaxfp.model.terms import Formulas, Term, as_term

FEATURES = {"noise": "measurement noise"}


class Model:
    """dX = D1(X) dt + sqrt(2 D2(X)) dW, in Itô's sense.

    Args:
        drift: D1, as a formula or a JAX function `f(x, params)` of one state. In d dimensions,
            a list of formulas or a function that returns shape (d,).
        diffusion: D2 = sigma²/2, likewise. In d dimensions a nested list; a flat one is a diagonal.
        sigma: The factor of dW, in place of `diffusion`.
        params: Starting values: any pytree for functions, an optional dict for formulas.
        bounds: Limits by name, such as `{"D": (0, None)}`.
        fixed: Values that are not fitted, such as `{"m": 0.0}`.
        state: The name of the state, or a tuple of names.
        domain: `(low, high)` with None for an open end, or one pair for each state.
        boundary: `"reflecting"` or `"periodic"`, or one for each state.
        noise: Standard deviation of Gaussian measurement error: a number, formula or function.

    Example:
        >>> jaxfp.Model("k*(m - x)", sigma="s*sqrt(x)", domain=(0, None)).names
        ('k', 'm', 's')
    """

    def __init__(
        self,
        drift: Any,
        diffusion: Any = None,
        *,
        sigma: Any = None,
        params: Any = None,
        bounds: Mapping[str, Any] | None = None,
        fixed: Mapping[str, Any] | None = None,
        state: str | Sequence[str] = "x",
        domain: Any = None,
        boundary: str | Sequence[str] = "reflecting",
        noise: Any = None,
    ) -> None:
        if (diffusion is None) == (sigma is None):
            raise ModelError("Give exactly one of diffusion (D2 = sigma²/2) and sigma.")
        self.uses_sigma = sigma is not None
        self.drift = as_term(drift, "drift")
        self.spread = as_term(sigma if self.uses_sigma else diffusion, self.spread_name)
        self.noise = None if noise is None else as_term(noise, "noise")
        self.state = _state_names(state, self.drift)
        self.domain = as_domain(domain, boundary, self.dim)
        self.params = params
        self.fixed = _by_name(fixed, "fixed")
        self.bounds = {
            name: as_interval(pair, f"The bounds of {name}")
            for name, pair in _by_name(bounds, "bounds").items()
        }
        self._check_shapes()
        self._check_names()

    @property
    def dim(self) -> int:
        return len(self.state)

    @property
    def spread_name(self) -> str:
        return "sigma" if self.uses_sigma else "diffusion"

    @property
    def terms(self) -> tuple[Term, ...]:
        return (self.drift, self.spread) + (() if self.noise is None else (self.noise,))

    @property
    def formulas(self) -> list[Formula]:
        return [f for term in self.terms if isinstance(term, Formulas) for f in term.entries]

    @property
    def symbolic(self) -> bool:
        """Whether every term is a formula."""
        return all(isinstance(term, Formulas) for term in self.terms)

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters of the formulas, in order of first appearance."""
        names = dict.fromkeys(name for formula in self.formulas for name in formula.names)
        return tuple(name for name in names if name not in self.state)

    @property
    def unknown(self) -> tuple[str, ...]:
        """The parameters of the formulas that were given no value."""
        return tuple(n for n in self.names if n not in self.fixed and n not in (self.params or {}))

    @property
    def features(self) -> frozenset[str]:
        """What it has beyond a plain diffusion that is seen whole; see `FEATURES`."""
        return frozenset({"noise"} if self.noise is not None else ())

    def arguments(self) -> dict[str, Any]:
        """The arguments that build this model again."""

        def given(term: Term) -> Any:
            return term.texts() if isinstance(term, Formulas) else term.call

        return {
            "drift": given(self.drift),
            self.spread_name: given(self.spread),
            "noise": None if self.noise is None else given(self.noise),
            "params": self.params,
            "bounds": dict(self.bounds),
            "fixed": dict(self.fixed),
            "state": self.state,
            "domain": list(zip(self.domain.lower, self.domain.upper, strict=True)),
            "boundary": ["periodic" if ring else "reflecting" for ring in self.domain.periodic],
        }

    def replace(self, **changes: Any) -> "Model":
        """A copy with some arguments changed, such as `model.replace(noise="s")`."""
        arguments = self.arguments()
        if changes.keys() & {"diffusion", "sigma"}:
            del arguments[self.spread_name]
        return Model(**(arguments | changes))

    def __repr__(self) -> str:
        arguments = self.arguments()
        shown = [key for key in ("drift", self.spread_name, "noise") if arguments[key] is not None]
        return f"Model({', '.join(f'{key}={arguments[key]!r}' for key in shown)})"

    def _check_shapes(self) -> None:
        d = self.dim
        if self.noise is not None and d > 1:
            raise ModelError(
                "Measurement noise is modelled in one dimension only. Drop noise=, or fit each "
                "variable by itself."
            )
        if isinstance(self.noise, Formulas) and (
            self.noise.shape
            or any(isinstance(f.tree, float) and f.tree < 0 for f in self.noise.entries)
        ):
            raise ModelError("noise is one standard deviation, which cannot be negative.")
        if isinstance(self.drift, Formulas) and (self.drift.shape or (1,)) != (d,):
            raise ModelError(
                f"The drift needs one formula for each state {self.state}. "
                "Give a list of formulas and name the states, as in state=('x', 'y')."
            )
        if isinstance(self.spread, Formulas):
            self.check_spread_shape(self.spread.shape)
            if not self.uses_sigma and len(self.spread.shape) == 2:
                _check_symmetric(self.spread)

    def check_spread_shape(self, shape: tuple[int, ...]) -> None:
        d = self.dim
        rectangular = self.uses_sigma and len(shape) == 2 and shape[0] == d > 1
        if shape not in ((), (d,), (d, d)) and not rectangular:
            raise ModelError(
                f"The {self.spread_name} has shape {shape}, but the state is {self.state}. Give "
                f"one value, {d} for a diagonal, or a {d} by {d} matrix."
            )

    def _check_names(self) -> None:
        if self.formulas and not isinstance(self.params, Mapping | None):
            raise ModelError("With formulas, params is a dict from names to starting values.")
        if not self.symbolic:
            return
        for name, value in {**(self.params or {}), **self.fixed}.items():
            if isinstance(value, str | None):
                raise ModelError(f"The value of {name} must be a number; got {value!r}.")
        given = {"params": self.params or {}, "bounds": self.bounds, "fixed": self.fixed}
        for argument, names in given.items():
            for name in names:
                if name not in self.names:
                    raise ModelError(
                        f"{argument} names {name!r}, which is in no formula. "
                        f"The parameters are: {', '.join(self.names) or 'none'}."
                    )


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise ModelError(f"The first argument must be a jaxfp.Model; got {type(model).__name__}.")


def _by_name(given: Any, argument: str) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise ModelError(f"{argument} must be a dict keyed by parameter name; got {given!r}.")
    return dict(given or {})


def _state_names(state: str | Sequence[str], drift: Term) -> tuple[str, ...]:
    if state == "x" and isinstance(drift, Formulas) and drift.shape in ((2,), (3,)):
        return ("x", "y", "z")[: drift.shape[0]]
    names = tuple(state) if isinstance(state, list | tuple) else (state,)
    for name in names:
        if not isinstance(name, str) or not name.isidentifier() or name in (*FUNCTIONS, "pi"):
            raise ModelError(f"{name!r} cannot name a state. Use a plain name such as 'x'.")
    if not names or len(set(names)) < len(names):
        raise ModelError(f"The states need distinct names; got {state!r}.")
    return tuple(map(str, names))


def _check_symmetric(matrix: Formulas) -> None:
    """Compare by value, since 'r*x' and 'x*r' are the same entry."""
    rng = np.random.default_rng(0)
    values = {name: rng.uniform(0.1, 0.9, 4) for f in matrix.entries for name in f.names}
    with np.errstate(all="ignore"):
        table = matrix.evaluate(values, np)
    if not np.allclose(table, np.swapaxes(table, -1, -2), rtol=1e-9, atol=0, equal_nan=True):
        raise ModelError(
            f"The diffusion matrix {matrix.texts()} is not symmetric. Use the same formula on "
            "both sides of the diagonal, or pass the matrix as sigma."
        )
