"""Users' text, made safe to stand as text in each output format."""

import html
import re

_LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "#$%&_{}"},
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "'": r"\textquotesingle{}",
        # The default font encoding has a straight double quote only in typewriter type.
        '"': r"\texttt{\char34}",
        # At the start of a row, these would be read as options of the line break.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
)
_MARKDOWN_SPECIAL = re.compile(r"[\\`*_\[\]|$~^#@]")


def one_line(text: str) -> str:
    """Line breaks and other control characters become spaces."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


def escape_html(text: str) -> str:
    # Notebooks typeset what stands between two dollar signs in one run of text.
    return html.escape(one_line(text)).replace("$", "<span>$</span>")


def escape_latex(text: str) -> str:
    # Two hyphens would be joined into a dash.
    return re.sub("-(?=-)", "-{}", one_line(text).translate(_LATEX))


def escape_markdown(text: str) -> str:
    escaped = _MARKDOWN_SPECIAL.sub(r"\\\g<0>", one_line(text))
    return html.escape(escaped, quote=False)
