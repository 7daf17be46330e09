"""Posterior draws against a posterior integrated on a grid."""

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import special, stats

import jaxfp
from jaxfp import InputError, Model
from jaxfp.inference.posterior import _problem
from jaxfp.inference.priors import as_priors
from jaxfp.report.posterior import Posterior
from tests import exact

dist = pytest.importorskip("numpyro.distributions")
OU = Model("-g*x", "D")


def stretched(low, width):
    affine = dist.transforms.AffineTransform(low, width)
    return dist.TransformedDistribution(dist.Beta(2.0, 2.0), affine)


class Apart(dist.Uniform):
    def log_prob(self, value):
        return jnp.where(abs(value - 2.5) > 2.4, np.log(5), -np.inf)


APART = Apart(0.0, 5.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "solver", "prior", "law"),
    [
        (25, "kalman", dist.LogNormal(0.0, 1.0), stats.lognorm(1.0)),  # wide and skewed
        # Narrow, and without the fit.
        (1000, "auto", dist.Uniform(1.3, 3.0), stats.uniform(1.3, 1.7)),
    ],
)
def test_against_a_grid(n, solver, prior, law):
    x = exact.ou_path(3, n, 0.5, 1.0, 1.0)
    fit = jaxfp.fit(OU, x, dt=0.5, solver=solver)
    found = fit.posterior({"g": prior, "D": dist.Exponential(1.0)}, chains=2)
    axes = {
        "g": np.linspace(0, 10, 301) if n < 100 else np.linspace(1.3, 1.7, 201),
        "D": np.linspace(0, 8, 301) if n < 100 else np.linspace(0.8, 1.6, 101),
    }
    g, D = ((edges[1:] + edges[:-1]) / 2 for edges in axes.values())
    log = np.array([exact.ou_logpdf(x[1:], x[:-1], 0.5, rate, D[:, None]).sum(1) for rate in g])
    mass = np.exp(log - log.max() + law.logpdf(g)[:, None] - D)
    for other, (name, edges) in zip((1, 0), axes.items(), strict=True):
        share = np.append(0, mass.sum(other).cumsum()) / mass.sum()
        distance = stats.kstest(np.interp(found.draws[name], edges, share), "uniform").statistic
        assert distance < 1.63 / found.effective_size[name] ** 0.5, name
    assert found.converged and found.draws["g"].shape == (600,)


@pytest.fixture(scope="module")
def fit():
    model = Model("k*(m - x)", "D", bounds={"k": (0, 5)}, fixed={"m": 0.0})
    return jaxfp.fit(model, exact.ou_path(0, 400, 0.5, 1.0, 1.0), dt=0.5, method="euler")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"D": None}, "No prior is given for D"),
        ({"D": dist.Normal(1.0, 1.0)}, "D leaves its range, which is from 0 to inf"),
        ({"k": dist.HalfNormal(5.0)}, "k leaves its range, which is from 0 to 5"),
        ({"k": stats.norm()}, "NumPyro distribution"),
        ({"k": dist.Poisson(1.0)}, "one real number"),
        ({"k": dist.Delta(0.3)}, r"k is a single value. Hold it with Model\(fixed"),
        ({"k": APART}, "prior of k has no density at"),
        ({"k": stretched(4.0, 2.0)}, "k leaves its range"),
        ({"m": dist.Normal()}, "m is fixed"),
        ({"q": dist.Normal()}, "no parameter 'q'"),
    ],
)
def test_bad_priors(fit, change, words):
    priors = {"k": dist.Uniform(0.0, 5.0), "D": dist.HalfNormal(2.0)} | change
    with pytest.raises(InputError, match=words):
        fit.posterior({name: law for name, law in priors.items() if law is not None})


def test_a_transformed_prior_that_excludes_the_fit_keeps_its_support(fit, x64):
    given = {"k": stretched(3.0, 1.5), "D": dist.LogNormal()}
    priors = as_priors(given, _problem(fit._estimate))
    start = priors.inside(fit._estimate.process.vector, np.full(3, 0.1))
    k = priors.constrain(start)[0][priors.entries[0]]
    assert fit.params["k"] < 3 and k == pytest.approx(3.03)
    share = special.expit(0.7)
    wanted = stats.beta(2, 2).logpdf(share) + np.log(share * (1 - share)) + stats.norm.logpdf(0)
    assert priors.constrain(np.array([0.7, 0.0]))[1] == pytest.approx(wanted)


def made_up(r_hat=1.0, diverged=False, solver_error=0.0):
    chains = {"a": np.linspace(0, 1, 402).reshape(2, -1), "b": np.arange(402.0).reshape(2, -1)}
    checks = dict.fromkeys(chains, r_hat), dict.fromkeys(chains, 400)
    return Posterior(chains, diverged & (chains["b"] < 3), *checks, solver_error)


def test_verdict_intervals_and_plot(tmp_path):
    assert made_up().converged and made_up().intervals(0.5)["a"] == pytest.approx((0.25, 0.75))
    assert "not mixed in a, b" in str(made_up(r_hat=1.1))
    assert "3 trajectories diverged" in str(made_up(diverged=True))
    assert "raise level" in str(made_up(solver_error=1.0))
    pyplot.close(made_up().plot(tmp_path / "posterior.png"))
    assert (tmp_path / "posterior.png").stat().st_size > 1000


@pytest.mark.slow
@pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing")
def test_export_to_arviz():
    pytest.importorskip("arviz")
    data = made_up(diverged=True).to_arviz()
    assert data.posterior["b"].shape == (2, 201) and data.sample_stats["diverging"].sum() == 3
