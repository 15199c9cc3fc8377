"""Rows as the training formula sees them, and what a learner is given of them."""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from medreg.arrays import Floats, Integers, Mask
from medreg.errors import MedregError, MedregWarning
from medreg.formula.columns import factorize, match, recode
from medreg.formula.encoder import FormulaEncoder
from medreg.formula.plan import Column, parts
from medreg.formula.table import Table
from medreg.formula.variables import Variable, finish


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows that have every predictor, and only levels that the training rows hold."""

    X: Floats
    offset: Floats | None
    frame: pd.DataFrame
    reader: "Reader"

    def __len__(self) -> int:
        return len(self.X)

    def less_offset(self, y: Floats) -> Floats:
        return y if self.offset is None else y - self.offset

    def terms(self, intercept: bool) -> pd.DataFrame:
        """A copy of the design matrix. The intercept stays if it is all there is."""
        names = list(self.reader.learned.terms)
        first = int(not intercept and names[0] == "Intercept" and len(names) > 1)
        return pd.DataFrame(
            self.X[:, first:], self.frame.index, names[first:], copy=True
        )

    def columns(self) -> pd.DataFrame:
        """A copy of the raw predictors, in the types that they had in the fit."""
        table = Table(self.frame)
        columns = {
            name: column.evaluate(table, []).array
            for name, column in self.reader.predictors.items()
        }
        return pd.DataFrame(columns, index=self.frame.index, copy=True)


@dataclass(frozen=True)
class Reader:
    """The formula as all the rows gave it, and as the training rows alone did.

    `constant` holds the factors left out of the second for having one level there.
    """

    whole: FormulaEncoder
    learned: FormulaEncoder
    constant: tuple[Variable, ...]

    @property
    def predictors(self) -> dict[str, Column]:
        """The columns that the terms read, offsets aside."""
        return {
            part.name: part
            for variable in self.whole.variables
            for part in parts(variable.plan)
            if isinstance(part, Column)
        }

    def check(self, data: Any) -> tuple[pd.DataFrame, Mask]:
        """New data's columns and complete rows, checked as a regression checks them."""
        encoded, names = self.whole.encode(data), self.whole.columns
        if isinstance(data, pd.Series) and names == (data.name,):
            data = data.to_frame()
        table = Table(data)
        columns = {name: table.raw(name).array for name in names}
        return pd.DataFrame(columns, index=encoded.index, copy=False), encoded.complete

    def read(self, frame: pd.DataFrame, wanted: Mask) -> tuple[Mask, Rows]:
        """Which of the wanted rows the training formula can encode, and those rows."""
        with warnings.catch_warnings(action="ignore", category=MedregWarning):
            readable = wanted & self._has_known_levels(frame)
            try:
                encoded = self.learned.encode(_chosen(frame, readable))
            except MedregError:
                readable[self._refused(frame, np.flatnonzero(readable))] = False
                encoded = self.learned.encode(_chosen(frame, readable))
        X, offset, complete = encoded.X, encoded.offset, encoded.complete
        if not complete.all():
            readable[readable] = complete
            X, offset = X[complete], None if offset is None else offset[complete]
        return readable, Rows(X, offset, _chosen(frame, readable), self)

    def _has_known_levels(self, frame: pd.DataFrame) -> Mask:
        table, known = Table(frame), np.ones(len(frame), dtype=bool)
        for variable in (*self.learned.variables, *self.constant):
            if variable.levels is not None:
                # An ordered factor refuses new levels outright; `_refused` finds those.
                with suppress(MedregError), np.errstate(all="ignore"):
                    values = finish(variable.plan.evaluate(table, []), table)
                    codes, found = factorize(values)
                    known &= recode(codes, match(found, variable.levels)) >= 0
        return known

    def _refused(self, frame: pd.DataFrame, places: Integers) -> list[int]:
        """The rows among `places` at which encoding fails, found by halving."""
        try:
            self.learned.encode(frame.take(places))
        except MedregError:
            if len(places) <= 1:
                return list(places)
            first, second = np.array_split(places, 2)
            return self._refused(frame, first) + self._refused(frame, second)
        return []


def _chosen(frame: pd.DataFrame, chosen: Mask) -> pd.DataFrame:
    return frame if chosen.all() else frame.take(np.flatnonzero(chosen))
