"""A posterior in words, in a plot, and for ArviZ."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfp.errors import InputError
from jaxfp.inference.posterior import Chains
from jaxfp.inference.uncertainty import normal_quantile
from jaxfp.report.plots import new_figure
from jaxfp.report.summary import rounded, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = 8  # parameters in the plot


class Posterior(Chains):
    """The result of `Fit.posterior`. Print it for the verdict and the intervals."""

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """By name, the chains end to end."""
        return {name: values.flatten() for name, values in self.chains.items()}

    @property
    def divergences(self) -> int:
        return int(self.diverging.sum())

    @property
    def converged(self) -> bool:
        return not self._faults()

    @property
    def message(self) -> str:
        return " ".join(
            ["Not converged.", *faults] if (faults := self._faults()) else ["Converged."]
        )

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """(low, high) by name, with equal probability below and above."""
        normal_quantile(level)
        ends = (1 - level) / 2, (1 + level) / 2
        return {name: tuple(np.quantile(v, ends).tolist()) for name, v in self.chains.items()}

    def __repr__(self) -> str:
        rows = [["parameter", "mean", "std. dev.", "2.5%", "97.5%", "R-hat", "effective size"]]
        for (name, values), ends in zip(
            self.chains.items(), self.intervals().values(), strict=True
        ):
            mean, low, high = (rounded(v, values.std()) for v in (values.mean(), *ends))
            checks = f"{self.r_hat[name]:.3f}", f"{self.effective_size[name]:.0f}"
            rows.append([name, mean, f"{values.std():.2g}", low, high, *checks])
        chains, draws = self.diverging.shape
        return (
            f"{self.message}\n\n{table(rows)}\n\n  {chains} chains of {draws} draws; "
            f"{self.divergences} divergences; solver error {self.solver_error:.1g} in log density"
        )

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """The first eight parameters: each chain's histogram, and the draws of each pair."""
        shown = list(self.chains.items())[:_SHOWN]
        figure, axes = new_figure(
            len(shown), len(shown), (1.5 + 2.2 * len(shown), 1 + 2 * len(shown))
        )
        for (row, column), ax in np.ndenumerate(np.reshape(axes, (len(shown), -1))):
            (across, x), (up, y) = shown[column], shown[row]
            if row == column:
                bins = np.histogram_bin_edges(x, 25)
                ax.hist(x.ravel(), bins, density=True, color="0.85")
                ax.hist(x.T, bins, density=True, histtype="step", linewidth=0.7)
                ax.set_yticks([])
            elif row > column:
                ax.plot(x.ravel(), y.ravel(), ".", color="C0", markersize=2, alpha=0.4)
                ax.plot(x[self.diverging], y[self.diverging], "x", color="C3")
                ax.set_ylabel(up)
            ax.set(xlabel=across, visible=row >= column)
        if not self.converged:
            figure.suptitle("Not converged", color="C3")
        if path is not None:
            figure.savefig(path, dpi=110)
        return figure

    def to_arviz(self) -> Any:
        """The chains and their divergences, in ArviZ's own container."""
        try:
            import arviz
        except ImportError:
            raise InputError("This needs ArviZ: pip install arviz.") from None
        groups = {"posterior": self.chains, "sample_stats": {"diverging": self.diverging}}
        old = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if old else arviz.from_dict(groups)

    def _faults(self) -> list[str]:
        faults = []
        mixed = {n: self.r_hat[n] < 1.02 and self.effective_size[n] >= 100 for n in self.chains}
        if poor := [name for name, good in mixed.items() if not good]:
            faults.append(
                f"The chains have not mixed in {', '.join(poor[:8])}: raise draws, or narrow the "
                "priors of parameters that the data do not determine."
            )
        if self.divergences:
            faults.append(
                f"{self.divergences} trajectories diverged, so a part of the posterior may be "
                "missed: use priors that keep the diffusion positive, or that have lighter tails."
            )
        if not self.solver_error < 0.2:
            faults.append(
                f"A finer solver changes the log density of the draws by {self.solver_error:.2g}: "
                "raise level, or narrow the priors."
            )
        return faults
