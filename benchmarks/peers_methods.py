"""The estimators of the comparison. Run as a module, this times one of them in a new process.

Each function imports its library, builds what can be kept between fits, and returns a function
from a series to its parameters.
"""

import contextlib
import json
import sys
import time
from functools import partial

import numpy as np

from benchmarks.peers_problems import PROBLEMS

OURS, CHAIN = "jaxfp", "pymle chain, 200 states, mended"


def ours(problem):
    import jaxfp

    model = jaxfp.Model(**problem.model)

    def estimate(x):
        fit = jaxfp.fit(model, x, dt=problem.dt)
        assert all(np.isfinite(error) for error in fit.stderr.values()), fit.message
        return [fit.params[name] for name in problem.truth]

    return estimate


def _pymle_model(drift, sigma, slope, curvature):
    from pymle.core.Model import Model1D

    class Model(Model1D):
        def drift(self, x, t):
            return drift(x, *self.params)

        def diffusion(self, x, t):
            return sigma(x, *self.params) + 0 * x

        # Its own finite differences are noisy enough to stop its optimiser early.
        def drift_x(self, x, t):
            return slope(x, *self.params) + 0 * x

        def drift_xx(self, x, t):
            return curvature(x, *self.params)

        def drift_t(self, x, t):
            return 0.0

    return Model()


def _start_and_bounds(problem):
    truth = np.array(list(problem.truth.values()))
    return truth, [(value / 20, value * 20) for value in truth]


def pymle_density(problem, name, transformed=False):
    from pymle.core import TransitionDensity
    from pymle.fit.AnalyticalMLE import AnalyticalMLE

    change, *equation = problem.lamperti if transformed else (np.asarray, *problem.equation)
    density = getattr(TransitionDensity, name)(_pymle_model(*equation))
    start, bounds = _start_and_bounds(problem)
    return lambda x: (
        AnalyticalMLE(change(x), bounds, problem.dt, density).estimate_params(start).params
    )


def pymle_chain(problem, states, mended):
    from pymle.ctmc.CTMCEstimator import CTMCEstimator
    from pymle.ctmc.Generator1D import Generator1D
    from pymle.ctmc.StateSpace import StateSpace

    class Mended(Generator1D):
        """As shipped, a restoring drift gives the top state a negative rate."""

        def _init_Q(self):
            rates, drift = super()._init_Q()
            for end, neighbour in ((0, 1), (-1, -2)):
                rates[end] *= np.sign(rates[end, neighbour])
            return rates, drift

    start, bounds = _start_and_bounds(problem)

    def estimate(x):
        space = StateSpace.from_sample(x, "domain" in problem.model, states)
        generator = (Mended if mended else Generator1D)(_pymle_model(*problem.equation))
        generator.states = space.states
        chain = CTMCEstimator(*space.bin_path(x), problem.dt, generator, bounds)
        return chain.estimate_params(start).params

    return estimate


def force_inference(problem):
    import jax.numpy as jnp
    from SFI import OverdampedLangevinInference, TrajectoryCollection
    from SFI.statefunc import make_basis

    dim = len(problem.model.get("state", "x"))
    count = dim * len(problem.terms(np, *np.ones(dim)))
    substeps = 4 if problem.dt > 0.1 else 1

    def terms(x):
        return jnp.kron(jnp.eye(dim), jnp.array([problem.terms(jnp, *x)]))

    force = make_basis(terms, dim=dim, rank=1, n_features=count)
    noise = problem.shape and make_basis(lambda x: problem.shape(x)[None], dim=1, rank=2)

    def estimate(x):
        data = TrajectoryCollection.from_arrays(X=x.reshape(-1, dim), dt=problem.dt)
        fit = OverdampedLangevinInference(data)
        fit.infer_force(force, n_substeps=substeps, eiv=False)
        fit.infer_diffusion(noise, n_substeps=substeps)
        diffusion = fit.diffusion_inferred(jnp.ones((1, dim)))  # where every shape is 1
        return problem.params(
            np.reshape(fit.force_coefficients, (dim, -1)), np.reshape(diffusion, (dim, dim))
        )

    return estimate


def kernel_moments(problem):
    from kramersmoyal import km

    dim = len(problem.model.get("state", "x"))
    unit, bins = np.eye(dim, dtype=int), 5000 if dim == 1 else 100
    powers = np.array([0 * unit[0], *unit, *(a + b for a in unit for b in unit)])

    def estimate(x):
        # The regression below pools the bins, so a wider kernel would only add bias.
        moments, axes = km(x, [bins] * dim, powers, bw=2 * np.ptp(x, axis=0).max() / bins)
        moments = moments.reshape(len(powers), -1)
        points = [axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")]
        shape = problem.shape(*points) if problem.shape else np.ones(len(points[0]))
        seen = (moments[0] > 1e-9 * moments[0].max()) & (shape > 0)
        density, rates, shape = moments[0, seen], moments[1:, seen] / problem.dt, shape[seen]
        terms, weight = np.array(problem.terms(np, *points))[:, seen], np.sqrt(density / shape)
        drift = np.linalg.lstsq((terms * weight).T, (rates[:dim] * weight).T)[0].T
        diffusion = np.average(rates[dim:] / shape, axis=1, weights=density).reshape(dim, dim)
        return problem.params(drift, diffusion * (1 + unit) / 2)  # km halves only the squares

    return estimate


def methods(problem):
    """Those that apply to the problem, by name."""
    found = {OURS: ours}
    if problem.equation:
        found["pymle Euler"] = partial(pymle_density, name="EulerDensity")
        found["pymle Shoji-Ozaki"] = shoji = partial(pymle_density, name="ShojiOzakiDensity")
        if problem.lamperti:
            found["pymle Shoji-Ozaki, transformed by hand"] = partial(shoji, transformed=True)
        found["pymle chain, 200 states, as shipped"] = partial(
            pymle_chain, states=200, mended=False
        )
        for n in (50, 100, 200):
            found[f"pymle chain, {n} states, mended"] = partial(pymle_chain, states=n, mended=True)
    return found | {"stochasticforceinference": force_inference, "kramersmoyal": kernel_moments}


def main(name, method, path, launched):
    """Print a line of JSON for each series. The first time runs from the launch of the process."""
    report, begin = sys.stdout, float(launched)
    with contextlib.redirect_stdout(sys.stderr):
        estimate = methods(PROBLEMS[name])[method](PROBLEMS[name])
        for x in np.load(path):
            params = [float(value) for value in estimate(x)]
            print(json.dumps([time.time() - begin, params]), file=report, flush=True)
            begin = time.time()


if __name__ == "__main__":
    main(*sys.argv[1:])
