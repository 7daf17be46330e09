"""Results as HTML, for notebooks. Whatever enters as text is escaped."""

from html import escape

import numpy as np

from jaxfp.inference.estimate import Estimate
from jaxfp.model.markup import document as document
from jaxfp.model.markup import table as table
from jaxfp.report import summary
from jaxfp.report.summary import CODE


def verdict(headline: str, message: str) -> str:
    """The headline in bold, then the message with its remedies as code."""
    first, *rest = message.split("\n")
    lines = (code(line.strip()) if line.startswith(CODE) else paragraph(line) for line in rest)
    return f"<p><b>{escape(headline)}</b> {escape(first)}</p>{''.join(lines)}"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def code(text: str) -> str:
    return f"<pre>{escape(text)}</pre>"


def fit(estimate: Estimate) -> str:
    """The parts of the summary, in its order."""
    parts = [verdict(summary.status(estimate), " ".join(summary.reservations(estimate)))]
    if np.isfinite(estimate.process.vector).all():
        parts.append(code("\n".join(summary.equation(estimate))))
        parts += map(table, summary.tables(estimate))
        parts.append(paragraph("; ".join(summary.totals(estimate))))
    return document(*parts, *map(paragraph, summary.notes(estimate)))
