"""Pieces of LaTeX and Markdown that the summary and the table share."""

import re
from collections.abc import Sequence


def latex_number(cell: str) -> str:
    """An escaped cell of numbers, with true minus, infinity and inequality signs."""
    cell = re.sub(r"-(?=\d|inf\b)", "$-$", cell)
    cell = re.sub(r"\binf\b", r"$\\infty$", cell)
    return cell.replace(r"\textless{}=", r"$\leq$").replace("$$", "")


def latex_fitted(tabular: str) -> str:
    """Scale a table down to the text's width, if the document has graphicx."""
    return (
        "{\\providecommand{\\resizebox}[3]{#3}%\n"
        "\\resizebox{\\ifdim\\width>\\linewidth\\linewidth\\else\\width\\fi}{!}{%\n"
        f"{tabular.strip()}}}}}"
    )


def pipe_table(
    headers: Sequence[str], aligns: str, rows: Sequence[Sequence[str]]
) -> str:
    """A Markdown table; `aligns` has l, c or r for each column."""
    rule = [{"l": ":--", "c": ":-:", "r": "--:"}[align] for align in aligns]
    return "\n".join(f"| {' | '.join(row)} |" for row in [headers, rule, *rows])
