"""The parts of a regression that rest on too few rows for any interval to hold."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from medreg.arrays import Floats, Integers
from medreg.errors import counted
from medreg.inference import Sizes, ThinSupport, level
from medreg.regression.levels import Level
from medreg.solver import Problem

# With fewer rows beyond the quantile, simulated coverage falls under the level.
FEWEST_TAIL_ROWS = 5
TAIL_ROWS_PER_PARAM = 2


class _Shortage(NamedTuple):
    direction: Floats
    brief: str
    in_full: str  # with the figures of its own quantile


def find_thin(
    problem: Problem, qs: Floats, sizes: Sizes, levels: Sequence[Level], alpha: float
) -> Iterator[ThinSupport]:
    """At each quantile in turn. `levels` come smallest first."""
    found = [
        (which, shortage)
        for which, q in enumerate(qs.tolist())
        for shortage in _shortages(problem, q, sizes, levels, alpha)
    ]
    # A shortage at several quantiles gets one wording, and so one warning.
    counts = Counter(shortage.brief for _, shortage in found)
    for which, (direction, brief, in_full) in found:
        blocks = np.zeros((len(qs), len(direction)))
        blocks[which] = direction
        yield ThinSupport(blocks.ravel(), in_full if counts[brief] == 1 else brief)


def every_term(width: int) -> Floats:
    """A direction along which no weights that a user would write cancel."""
    return np.sqrt(np.arange(width) + np.pi)


def effective_count(weights: Floats | None, clusters: Integers | None) -> float:
    """Kish's count of equal rows, or of equal clusters, that would tell as much."""
    shares = None if weights is None else weights / weights.max()
    totals = shares if clusters is None else np.bincount(clusters, shares)
    return np.inf if totals is None else float(totals.sum() ** 2 / (totals**2).sum())


def _shortages(
    problem: Problem, q: float, sizes: Sizes, levels: Sequence[Level], alpha: float
) -> Iterator[_Shortage]:
    """All of m units fall on one side of the quantile with chance max(q, 1 - q)^m.

    If that exceeds alpha / 2, no interval from them holds for every error law.
    """
    tail, everything = min(q, 1 - q), every_term(len(problem.aliased))
    needed = int(np.ceil(np.log(alpha / 2) / np.log1p(-tail) - 1e-9))

    def too_few(direction: Floats, units: str) -> _Shortage:
        holds = f"no {level(alpha)} interval holds for every error distribution"
        return _Shortage(
            direction,
            f"it rests on {units}, and with so few {holds}.",
            f"it rests on {units}, and at q = {q:g} {holds} with fewer than "
            f"{counted(needed, sizes.unit)}.",
        )

    if sizes.units < needed:
        yield too_few(everything, f"only {counted(sizes.units, sizes.unit)}")
        return
    for label, rows, units in levels:
        if len(units) >= needed:
            break
        direction = problem.null_direction_without(rows)
        if direction.any():
            count = counted(len(units), sizes.unit)
            yield too_few(direction, f"the {count} with {label}")
    beyond = round(tail * sizes.rows, 6)
    wanted = max(FEWEST_TAIL_ROWS, TAIL_ROWS_PER_PARAM * sizes.params)
    if beyond < wanted:
        few = f"which is few for {counted(sizes.params, 'coefficient')}"
        yield _Shortage(
            everything,
            f"under {wanted:,} rows can lie beyond the quantile, {few}.",
            f"only about {counted(int(beyond), 'row')} can lie "
            f"{'below' if q < 0.5 else 'above'} the {q:g} quantile, {few}.",
        )
    elif (
        sizes.even_units < sizes.units
        and tail * sizes.effective_units < FEWEST_TAIL_ROWS
    ):
        cause = (
            f"the {counted(sizes.units, sizes.unit)} weigh so unevenly that they count "
            f"as about {sizes.effective_units:,.0f}, of which under {FEWEST_TAIL_ROWS} "
            "lie beyond the quantile."
        )
        yield _Shortage(everything, cause, cause)
