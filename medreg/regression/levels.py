"""The groups of rows on which a term may rest: factor levels and rare values.

A formula names its factors. Dummies that the user made, 0/1 columns and mostly constant
columns are found in the design matrix itself, so that arrays get the same care.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from medreg.arrays import Floats, Integers
from medreg.errors import listing
from medreg.formula import Design

ROWS_TO_SCREEN = 101
# No method spreads, or warns of, a level with more units than this.
LARGEST_KEPT = 5_000


class Level(NamedTuple):
    label: str  # continues "the rows with "
    rows: Integers
    units: Integers  # the rows again, or the clusters that they lie in


def find_levels(design: Design, kept: Sequence[int]) -> list[Level]:
    """The small levels among the `kept` columns, each once, the smallest first."""
    factors = [
        (factor.codes, [f"{factor.name} = {level}" for level in factor.levels])
        for factor in design.factors
    ]
    distinct: dict[bytes, Level] = {}
    for codes, labels in [*factors, *_implied_factors(design.X, design.terms, kept)]:
        for level in _small_levels(codes, labels, design.clusters):
            distinct.setdefault(level.rows.tobytes(), level)
    return sorted(distinct.values(), key=lambda level: len(level.units))


def _small_levels(
    codes: np.ndarray, labels: Sequence[str], clusters: Integers | None
) -> Iterator[Level]:
    counts = np.bincount(codes, minlength=len(labels))
    wanted = (counts > 0) & (counts < len(codes))
    if clusters is None:
        wanted &= counts <= LARGEST_KEPT
    if not wanted.any():
        return
    rows = np.flatnonzero(wanted[codes])
    rows = rows[np.argsort(codes[rows], kind="stable")]
    groups = np.split(rows, np.cumsum(counts[wanted])[:-1])
    for code, group in zip(np.flatnonzero(wanted).tolist(), groups, strict=True):
        units = group if clusters is None else np.unique(clusters[group])
        if len(units) <= LARGEST_KEPT:
            yield Level(labels[code], group, units)


def _implied_factors(
    X: Floats, terms: Sequence[str], kept: Sequence[int]
) -> Iterator[tuple[np.ndarray, list[str]]]:
    """Read neighbouring columns that are never unusual in one row as one factor.

    Its baseline is the rows where each has its usual value. No column marks those, yet
    they can be the rarest level.
    """
    codes = np.zeros(0, dtype=np.int32)
    members: list[tuple[str, float]] = []
    for column, usual in _usual_values(X, kept):
        unusual = X[:, column] != usual
        if not unusual.any():
            continue
        if members and codes[unusual].any():
            yield codes, _labels(members)
            members = []
        if not members:
            codes = np.zeros(len(X), dtype=np.int32)
        members.append((terms[column], usual))
        codes[unusual] = len(members)
    if members:
        yield codes, _labels(members)


def _labels(members: list[tuple[str, float]]) -> list[str]:
    baseline = listing(f"{term} = {usual:g}" for term, usual in members)
    return [baseline, *(f"{term} other than {usual:g}" for term, usual in members)]


def _usual_values(X: Floats, kept: Sequence[int]) -> Iterator[tuple[int, float]]:
    """The columns in which one value fills half the rows, judged on a sample."""
    sample = X[np.linspace(0, len(X) - 1, min(len(X), ROWS_TO_SCREEN)).astype(int)]
    middle = np.sort(sample, axis=0)[len(sample) // 2]
    # A dummy that marks most rows belongs with its neighbours all the same.
    is_dummy = ((sample == 0) | (sample == 1)).all(axis=0) & (sample == 0).any(axis=0)
    usual = np.where(is_dummy, 0.0, middle)
    is_common = is_dummy | (2 * (sample == middle).sum(axis=0) >= len(sample))
    return ((column, float(usual[column])) for column in kept if is_common[column])
