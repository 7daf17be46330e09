"""How often `markov_test` rejects: python -m benchmarks.markov [--only WORD ...]"""

import argparse

import numpy as np
from scipy.linalg import expm
from scipy.signal import lfilter

from jaxfp import delay_embed, markov_test

# Every generator gives `runs` series of n points, as an array (runs, n) or (runs, n, d).


def autoregression(rng, runs, n, coefficients, noise=None):
    shape = (runs, n + 2000)
    shocks = rng.normal(size=shape) if noise is None else noise(shape)
    return lfilter([1], [1, *-np.array(coefficients)], shocks)[:, -n:]


def linear(rng, runs, n, lag):
    return autoregression(rng, runs, n, [np.exp(-lag)]) * np.sqrt(1 - np.exp(-2 * lag))


def iterate(step, start, n, burn=200):
    x, path = start, []
    for _ in range(n + burn):
        x = step(x)
        path.append(x)
    return np.stack(path[burn:], axis=1)


def double_well(rng, runs, n, lag, diffusion=0.25):
    inner = int(np.ceil(lag / 0.1))
    h = lag / inner

    def step(x):
        for kick in rng.normal(size=(inner, runs)) * np.sqrt(2 * diffusion * h):
            x = x + h * (x - x * x * x) + kick
        return x

    return iterate(step, rng.choice([-1.0, 1.0], runs), n)


def square_root(rng, runs, n, lag, degrees=4.0):
    scale = (1 - np.exp(-lag)) / degrees

    def step(x):
        return scale * rng.noncentral_chisquare(degrees, x * np.exp(-lag) / scale)

    return iterate(step, rng.chisquare(degrees, runs) / degrees, n)


def linear_system(rng, runs, n, lag, matrix, noise):
    """Exact steps of dX = matrix X dt + noise dW, by Van Loan's block exponential."""
    matrix, noise = np.array(matrix), np.array(noise)
    blocks = expm(lag * np.block([[-matrix, noise @ noise.T], [0 * matrix, matrix.T]]))
    move = blocks[2:, 2:].T
    root = np.linalg.cholesky(move @ blocks[:2, 2:])
    return iterate(lambda x: x @ move.T + rng.normal(size=x.shape) @ root.T, np.zeros((runs, 2)), n)


def oscillator(rng, runs, n, lag, damping=1.0):
    return linear_system(rng, runs, n, lag, [[0, 1], [-1, -damping]], [[0, 0], [0, 1]])


def position(rng, runs, n, damping):
    return oscillator(rng, runs, n, 0.3, damping)[..., 0]


def van_der_pol(rng, runs, n):
    def step(state):
        x, v = state.T
        for kick in rng.normal(size=(4, 2, runs)) * np.sqrt(0.05):
            x, v = x + 0.05 * v + 0.2 * kick[0], v + 0.05 * ((1 - x * x) * v - x) + 0.5 * kick[1]
        return np.column_stack([x, v])

    return iterate(step, np.ones((runs, 2)), n)


def ring(rng, runs, n):
    def step(x):
        return (x + 0.2 * (0.7 - np.sin(x)) + 0.4 * rng.normal(size=runs)) % (2 * np.pi)

    return [(x, {"period": 2 * np.pi}) for x in iterate(step, np.zeros(runs), n)]


def uneven(rng, runs, n):
    """Lags over two decades, in spells of dense and of sparse sampling."""
    lags = 0.1 * np.exp(1.2 * linear(rng, runs, n + 200, 0.1))
    decays = iter(np.exp(-lags).T)

    def step(x):
        decay = next(decays)
        return decay * x + np.sqrt(1 - decay**2) * rng.normal(size=runs)

    paths = iterate(step, np.zeros(runs), n)
    return [(x, {"times": t}) for x, t in zip(paths, lags[:, 200:].cumsum(axis=1), strict=True)]


def with_gaps(rng, x, share):
    return np.where(rng.random(x.shape) < share, np.nan, x)


def garch(rng, runs, n):
    def step(state):
        x, shock, variance = state.T
        variance = 0.05 + 0.15 * shock**2 + 0.8 * variance
        shock = np.sqrt(variance) * rng.normal(size=runs)
        return np.column_stack([0.9 * x + shock, shock, variance])

    return iterate(step, np.ones((runs, 3)), n)[..., 0]


