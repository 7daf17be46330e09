"""The posterior of the README's example: effective draws, and the time with its compilation."""

import time

from numpyro import distributions

import jaxfp

PRIORS = {
    "a": distributions.Normal(0.0, 5.0),
    "b": distributions.HalfNormal(5.0),
    "D": distributions.LogNormal(0.0, 2.0),
}


def main():
    model = jaxfp.Model(drift="a*x - b*x**3", diffusion="D")
    x = jaxfp.simulate(model, {"a": 1, "b": 1, "D": 0.5}, key=0, x0=1.0, dt=0.5, n=10_000)
    fit = jaxfp.fit(model, x, dt=0.5)
    wall, cpu = time.perf_counter(), time.process_time()
    posterior = fit.posterior(PRIORS)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    least = min(posterior.effective_size.values())
    print(f"{posterior}\n\n{least:.0f} effective draws in {wall:.1f} s ({cpu:.1f} s of CPU)")
    return posterior


if __name__ == "__main__":
    raise SystemExit(not main().converged)
