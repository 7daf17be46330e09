"""The model: a stochastic differential equation with unknown parameters."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxfp.errors import ModelError
from jaxfp.model import markup
from jaxfp.model.domain import as_domain, as_interval
from jaxfp.model.formula import FUNCTIONS, Formula
from jaxfp.model.jumps import Jumps
from jaxfp.model.terms import Formulas, Term, as_term, constants, formulas_in, names_in

_ROUNDING = 1e-9  # between two spellings of one formula
FEATURES = {
    "hidden": "hidden variables",
    "averaged": "averaged values",
    "noise": "measurement noise",
    "forcing": "time or inputs",
    "jumps": "jumps",
}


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
        noise: Standard deviation of Gaussian measurement error: a number, formula or function, or
            a list with one for each variable that is seen.
        observe: The name, or names, of the variables in the data's columns. The rest are hidden.
        averaged: True if each value is the mean over the lag that ends at it; or a number or a
            formula for the last fraction of the lag that is averaged, as in a camera's exposure.
        time: The name of time in the formulas. A function gets it as a keyword.
        inputs: The names of measured covariates. A function gets them as keywords.
        jumps: A `Jumps`, in one dimension.

    Example:
        >>> jaxfp.Model("k*(m - x)", sigma="s*sqrt(x)", domain=(0, None)).names
        ('k', 'm', 's')
    """

    def __init__(
        self,
        drift: object,
        diffusion: object = None,
        *,
        sigma: object = None,
        params: object = None,
        bounds: Mapping[str, Any] | None = None,
        fixed: Mapping[str, Any] | None = None,
        state: str | Sequence[str] = "x",
        domain: object = None,
        boundary: str | Sequence[str] = "reflecting",
        noise: object = None,
        observe: str | Sequence[str] | None = None,
        averaged: object = False,
        time: str | None = None,
        inputs: str | Sequence[str] = (),
        jumps: Jumps | None = None,
    ) -> None:
        if (diffusion is None) == (sigma is None):
            raise ModelError("Give exactly one of diffusion (D2 = sigma²/2) and sigma.")
        self.uses_sigma = sigma is not None
        declared = _declared(state, time, inputs, params, bounds, fixed)
        self.drift = as_term(drift, "drift", declared)
        self.spread = as_term(sigma if self.uses_sigma else diffusion, self.spread_name, declared)
        self.noise = None if noise is None else as_term(noise, "noise", declared)
        if "π" in declared and "π" in f"{jumps}{averaged}":
            raise ModelError("In jumps and exposures π is the number. Rename the variable π.")
        self.state = _state_names(state, self.drift)
        self.domain = as_domain(domain, boundary, self.dim)
        self.observe = _observed_names(observe, self.state)
        self.averaged = _exposure(averaged)
        self.time, self.inputs = _forcing_names(time, inputs, self.state)
        self.jumps = jumps
        self.params: Any = params
        self.fixed = _by_name(fixed, "fixed")
        self.bounds = {
            name: as_interval(pair, f"The bounds of {name}")
            for name, pair in _by_name(bounds, "bounds").items()
        }
        self._check_shapes()
        self._check_observation()
        if not isinstance(jumps, Jumps | None):
            raise ModelError(f"jumps must be a jaxfp.Jumps, such as Jumps(); got {jumps!r}.")
        if jumps and self.dim > 1:
            raise ModelError("Jumps are modelled in one dimension only. Fit one variable alone.")
        self._check_names()

    @property
    def dim(self) -> int:
        return len(self.state)

    @property
    def spread_name(self) -> str:
        return "sigma" if self.uses_sigma else "diffusion"

    @property
    def terms(self) -> tuple[Term, ...]:
        jumps = () if self.jumps is None else (term for _, term in self.jumps.terms)
        return tuple(filter(None, (self.drift, self.spread, self.noise, self.averaged, *jumps)))

    @property
    def observed(self) -> tuple[int, ...]:
        """For each column of the data, the index of its variable."""
        return tuple(map(self.state.index, self.observe or self.state))

    @property
    def columns(self) -> int:
        return len(self.observed)

    @property
    def forcing(self) -> tuple[str, ...]:
        """The names of time and of the inputs."""
        return (*filter(None, [self.time]), *self.inputs)

    @property
    def is_markov(self) -> bool:
        """Whether the data are the state itself, so that the past adds nothing to the present."""
        return not self.features & {"hidden", "averaged", "noise"}

    @property
    def formulas(self) -> list[Formula]:
        return formulas_in(*self.terms)

    @property
    def symbolic(self) -> bool:
        """Whether every term is a formula."""
        return all(isinstance(term, Formulas) for term in self.terms)

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters of the formulas, in order of first appearance."""
        names = dict.fromkeys(name for formula in self.formulas for name in formula.names)
        return tuple(name for name in names if name not in (*self.state, *self.forcing))

    @property
    def unknown(self) -> tuple[str, ...]:
        """The parameters of the formulas that were given no value."""
        return tuple(n for n in self.names if n not in self.fixed and n not in (self.params or {}))

    @property
    def features(self) -> frozenset[str]:
        """What it has beyond a plain diffusion that is seen whole; see `FEATURES`."""
        hidden = self.observed != tuple(range(self.dim))
        has = hidden, self.averaged, self.noise, self.forcing, self.jumps
        return frozenset(name for name, present in zip(FEATURES, has, strict=True) if present)

    @property
    def natural_bounds(self) -> dict[str, tuple[float, float]]:
        """The limits of parameters that are themselves an exposure, or a rate or size of jumps."""
        limited = [(self.averaged, (0.0, 1.0))]
        if self.jumps is not None:
            limited += [(term, self.jumps.limits(name)) for name, term in self.jumps.terms]
        return {
            str(f.tree): ends
            for term, ends in limited
            for f in formulas_in(term)
            if f.tree in self.names
        }

    def arguments(self) -> dict[str, Any]:
        """The arguments that build this model again."""
        return {
            "drift": self.drift.given,
            self.spread_name: self.spread.given,
            "noise": self.noise and self.noise.given,
            "observe": self.observe,
            "averaged": self.averaged is not None and self.averaged.given,
            "time": self.time,
            "inputs": self.inputs,
            "jumps": self.jumps,
            "params": self.params,
            "bounds": dict(self.bounds),
            "fixed": dict(self.fixed),
            "state": self.state,
            "domain": self.domain.intervals,
            "boundary": ["periodic" if ring else "reflecting" for ring in self.domain.periodic],
        }

    def replace(self, **changes: Any) -> "Model":
        """A copy with some arguments changed, such as `model.replace(noise="s")`."""
        arguments = self.arguments()
        if changes.keys() & {"diffusion", "sigma"}:
            del arguments[self.spread_name]
        return Model(**(arguments | changes))

    def _shown(self) -> dict[str, object]:
        """The arguments that were given, but for starting values."""
        arguments = self.arguments() | {"params": None}
        if not self.domain.has_ends:
            del arguments["domain"], arguments["boundary"]
        return {key: value for key, value in arguments.items() if callable(value) or value}

    def __repr__(self) -> str:
        hidden = "bounds", "fixed", "state", None if any(self.domain.periodic) else "boundary"
        shown = (f"{key}={value!r}" for key, value in self._shown().items() if key not in hidden)
        return f"Model({', '.join(shown)})"

    def _repr_html_(self) -> str:
        given = self._shown() | {
            "state": ", ".join(self.state),
            "parameters": ", ".join(self.names),
        }
        rows = [[key, str(value)] for key, value in given.items() if value != ""]
        return markup.document(markup.table([["Model", ""], *rows], numbers=False))

    def _check_shapes(self) -> None:
        d = self.dim
        if isinstance(self.drift, Formulas) and (self.drift.shape or (1,)) != (d,):
            raise ModelError(
                f"The drift needs one formula for each state {self.state}. "
                "Give a list of formulas and name the states, as in state=('x', 'y')."
            )
        if isinstance(self.spread, Formulas):
            self.check_spread_shape(self.spread.shape)
            if not self.uses_sigma and len(self.spread.shape) == 2:
                _check_symmetric(self.spread)

    def _check_observation(self) -> None:
        if isinstance(self.noise, Formulas):
            self.check_noise_shape(self.noise.shape)
        if any(value < 0 for value in constants(self.noise)):
            raise ModelError("noise is a standard deviation, which cannot be negative.")
        if moving := names_in(self.averaged) & {*self.state, *self.forcing}:
            raise ModelError(
                f"The exposure (averaged=) is the same in every row, so it cannot hold "
                f"{min(moving)}. Give a number or a formula of parameters."
            )

    def check_noise_shape(self, shape: tuple[int, ...]) -> None:
        if shape not in ((), (self.columns,)):
            raise ModelError(
                f"noise has shape {shape}, but the variables that are seen are "
                f"{self.observe or self.state}. Give one standard deviation, or one for each."
            )

    def check_spread_shape(self, shape: tuple[int, ...]) -> None:
        d = self.dim
        rectangular = self.uses_sigma and len(shape) == 2 and shape[0] == d > 1
        if shape not in ((), (d,), (d, d)) and not rectangular:
            raise ModelError(
                f"The {self.spread_name} has shape {shape}, but the state is {self.state}. Give "
                f"one value, {d} for a diagonal, or a {d} by {d} matrix."
            )

    def check_values(self, values: Mapping[str, Any]) -> None:
        """Refuse numbers that lie outside the natural bounds."""
        for name, (low, high) in self.natural_bounds.items():
            value = values.get(name)
            if isinstance(value, numbers.Real) and not low <= float(value) <= high:
                exposure = self.averaged is not None and self.averaged.given == name
                what = "the exposure (averaged=)" if exposure else "a parameter of the jumps"
                rule = "must be from 0 to 1" if high == 1 else "cannot be negative"
                raise ModelError(f"{name} is {what} and {rule}; got {value}.")

    def _check_names(self) -> None:
        if self.formulas and not isinstance(self.params, Mapping | None):
            raise ModelError("With formulas, params is a dict from names to starting values.")
        starts = self.params if isinstance(self.params, Mapping) else {}
        given = {"params": starts, "bounds": self.bounds, "fixed": self.fixed}
        for name in self.forcing:
            if name in (*starts, *self.bounds, *self.fixed):
                raise ModelError(
                    f"{name} is both {'time' if name == self.time else 'an input'} and a "
                    "parameter. Rename one of them."
                )
        self.check_values(values := {**starts, **self.fixed})
        if not self.symbolic:
            return
        for name in self.forcing:
            if name not in names_in(*self.terms):
                argument = "time" if name == self.time else "inputs"
                raise ModelError(f"{argument} names {name!r}, which is in no formula.")
        for name, value in values.items():
            if isinstance(value, str | None):
                raise ModelError(f"The value of {name} must be a number; got {value!r}.")
        for argument, names in given.items():
            for name in names:
                if name not in self.names:
                    raise ModelError(
                        f"{argument} names {name!r}, which is in no formula. "
                        f"The parameters are: {', '.join(self.names) or 'none'}."
                    )


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise ModelError(f"The first argument must be a jaxfp.Model; got {type(model).__name__}.")


def with_hidden(options: dict[str, Any], seen: str, *hidden: str) -> dict[str, Any]:
    """The options of a model of one variable, for one with further, unbounded, hidden ones."""
    return options | {
        "state": (seen, *hidden),
        "observe": seen,
        "domain": [options.get("domain") or None, *[None] * len(hidden)],
        "boundary": [options.get("boundary", "reflecting"), *["reflecting"] * len(hidden)],
    }


def input_values(model: Model, inputs: object) -> list[Any]:
    """The values of a dict of inputs, in the model's order."""
    given = _by_name(inputs, "inputs")
    if absent := [name for name in model.inputs if name not in given]:
        raise ModelError(f"The input {absent[0]} has no value. Pass inputs={{{absent[0]!r}: ...}}.")
    if extra := [name for name in given if name not in model.inputs]:
        raise ModelError(
            f"{extra[0]} is given as an input, but the model does not declare it. Build the model "
            f"with inputs={tuple(given)}, or leave it out."
        )
    return [given[name] for name in model.inputs]


