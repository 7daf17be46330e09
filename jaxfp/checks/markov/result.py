"""The outcome of the Markov test, and what to do about it."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from jaxfp.checks.markov.evidence import Evidence

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHORT = 200  # triples


@dataclass(frozen=True, eq=False)
class MarkovTest:
    """The result of `markov_test`.

    Attributes:
        lags, strides, p_values, counts: For each lag tried, the sampling lag first: its length in
            time and in rows, its p-value, and the number of triples of observations behind that.
        level: The test fails at a p-value below this.
        resolution: The spacing of the values, if they are rounded so coarsely that it matters.
    """

    lags: np.ndarray
    strides: np.ndarray
    p_values: np.ndarray
    counts: np.ndarray
    level: float
    time_unit: str | None
    resolution: float | None
    evidence: Evidence = field(repr=False)

    @property
    def p_value(self) -> float:
        """At the sampling lag. Small values speak against the Markov property."""
        return float(self.p_values[0])

    @property
    def passed(self) -> bool:
        return self.p_value >= self.level

    @property
    def markov_lag(self) -> float | None:
        """The shortest of `lags` at which the test passes, if there is one."""
        passing = self.lags[self.p_values >= self.level]
        return float(passing[0]) if len(passing) else None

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
        from jaxfp.report.markov_plot import plot_markov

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
