"""What the plots share: axes, literal text, limits, and intervals without an end."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from medreg.arrays import Floats
from medreg.errors import MedregError, import_extra
from medreg.report.escape import escape_latex, one_line
from medreg.report.text import wrap

MARGIN = 0.06
BAND_OPACITY = 0.22
GREY = "0.45"


def pyplot() -> Any:
    import_extra("matplotlib", "plot")
    return import_extra("matplotlib.pyplot", "plot")


def one_axes(ax: Any, size: tuple[float, float]) -> Any:
    """The user's axes, or those of a new figure."""
    plt = pyplot()
    if ax is None:
        return plt.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, plt.Axes):
        raise MedregError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def literal(text: str, width: int = 200, most_lines: int = 3) -> str:
    """Text that matplotlib draws as typed, wrapped, and cut in the middle if long."""
    lines = wrap(text, width)
    if len(lines) > most_lines:
        # The end is kept, since it is what tells the levels of a factor apart.
        lines = [*lines[: most_lines - 1], "..." + one_line(text)[3 - width :]]
    settings = pyplot().rcParams
    if settings["text.usetex"]:
        lines = [escape_latex(line) for line in lines]
    elif settings["text.parse_math"]:
        lines = [line.replace("$", r"\$") for line in lines]
    return "\n".join(lines)


def limits(
    *arrays: Floats | Sequence[float], has_open_end: bool
) -> tuple[float, float]:
    """A range for the finite values, with room to show an interval running off it."""
    values = np.concatenate([np.ravel(array) for array in arrays])
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    size = max(abs(low), abs(high))
    spread = high - low if high - low > 1e-10 * size else size or 1.0
    margin = spread * MARGIN * (3 if has_open_end else 1)
    return float(low - margin), float(high + margin)


def draw_band(
    ax: Any, x: Any, low: Floats, high: Floats, color: Any, *, joined: bool
) -> Any:
    """A band or bars, within limits already set. Arrowheads mark the missing ends."""
    from matplotlib.markers import CARETDOWN, CARETUP

    bottom, top = sorted(ax.get_ylim())
    ends = (
        np.where(np.isneginf(low), bottom, low),
        np.where(np.isposinf(high), top, high),
    )
    if joined:
        artist = ax.fill_between(x, *ends, color=color, alpha=BAND_OPACITY, linewidth=0)
    else:
        artist = ax.vlines(x, *ends, color=color, linewidth=2)
    for end, edge, marker in [(low, bottom, CARETDOWN), (high, top, CARETUP)]:
        places = np.flatnonzero(np.isinf(end))
        places = places[:: len(places) // 25 + 1]
        if len(places):
            edges = np.full(len(places), edge)
            style = {"marker": marker, "markersize": 8, "color": color, "gid": "open"}
            ax.plot(x[places], edges, linestyle="", **style)
    return artist


def open_end_key(color: Any, marker: str = "^") -> Any:
    """The legend's entry for an arrowhead."""
    return pyplot().Line2D(
        [], [], linestyle="", marker=marker, color=color, label="Unbounded"
    )
