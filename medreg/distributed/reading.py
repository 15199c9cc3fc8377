"""One partition as a block of the design that was settled for all of them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from medreg.arrays import Floats, Integers, Mask
from medreg.distributed.keys import Keys, label_keys, row_keys
from medreg.errors import MedregError
from medreg.formula import Dropped, NewRows
from medreg.formula.columns import (
    all_finite,
    missing_in,
    numbers,
)
from medreg.formula.encoder import FormulaEncoder, refuse_overflow
from medreg.formula.layout import build_matrix
from medreg.formula.plan import Apply, Plan, columns_of, why_unavailable
from medreg.formula.rows import refuse_infinite, sift_rows
from medreg.formula.rowwise import vetted
from medreg.formula.table import Table
from medreg.formula.variables import Variable, recompute


def refuse_unavailable(name: str, plan: Plan) -> None:
    if reason := why_unavailable(plan):
        raise MedregError(
            f"{name} cannot be computed one partition at a time: {reason}"
        )


def compute(name: str, plan: Plan, table: Table) -> Any:
    """An expression on the rows of a table."""
    try:
        return recompute(plan, table, [])
    except MemoryError:
        raise
    except Exception as error:
        raise MedregError(f"Cannot compute {name}. {error}") from error


@dataclass(frozen=True, eq=False)
class Block:
    """Rows of the design. The offset is taken from `y` already."""

    X: Floats
    y: Floats
    weights: Floats
    keys: Keys  # of the rows
    units: Keys  # of their clusters, or of the rows again

    def __len__(self) -> int:
        return len(self.y)

    def __sizeof__(self) -> int:
        """Dask places tasks, and spills to disk, by this."""
        return sum(values.nbytes for values in vars(self).values())

    def take(self, rows: Mask | Integers) -> "Block":
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Block(*(values[rows] for values in vars(self).values()))

    def columns(self, kept: Mask) -> "Block":
        return self if kept.all() else replace(self, X=self.X[:, kept])

    @classmethod
    def stack(cls, blocks: Iterable["Block"]) -> "Block":
        fields = zip(*(vars(block).values() for block in blocks), strict=True)
        return cls(*map(np.concatenate, fields))


class Selected(NamedTuple):
    """The variables on all rows of a partition, and which of those rows are used."""

    table: Table
    values: dict[str, Any]
    used: Mask
    inside: Mask
    dropped: Dropped
    weights: Floats | None


@dataclass(frozen=True, eq=False)
class Selector:
    """Which rows of a partition the fit uses, by the rules of `select_rows`."""

    plans: dict[str, Plan]
    subset: "Plan | None"
    weights: str | None
    cluster: str | None
    missing: str

    def used(self, part: pd.DataFrame) -> Mask:
        return self.select(part).used

    def select(self, part: pd.DataFrame) -> Selected:
        table = Table(part)
        values = {name: compute(name, plan, table) for name, plan in self.plans.items()}
        inside = np.ones(len(table), dtype=bool)
        if self.subset is not None:
            inside = numbers(compute("subset", self.subset, table)) > 0
        gaps = {
            name: missing_in(value)
            for name, value in values.items()
            if not (value.dtype == np.float64 and all_finite(np.asarray(value)))
        }
        given, cluster = (
            None if name is None else table.raw(name)
            for name in (self.weights, self.cluster)
        )
        used, dropped, weights, _ = sift_rows(
            table.index, gaps, self.missing, given, cluster, inside
        )
        return Selected(table, values, used, inside, dropped, weights)

    def refuse_dependence(self, selected: Selected) -> None:
        """Raise if a value in this partition depends on its other rows."""
        table, plans = selected.table, dict(self.plans)
        values = dict(selected.values)
        if self.subset is not None:
            plans["subset"] = self.subset
            values["subset"] = compute("subset", self.subset, table)
        for name, plan in plans.items():
            if isinstance(plan, Apply):
                columns = {column: table[column] for column in columns_of(plan)}
                with np.errstate(all="ignore"):
                    plan = vetted(plan, values[name], columns, name)
                refuse_unavailable(name, plan)


class Reading(NamedTuple):
    """The rows used of one partition."""

    block: Block
    offset: Floats | None
    codes: dict[int, Integers]  # of the factors, by their place among the variables
    selected: Selected | None  # None if the partition is empty

    def new_rows(self, part: pd.DataFrame) -> NewRows:
        index = part.index if self.selected is None else part.index[self.selected.used]
        return NewRows(self.block.X, self.offset, index, np.ones(len(index), bool))


@dataclass(frozen=True, eq=False)
class Reader:
    """Reads any partition with the same levels, knots and centres."""

    selector: Selector
    encoder: FormulaEncoder

    def read(self, part: pd.DataFrame, number: int) -> Reading:
        encoder = self.encoder
        selected = self.selector.select(part) if len(part) else None
        if selected is None or not selected.used.any():
            nothing, keys = np.empty(0), row_keys(number, 0)
            X = np.empty((0, len(encoder.terms)))
            return Reading(Block(X, nothing, nothing, keys, keys), None, {}, selected)

        table, used = selected.table, selected.used
        rows = None if used.all() else np.flatnonzero(used)
        within: Any = slice(None) if rows is None else rows
        index = table.index[within]

        def values_of(variable: Variable) -> Any:
            value = selected.values[variable.name]
            if variable.levels is not None:
                return variable.codes(value.iloc[within])
            values = numbers(value)
            refuse_infinite(variable.name, values, rows, table.index)
            return values

        y = values_of(encoder.response)[within]
        values = [values_of(variable) for variable in encoder.variables]
        X = build_matrix(encoder.blocks, values, len(y), rows)
        refuse_overflow(X, encoder.terms, encoder.blocks, index)
        offset = None
        if encoder.offsets:
            offset = np.sum([values_of(v)[within] for v in encoder.offsets], axis=0)
            y = y - offset
        units = keys = row_keys(number, len(y))
        if self.selector.cluster is not None:
            units = label_keys(table.raw(self.selector.cluster).iloc[within])
        given = selected.weights
        weights = np.ones(len(y)) if given is None else given[within]
        codes = {
            place: values[place]
            for place, variable in enumerate(encoder.variables)
            if variable.levels is not None
        }
        return Reading(Block(X, y, weights, keys, units), offset, codes, selected)
