"""Time and memory on whatever device JAX finds, each beside a yardstick from the same run.

    python -m benchmarks.speed [NAME ...] [--once] [--check] [--out FILE]

It needs the `bench` extra. On any device but a CPU, each answer is checked against the CPU's.
"""

import argparse
import json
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
from benchmarks import peers
from benchmarks.compilation import launch, programs_of
from benchmarks.peers_methods import CHAIN
from benchmarks.peers_report import hardware
from benchmarks.workloads import WORKLOADS, well
from jaxfp import Model, models
from tests import exact

LINEAR = Model("-g*x", "D")
AGREES = 0.05  # standard errors


def unit():
    """The warm time of pymle's mended chain on the double well, with one BLAS thread."""
    (found,) = peers.measure("well", 6, [CHAIN], 300)
    if found.trouble:
        sys.exit("pymle did not run. Install the bench extra.")
    return found.warm


def distance(found, reference):
    """The largest over the parameters, in standard errors."""
    ours, theirs, errors = map(
        np.array, (found["params"], reference["params"], reference["stderr"])
    )
    if ours.shape != theirs.shape:
        return np.inf
    return np.max(np.abs(ours - theirs) / np.where(errors > 0, errors, 1e-300))


def fit_row(name, second, grow, check):
    """A line of the table, and whether the work ran and gave the CPU's answer."""
    work = WORKLOADS[name]

    def run(scale, repeats, **variables):
        return json.loads(launch("-m", "benchmarks.workloads", name, scale, repeats, **variables))

    try:
        found = run(1, work.repeats)
        larger = grow and work.model and run(10, min(work.repeats, 3))
        gap = distance(found, run(1, 0, JAX_PLATFORMS="cpu")) if check else None
    except subprocess.CalledProcessError:
        return f"| {work.title} | FAILED |", False
    cold, warm = found["seconds"][0], np.median(found["seconds"][1:])
    cells = [work.title, f"{work.rows:,}", f"{cold:.2g}", f"{warm:.2g}", f"{warm / second:.2g}"]
    count, lines, returns, share = found["programs"]
    cells += [f"{count}", f"{lines:,}", f"{returns}", f"{share:.0%}", f"{found['GB']:.1f}"]
    cells += (
        [f"{np.median(larger['seconds'][1:]) / warm:.1f}", f"{larger['GB']:.1f}"]
        if larger
        else ["", ""]
    )
    agrees = gap is None or gap < AGREES
    cells += [f"{gap:.1g}{'' if agrees else ' DIFFERS'}"] if check else []
    return f"| {' | '.join(cells)} |", agrees


def seconds(*calls):
    """The median time of the calls."""
    times = []
    for call in calls:
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return np.median(times)


def row(work, ours, yardstick, theirs):
    return f"| {work} | {ours:.3g} s | {yardstick} | {theirs:.3g} s | {ours / theirs:.2g} |"


def in_turns(work, ours, yardstick, theirs, rounds):
    """The machine's speed drifts, so the two alternate, and the range of their ratio is given."""
    times = np.array([[seconds(ours), seconds(theirs)] for _ in range(rounds + 1)])[1:]
    (mine, other), ratios = np.median(times, axis=0), times[:, 0] / times[:, 1]
    return f"{row(work, mine, yardstick, other)[:-1]}({ratios.min():.2g} to {ratios.max():.2g}) |"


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


def cold():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "x.csv"
        np.savetxt(path, well(0, 10_000))
        script = (
            f"import jaxfp, numpy; x = numpy.loadtxt({str(path)!r}); "
            "jaxfp.fit(jaxfp.models.double_well(), x, dt=0.5)"
        )
        command = ("-m", "jaxfp", "fit", path, "--dt", "0.5", "--model", "double-well")
        for label, words in {
            "The double well, as a whole new process": ("-c", script),
            "The same by `jaxfp fit`, repeated, with its verdicts": command,
        }.items():
            yield in_turns(
                label,
                lambda words=words: launch(*words, JAXFP_CACHE=folder),
                "`import jax, optax`",
                lambda: launch("-c", "import jax, optax"),
                5,
            )


def long():
    x = exact.ou_path(0, 10**7, 0.5, 1, 1)
    memory = peak(ours := lambda: jaxfp.fit(LINEAR, x, dt=0.5))
    title, theirs = f"1e7 points ({memory} of arrays)", lambda: np.histogram2d(x[:-1], x[1:], 128)
    yield in_turns(title, lambda: ours().params, "`numpy.histogram2d`", theirs, 5)


