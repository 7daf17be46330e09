"""Text as HTML, for notebooks. It lies here because a `Model` shows itself with it."""

from collections.abc import Sequence
from html import escape


def table(rows: Sequence[Sequence[str]], numbers: bool = True) -> str:
    """The first row is the heading. Every cell is escaped."""

    def row(cells: Sequence[str], tag: str) -> str:
        sides = ["left", *["right" if numbers else "left"] * len(cells)]
        return "".join(
            f'<{tag} style="text-align: {side}">{escape(cell)}</{tag}>'
            for side, cell in zip(sides, cells, strict=False)
        )

    body = "".join(f"<tr>{row(cells, 'td')}</tr>" for cells in rows[1:])
    return f"<table><thead><tr>{row(rows[0], 'th')}</tr></thead><tbody>{body}</tbody></table>"


def document(*parts: str) -> str:
    """The classes keep MathJax from reading a user's dollar signs as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
