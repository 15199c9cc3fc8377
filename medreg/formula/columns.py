"""Columns of any dtype, brought down to six kinds, and read as numbers or codes."""

import datetime
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from medreg.arrays import Floats, Integers, Mask
from medreg.errors import MedregError
from medreg.formula.text import refuse_numeric_text, shown

Kind: TypeAlias = Literal["number", "boolean", "category", "text", "date", "duration"]

_KINDS: dict[str, Kind] = {
    "f": "number",
    "i": "number",
    "b": "boolean",
    "M": "date",
    "m": "duration",
}
_NUMBER_OBJECTS = {"floating", "integer", "mixed-integer-float", "decimal", "empty"}
EXACT_INTEGERS = 2.0**53  # beyond this, neighbours share a float
_DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64("1970-01-01")


def kind_of(column: pd.Series) -> Kind:
    """The kind of a column that `plain` has returned."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "category"
    return _KINDS.get(column.dtype.kind, "text")


def is_temporal(value: object) -> bool:
    """Whether this is a date or a duration, or a column of them."""
    if isinstance(value, pd.Series | np.ndarray | np.generic):
        return value.dtype.kind in "Mm"
    return isinstance(value, datetime.date | datetime.timedelta)


def plain(column: pd.Series) -> pd.Series:
    """The column in the plainest dtype that holds its values.

    Numbers become float64 or int64. Booleans become bool, or pandas' "boolean" if
    some are missing. Text and categories stay as they are.
    """
    dtype = column.dtype
    if dtype == np.float64 or isinstance(dtype, pd.CategoricalDtype | pd.StringDtype):
        return column
    if isinstance(dtype, pd.SparseDtype):
        return plain(on_rows_of(column, np.asarray(column)))
    if isinstance(dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if dtype.kind == "c":
        raise MedregError(
            f"{subject_of(column)} holds complex numbers. Use their real part or "
            "their absolute value."
        )
    if dtype.kind in "fiu":
        whole = dtype.kind != "f" and not column.hasnans
        if whole and not (dtype.kind == "u" and (column >= 2.0**63).any()):
            return column if dtype == np.int64 else column.astype(np.int64)
        return on_rows_of(column, column.to_numpy(np.float64, na_value=np.nan))
    if dtype.kind == "b":
        return column.astype("boolean" if column.hasnans else bool)
    if isinstance(dtype, pd.ArrowDtype):
        return _from_arrow(column)
    return column if dtype.kind in "Mm" else _from_objects(column.astype(object))


def on_rows_of(column: pd.Series, values: Any) -> pd.Series:
    return pd.Series(values, index=column.index, name=column.name, copy=False)


def _from_arrow(column: pd.Series) -> pd.Series:
    import pyarrow

    values = pyarrow.array(column.array).to_pandas(date_as_object=False)
    if isinstance(values.dtype, pd.CategoricalDtype) and not values.cat.ordered:
        # The order of an Arrow dictionary is only that of first appearance.
        values = values.cat.reorder_categories(values.cat.categories.sort_values())
    return plain(on_rows_of(column, values.array))


def _from_objects(column: pd.Series) -> pd.Series:
    if pd.api.types.infer_dtype(column, skipna=True) == "string":
        return column
    present = column.notna().to_numpy()
    values = column.to_numpy()[present]
    held = pd.api.types.infer_dtype(values)
    if held == "boolean":
        return plain(column.where(present, None).astype("boolean"))
    if held in ("date", "datetime", "datetime64"):
        zoned = any(getattr(value, "tzinfo", None) for value in values)
        return pd.to_datetime(column, utc=zoned)
    if held in ("timedelta", "timedelta64"):
        return pd.to_timedelta(column)
    if held in _NUMBER_OBJECTS or all(isinstance(v, Real | Decimal) for v in values):
        floats = np.full(len(column), np.nan)
        try:
            floats[present] = values.astype(np.float64)
        except OverflowError as error:
            raise MedregError(
                f"{subject_of(column)} holds a number beyond 1e308. Rescale it."
            ) from error
        whole = held == "integer" and present.all() and np.abs(floats).max() < 2.0**63
        return on_rows_of(column, values.astype(np.int64) if whole else floats)
    return column


def subject_of(column: pd.Series) -> str:
    return "A column" if column.name is None else f"Column {column.name!r}"


def numbers(value: Any) -> Floats:
    """A column, array or single value as float64; dates and durations in days."""
    if not isinstance(value, pd.Series):
        if is_temporal(value):
            return numbers(plain(pd.Series(np.ravel(value)))).reshape(np.shape(value))
        if isinstance(value, str):
            raise MedregError(f"The text {value!r} stands where a number is needed.")
        return np.asarray(value, dtype=np.float64)
    kind = kind_of(value)
    if kind == "number" and isinstance(value.dtype, np.dtype):
        return np.asarray(value.to_numpy(), dtype=np.float64)
    if kind in ("number", "boolean"):
        return value.to_numpy(np.float64, na_value=np.nan)
    if kind == "duration":
        return value.to_numpy() / _DAY
    if kind == "date":
        naive = value if value.dt.tz is None else value.dt.tz_convert(None)
        return (naive.to_numpy() - _EPOCH) / _DAY
    codes, levels = factorize(value)
    if (codes < 0).all():
        return np.full(len(value), np.nan)
    if kind == "category":
        raise MedregError(
            f"{subject_of(value)} is categorical ({shown(levels)}), but numbers are "
            "needed. If its levels are numbers, convert it with .astype(float)."
        )
    refuse_numeric_text(value.name, codes, levels, as_factor=False)
    raise MedregError(
        f"{subject_of(value)} holds text ({shown(levels)}), but numbers are needed."
    )


def missing_in(value: Any) -> Mask:
    """Which rows of a column or matrix lack a value."""
    if isinstance(value, pd.Series):
        if value.dtype.kind == "f":  # Arrow tells NaN from null, and we do not.
            return np.isnan(numbers(value))
        return np.asarray(pd.isna(value.array))
    absent = np.asarray(pd.isna(value))
    return np.asarray(absent.any(axis=1)) if absent.ndim == 2 else absent


def all_finite(values: Floats) -> bool:
    """For large arrays one pass and no temporary, unless their sum overflows.

    Not a dot product: BLAS's threads would still be spinning when the solver's start.
    """
    flat = values.ravel(order="K")
    if flat.size > 10_000 and np.isfinite(np.einsum("i->", flat)):
        return True
    return bool(np.count_nonzero(np.isfinite(flat)) == flat.size)


def factorize(column: pd.Series) -> tuple[Integers, list[Any]]:
    """Codes (-1 where missing) and levels, as the dtype lists them or as they come."""
    if kind_of(column) == "category":
        return np.array(column.cat.codes, np.int64), column.cat.categories.tolist()
    try:
        codes, found = pd.factorize(column)
    except TypeError as error:
        raise MedregError(
            f"{subject_of(column)} holds lists or other containers. Each cell must "
            "hold one value."
        ) from error
    return codes.astype(np.int64, copy=False), found.tolist()
