"""Does a fit with no start reach the log-likelihood of one that starts at the true values?
And are the p-values of the verdict uniform, as they must be for true models?

python -m benchmarks.search [--fresh] [--seeds 0 1 2] [NAME ...]
"""

import argparse
import sys
import time
import warnings

import numpy as np
from scipy import stats

import jaxfp
from benchmarks.search_models import FRESH, MODELS, Case, simulate


def compare(case: Case, seed: int | list[int]) -> tuple[jaxfp.Fit, jaxfp.Fit]:
    """The fit with no start, and the one from the true values."""
    data, domain = simulate(case, seed), (0 if case.positive else -np.inf, np.inf)
    model = jaxfp.Model(case.drift, sigma=case.sigma, domain=domain)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxfp.ConvergenceWarning)
        # With max_steps the search begins at the given values and nowhere else.
        informed = jaxfp.fit(model.replace(params=case.truth), data, dt=case.dt, max_steps=500)
        return jaxfp.fit(model, data, dt=case.dt), informed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--fresh", action="store_true")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    cases, passed, p_values = MODELS | FRESH, [], []
    print(
        "| Model | Seed | Gain over the true start | Converged | p | CPU s | |\n" + "|---" * 7 + "|"
    )
    for name in options.names or (FRESH if options.fresh else MODELS):
        for seed in options.seeds:
            began = time.process_time()
            blind, informed = compare(cases[name], [seed, *name.encode()])  # independent noise
            gain = blind.log_likelihood - informed.log_likelihood
            passed.append(blind.converged and gain > -0.5)
            remark = "" if passed[-1] else f"FAILED. {blind.message}"
            remark += "" if informed.converged else " The true start did not converge."
            p_values.append(blind.goodness_of_fit().p_value)
            cells = name, seed, f"{gain:.2f}", blind.converged, f"{p_values[-1]:.2g}"
            cells += (f"{time.process_time() - began:.1f}",)
            print("|", " | ".join(map(str, (*cells, remark))), "|", flush=True)
    print(f"\n{sum(passed)} of {len(passed)} fits converged within 0.5 of the true start's.")
    uniform = stats.kstest(p_values, "uniform").pvalue
    least = -np.expm1(len(p_values) * np.log1p(-min(p_values)))
    print(
        f"The verdict rejected {np.sum(np.less(p_values, 0.05))} at 5%. Uniform p-values would be "
        f"as uneven with chance {uniform:.2g}, and have one as small with chance {least:.2g}."
    )
    return int(not all(passed) or min(uniform, least) < 0.005)


if __name__ == "__main__":
    sys.exit(main())