def _declared(*arguments: object) -> list[str]:
    groups = (a if isinstance(a, Mapping | list | tuple) else [a] for a in arguments)
    return [name for group in groups for name in group if isinstance(name, str)]


def _by_name(given: object, argument: str) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise ModelError(f"{argument} must be a dict keyed by name; got {given!r}.")
    return dict(given or {})


def _as_tuple(names: object) -> tuple:
    return tuple(names) if isinstance(names, list | tuple) else (names,)


def _is_name(name: object, taken: Sequence[str] = ()) -> bool:
    return isinstance(name, str) and name.isidentifier() and name not in (*FUNCTIONS, "pi", *taken)


def _state_names(state: str | Sequence[str], drift: Term) -> tuple[str, ...]:
    if state == "x" and isinstance(drift, Formulas) and drift.shape in ((2,), (3,)):
        return ("x", "y", "z")[: drift.shape[0]]
    names = _as_tuple(state)
    for name in names:
        if not _is_name(name):
            raise ModelError(f"{name!r} cannot name a state. Use a plain name such as 'x'.")
    if not names or len(set(names)) < len(names):
        raise ModelError(f"The states need distinct names; got {state!r}.")
    return tuple(map(str, names))


def _observed_names(observe: object, state: tuple[str, ...]) -> tuple[str, ...] | None:
    if observe is None:
        return None
    names = _as_tuple(observe)
    for name in names:
        if name not in state:
            raise ModelError(
                f"observe names {name!r}, which is not a state. The states are {', '.join(state)}; "
                "name them with state=."
            )
    if not names or len(set(names)) < len(names):
        raise ModelError(f"observe needs distinct names, one for each column; got {observe!r}.")
    return tuple(map(str, names))


