"""Finds out whether a function's value in one row depends on the other rows.

A rank, a lag or a home-made z-score would give other numbers on new rows than in the
fit, without any error. So the function is tried on a few of the fit's own rows, and
must give what it gave there.
"""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from medreg.arrays import Integers
from medreg.formula.columns import kind_of, numbers
from medreg.formula.plan import Plan, Unavailable, parts
from medreg.formula.table import Table

_SAMPLE = 24
_TOLERANCE = 1e-9


def acts_row_by_row(plan: Plan, value: Any, columns: Mapping[str, pd.Series]) -> bool:
    """Whether `plan` gives the rows of `value` again when it sees only a few."""
    if any(isinstance(part, Unavailable) for part in parts(plan)):
        return True  # It is refused anyway, for a reason that says more.
    for rows in _trials(len(value), columns):
        table = Table({name: column.iloc[rows] for name, column in columns.items()})
        try:
            with warnings.catch_warnings(action="ignore"):
                again = plan.evaluate(table, [])
            expected = value.iloc[rows] if hasattr(value, "iloc") else value[rows]
            if not _same(np.asarray(expected), np.asarray(again)):
                return False
        except Exception:  # The caller's code may fail on few rows in any way.
            return False
    return True


def _trials(count: int, columns: Mapping[str, pd.Series]) -> Iterator[Integers]:
    """A spread of rows backwards, then alone the rows that trimming would change."""
    spread = np.linspace(count - 1, 0, min(_SAMPLE, count // 2 + 1))
    yield spread.astype(np.int64)
    singles = {count - 1}
    for column in columns.values():
        if kind_of(column) == "number" and column.count():
            values = numbers(column)
            singles |= {int(np.nanargmin(values)), int(np.nanargmax(values))}
        if column.hasnans:
            singles.add(int(column.isna().argmax()))
    for row in sorted(singles):
        yield np.array([row])


def _same(expected: np.ndarray, again: np.ndarray) -> bool:
    again = again.reshape(expected.shape)
    absent = pd.isna(expected)
    if (absent != pd.isna(again)).any():
        return False
    expected, again = expected[~absent], again[~absent]
    if expected.dtype.kind == "f" and again.dtype.kind in "fi":
        size = np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
        return np.allclose(again, expected, rtol=_TOLERANCE, atol=1e-14 * size)
    return bool((expected == again).all())
