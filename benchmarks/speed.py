"""Time and memory, each beside a yardstick from the same run, on whatever device JAX finds.

python -m benchmarks.speed [warm] [cold] [long] [uneven] [gradient] [many] [huge]
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxfp
from jaxfp import Model, models
from tests import exact

WELL = exact.DoubleWell(1, 1, 0.5)
LINEAR = Model("-g*x", "D")


def seconds(*calls):
    """The median time of the calls."""
    times = []
    for call in calls:
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return np.median(times)


def row(work, ours, yardstick, theirs):
    print(
        f"| {work} | {ours:.3g} s | {yardstick} | {theirs:.3g} s | {ours / theirs:.2g} |",
        flush=True,
    )


def fits(model, series, **options):
    """The median time of a fit to new data, after one that compiles."""
    first, *rest = (lambda x=x: jaxfp.fit(model, x, **options) for x in series)
    first()
    return seconds(*rest)


def peak(call):
    tracemalloc.start()
    call()
    highest = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{highest / 1e6:.0f} MB"


def warm():
    series = [WELL.path(seed, 10_000, 0.5) for seed in range(8)]
    ours, naive = (
        fits(models.double_well(), series, dt=0.5, method=m) for m in ("likelihood", "euler")
    )
    row("Warm fit, double well, 1e4 points", ours, '`method="euler"`', naive)


def cold():
    def run(*words, **variables):
        command = [sys.executable, *words]
        environment = {
            k: v for k, v in os.environ.items() if "JAX_COMPILATION" not in k
        } | variables
        return lambda: subprocess.run(command, env=environment, check=True, capture_output=True)

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "x.csv"
        np.savetxt(path, WELL.path(0, 10_000, 0.5))
        script = (
            f"import jaxfp, numpy; x = numpy.loadtxt({str(path)!r}); "
            "jaxfp.fit(jaxfp.models.double_well(), x, dt=0.5)"
        )
        words = ("-m", "jaxfp", "fit", str(path), "--dt", "0.5", "--model", "double-well")
        commands = {
            "`import jax, optax`": run("-c", "import jax, optax"),
            "The same fit as a new process": run("-c", script),
            "`jaxfp fit` repeated, `--no-checks`": run(*words, "--no-checks", JAXFP_CACHE=folder),
            "`jaxfp fit` repeated, with its verdicts": run(*words, JAXFP_CACHE=folder),
        }
        # In turns, since the machine's speed drifts. The first round fills the cache.
        rounds = [[seconds(command) for command in commands.values()] for _ in range(8)]
        base, *others = zip(commands, np.median(rounds[1:], axis=0), strict=True)
        for label, taken in others:
            row(label, taken, *base)


def long():
    series = [exact.ou_path(seed, 10**7, 0.5, 1, 1) for seed in range(3)]
    ours, x = fits(LINEAR, series, dt=0.5), series[0]
    theirs = seconds(*[lambda: np.histogram2d(x[:-1], x[1:], 128)] * 3)
    memory = peak(lambda: jaxfp.fit(LINEAR, x, dt=0.5))
    row(f"Warm fit, 1e7 points ({memory} of arrays)", ours, "`numpy.histogram2d`", theirs)


def uneven():
    lags = 10 ** np.random.default_rng(0).uniform(-2.5, 0.5, 10**5)
    times = np.append(0, lags.cumsum())
    ours = fits(LINEAR, [exact.ou_path(seed, 10**5, lags, 1, 1) for seed in range(4)], times=times)
    even = fits(LINEAR, [exact.ou_path(seed, 10**5, 0.5, 1, 1) for seed in range(4)], dt=0.5)
    row("1e5 lags over three decades", ours, "an even series", even)


def gradient():
    weights = np.random.default_rng(0).normal(size=(3, 1000))
    network = Model(
        lambda x, p: p[0] @ jnp.tanh(p[1] * x + p[2]) / 1000, lambda x, p: 0.5, params=weights
    )
    x = WELL.path(0, 10_000, 0.5)
    for model, params in (
        (models.double_well(), {"a": 1.0, "b": 1.0, "D": 0.5}),
        (network, weights),
    ):
        with jax.enable_x64(True):
            loss = jaxfp.objective(model, x, dt=0.5)
            both, value = (
                seconds(*[lambda f=f, p=params: f(p)] * 41)
                for f in (jax.jit(jax.value_and_grad(loss)), jax.jit(loss))
            )
        row(
            f"Value and gradient, {sum(map(np.size, jax.tree.leaves(params)))} parameters",
            both,
            "the value",
            value,
        )


def many():
    series = [exact.ou_path(seed, 500 + 10 * seed, 0.5, 1, 1) for seed in range(100)]
    jaxfp.fit_many(LINEAR, series[:8], dt=0.5), jaxfp.fit(LINEAR, series[0], dt=0.5)
    ours = seconds(lambda: jaxfp.fit_many(LINEAR, series, dt=0.5))
    row(
        "`fit_many`, 100 series",
        ours,
        "a loop of fits",
        seconds(lambda: [jaxfp.fit(LINEAR, x, dt=0.5) for x in series]),
    )


def huge():
    with tempfile.TemporaryDirectory() as folder:
        x = np.lib.format.open_memmap(Path(folder) / "x.npy", "w+", float, (10**8,))
        for k, block in enumerate(np.split(x, 10)):
            path, last = exact.ou_path(k, len(block), 0.5, 1, 1), x[k * len(block) - 1]
            block[:] = (path + (last - path[0]) * np.exp(-0.5 * np.arange(len(path)).clip(0, 99)))[
                1:
            ]
        tenth, found = fits(LINEAR, [x[: 10**7]] * 2, dt=0.5), []
        ours = seconds(lambda: found.append(jaxfp.fit(LINEAR, x, dt=0.5)))
        memory = peak(lambda: jaxfp.fit(LINEAR, x, dt=0.5))
        row(f"1e8 points from a memory map ({memory} of arrays)", ours, "a tenth of them", tenth)
        print(f"\n{found[0]}")


if __name__ == "__main__":
    studies = {f.__name__: f for f in (warm, cold, long, uneven, gradient, many, huge)}
    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores\n")
    print("| Work | Time | Yardstick | Time | Ratio |\n" + "|---" * 5 + "|")
    for name in sys.argv[1:] or studies:
        studies[name]()