def _exposure(averaged: object) -> Term | None:
    if averaged is None or isinstance(averaged, bool | np.bool_):
        averaged = int(bool(averaged))
    term = as_term(averaged, "exposure (averaged=)")
    if (
        not isinstance(term, Formulas)
        or term.shape
        or not all(0 <= v <= 1 for v in constants(term))
    ):
        raise ModelError(
            "averaged is the fraction of the lag that is exposed: True, a number from 0 to 1, or "
            f"a formula such as 'f'; got {averaged!r}."
        )
    return None if constants(term) == [0] else term


def _forcing_names(
    time: object, inputs: object, state: tuple[str, ...]
) -> tuple[Any, tuple[str, ...]]:
    if isinstance(inputs, Mapping):
        raise ModelError("Model takes the names of the inputs. Give their values to fit.")
    inputs = () if inputs is None else _as_tuple(inputs)
    names: tuple = inputs if time is None else (time, *inputs)
    for k, name in enumerate(names):
        if not _is_name(name, state + names[:k]):
            raise ModelError(
                f"{name!r} cannot name time or an input. Use a plain name such as 't' or 'u', "
                "which names nothing else."
            )
    return time, inputs


def _check_symmetric(matrix: Formulas) -> None:
    """Compare by value, since 'r*x' and 'x*r' are the same entry."""
    rng = np.random.default_rng(0)
    values = {name: rng.uniform(size=4) for f in matrix.entries for name in f.names}
    with np.errstate(all="ignore"):
        table = matrix.evaluate(values, np)
    if not np.allclose(table, np.swapaxes(table, -1, -2), rtol=_ROUNDING, atol=0, equal_nan=True):
        raise ModelError(
            f"The diffusion matrix {matrix.texts()} is not symmetric. Use the same formula on "
            "both sides of the diagonal, or pass the matrix as sigma."
        )
