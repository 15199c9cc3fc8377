"""A user's function of the named coefficients, as a function of plain vectors."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from medreg.arrays import Floats
from medreg.errors import MedregError, listing
from medreg.results.coefficients import Coefficients


def on_vectors(
    function: Callable[[pd.Series], Any], coefficients: Coefficients
) -> tuple[list[Any], Callable[[Floats], Floats]]:
    """The labels of the user's function, and the same function on plain vectors."""
    if not callable(function):
        raise MedregError(
            "transform takes a function of the coefficients, such as "
            f"lambda b: b['x1'] / b['x2'], not {function!r}. For text, use contrast."
        )
    terms = pd.Index(coefficients.terms)

    def call(vector: Floats) -> Any:
        named = pd.Series(np.where(coefficients.aliased, np.nan, vector), terms)
        try:
            with np.errstate(all="ignore"):
                value = function(named)
            return pd.Series(value) if isinstance(value, dict) else value
        except KeyError as error:
            name = error.args[0] if error.args else ""
            raise MedregError(
                f"The function asked for {name!r}, which is not a term. "
                f"The terms are {listing(terms, most=20)}."
            ) from error

    def as_numbers(value: Any) -> Floats:
        try:
            return np.asarray(value, dtype=np.float64).ravel()
        except (TypeError, ValueError) as error:
            message = f"The function must return numbers, not {value!r}."
            raise MedregError(message) from error

    first = call(coefficients.values)
    count = len(as_numbers(first))
    if not count or not np.isfinite(as_numbers(first)).all():
        raise MedregError(
            f"The function must give finite numbers at the estimate, not {first!r}."
        )

    labels = first.index if isinstance(first, pd.Series) else pd.RangeIndex(count)

    def on_vector(vector: Floats) -> Floats:
        found = call(vector)
        values = as_numbers(found)
        if len(values) != count:
            raise MedregError(
                f"The function returned {count} numbers for the estimate, but "
                f"{len(values)} for a batch."
            )
        if isinstance(found, pd.Series) and not found.index.equals(labels):
            raise MedregError(
                "The function returned other names, or another order, for a batch than "
                "for the estimate."
            )
        return values

    return list(labels), on_vector
