"""What the plots of regions and bands share."""

from typing import Any

from medreg.errors import import_extra


def axes_or_new(ax: Any) -> Any:
    if ax is not None:
        return ax
    return import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def label_axes(ax: Any, x: object, y: object, corner: str = "best") -> None:
    # Dollar signs in a user's names are not mathematics.
    ax.set_xlabel(str(x), parse_math=False)
    ax.set_ylabel(str(y), parse_math=False)
    ax.legend(loc=corner)
