"""A new solver is one class and one row."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot

import jaxfp
from jaxfp.transitions import selection
from jaxfp.transitions.protocol import Plan, Transition
from tests import exact


class Mehler(Transition):
    """The closed form for a drift -g x and a constant diffusion."""

    name, levels, tolerance = "toy solver", 2, (0.01, 1e-4)

    @jax.tree_util.register_dataclass
    @dataclass(frozen=True)
    class Sum(Plan):
        pairs: Any

        def terms(self, process):
            (x0, x1, lag), (drift, diffusion) = self.pairs, process.coefficients(1.0)
            spread = jnp.sqrt(diffusion * jnp.expm1(2 * drift * lag) / drift)
            return jax.scipy.stats.norm.logpdf(x1, x0 * jnp.exp(drift * lag), spread)

        def loss(self, process):
            return -self.terms(process).mean()

    def plan(self, process, level):
        return self.Sum(self.record.pairs()[:3])

    def terms(self, process, level):
        return self.plan(process, level).terms


def test_a_toy_solver_fits_and_reports(monkeypatch, tmp_path):
    row = selection.Row(Mehler, "toy", automatic=False)
    monkeypatch.setattr("jaxfp.likelihood.TRANSITIONS", [*selection.TRANSITIONS, row])
    x = exact.ou_path(0, 400, 0.5, 1.0, 1.0)
    fit = jaxfp.fit(jaxfp.Model("-g*x", "D"), x, dt=0.5, solver="toy")
    assert fit.params["g"] == pytest.approx(-2 * np.log(x[1:] @ x[:-1] / (x[:-1] @ x[:-1])), 1e-4)
    assert fit.converged and "toy solver" in fit.summary()
    assert fit.goodness_of_fit().p_value > 1e-3
    assert fit.robust_stderr()["g"] == pytest.approx(fit.stderr["g"], rel=0.3)
    pyplot.close(fit.plot())
    fit.save(tmp_path / "fit.json")
    assert jaxfp.load(tmp_path / "fit.json").summary() == fit.summary()
