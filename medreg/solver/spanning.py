"""What the design stops determining when a few of its rows are taken away.

A few witnesses span what all rows span. Those that remain give a null direction, and
any other row that it moves becomes a witness too, until there is no such row.
"""

import numpy as np

from medreg.arrays import Floats, Integers
from medreg.solver.fitter import Fitter, stop_flag
from medreg.solver.workspace import CANCELLED


def find_witnesses(fitter: Fitter) -> Integers:
    """A few rows with the rank of the whole design."""
    sample = np.arange(0, fitter.n, 1 + fitter.n // (2 * fitter.p + 1), dtype=np.int64)
    return _span(fitter, sample, np.empty(0, np.int64))[0]


def null_direction(fitter: Fitter, witnesses: Integers, absent: Integers) -> Floats:
    """A generic null vector of the design without the rows `absent`, or zeros."""
    present = ~np.isin(witnesses, absent)
    if present.all():
        return np.zeros(fitter.p)
    return _span(fitter, witnesses[present], absent)[1]


def _span(
    fitter: Fitter, witnesses: Integers, absent: Integers
) -> tuple[Integers, Floats]:
    median, start = np.array([0.5]), np.zeros((1, fitter.p))
    while True:
        direction = fitter.fit_one(witnesses, median, start, stop_flag())[1][0]
        if not direction.any():
            return witnesses, direction
        rate, size = np.zeros((2, fitter.n))
        for j in np.flatnonzero(direction):
            term = fitter.columns.raw[:, j] * direction[j]
            rate += term
            size += np.abs(term)
        moved = np.abs(rate) > CANCELLED * size
        moved[absent] = moved[witnesses] = False
        found = np.flatnonzero(moved)
        if not len(found):
            return witnesses, direction
        witnesses = np.append(witnesses, found[:: 1 + len(found) // (2 * fitter.p)])
