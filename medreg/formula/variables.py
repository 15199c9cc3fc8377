"""One variable of a formula: evaluated on the fit's rows, then kept for new ones."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from medreg.arrays import Floats, Integers, Mask
from medreg.errors import MedregError, counted
from medreg.formula.columns import (
    all_finite,
    factorize,
    is_temporal,
    kind_of,
    label_of,
    missing_in,
    numbers,
    occupied,
    plain,
    recode,
)
from medreg.formula.expressions import Evaluator
from medreg.formula.functions.contrasts import Contrast, Treatment
from medreg.formula.functions.factors import Levels
from medreg.formula.limits import refuse_identifier
from medreg.formula.plan import Apply, Column, Constant, Plan, Unavailable, is_per_row
from medreg.formula.rows import where
from medreg.formula.syntax import parse_expression
from medreg.formula.table import Table
from medreg.formula.terms import Atom
from medreg.formula.text import doubts_about_levels, refuse_numeric_text, shown


@dataclass(frozen=True)
class Variable:
    """What a fit remembers of a variable. Only factors have `levels`."""

    name: str
    plan: Plan
    width: int = 1
    levels: tuple[Any, ...] | None = None
    labels: tuple[str, ...] = ()
    contrast: Contrast = field(default_factory=Treatment)


@dataclass
class Evaluated:
    """A variable on all the rows of the data, before any is dropped."""

    name: str
    plan: Plan
    value: Any
    columns: dict[str, pd.Series]
    read_as_days: dict[str, pd.Series]

    @property
    def is_factor(self) -> bool:
        categorical = ("category", "text", "boolean")
        return isinstance(self.value, pd.Series) and kind_of(self.value) in categorical

    def gaps(self) -> Mask | None:
        """The rows that lack a value, if any do."""
        value = self.value
        if value.dtype == np.float64 and all_finite(np.asarray(value)):
            return None
        absent = missing_in(value)
        return absent if absent.any() else None

    def as_numbers(self) -> tuple[Variable, Floats]:
        values = numbers(self.value)
        width = values.shape[1] if values.ndim == 2 else 1
        return Variable(self.name, self.plan, width), values

    def as_factor(
        self, rows: Integers | None, doubts: list[str]
    ) -> tuple[Variable, Integers]:
        """The factor with only the levels that the rows used hold, and their codes."""
        codes, levels = factorize(self.value)
        codes = codes if rows is None else codes[rows]
        present = occupied(codes, len(levels))
        if not present.all():
            codes = recode(codes, np.cumsum(present) - 1)
            levels = [levels[place] for place in np.flatnonzero(present)]
        declared = kind_of(self.value) != "text"
        if not declared and any(kind_of(c) == "text" for c in self.columns.values()):
            refuse_numeric_text(self.name, codes, levels)
        if len(levels) == 1:
            raise MedregError(
                f"{self.name} has only one level, {shown(levels)}, in the "
                f"{counted(len(codes), 'row')} used, so it has no effect to estimate. "
                "Take it out of the formula, or check subset and missing values."
            )
        refuse_identifier(self.name, levels, len(codes), declared)
        doubts.extend(doubts_about_levels(self.name, levels, declared))
        maker = self.plan.function if isinstance(self.plan, Apply) else None
        settings = maker if isinstance(maker, Levels) else Levels((), r_labels=False)
        labels = tuple(map(label_of if settings.r_labels else str, levels))
        if len(set(labels)) < len(labels):
            raise MedregError(
                f"{self.name} mixes numbers and text that read the same. Convert it "
                "with .astype(str) or pd.to_numeric."
            )
        contrast = getattr(maker, "contrast", None) or Treatment()
        return Variable(self.name, self.plan, 1, tuple(levels), labels, contrast), codes


def evaluate(atom: Atom, table: Table, context: Mapping[str, Any]) -> Evaluated:
    """Evaluate a variable; whatever goes wrong is reported under its name."""
    if len(atom.tokens) == 1 and atom.name in table:
        column = table[atom.name]
        read = {atom.name: column}
        plan: Plan = Column.of(atom.name, column)
        return Evaluated(
            atom.name, plan, column, read, read if is_temporal(column) else {}
        )
    expression = parse_expression(atom.tokens)
    evaluator = Evaluator(expression, table, context)
    try:
        with np.errstate(all="ignore"):
            plan, value = evaluator.visit(expression.tree)
        if not is_per_row(value, len(table)):
            raise _not_per_row(atom.name, value, evaluator)
        value = finish(value, table)
    except Exception as error:  # The formula may call any code.
        raise _failure(atom, error, evaluator) from error
    if isinstance(plan, Constant):
        plan = Unavailable("its values are written into the formula.")
    if is_temporal(value):
        evaluator.read_as_days = evaluator.read_as_days or {atom.name: value}
    return Evaluated(atom.name, plan, value, evaluator.columns, evaluator.read_as_days)


def finish(value: Any, table: Table) -> Any:
    """The final value of a variable: a plain column, or a matrix of floats."""
    if len(value.shape) == 1 or value.shape[1] == 1:
        return plain(table.align(value, "The result"))
    if isinstance(value, pd.DataFrame):
        table.align(value.iloc[:, 0], "The result")
        return value.to_numpy(np.float64, na_value=np.nan)
    return np.asarray(value, dtype=np.float64)


def _not_per_row(name: str, value: Any, evaluator: Evaluator) -> MedregError:
    table = evaluator.table
    sized = hasattr(value, "__len__") and np.ndim(value) > 0
    found = counted(len(value), "value") if sized else "one value"
    mismatch = f"has {found}, but the data has {counted(len(table), 'row')}."
    if name not in evaluator.other_names:
        return MedregError(f"It {mismatch}")
    own = f" Your variable {name} {mismatch}" if sized else ""
    return MedregError(f"{table.absent(name)}{own}")


def _failure(atom: Atom, error: Exception, evaluator: Evaluator) -> MedregError:
    cause = str(error).rstrip(".") + "."
    if not isinstance(error, MedregError):
        cause = f"{type(error).__name__}: {cause}"
        if name := evaluator.misspelling():
            cause = f"{evaluator.table.absent(name)} ({cause})"
        try:
            for name, column in evaluator.columns.items():
                if kind_of(column) == "text":
                    refuse_numeric_text(name, *factorize(column), as_factor=False)
        except MedregError as diagnosis:
            cause = str(diagnosis)
    elif not str(error).endswith("."):
        cause = str(error)
    if len(atom.tokens) == 1:
        return MedregError(cause)
    return MedregError(f"Cannot compute {atom.name}. {cause}")


def days_note(name: str, column: pd.Series) -> str:
    """The note that says how a date or a duration was made a number."""
    if kind_of(column) == "date":
        return f"{name} is a date, counted in days since 1970-01-01."
    return f"{name} is a duration, counted in days."


def undefined_rows(
    name: str, absent: Mask, columns: Mapping[str, pd.Series], index: pd.Index
) -> str | None:
    """Says where a variable is missing although its columns are not, as log(-1) is."""
    for column in columns.values():
        absent = absent & ~missing_in(column)
    if not absent.any():
        return None
    first = int(absent.argmax())
    inputs = ", ".join(
        f"{key} is {shown(column.iloc[first : first + 1].tolist())}"
        for key, column in columns.items()
    )
    detail = f" (there {inputs})" if inputs else ""
    return f"{name} is undefined in {where(absent, index)}{detail}."
