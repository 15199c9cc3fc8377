"""The summary of a fit, as text, HTML, LaTeX and Markdown."""

import textwrap
from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

from medreg.report.escape import escape_html, escape_latex, escape_markdown, one_line

WIDTH = 78
GAP = 2
NARROWEST_NAMES = 8

Facts = Sequence[tuple[str, str]]


class Section(NamedTuple):
    """A table of formatted cells, whose first column holds names."""

    title: str
    headers: list[str]
    rows: list[list[str]]


class Summary:
    """A fit's summary. It prints as text, and shows as HTML in a notebook.

    Examples
    --------
    >>> import medreg
    >>> from statsmodels.datasets import engel
    >>> summary = medreg.rq("foodexp ~ income", engel.load_pandas().data).summary()
    >>> summary.as_text().splitlines()[0].strip()
    'Median regression'
    """

    def __init__(
        self,
        title: str,
        left: Facts,
        right: Facts,
        sections: Sequence[Section],
        notes: Sequence[str],
    ) -> None:
        self._title, self._left, self._right = title, left, right
        self._sections = sections
        self._notes = list(dict.fromkeys(notes))

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def as_text(self) -> str:
        """Plain text, at most 80 columns wide."""
        half = (WIDTH - 4) // 2
        columns = (_fact_lines(facts, half) for facts in (self._left, self._right))
        lines = [self._title.center(WIDTH), "=" * WIDTH]
        lines += [f"{a:{half + 4}}{b}" for a, b in zip_longest(*columns, fillvalue="")]
        for section in self._sections:
            if section.title:
                lines += ["=" * WIDTH, section.title]
            lines += _text_table(section, "-" if section.title else "=")
        lines.append("=" * WIDTH)
        if self._notes:
            lines.append("Notes:")
        for number, note in enumerate(self._notes, start=1):
            mark = f"[{number}] "
            lines += textwrap.wrap(
                one_line(note),
                WIDTH,
                initial_indent=mark,
                subsequent_indent=" " * len(mark),
                break_on_hyphens=False,
            )
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        """HTML tables and a list of notes, with all names escaped."""
        title = escape_html(self._title)
        head = _simple_table(self._fact_rows(escape_html), None, title)
        for row in head:
            row[2].datatype = "stub"
        parts = [head.as_html()]
        for section in self._sections:
            title, headers, rows = _escaped(section, escape_html)
            parts.append(_simple_table(rows, headers, title).as_html())
        if self._notes:
            items = "".join(f"<li>{escape_html(note)}</li>\n" for note in self._notes)
            parts.append(f"<ol>\n{items}</ol>")
        return "\n".join(parts)

    def as_latex(self) -> str:
        """LaTeX for the body of a document that loads the booktabs package."""
        plain = {"replacements": {}, "stub": "%s", "header": "%s", "header_align": "r"}
        head = _simple_table(self._fact_rows(escape_latex), None)
        parts = [
            rf"\textbf{{{escape_latex(self._title)}}}",
            head.as_latex_tabular(center=False, data_aligns="rlr", **plain),
        ]
        for section in self._sections:
            title, headers, rows = _escaped(section, escape_latex)
            table = _simple_table(rows, headers)
            parts += [title] if title else []
            parts.append(table.as_latex_tabular(center=False, data_aligns="r", **plain))
        body = "\n\n\\medskip\n".join(parts)
        text = f"\\begin{{center}}\n{body}\n\\end{{center}}"
        if self._notes:
            items = "".join(f"\\item {escape_latex(note)}\n" for note in self._notes)
            notes = f"\\begin{{enumerate}}\n{items}\\end{{enumerate}}"
            text += f"\n{{\\footnotesize{notes}}}"
        return text

    def as_markdown(self) -> str:
        """Markdown pipe tables and a list of notes, with all names escaped."""
        parts = [
            f"**{escape_markdown(self._title)}**",
            _pipe_table([""] * 4, "lrlr", self._fact_rows(escape_markdown)),
        ]
        for section in self._sections:
            title, headers, rows = _escaped(section, escape_markdown)
            parts += [title] if title else []
            parts.append(_pipe_table(["", *headers], "l" + "r" * len(headers), rows))
        notes = enumerate(map(escape_markdown, self._notes), start=1)
        parts.append("\n".join(f"{number}. {note}" for number, note in notes))
        return "\n\n".join(parts).rstrip()

    def _fact_rows(self, escape: Callable[[str], str]) -> list[list[str]]:
        pairs = zip_longest(self._left, self._right, fillvalue=("", ""))
        return [[escape(cell) for cell in (*left, *right)] for left, right in pairs]


def _escaped(section: Section, escape: Callable[[str], str]) -> Section:
    return Section(
        escape(section.title),
        [escape(header) for header in section.headers],
        [[escape(cell) for cell in row] for row in section.rows],
    )


def _simple_table(
    rows: list[list[str]], headers: list[str] | None, title: str = ""
) -> Any:
    from statsmodels.iolib.table import SimpleTable

    names = [row[0] for row in rows]
    return SimpleTable([row[1:] for row in rows], headers, names, title=title)


def _fact_lines(facts: Facts, width: int) -> list[str]:
    lines = []
    for label, value in facts:
        room = width - len(label) - 2
        first, *rest = textwrap.wrap(one_line(value), room) or [""]
        lines.append(f"{label}: {first:>{room}}")
        lines += [line.rjust(width) for line in rest]
    return lines


def _text_table(section: Section, rule: str) -> list[str]:
    """The table at the full width; a name too long for its column runs on below."""
    _, headers, rows = _escaped(section, one_line)
    cells = zip(headers, *(row[1:] for row in rows), strict=True)
    widths = [max(map(len, column)) + GAP for column in cells]
    room = max(WIDTH - sum(widths), NARROWEST_NAMES)
    name_width = min(max(len(row[0]) for row in rows), room)
    spare = min((room - name_width) // len(widths), 8)
    widths = [width + spare for width in widths]
    name_width = max(WIDTH - sum(widths), name_width)

    wrapped = []
    for name, *values in rows:
        starts = range(0, max(len(name), 1), name_width)
        pieces = [name[start : start + name_width] for start in starts]
        wrapped += [[piece] + [""] * len(values) for piece in pieces[:-1]]
        wrapped.append([pieces[-1], *values])
    text: str = _simple_table(wrapped, headers).as_text(
        colwidths=[name_width, *widths],
        colsep="",
        header_align="r",
        table_dec_above=rule,
        table_dec_below=None,
    )
    return text.splitlines()


def _pipe_table(headers: list[str], aligns: str, rows: list[list[str]]) -> str:
    rule = [":--" if align == "l" else "--:" for align in aligns]
    return "\n".join(f"| {' | '.join(row)} |" for row in [headers, rule, *rows])
