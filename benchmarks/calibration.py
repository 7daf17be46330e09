"""How often intervals cover the truth, and how often the goodness-of-fit test rejects.

python -m benchmarks.calibration [coverage] [size] [power] [formula] [causes] [ensembles] [effects]
"""

import sys
from collections import Counter
from itertools import product

import numpy as np

import jaxfp
from benchmarks.causes import EFFECTS, FAULTS, judged_as_linear, linear
from jaxfp import models
from tests import exact

PAPER = {"gamma": 0.75, "D": 1.25}
WELL = exact.DoubleWell(1, 1, 0.5)
TESTS = ("", "kl_", "uniformity_", "independence_", "state_", "time_", "markov_")


def paper(seed, n, lag):
    return np.exp(exact.ou_path(seed, n, lag, 0.75, 1.25))


def coverage(runs=500):
    print("| Interval | gamma | D |\n|---|---|---|")
    fits = [jaxfp.fit(models.paper(), paper(seed, 2000, 0.5), dt=0.5) for seed in range(runs)]
    for method in ("wald", "robust", "profile"):
        found = [fit.confidence_intervals(method=method) for fit in fits]
        shares = [np.mean([f[k][0] < v < f[k][1] for f in found]) for k, v in PAPER.items()]
        print(f"| {method} | {shares[0]:.1%} | {shares[1]:.1%} |", flush=True)


def header():
    print(
        "| Case | Points | Runs | Together | K | Uniform | Independent | State | Period | Markov |"
    )
    print("|---" * 10 + "|")


def rejections(label, n, tests):
    p = np.array([[getattr(test, f"{name}p_value") for name in TESTS] for test in tests])
    shares = " | ".join(f"{share:.1%}" for share in (p < 0.05).mean(axis=0))
    print(f"| {label} | {n:,} | {len(p):,} | {shares} |", flush=True)


def fitted(model, draw, n, lag, runs):
    return (jaxfp.fit(model, draw(seed, n, lag), dt=lag).goodness_of_fit() for seed in range(runs))


def size(runs=200):
    """True models, through `fit`."""
    header()
    rejections("The paper's example, lag 0.5", 300, fitted(models.paper(), paper, 300, 0.5, runs))
    rejections(
        "Double well, lag 0.3", 1000, fitted(models.double_well(), WELL.path, 1000, 0.3, runs)
    )


def formula():
    """True linear models, whose estimates and residuals have a closed form."""
    header()
    rng = np.random.default_rng(0)
    for n, lag, runs in ((60, 0.5, 2000), (300, 0.02, 2000), (300, 2, 2000), (3000, 0.3, 1000)):
        paths = (linear(rng, n, np.exp(-lag)) for _ in range(runs))
        rejections(f"Linear, lag {lag}", n, map(judged_as_linear, paths))
    walks = (rng.normal(size=300).cumsum() for _ in range(2000))
    rejections("Random walk", 300, (judged_as_linear(x, relaxes=False) for x in walks))


def ensembles(runs=1000, shapes=((2, 30), (2, 300), (15, 17), (100, 3), (200, 5))):
    """True models of several series, by the same closed forms."""
    print("| Case | Series | Points each | Together | Series alike |\n|---|---|---|---|---|")
    cases = {
        "Linear, lag 0.5": lambda rng, n: linear(rng, n, np.exp(-0.5)),
        "Random walk": lambda rng, n: rng.normal(size=n).cumsum(),
    }
    for (label, draw), (count, n) in product(cases.items(), shapes):
        rng = np.random.default_rng(1)
        draws = ([draw(rng, n) for _ in range(count)] for _ in range(runs))
        tests = (judged_as_linear(x, relaxes=label != "Random walk") for x in draws)
        whole, own = np.mean([(not t.passed, t.series_p_value < 0.05) for t in tests], axis=0)
        print(f"| {label} | {count} | {n} | {whole:.1%} | {own:.1%} |", flush=True)


def effects(runs=20):
    """What is named first in an ensemble, whether its series differ or share a fault."""
    print("| Fault | Series | Points each | Named first |\n|---|---|---|---|")
    shared = {name: FAULTS[name] for name in ("volatility", "trend", "noise", "inertia", "jumps")}
    for name, draw in (EFFECTS | shared).items():
        for count, n in ((4, 500), (30, 60), (300, 6))[: 2 + (name in EFFECTS)]:
            rngs = map(np.random.default_rng, range(100, 100 + runs))
            tests = (judged_as_linear([draw(rng, n) for _ in range(count)]) for rng in rngs)
            firsts = (t.causes[0] if t.causes else None for t in tests)
            named = Counter(c.parameter or c.name if c else "nothing" for c in firsts)
            told = "; ".join(f"{k}: {v}" for k, v in named.most_common())
            print(f"| {name} | {count} | {n} | {told} |", flush=True)


def power(runs=100):
    """Short records with one fault each, fitted as linear."""
    print("| Fault | Rejected, of 300 points |\n|---|---|")
    for name, draw in FAULTS.items():
        tests = (judged_as_linear(draw(np.random.default_rng(k), 300)) for k in range(runs))
        print(f"| {name} | {np.mean([not test.passed for test in tests]):.0%} |", flush=True)


def causes(runs=20):
    """What is named first, on seeds that the diagnosis was not developed on."""
    print("| Fault | Named first, of 3,000 points |\n|---|---|")
    for name, draw in FAULTS.items():
        tests = (judged_as_linear(draw(np.random.default_rng(100 + k), 3000)) for k in range(runs))
        named = Counter(" or ".join(t.causes[0].names) if t.causes else "nothing" for t in tests)
        print(f"| {name} | {'; '.join(f'{k}: {v}' for k, v in named.most_common())} |", flush=True)


if __name__ == "__main__":
    every = coverage, size, formula, power, causes, ensembles, effects
    studies = {study.__name__: study for study in every}
    for name in sys.argv[1:] or studies:
        studies[name]()
        print()