def uneven():
    lags = 10 ** np.random.default_rng(0).uniform(-2.5, 0.5, 10**5)
    times = np.append(0, lags.cumsum())
    ours = fits(LINEAR, [exact.ou_path(seed, 10**5, lags, 1, 1) for seed in range(4)], times=times)
    even = fits(LINEAR, [exact.ou_path(seed, 10**5, 0.5, 1, 1) for seed in range(4)], dt=0.5)
    yield row("1e5 lags over three decades", ours, "an even series", even)


def gradient():
    weights = np.random.default_rng(0).normal(size=(3, 1000))
    network = Model(
        lambda x, p: p[0] @ jnp.tanh(p[1] * x + p[2]) / 1000, lambda x, p: 0.5, params=weights
    )
    x = well(0, 10_000)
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
        yield row(
            f"Value and gradient, {sum(map(np.size, jax.tree.leaves(params)))} parameters",
            both,
            "the value",
            value,
        )


def many():
    series, model = np.split(well(0, 64_000)[1:], 64), models.double_well()
    (ours := lambda: len(jaxfp.fit_many(model, series, dt=0.5)))()
    yield in_turns(
        f"`fit_many`, 64 series of 1,000 points ({programs_of(ours).share:.0%} in compiled code)",
        ours,
        "a loop of `fit`",
        lambda: len([jaxfp.fit(model, x, dt=0.5) for x in series]),
        3,
    )


def huge():
    with tempfile.TemporaryDirectory() as folder:
        x = np.lib.format.open_memmap(Path(folder) / "x.npy", "w+", float, (10**8,))
        for k, block in enumerate(np.split(x, 10)):
            path, last = exact.ou_path(k, len(block), 0.5, 1, 1), x[k * len(block) - 1]
            block[:] = (path + (last - path[0]) * np.exp(-0.5 * np.arange(len(path)).clip(0, 99)))[
                1:
            ]
        tenth = fits(LINEAR, [x[: 10**7]] * 2, dt=0.5)
        ours = seconds(lambda: jaxfp.fit(LINEAR, x, dt=0.5))
        memory = peak(lambda: jaxfp.fit(LINEAR, x, dt=0.5))
        yield row(f"1e8 points from a memory map ({memory} of arrays)", ours, "a tenth", tenth)


def main():
    studies = {study.__name__: study for study in (many, long, cold, uneven, gradient, huge)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"of {', '.join([*WORKLOADS, *studies])}")
    parser.add_argument("--once", action="store_true", help="not also at ten times the rows")
    parser.add_argument("--check", action="store_true", help="against the CPU, even on a CPU")
    parser.add_argument("--out", type=Path, default="build/bench/speed.md")
    args = parser.parse_args()
    if unknown := set(names := args.names or [*WORKLOADS, *studies]) - {*WORKLOADS, *studies}:
        parser.error(f"there is no {min(unknown)}")
    # Or this process would hold most of a GPU's memory while the others run.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    check, passed = args.check or jax.default_backend() != "cpu", True
    args.out.parent.mkdir(parents=True, exist_ok=True)
    with args.out.open("w", encoding="utf-8") as file:

        def say(line):
            for stream in (sys.stdout, file):
                print(line, file=stream, flush=True)

        say(f"{hardware()}\n")
        if chosen := [name for name in names if name in WORKLOADS]:
            say(f"The unit, pymle's chain on the double well, is {(second := unit()):.2g} s.\n")
            head = ["Fit", "Rows", "First (s)", "Warm (s)", "In units", "Programs", "Lines"]
            head += ["Returns", "Compiled", "GB"]
            head += ["Time at 10 times the rows", "GB there"] + ["From the CPU's"] * check
            say(f"| {' | '.join(head)} |\n{'|---' * len(head)}|")
            for name in chosen:
                line, agrees = fit_row(name, second, not args.once, check)
                say(line)
                passed &= agrees
        if chosen := [studies[name] for name in names if name in studies]:
            say(f"\n| Work | Time | Yardstick | Time | Ratio |\n{'|---' * 5}|")
            for study in chosen:
                for line in study():
                    say(line)
    sys.exit(not passed)


if __name__ == "__main__":
    main()
