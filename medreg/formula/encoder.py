"""New rows, encoded with the knots, centres and levels of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from medreg.arrays import Floats, Integers, Mask
from medreg.errors import DataWarning, MedregError, warn
from medreg.formula.columns import (
    factorize,
    match,
    missing_in,
    numbers,
    occupied,
    recode,
    unseen_levels,
)
from medreg.formula.design import Encoder, NewRows
from medreg.formula.layout import Block, build_matrix
from medreg.formula.limits import refuse_large_design
from medreg.formula.plan import Column, Unavailable, is_per_row, parts
from medreg.formula.rows import refuse_infinite
from medreg.formula.table import Table
from medreg.formula.variables import Variable, finish, undefined_rows


@dataclass(frozen=True, repr=False)
class FormulaEncoder(Encoder):
    """The whole fitted state of a formula. New rows never change it."""

    terms: tuple[str, ...]
    response: Variable
    variables: tuple[Variable, ...]
    offsets: tuple[Variable, ...]
    blocks: tuple[Block, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that `encode` reads."""
        read = (_columns(variable) for variable in self.variables + self.offsets)
        return tuple(dict.fromkeys(name for names in read for name in names))

    def encode(self, data: Any) -> NewRows:
        table = self._table(data)
        refuse_large_design(len(table), {"the whole formula": len(self.terms)})
        variables = self.variables + self.offsets
        values = [_evaluate(variable, table) for variable in variables]
        complete = np.ones(len(table), dtype=bool)
        for value in values:
            complete &= ~missing_in(value)
        for place, variable in enumerate(variables):
            if variable.levels is None:
                values[place] = numbers(values[place])
                refuse_infinite(variable.name, values[place], complete, table.index)
            else:
                values[place] = _codes(variable, values[place], complete)
        count = len(self.variables)
        X = build_matrix(self.blocks, values[:count], len(table), None)
        X[~complete] = 0.0
        refuse_overflow(X, self.terms, self.blocks, table.index)
        offset = np.where(complete, sum(values[count:]), 0.0) if self.offsets else None
        return NewRows(X, offset, table.index, complete)

    def encode_response(self, data: Any) -> Floats:
        table = Table(data, "the new data")
        values = numbers(_evaluate(self.response, table)).copy()
        refuse_infinite(self.response.name, values, None, table.index)
        return values

    def _table(self, data: Any) -> Table:
        if isinstance(data, pd.Series) and self.columns == (data.name,):
            data = data.to_frame()
        return Table(data, "the new data")


def refuse_overflow(
    X: Floats, terms: Sequence[str], blocks: Sequence[Block], index: pd.Index
) -> None:
    """Raise if a product of finite variables is infinite."""
    start = 0
    for block in blocks:
        if sum(coding.columns is None for coding in block.codings) > 1:
            for place in range(start, start + block.width):
                refuse_infinite(terms[place], X[:, place], None, index)
        start += block.width


def _columns(variable: Variable) -> list[str]:
    return [part.name for part in parts(variable.plan) if isinstance(part, Column)]


def _evaluate(variable: Variable, table: Table) -> Any:
    name, cautions = variable.name, list[str]()
    for part in parts(variable.plan):
        if isinstance(part, Unavailable):
            raise MedregError(f"Cannot compute {name} for new rows: {part.reason}")
    columns = {column: table[column] for column in _columns(variable)}
    try:
        with np.errstate(all="ignore"):
            value = variable.plan.evaluate(table, cautions)
        if not is_per_row(value, len(table)):
            raise MedregError("It does not give one value for each row.")
        value = finish(value, table)
    except Exception as error:  # The formula may call any code.
        if isinstance(variable.plan, Column) and isinstance(error, MedregError):
            raise
        raise MedregError(f"Cannot compute {name} for new rows. {error}") from error
    if (value.shape[1] if value.ndim == 2 else 1) != variable.width:
        raise MedregError(f"{name} has another number of columns than in the fit.")
    for caution in cautions:
        warn(f"{name}: {caution}", DataWarning)
    if not isinstance(variable.plan, Column):
        undefined = undefined_rows(name, missing_in(value), columns, table.index)
        if undefined:
            warn(f"{undefined} Such rows give NaN.", DataWarning)
    return value


def _codes(variable: Variable, column: pd.Series, complete: Mask) -> Integers:
    codes, found = factorize(column)
    levels = variable.levels or ()
    places = match(found, levels)
    unseen = np.flatnonzero((places < 0) & occupied(codes[complete], len(found)))
    if len(unseen):
        raise unseen_levels(variable.name, [found[k] for k in unseen], levels)
    return np.maximum(recode(codes, places), 0)
