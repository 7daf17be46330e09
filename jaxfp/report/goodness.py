"""The goodness of fit in words."""

from dataclasses import dataclass, field

from jaxfp.checks.goodness import LEVEL, Goodness
from jaxfp.report import html
from jaxfp.report.causes import advice


@dataclass(frozen=True, eq=False)
class GoodnessOfFit(Goodness):
    """The result of `Fit.goodness_of_fit`. Print it for the verdict."""

    _caveat: str | None = field(repr=False)  # why even a pass would not vouch for the estimates

    @property
    def message(self) -> str:
        """What was found, and what to do next."""
        return self._message(command=False)

    def __str__(self) -> str:
        return self._text(command=False)

    def _repr_html_(self) -> str:
        rows = [["test", "p-value"], *([name, p_text(p)] for name, p in self._tests().items())]
        rows[1][0] = f"K = {self.kl:.3g}, where sampling alone gives {self.expected_kl:.3g}"
        return html.document(html.verdict(self._verdict(), self.message), html.table(rows))

    def _verdict(self) -> str:
        return f"Goodness of fit {'passed' if self.passed else 'failed'} ({p_text(self.p_value)})."

    def _text(self, command: bool) -> str:
        p = [p_text(value) for value in self._tests().values()]
        return (
            f"{self._verdict()} {self._message(command)}\n"
            f"  K = {self.kl:.3g}, where sampling alone gives {self.expected_kl:.3g} ({p[0]}). "
            f"Residuals uniform: {p[1]}; independent: {p[2]};\n"
            f"  alike in every state: {p[3]}; free of a period: {p[4]}."
            + (f" Values Markov: {p[5]}." if len(p) > 5 else "")
        )

    def _tests(self) -> dict[str, float]:
        tests = {
            "K": self.kl_p_value,
            "residuals uniform": self.uniformity_p_value,
            "residuals independent": self.independence_p_value,
            "residuals alike in every state": self.state_p_value,
            "residuals free of a period": self.time_p_value,
            "values Markov": self.markov_p_value,
        }
        return {name: p for name, p in tests.items() if p is not None}

    def _message(self, command: bool) -> str:
        if self.passed:
            use = (
                f", but {self._caveat}"
                if self._caveat
                else ": its estimates and errors can be used"
            )
            tests = self._tests()
            chance = f" Among {len(tests)} tests, a p as low as {min(tests.values()):.2g} is usual."
            return f"The data are consistent with the model{use}." + chance * (
                min(tests.values()) < LEVEL
            )
        lines = advice(self.causes, self._model, self._record, command)
        doubt = f"Besides, {self._caveat}." if self._caveat else "Until then, prefer robust errors."
        if not lines:
            weak = (
                "The evidence is weak, and singles" if self.p_value > 1e-3 else "The misfit singles"
            )
            return f"{weak} out no cause. {doubt.replace('Until then, p', 'P')}"
        return "\n".join([*lines, doubt])


def p_text(p: float) -> str:
    return "p < 1e-10" if p < 1e-10 else f"p = {p:.2g}"
