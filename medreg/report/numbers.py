"""Numbers as they are printed in tables."""

import math

SIGNIFICANT_DIGITS = 4
MOST_DIGITS = 9
SMALLEST_P_SHOWN = 0.001


def format_number(value: float, digits: int = SIGNIFICANT_DIGITS) -> str:
    """At least `digits` significant digits, with an exponent if tiny or huge."""
    if value == 0:
        return "0"
    if not math.isfinite(value):
        return str(value)
    scientific = f"{value:.{digits - 1}e}"
    exponent = int(scientific.partition("e")[2])
    if -3 <= exponent < max(7, digits):
        return f"{value:.{max(digits - 1 - exponent, 0)}f}"
    return scientific


def digits_for(low: float, high: float) -> int:
    """Enough significant digits to show the width of an interval far from zero."""
    width, size = float(high) - float(low), max(abs(low), abs(high))
    if not 1e-12 * size < width < math.inf:
        return SIGNIFICANT_DIGITS
    needed = math.floor(math.log10(size)) - math.floor(math.log10(width)) + 2
    return min(max(needed, SIGNIFICANT_DIGITS), MOST_DIGITS)


def format_estimate(
    value: float, low: float, high: float, decimals: int | None = None
) -> tuple[str, str]:
    """An estimate and its interval in brackets, which is empty if the ends are NaN."""
    digits = digits_for(low, high)
    estimate, lower, upper = (
        format_number(x, digits) if decimals is None else f"{x + 0.0:.{decimals}f}"
        for x in (value, low, high)
    )
    return estimate, "" if math.isnan(low) else f"[{lower}, {upper}]"


def format_pvalue(pvalue: float, is_floored: bool = False) -> str:
    """Three decimals; a p-value at its floor is shown as the bound that it is."""
    if pvalue < SMALLEST_P_SHOWN:
        return f"<{SMALLEST_P_SHOWN}"
    return f"{'<=' if is_floored else ''}{pvalue:.3f}"
