"""Intervals from order statistics of batch values, and the sign test they invert."""

from collections.abc import Callable

import numpy as np

from medreg.arrays import Floats, Integers, Mask

# From the number of usable batches to `ranks.rank_thresholds`, a row for each split.
Thresholds = Callable[[int], Floats]


class OrderedSplits:
    """Batch values, shaped (numbers, splits, batches), with NaN where not identified.

    Takes over `values` and sorts it.
    """

    def __init__(self, values: Floats, thresholds: Thresholds) -> None:
        values.sort(axis=2)
        self.values = values
        self.usable = count_usable(values)
        counts = np.flatnonzero(np.bincount(self.usable.ravel()))
        self._tables = {int(count): thresholds(int(count)) for count in counts if count}

    def ends(self, alpha: float) -> tuple[Floats, Floats]:
        """Each split's interval; unbounded where it has too few usable batches."""
        ranks = np.zeros_like(self.usable)
        for count, table in self._tables.items():
            np.copyto(ranks, (table <= alpha).sum(axis=1), where=self.usable == count)
        return ends_at(self.values, self.usable, ranks)

    def pvalues(self, beyond: Integers, alpha: float) -> Floats:
        """Each split's p-value, given its count of values at or beyond the null."""
        pvalues = np.ones(beyond.shape)
        splits = np.arange(beyond.shape[1])
        for count, table in self._tables.items():
            past_middle = beyond >= table.shape[1]
            found = table[splits, np.where(past_middle, 0, beyond)]
            np.copyto(pvalues, found, where=(self.usable == count) & ~past_middle)
        # A rank is used when its threshold equals alpha, and then p must be below it.
        pvalues[pvalues == alpha] = np.nextafter(alpha, 0)
        return np.minimum(pvalues, 1.0)


def count_usable(ordered: Floats) -> Integers:
    """The number of values that are not NaN along the last, sorted, axis."""
    if np.isnan(ordered[..., -1]).any():
        return (~np.isnan(ordered)).sum(axis=-1)
    return np.full(ordered.shape[:-1], ordered.shape[-1])


def ends_at(
    ordered: Floats, usable: Integers, ranks: Integers
) -> tuple[Floats, Floats]:
    """The k-th smallest and the k-th largest usable value; infinite for k = 0."""
    low = _pick(ordered, ranks - 1)
    high = _pick(ordered, usable - np.maximum(ranks, 1))
    return np.where(ranks > 0, low, -np.inf), np.where(ranks > 0, high, np.inf)


def _pick(ordered: Floats, positions: Integers) -> Floats:
    """One value from along the last axis, for each index of the others."""
    return np.take_along_axis(ordered, positions[..., np.newaxis], axis=-1)[..., 0]


def median_of(ordered: Floats) -> Floats:
    """The median along the last, sorted, axis, leaving out NaN."""
    usable = count_usable(ordered)
    lower, upper = _pick(ordered, (usable - 1) // 2), _pick(ordered, usable // 2)
    with np.errstate(invalid="ignore"):
        return lower / 2 + upper / 2


def settle_ties(values: Floats, targets: Floats, round_off: Floats) -> None:
    """Set each row's values that are within round-off of its target to the target.

    With a discrete outcome, batch values often equal the null exactly, and their last
    bits must not decide the test.
    """
    targets = targets[:, np.newaxis]
    with np.errstate(invalid="ignore"):
        tied: Mask = np.abs(values - targets) <= round_off[:, np.newaxis]
    np.copyto(values, targets, where=tied & np.isfinite(round_off)[:, np.newaxis])
