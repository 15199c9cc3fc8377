"""Each method's estimates and 95% intervals for one data set of a cell."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from statsmodels.regression.quantile_regression import QuantReg

import medreg
from coverage_study.cells import Cell
from medreg.formula import caller_context, design_from_formula

# Columns: estimate, lower end, upper end. None: the method cannot treat the cell.
Intervals = np.ndarray | None
COLUMNS = ["estimate", "conf_low", "conf_high"]


def ours(
    cell: Cell, frame: pd.DataFrame, seed: int, *, method: object, clusters: bool = True
) -> Intervals:
    if method == "rank" and isinstance(cell.q, tuple):
        return None
    model = medreg.quantreg(
        cell.formula,
        frame,
        weights=cell.weights,
        cluster=cell.cluster if clusters else None,
    )
    with warnings.catch_warnings(action="ignore" if cell.has_fixed_effects else None):
        fit = model.fit(cell.q, method=method, rng=seed, n_jobs=1)
    if isinstance(cell.q, tuple):
        return fit.difference(*cell.q)[COLUMNS].to_numpy()
    if cell.combinations is not None:
        return fit.contrast(cell.combinations)[COLUMNS].to_numpy()
    return np.column_stack([fit.params, fit.conf_int()])


def statsmodels_default(cell: Cell, frame: pd.DataFrame, seed: int) -> Intervals:
    if cell.weights is not None or isinstance(cell.q, tuple):
        return None
    # statsmodels' own formula step would take half of its time here.
    design = design_from_formula(cell.formula, frame, context=caller_context())
    fit = QuantReg(design.y, design.X).fit(q=cell.q)
    if cell.combinations is None:
        return np.column_stack([fit.params, fit.conf_int()])
    test = fit.t_test(np.array(cell.combinations))
    return np.column_stack([test.effect, test.conf_int()])


CONTENDERS: dict[str, Callable[[Cell, pd.DataFrame, int], Intervals]] = {
    "default": partial(ours, method="auto"),
    "pooled": partial(ours, method="pooled"),
    "one-split": partial(ours, method=medreg.GHulC(repeats=1)),
    "hulc": partial(ours, method="hulc"),
    "adaptive": partial(ours, method="adaptive"),
    "unimodal": partial(ours, method="unimodal"),
    # As many resamples as R draws by default.
    "bootstrap": partial(ours, method=medreg.Bootstrap(200)),
    # These three know no clusters, and take the rows as independent.
    "nid": partial(ours, method="nid", clusters=False),
    "rank": partial(ours, method="rank", clusters=False),
    "statsmodels": statsmodels_default,
}
