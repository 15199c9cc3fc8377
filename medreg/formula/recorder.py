"""Computes values on the rows of a fit, and records a plan for new rows as it goes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from medreg.formula import operators
from medreg.formula.columns import is_temporal, plain
from medreg.formula.functions.transform import Transform
from medreg.formula.plan import (
    Apply,
    Column,
    Constant,
    Plan,
    Unavailable,
    as_rows,
    is_per_row,
)
from medreg.formula.rowwise import vetted
from medreg.formula.table import Table

_SUMMARIES = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, list, tuple, dict, set)


class Fitted(NamedTuple):
    """A value on the rows of the fit, and how to get it for other rows."""

    plan: Plan
    value: Any

    def kept(self) -> Plan:
        """The plan, out of reach of the caller's later edits."""
        return self.plan.detached() if isinstance(self.plan, Constant) else self.plan


def constant(value: Any, name: str = "") -> Fitted:
    """A value that is the same for any rows."""
    return Fitted(Constant(value, name), value)


def is_summary(value: Any) -> bool:
    """Whether this is a number or a collection, and not a thing such as `x.dt`."""
    return pd.api.types.is_scalar(value) or isinstance(value, _SUMMARIES)


class Recorder:
    """The steps that an expression is made of. It notes which columns they read."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.columns: dict[str, pd.Series] = {}
        self.read_as_days: dict[str, pd.Series] = {}

    def column(self, name: str, column: pd.Series) -> Fitted:
        self.columns[name] = column
        return Fitted(Column.of(name, column), column)

    def outside(self, name: str, value: Any) -> Fitted:
        """The caller's variable. With a value for each row, it counts as a column."""
        rows = len(self.table)
        listed = isinstance(value, list | tuple | range) and len(value) == rows
        if listed or (is_per_row(value, rows) and len(value.shape) == 1):
            column = self.table.align(value, f"The variable {name!r}")
            return self.column(name, plain(column.rename(name)))
        if isinstance(value, np.ndarray) and is_per_row(value, rows):
            return self.unavailable(value)
        return constant(value, name)

    def unavailable(self, value: Any) -> Fitted:
        if isinstance(value, pd.Series):
            value = self.table.align(value, "A variable in the formula")
        reason = (
            "its values do not come from the columns of the same row. Make them a "
            "column of the data, and name only that column in the formula."
        )
        return Fitted(Unavailable(reason), as_rows(value, self.table))

    def attribute(self, owner: Fitted, name: str, title: str) -> Fitted:
        if not isinstance(owner.plan, Constant):
            return self.foreign(operators.attribute, [owner, constant(name)], {}, title)
        value = getattr(owner.value, name)
        if is_per_row(value, len(self.table)):
            return self.unavailable(value)
        return constant(value, title)

    def note_days(self, args: Sequence[Fitted]) -> None:
        if any(is_temporal(arg.value) for arg in args):
            dated = {k: v for k, v in self.columns.items() if is_temporal(v)}
            self.read_as_days.update(dated)

    def apply(
        self,
        function: Callable[..., Any],
        args: Sequence[Fitted],
        kwargs: Mapping[str, Fitted] | None = None,
        freeze: bool = True,
    ) -> Fitted:
        """Call `function`. A summary of the rows, such as a mean, is kept as it is."""
        kwargs = kwargs or {}
        if function is operators.is_in and len(args) == 2:
            args = [args[0], constant(args[1].value)]
        if freeze:
            value = self.table.learn(function, args, kwargs)
        else:
            value = function(
                *(arg.value for arg in args), **{k: v.value for k, v in kwargs.items()}
            )
        if isinstance(value, Transform):
            # Its other arguments have done their work, and live on in its state.
            inputs = [*args, *(v for k, v in kwargs.items() if k == "x")]
            function, args, kwargs = value, inputs[: value.inputs], {}
            value = function(*(arg.value for arg in args))
        per_row = is_per_row(value, len(self.table))
        if all(isinstance(arg.plan, Constant) for arg in (*args, *kwargs.values())):
            return self.unavailable(value) if per_row and freeze else constant(value)
        if freeze and is_summary(value) and not per_row:
            return constant(value)
        plans = {key: arg.kept() for key, arg in kwargs.items()}
        plan = Apply(function, tuple(arg.kept() for arg in args), plans)
        return Fitted(plan, as_rows(value, self.table))

    def foreign(
        self,
        function: Callable[..., Any],
        args: Sequence[Fitted],
        kwargs: Mapping[str, Fitted],
        title: str,
    ) -> Fitted:
        """Apply code that is not ours, and find out if new rows can be given to it."""
        plan, value = self.apply(function, args, kwargs)
        if isinstance(plan, Apply) and is_per_row(value, len(self.table)):
            plan = vetted(plan, value, self.columns, title)
        return Fitted(plan, value)