MARKOV = {
    **{f"linear, lag {t}": lambda *a, t=t: linear(*a, t) for t in (0.001, 0.3, 3)},
    **{f"double well, lag {t}": lambda *a, t=t: double_well(*a, t) for t in (0.01, 2)},
    "deep double well, lag 0.5": lambda *a: double_well(*a, 0.5, 0.06),
    **{f"log-normal, lag {t}": lambda *a, t=t: np.exp(1.3 * linear(*a, t)) for t in (0.01, 1)},
    **{f"square root, lag {t}": lambda *a, t=t: square_root(*a, t) for t in (0.01, 1)},
    "square root reaching zero, lag 0.05": lambda *a: square_root(*a, 0.05, 1.0),
    "AR(2), embedded": lambda *a: [delay_embed(x, 2, 1) for x in autoregression(*a, [1.2, -0.5])],
    "slow AR(2), embedded": lambda *a: [
        delay_embed(x, 2, 1) for x in autoregression(*a, [1.9, -0.91])
    ],
    "oscillator with its velocity": lambda *a: oscillator(*a, 0.3),
    "van der Pol, both coordinates": van_der_pol,
    "geometric growth": lambda rng, *s: np.exp(rng.normal(5e-4, 0.02, s).cumsum(axis=1)),
    "random walk with a trend": lambda rng, *s: rng.normal(0.5, 1, s).cumsum(axis=1),
    "Student noise, 2 degrees": lambda rng, *s: autoregression(
        rng, *s, [0.9], lambda shape: rng.standard_t(2, shape)
    ),
    "rounded to a quarter of a step": lambda *a: np.round(10 * linear(*a, 0.1)),
    "30% missing": lambda rng, *s: with_gaps(rng, linear(rng, *s, 0.3), 0.3),
    "uneven times": uneven,
    "angle on a ring": ring,
    "ensemble of 5-point runs": lambda *a: [list(x.reshape(-1, 5)) for x in linear(*a, 0.3)],
}
NOT_MARKOV = {
    **{
        f"oscillator's position, lag 0.3, damping {g}": lambda *a, g=g: position(*a, g)
        for g in (0.2, 1, 5)
    },
    "AR(2)": lambda *a: autoregression(*a, [1.2, -0.5]),
    "AR(3), embedded in two": lambda *a: [
        delay_embed(x, 2, 1) for x in autoregression(*a, [0.9, -0.5, 0.3])
    ],
    "linear with 30% measurement noise": lambda rng, *s: (
        linear(rng, *s, 0.1) + 0.3 * rng.normal(size=s)
    ),
    "clustered volatility": garch,
}


def rejected(generate, runs, n, seed):
    """The percentage of runs rejected at the 5% level, at the sampling lag."""
    cases = generate(np.random.default_rng(seed), runs, n)
    cases = (case if isinstance(case, tuple) else (case, {}) for case in cases)
    return 100 * np.mean([not markov_test(x, strides=[1], **more).passed for x, more in cases])


def table(title, cases, runs_by_size, only):
    sizes = {n: runs for n, runs in runs_by_size.items() if runs}
    print(f"\n| {title} |", *(f"{n:,} points, {runs} runs |" for n, runs in sizes.items()))
    print("|---" * (1 + len(sizes)) + "|")
    for name in (name for name in cases if any(words in name for words in only)):
        rates = (rejected(cases[name], runs, n, [n, *name.encode()]) for n, runs in sizes.items())
        print(f"| {name} |", *(f"{rate:.1f}% |" for rate in rates), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", type=int, default=450, help="runs of 300 points")
    parser.add_argument("--long", type=int, default=150, help="runs of the longer series")
    parser.add_argument("--only", nargs="+", default=[""], help="words in the processes' names")
    args = parser.parse_args()
    table("Markov", MARKOV, {300: args.short, 30_000: args.long}, args.only)
    table("Not Markov", NOT_MARKOV, {300: args.short, 3000: args.long}, args.only)


if __name__ == "__main__":
    main()
