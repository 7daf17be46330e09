"""`markov_test`, and its outcome in words: what was found and what to do about it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfp.checks.markov.scan import MarkovScan, scan
from jaxfp.report.markov_plot import plot_markov

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHORT = 200  # triples


class MarkovTest(MarkovScan):
    """The result of `markov_test`. Print it for the verdict."""

    @property
    def message(self) -> str:
        """What was found, and what to do next."""
        if not self.passed:
            return " ".join(filter(None, [self._cause(), self._subsampling()]))
        short = ", though so short a record would show only strong memory"
        return (
            f"No memory shows at the sampling lag{short if self.counts[0] < _SHORT else ''}: "
            "the data can be fitted as they are."
        )

    def __str__(self) -> str:
        return f"{self._verdict()}. {self.message}"

    def plot(self) -> "Figure":
        """Both sides of the Chapman-Kolmogorov equation, the memory of steps, and p by lag."""
        seen = self.evidence
        return plot_markov(
            self._verdict(),
            (seen.edges, seen.direct, seen.composed),
            (seen.previous, seen.following, seen.following_error),
            (self.lags, self.p_values, self.level),
            self.time_unit,
        )

    def _verdict(self) -> str:
        p = "p < 1e-10" if self.p_value < 1e-10 else f"p = {self.p_value:.2g}"
        return f"Markov test {'passed' if self.passed else 'failed'} ({p})"

    def _cause(self) -> str:
        direction, size = self.evidence.correlation
        strength = max(abs(direction), abs(size))
        if strength < 2 / self.counts[0] ** 0.5:
            return (
                "The last step bears on the next, so a variable may be missing: "
                "add it, or try delay_embed."
            )
        found = f"correlation {size if abs(size) > abs(direction) else direction:+.2f}"
        found = f"slightly: {found}" if strength < 0.05 else found
        if abs(size) > abs(direction):
            return (
                f"The size of a step depends on that of the last ({found}), as when the noise "
                "level changes with time: fit a shorter stretch, or try delay_embed."
            )
        if direction > 0:
            return (
                f"Steps tend to continue ({found}), as with inertia or averaged data: add the "
                "missing variable, or use delay_embed."
            )
        rounding = f" or the rounding to {self.resolution:.3g}" if self.resolution else ""
        return (
            f"Steps tend to reverse ({found}), as from measurement noise{rounding}: give the "
            "model noise= (--noise), or try delay_embed."
        )

    def _subsampling(self) -> str:
        if self.markov_lag is None:
            tried = f"No lag up to {self.lags[-1]:.4g} passes, so subsampling is no remedy."
            return tried if len(self.lags) > 1 else ""
        k = self.strides[np.argmax(self.p_values >= self.level)]
        return (
            f"Or subsample: the test passes at lag {self.markov_lag:.4g}, on one in {k} of these "
            f"points (x[::{k}], or --every)."
        )


def markov_test(
    data: Any,
    *,
    dt: float | None = None,
    times: Any = None,
    time_unit: str | None = None,
    period: float | Sequence[float | None] | None = None,
    level: float = 0.05,
    strides: Sequence[int] | None = None,
) -> MarkovTest:
    """Test whether the past tells anything about the future once the present is known.

    No model is needed. The test is made at the sampling lag, and on every k-th row for the
    shortest lag at which the data can be fitted as a Markov process.

    Args:
        data: One series or an ensemble, in any form that `fit` takes.
        dt, times, time_unit: As for `fit`. With neither, lags are counted in rows.
        period: For angles, their period; or one for each coordinate, None where there is none.
        level: The test fails at a p-value below this.
        strides: The values of k to try besides 1. By default k rises to 1024, as far as the
            data allow, or until the test has passed three times.

    Returns:
        The verdict (`passed`, `p_value`, `markov_lag`), to print or to `plot()`.

    Example:
        >>> model = jaxfp.Model("-g*x", "D")
        >>> x = jaxfp.simulate(model, {"g": 1, "D": 1}, key=0, x0=0.0, dt=0.5, n=2000)
        >>> jaxfp.markov_test(x[1:] + x[:-1], dt=0.5).passed
        False
    """
    return MarkovTest(**vars(scan(data, dt, times, time_unit, period, level, strides)))
