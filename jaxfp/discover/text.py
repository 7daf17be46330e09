"""A search in words: what won and why, what was tried, and how to fit the winner again."""

import re
from collections.abc import Sequence

from jaxfp.discover.candidate import Candidate
from jaxfp.discover.trials import Trial
from jaxfp.model.model import Model
from jaxfp.report.causes import as_code, as_options
from jaxfp.report.goodness import p_text
from jaxfp.report.summary import enumerated

_SHOWN = 12
_NAMES = {
    "averaged": "averaging",
    "inertia": "inertia",
    "noise": "measurement noise",
    "jumps": "jumps",
    "season": "a season",
    "volatility": "a hidden volatility",
}


def structure(candidate: Candidate) -> str:
    listed = enumerated([_NAMES[name] for name in candidate.ordered_features], "and")
    return f"a diffusion with {listed}" if listed else "a plain diffusion"


def label(c: Candidate) -> str:
    """The terms of the drift, those of the diffusion, and the features."""
    parts = ["splines" if c.spline else f"{', '.join(c.drift) or 0} | {', '.join(c.diffusion)}"]
    periods = ", ".join(dict.fromkeys(f"{wave.period:.6g}" for wave in c.season))
    places = ", ".join(dict.fromkeys(wave.acts_on for wave in c.season))
    details = {
        "averaged": " in part" * (c.averaged == "f"),
        "noise": " (scaled)" * (c.noise == "scaled"),
        "jumps": f" ({c.jumps})" * (c.jumps != "normal"),
        "season": f" {'near ' * c.fitted_period}{periods} ({places})",
    }
    return " + ".join(parts + [n + details.get(n, "") for n in c.ordered_features])


def reasons(best: Trial, ranked: Sequence[Trial], tied: Sequence[Trial]) -> list[str]:
    """Why it won: its lead over the best model that lacks each of its features."""
    here, fitted = best.candidate, [trial for trial in ranked if not trial.failure]
    lines = []
    if here.spline and not fitted[0].candidate.spline:
        lines.append("No short formula passed, so the drift and the diffusion are splines.")
    leads = []
    for name in here.ordered_features:
        other = next((t for t in fitted if name not in t.candidate.features), None)
        if other and best.score > other.score:
            leads.append(f"{best.score - other.score:.1f} above the best without {_NAMES[name]}")
    rival = next(
        (t for t in fitted if t.candidate.features == here.features and t is not best), None
    )
    if rival and best.score > rival.score:
        leads.append(f"{best.score - rival.score:.1f} above the next of its kind")
    if leads:
        lines.append(f"Its score is {'; '.join(leads)}.")
    if not here.features and (other := next((t for t in fitted if t.candidate.features), None)):
        lines.append(
            f"No further feature repaid its penalty; the nearest was {label(other.candidate)}."
        )
    lines += [
        f"The data do not tell it from {structure(trial.candidate)}, whose score differs by "
        f"only {abs(best.score - trial.score):.1f}. Choose by what you know of the measurement."
        for trial in tied
    ]
    return lines


def ranking(ranked: Sequence[Trial], verdicts: dict[Candidate, float]) -> list[list[str]]:
    rows = [["drift | diffusion + features", "parameters", "log-likelihood", "score", "test"]]
    for trial in ranked[:_SHOWN]:
        if trial.estimate is not None and not trial.failure:
            p = verdicts.get(trial.candidate)
            rows.append(
                [
                    label(trial.candidate) + " *" * trial.rough,
                    f"{trial.estimate.information.n_parameters:.3g}",
                    f"{trial.estimate.log_likelihood:.1f}",
                    f"{trial.score - ranked[0].score:.1f}",
                    "" if p is None else p_text(p),
                ]
            )
    return rows


def omissions(ranked: Sequence[Trial]) -> list[str]:
    """What the table leaves out. A failure with features may hide the answer, so it is named."""
    failed = [trial for trial in ranked if trial.failure]
    rest = max(len(ranked) - len(failed) - _SHOWN, 0)
    lines = []
    if any(trial.rough for trial in ranked[:_SHOWN]):
        lines.append("* Fitted roughly: its score may be off by a few units.")
    if rest or failed:
        lines.append(f"{rest} more scored lower, and {len(failed)} could not be fitted.")
    named = [trial for trial in failed if trial.candidate.features or trial.candidate.spline]
    for trial in named[:4]:
        lines.append(f"Not fitted: {label(trial.candidate)}: {str(trial.failure).split('. ')[0]}.")
    return lines


def code(model: Model) -> str:
    given = {"params": model.symbolic and model.params, "bounds": _lower_bounds(model)}
    more = "".join(f", {name}={value!r}" for name, value in given.items() if value)
    return f"{as_code(model, None)[:-1]}{more})"


def options(model: Model, inputs: bool = True) -> str:
    """The flags of `jaxfp fit`. The command adds the inputs itself, with their columns."""
    starts = (model.params or {}).items() if model.symbolic else ()
    flags = as_options(model)
    words = [flags if inputs else re.sub(r" --inputs \S+", "", flags)]
    words += [f"--start {name}={value!r}" for name, value in starts]
    words += [f"--bound {name}={low:g}:" for name, (low, _) in _lower_bounds(model).items()]
    return " ".join(words)


def _lower_bounds(model: Model) -> dict[str, tuple[float, None]]:
    return {name: (low, None) for name, (low, _) in model.bounds.items()}
