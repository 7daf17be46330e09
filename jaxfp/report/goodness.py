"""The goodness of fit in words."""

from jaxfp.checks.goodness import LEVEL, Goodness


class GoodnessOfFit(Goodness):
    """The result of `Fit.goodness_of_fit`. Print it for the verdict."""

    @property
    def message(self) -> str:
        """What was found, and what to do next."""
        if self.passed:
            return "The data are consistent with the model: its estimates and errors can be used."
        direction, size = self.correlations
        shape = min(self.kl_p_value, self.uniformity_p_value) < LEVEL / 3
        advice = [] if self.independence_p_value >= LEVEL / 3 else [self._memory(direction, size)]
        if shape:
            advice.append(
                "The steps are not distributed as the model says: try another drift or diffusion "
                "(splines show the form), and look for outliers or jumps."
            )
        return " ".join(advice or ["The evidence is weak."]) + " Until then, prefer robust errors."

    def __str__(self) -> str:
        return (
            f"Goodness of fit {'passed' if self.passed else 'failed'} ({p_text(self.p_value)}). "
            f"{self.message}\n"
            f"  K = {self.kl:.3g}, where sampling alone gives {self.expected_kl:.3g} "
            f"({p_text(self.kl_p_value)}). Residuals uniform: {p_text(self.uniformity_p_value)}; "
            f"independent: {p_text(self.independence_p_value)}."
        )

    def _memory(self, direction: float, size: float) -> str:
        if -direction > abs(size) / 2 and self._plain:
            return (
                f"Residuals tend to reverse (correlation {direction:+.2f}), which looks like "
                "measurement noise: add noise='s' (--noise s)."
            )
        if abs(size) > abs(direction):
            return (
                f"Large residuals come in clusters (correlation {size:+.2f}), as when the noise "
                "level changes with time: try shorter stretches, with fit_rolling."
            )
        return (
            f"Residuals have memory (correlation {direction:+.2f}), so a variable may be missing "
            "or the values averaged: see markov_test for a lag at which it fades."
        )


def p_text(p: float) -> str:
    return "p < 1e-10" if p < 1e-10 else f"p = {p:.2g}"
