import dataclasses
import pickle
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

from medreg.errors import IntervalWarning, MedregError
from medreg.onesample import QuantileInterval, median_ci, quantile_ci

VALUES = [12, 3, 7, 9, 30, 5, 8, 14, 6, 11]


@pytest.mark.parametrize(
    "x",
    [
        tuple(VALUES),
        np.array(VALUES, dtype=np.uint8),
        np.array(VALUES, dtype=np.float32),
        [Decimal(value) for value in VALUES],
        pd.Series(VALUES, index=list("abcdefghij")),
        pd.Series(VALUES, dtype="category"),
        pd.Index(VALUES),
        pd.DataFrame({"y": VALUES}),
        pl.Series(VALUES),
    ],
)
def test_containers_agree_with_a_list(x):
    assert median_ci(x) == median_ci(VALUES)


@pytest.mark.parametrize(
    "x",
    [
        [*VALUES, None],
        [*VALUES, np.nan],
        [*VALUES, pd.NA],
        pd.Series([*VALUES, None], dtype="Int64"),
        pd.Series([*VALUES, None], dtype="double[pyarrow]"),
        pl.Series([*VALUES, None]),
        np.ma.masked_equal([*VALUES, -99], -99),
        np.ma.masked_invalid([*VALUES, np.inf]),
    ],
)
def test_missing_values_are_left_out_and_counted(x):
    assert median_ci(x) == dataclasses.replace(median_ci(VALUES), n_missing=1)
    with pytest.raises(MedregError, match="1 missing value"):
        median_ci(x, nan_policy="raise")
    unknown = median_ci(x, nan_policy="propagate")
    assert np.isnan([unknown.estimate, unknown.low, unknown.high]).all()


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([], "empty"),
        (pd.Series([], name="wage"), r"x \(wage\) is empty"),
        ([np.nan, None], "only missing"),
        ([1, 2, "3"], "text, such as '3'"),
        (pd.Series(["a", "b"]), "text, such as 'a'"),
        (pd.Series(["a", "b"], dtype="category"), "text"),
        ("wage", "type str"),
        (3.0, "type float"),
        (None, "type NoneType"),
        ({1, 2}, "type set"),
        ([1j, 2], "complex"),
        (pd.Series(pd.date_range("2020", periods=9)), "datetime"),
        (pd.Series(pd.to_timedelta(range(9), "D")), "timedelta"),
        ([np.timedelta64(1, "D"), None], "timedelta"),
        (np.ones((9, 2)), r"shape \(9, 2\)"),
        (pd.DataFrame({"name": ["a"], "y": [1]}), r"^x has shape"),
        ([[1, 2], [3]], "not one flat sample"),
        ([1, np.inf, -np.inf], "2 infinite values"),
    ],
)
def test_bad_samples(x, message):
    with pytest.raises(MedregError, match=message):
        median_ci(x)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"q": 90}, "q=0.9"),
        ({"q": [0.1, 0.9]}, "q must be a number"),
        ({"alpha": 0}, "alpha"),
        ({"method": "bootstrap_se"}, "Did you mean 'bootstrap-se'"),
        ({"nan_policy": "drop"}, "nan_policy"),
        ({"rng": "seed"}, "rng"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(MedregError, match=message):
        quantile_ci(VALUES, **arguments)


def test_selection_leaves_the_users_array_alone():
    x = np.random.default_rng(0).normal(size=5000)
    before = x.copy()
    median_ci(x)
    np.testing.assert_array_equal(x, before)


def test_the_result_is_a_frozen_value():
    result = median_ci(VALUES)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.low = 0
    assert {pickle.loads(pickle.dumps(result))} == {result}


def test_the_repr_tells_close_ends_apart():
    assert "low=1000000005, high=1000000014" in repr(median_ci(np.add(VALUES, 1e9)))


@pytest.fixture
def frame():
    return pd.DataFrame({"g": ["big"] * 10 + ["small"] * 2, "y": [*VALUES, 1, 2]})


def test_a_table_by_group_keeps_and_names_a_small_group(frame):
    with pytest.warns(IntervalWarning, match=r"x \(small\) has 2 values.*at least 6"):
        table = frame.groupby("g").y.apply(lambda y: median_ci(y).to_series()).unstack()
    assert (table.dtypes == "float64").all()
    assert table.loc["big"].tolist() == pytest.approx([8.5, 5, 14, 1002 / 1024, 10])
    assert table.loc["small"].tolist() == [1.5, -np.inf, np.inf, 1, 2]


@pytest.mark.parametrize("how", ["apply", "agg"])
def test_pandas_keeps_results_whole(frame, how):
    with pytest.warns(IntervalWarning):
        results = getattr(frame.groupby("g").y, how)(median_ci)
    assert results["big"] == median_ci(VALUES)
    assert "QuantileInterval(estimate=8.5" in repr(results)
    assert results.apply(QuantileInterval.to_series).loc["big", "high"] == 14
    assert pd.DataFrame(list(results))["nobs"].tolist() == [10, 2]


def test_the_import_is_light():
    code = (
        "import sys, medreg.onesample as one; one.median_ci(range(9));"
        "assert not {'numba', 'formulaic'} & set(sys.modules)"
    )
    subprocess.run(
        [sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2]
    )
