"""`simulate` beside diffrax at equal weak error: `python -m benchmarks.simulation`.

In the paper's example log x is an Ornstein-Uhlenbeck process, so the standardised innovations of a
path are standard normal. The weak error is the larger of the errors in their mean and variance,
over stationary paths. Each solver of diffrax gets the fewest steps,
by doubling, that come within two standard errors of jaxfp's error.

Times are CPU seconds, in float64. The first is that of a whole new process with an empty cache.
"""

import argparse
import resource
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxfp

D, GAMMA, LAG = 1.25, 0.75, 0.5
SOLVERS = "Heun", "GeneralShARK"


def jaxfp_path(key, x0, n):
    return jaxfp.simulate(jaxfp.models.paper(), {"D": D, "gamma": GAMMA}, key, x0, LAG, n)[1:]


def diffrax_path(solver, steps):
    """These solvers read the equation in Stratonovich's sense, so the drift loses D x."""
    import diffrax

    area = diffrax.BrownianIncrement if solver == "Heun" else diffrax.SpaceTimeLevyArea

    def transition(x, key):
        noise = diffrax.UnsafeBrownianPath((), key, levy_area=area)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, _: -GAMMA * x * jnp.log(x)),
            diffrax.ControlTerm(lambda t, x, _: np.sqrt(2 * D) * x, noise),
        )
        method, forward = getattr(diffrax, solver)(), diffrax.ForwardMode()
        found = diffrax.diffeqsolve(
            terms, method, 0.0, LAG, LAG / steps, x, adjoint=forward, throw=False
        )
        return found.ys[0], found.ys[0]

    def path(key, x0, n):
        return jax.lax.scan(transition, jnp.asarray(x0), jax.random.split(key, n))[1]

    return jax.jit(path, static_argnums=2)


def weak_error(path, count, paths):
    start = np.random.default_rng(0).normal(0, np.sqrt(D / GAMMA), paths)
    keys = jax.random.split(jax.random.key(0), paths)
    rest = jax.vmap(lambda key, x0: path(key, x0, count // paths))(keys, np.exp(start))
    u, decay = np.column_stack([start, jnp.log(rest)]), np.exp(-GAMMA * LAG)
    z = (u[:, 1:] - decay * u[:, :-1]) / np.sqrt(D / GAMMA * (1 - decay**2))
    return np.max([abs(z.mean()), abs(z.var() - 1)])


def new_process(*words):
    """The CPU time of a new Python, and what it prints."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    text = subprocess.check_output([sys.executable, *words], text=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, text


def time_twice(solver, steps, n):
    """Prints the time until the first path, and that of a second."""
    path = jaxfp_path if solver == "jaxfp" else diffrax_path(solver, steps)
    clock = []
    for seed in range(2):
        path(jax.random.key(seed), 1.0, n).block_until_ready()
        clock.append(time.process_time())
    print(clock[0], clock[1] - clock[0])


def compare(n, count, solvers):
    unit = np.median([new_process("-c", "import jax, optax")[0] for _ in range(3)])
    noise = np.sqrt(2 / count)
    print(f"jax {jax.__version__}; importing jax and optax takes {unit:.2f} s.")
    print(f"{n:,} values. The weak error has a standard error of {noise:.4f}.\n")
    print("| Solver | Steps in a lag | Weak error | First, s | First, in imports | Again, s |")
    print("|---|---|---|---|---|---|")

    def row(solver, steps, error):
        words = "-m", "benchmarks.simulation", "--time", solver, str(steps), "--values", str(n)
        first, again = map(float, new_process(*words)[1].split())
        times = f"{first:.1f} | {first / unit:.1f} | {again:.1f}"
        print(f"| {solver} | {steps or 'adaptive'} | {error:.4f} | {times} |", flush=True)

    row("jaxfp", 0, ours := weak_error(jaxfp_path, count, 1))
    for solver in solvers:
        for steps in 2 ** np.arange(2, 11):
            error = weak_error(diffrax_path(solver, steps), count, 1000)
            if error <= ours + 2 * noise:
                break
        row(solver, steps, error)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--values", type=int, default=100_000, help="of the path that is timed")
    parser.add_argument("--transitions", type=int, default=1_000_000, help="for the weak error")
    parser.add_argument("--solvers", nargs="*", default=SOLVERS, choices=SOLVERS)
    parser.add_argument("--time", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    with jax.enable_x64(True):
        if given.time:
            time_twice(given.time[0], int(given.time[1]), given.values)
        else:
            compare(given.values, given.transitions, given.solvers)
