"""A model with values for its parameters: what every density works on."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

from jaxfp.errors import ModelError
from jaxfp.model.model import Model, require_model
from jaxfp.model.parameters import Layout, flatten
from jaxfp.model.terms import Formulas, Term


@dataclass(frozen=True)
class _Form:
    """The static half. Models with the same equation compare equal and share compiled code."""

    model: Model = field(compare=False)
    layout: Layout
    equation: Hashable


@jax.tree_util.register_pytree_node_class
class Process:
    """A pytree whose one leaf is the flat vector of parameters."""

    def __init__(self, model: Model, params: Any) -> None:
        require_model(model)
        layout, self.vector = flatten(model, params)
        self._form = _Form(
            model, layout, (model.terms, model.uses_sigma, model.state, model.domain)
        )

    def tree_flatten(self) -> tuple[tuple[Any], _Form]:
        return (self.vector,), self._form

    @classmethod
    def tree_unflatten(cls, form: _Form, leaves: tuple[Any]) -> "Process":
        process = object.__new__(cls)
        process._form, (process.vector,) = form, leaves
        return process

    def at(self, vector: Any) -> "Process":
        """The same model with other parameters."""
        return self.tree_unflatten(self._form, (vector,))

    @property
    def model(self) -> Model:
        return self._form.model

    @property
    def layout(self) -> Layout:
        return self._form.layout

    @property
    def params(self) -> Any:
        return self.layout.build(self.vector)

    @property
    def dim(self) -> int:
        return self.model.dim

    @property
    def lower(self) -> tuple[float, ...]:
        return self.model.domain.lower

    @property
    def upper(self) -> tuple[float, ...]:
        return self.model.domain.upper

    @property
    def periodic(self) -> tuple[bool, ...]:
        return self.model.domain.periodic

    def coefficients(self, x: Any) -> tuple[jax.Array, jax.Array]:
        """D1 and D2 at one state: scalars in one dimension, else shapes (d,) and (d, d)."""
        model, d = self.model, self.dim
        drift, spread = self._evaluate(model.drift, x), self._evaluate(model.spread, x)
        model.check_spread_shape(spread.shape)
        if drift.size != d:
            raise ModelError(
                f"The drift returns shape {drift.shape}, but the state is {model.state}. Return "
                "one value for each state, and name the states as in state=('x', 'y')."
            )
        if d == 1:
            spread = spread.reshape(())
            return drift.reshape(()), spread**2 / 2 if model.uses_sigma else spread
        if spread.ndim < 2:
            spread = jnp.diag(jnp.broadcast_to(spread, (d,)))
        if model.uses_sigma:
            spread = jnp.sum(spread[:, None, :] * spread[None, :, :], axis=-1) / 2
        return drift.reshape(d), spread

    def noise(self, x: Any) -> jax.Array:
        """The standard deviation of the measurement error at one state."""
        if self.model.noise is None:
            return jnp.zeros_like(x)
        return jnp.abs(self._evaluate(self.model.noise, x).reshape(()))

    def _evaluate(self, term: Term, x: Any) -> jax.Array:
        x = jnp.asarray(x)
        params = self.layout.build(jnp.asarray(self.vector))
        if isinstance(term, Formulas):
            states = [x] if self.dim == 1 else list(x)
            value = term.evaluate(
                {**params, **dict(zip(self.model.state, states, strict=True))}, jnp
            )
        else:
            value = _call(term.call, x, params)
        return jnp.asarray(value, dtype=jnp.result_type(x, 1.0))


def first_process(model: Model) -> Process:
    """The user's starting values, with ones for the names of formulas that were given none."""
    if not model.formulas:
        return Process(model, model.params)
    return Process(model, {**dict.fromkeys(model.unknown, 1.0), **(model.params or {})})


def _call(function: Any, x: jax.Array, params: Any) -> Any:
    try:
        return function(x, params)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise ModelError(
            "JAX cannot trace the model's function. Use jax.numpy in place of NumPy or math, "
            "and jnp.where in place of if."
        ) from error
    except (KeyError, TypeError) as error:
        if error.__traceback__ and error.__traceback__.tb_next is None:  # the call itself failed
            raise ModelError(
                f"A model's function is f(x, params), of two arguments: {error}"
            ) from error
        if params is not None and not isinstance(error, KeyError):
            raise
        raise ModelError(
            f"The model's function reads a parameter that has no value ({error}). "
            "Give starting values with Model(..., params=...)."
        ) from error
