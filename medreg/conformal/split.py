"""The random split, and a formula that has learned from the training rows alone.

A formula learns knots, centres and levels from whatever rows it is given. Calibration
rows stand in for new rows only if it has not seen them, so it is evaluated twice: on
all rows, to check the data as a regression would, and then on the training rows.
"""

import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from medreg.arrays import Floats, Integers, Mask
from medreg.conformal.calibration import decimal
from medreg.conformal.rows import Reader, Rows
from medreg.errors import MedregError, MedregWarning, counted
from medreg.formula import Design, design_from_formula
from medreg.formula.encoder import FormulaEncoder
from medreg.formula.table import Table
from medreg.formula.terms import Atom, has_dot, parse_terms, split_formula
from medreg.formula.tokens import as_typed
from medreg.formula.variables import Variable


@dataclass(frozen=True, eq=False)
class Split:
    """The rows used. `calibration` holds those of `held_out` that can be `scored`.

    `y` is the response of every row, as the training formula computes it.
    """

    design: Design
    frame: pd.DataFrame
    y: Floats
    reader: Reader
    held_out: Mask
    scored: Mask
    training: Rows
    training_y: Floats
    calibration: Rows


def split_data(
    formula: str,
    data: Any,
    subset: Any,
    missing: str,
    context: Mapping[str, Any],
    share: float,
    rng: np.random.Generator,
) -> Split:
    """Hold out `share` of the rows used, rounded down."""
    design, used = _design(formula, data, context, subset, missing)
    frame, outside = _columns_read(formula, design, Table(data), context)
    frame = frame if used is None else frame.take(used)
    whole = cast(FormulaEncoder, design.encoder)

    held_out = _draw(len(frame), share, rng)
    kept = np.flatnonzero(~held_out)
    training, calibration = frame.take(kept), frame.take(np.flatnonzero(held_out))
    constant = _constant_factors(design, whole, kept)
    # The design of all rows has already given the warnings that concern the data.
    with warnings.catch_warnings(action="ignore", category=MedregWarning):
        # These refuse a term that cannot be computed for rows that it has not seen.
        whole.encode(frame.iloc[:1])
        whole.encode_response(frame.iloc[:1])
        try:
            learned, used = _design(
                _without(constant, formula, design),
                training.drop(columns=outside),
                {**context, **{name: training[name] for name in outside}},
            )
        except MedregError as error:
            raise MedregError(
                f"The formula cannot be fitted to the {len(kept):,} training rows "
                f"alone; simplify it, or lower calibration_share. {error}"
            ) from error
        reader = Reader(whole, cast(FormulaEncoder, learned.encoder), constant)
        y = learned.encoder.encode_response(frame)
    readable, rows = reader.read(calibration, ~np.isnan(y[held_out]))
    scored = held_out.copy()
    scored[held_out] = readable
    training = training if used is None else training.take(used)
    own = Rows(learned.X, learned.offset, training, reader)
    return Split(design, frame, y, reader, held_out, scored, own, learned.y, rows)


def _design(
    formula: str,
    data: Any,
    context: Mapping[str, Any],
    subset: Any = None,
    missing: str = "drop",
) -> tuple[Design, Integers | None]:
    """The design, and the positions of its rows in `data` unless it has them all."""
    # Labels may repeat, so the weights carry each row's position through the drops.
    count = len(Table(data)) if isinstance(formula, str) else 0
    design = design_from_formula(
        formula,
        data,
        weights=np.arange(1.0, count + 1),
        subset=subset,
        missing=missing,
        context=context,
    )
    used = None
    if len(design.y) < count:
        used = np.asarray(design.weights, dtype=np.int64) - 1
    return replace(design, weights=None), used


def _draw(rows: int, share: float, rng: np.random.Generator) -> Mask:
    count = math.floor(decimal(share) * rows)
    if count == 0:
        raise MedregError(
            f"With {counted(rows, 'row')} and calibration_share={share:g}, no row is "
            "left for calibration. Use more rows, or raise calibration_share."
        )
    keys = rng.random(rows)  # Several times quicker than a permutation.
    return keys < np.partition(keys, count)[count]


def _columns_read(
    formula: str, design: Design, table: Table, context: Mapping[str, Any]
) -> tuple[pd.DataFrame, list[str]]:
    """Every column that the formula may read, and which are the caller's vectors."""
    predictors = design.predictors or {}
    columns = {
        name: table.raw(name)
        for name in table.names
        if name in predictors or re.search(rf"(?<!\w){re.escape(name)}(?!\w)", formula)
    }
    outside = []
    for name in dict.fromkeys([*predictors, *re.findall(r"\w+", formula)]):
        value = None if name in table else context.get(name)
        listed = isinstance(value, list | tuple | range)
        shape = (len(cast(list, value)),) if listed else getattr(value, "shape", None)
        if shape == (len(table),):
            columns[name] = table.align(value, name)
            outside.append(name)
    arrays = {name: column.array.copy() for name, column in columns.items()}
    return pd.DataFrame(arrays, index=table.index, copy=False), outside


def _constant_factors(
    design: Design, whole: FormulaEncoder, kept: Integers
) -> tuple[Variable, ...]:
    """The factors of which the training rows hold one level, each with that level."""
    codes = {factor.name: factor.codes for factor in design.factors}
    return tuple(
        replace(variable, levels=(variable.levels[held[0]],))
        for variable in whole.variables
        if variable.levels is not None
        and np.ptp(held := codes[variable.name][kept]) == 0
    )


def _without(constant: tuple[Variable, ...], formula: str, design: Design) -> str:
    """The formula with these factors taken out of every term."""
    if not constant:
        return formula
    names = {variable.name for variable in constant}
    response, right = split_formula(formula)
    others = tuple(design.predictors or ()) if has_dot(right) else ()
    parsed = parse_terms(formula, others)
    terms = [
        ":".join(_typed(atom) for atom in term if atom.name not in names) or "1"
        for term in parsed.terms
    ]
    start = "1" if parsed.intercept else "0"
    offsets = map(_typed, parsed.offsets)
    return f"{as_typed(response.tokens)} ~ {' + '.join([start, *terms, *offsets])}"


def _typed(atom: Atom) -> str:
    return ("I" if atom.tokens[0].kind == "group" else "") + as_typed(atom.tokens)
