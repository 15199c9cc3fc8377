"""The formula learns from the training rows alone, and reads data as a regression."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.linear_model import Ridge

import medreg
from medreg import DataWarning, MedregError
from medreg.conformal import conformal_quantile
from tests.conformal.cases import SCORES, fan, intervals

DATA = fan()
NEW = pd.DataFrame({"x": [2.0, 3.0, 4.0], "g": list("abc")})
# The split depends only on rng and the number of rows.
HELD = conformal_quantile("y ~ 1", DATA).calibration_rows


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ bs(x, df=6)",
        "y ~ ns(x, df=4) + g",
        "y ~ I(abs(x - mean(x)))",
        "y ~ I(x > median(x))",
        "scale(y) ~ x",
    ],
)
def test_the_curve_is_a_regression_on_the_training_rows(formula):
    data = DATA.head(399)
    fit = conformal_quantile(formula, data, score="cqr", q=0.413, alpha=0.2)
    alone = medreg.rq(formula, data.loc[fit.training_rows], 0.413, method=None)
    np.testing.assert_allclose(fit.predict(NEW), alone.predict(NEW))


def test_the_split_ignores_data_that_was_simulated_from_the_same_seed():
    x = np.random.default_rng(0).random(2000)
    fit = conformal_quantile("y ~ 1", {"y": x}, rng=0)
    assert x[fit.calibration_rows].mean() == pytest.approx(0.5, abs=0.03)


def test_calibration_rows_cannot_move_the_learner():
    moved = DATA.copy()
    moved.loc[HELD, ["x", "y"]] *= 3
    first, second = (
        conformal_quantile(
            "y ~ scale(x) + poly(x, 2)", data, score="absolute", learner=Ridge(50)
        ).predict({"x": [3.0, 4.0]})
        for data in (DATA, moved)
    )
    assert first.equals(second)


@pytest.mark.parametrize("learner", [None, Ridge()])
@pytest.mark.parametrize("rare", ["A rare one", "rare"])
@pytest.mark.parametrize("term", ["g", "factor(g)", "ordered(g)", "x:g"])
def test_a_level_that_only_calibration_rows_hold(term, rare, learner):
    data = DATA.copy()
    data.loc[HELD[:2], "g"] = rare
    with pytest.warns(DataWarning, match=rf"calibration: 2 rows \(row {HELD[0]} and"):
        fit = conformal_quantile(f"y ~ x + {term}", data, learner=learner)
    assert fit.calibration_rows.equals(HELD[2:])
    with pytest.warns(DataWarning, match="lack the level or bin of row 1,"):
        frame = intervals(fit, {"x": [2, 2, None], "g": ["a", rare, rare]})
    assert np.isfinite(frame.loc[0]).all()
    np.testing.assert_array_equal(
        frame.loc[1:], [[np.nan, -np.inf, np.inf], [np.nan] * 3]
    )


@pytest.mark.parametrize(
    "formula",
    ["y ~ x * flag", "y ~ 0 + C(flag) + x", "y ~ .", "y ~ {x + 0} + I(`flag` > 0)"],
)
def test_a_factor_with_one_level_in_the_training_rows(formula):
    data = DATA[["x", "y"]].assign(flag=DATA.index == HELD[0])
    with pytest.warns(DataWarning, match="calibration: 1 row"):
        fit = conformal_quantile(formula, data, score="absolute")
    with pytest.warns(DataWarning, match="lack the level or bin of row 1,"):
        frame = intervals(fit, {"x": [2, 2], "flag": [False, True]})
    plain = conformal_quantile("y ~ x", data, score="absolute")
    assert frame.predicted[0] == pytest.approx(plain.predict({"x": [2]})[0])
    assert frame.ci_upper[1] == np.inf


def test_a_value_beyond_the_training_bins_gets_the_whole_line():
    data = DATA.assign(x=DATA.x.round())
    data.loc[HELD[0], "x"] = 6.0
    with pytest.warns(DataWarning, match="calibration: 1 row"):
        fit = conformal_quantile("y ~ cut(x, 3)", data)
    with pytest.warns(DataWarning, match="unbounded"):
        assert intervals(fit, {"x": [5.9]}).ci_upper[0] == np.inf


def test_log_checks_the_response_as_the_training_rows_define_it():
    data = DATA.assign(y=DATA.y.mask(DATA.index == HELD[0], -9.0))
    with pytest.raises(MedregError, match=f"zero or negative in row {HELD[0]}"):
        conformal_quantile("I(y - min(y) + 1) ~ x", data, score="log")


def test_a_level_that_no_row_holds_is_refused_as_in_a_regression():
    with pytest.raises(MedregError, match="did not see: 'z'"):
        conformal_quantile("y ~ g", DATA).predict({"g": ["z"]})


@pytest.mark.parametrize("score", SCORES)
@pytest.mark.parametrize("x", [[2.0, np.nan], [np.nan], []])
def test_a_missing_predictor_gives_nan(score, x):
    fit = conformal_quantile("y ~ x", DATA, score=score)
    new = pd.DataFrame({"x": x}, index=list("pq")[: len(x)], dtype=float)
    frame = intervals(fit, new)
    assert frame.index.equals(new.index)
    assert frame.isna().sum(axis=1).tolist() == (3 * new.x.isna()).tolist()


@pytest.mark.parametrize("score", ["residual", "absolute", "scaled", "cqr", "cdf"])
def test_an_offset_shifts_the_interval(score):
    data, new = DATA.assign(o=np.sin(DATA.x * 9)), NEW.assign(o=[1.0, -2.0, 30.0])
    fit = conformal_quantile("y ~ x + offset(o)", data, score=score)
    less = conformal_quantile("I(y - o) ~ x", data, score=score)
    np.testing.assert_allclose(
        intervals(fit, new), intervals(less, new).add(new.o, axis=0)
    )


def test_dropped_rows_are_counted_and_repeated_labels_do_no_harm():
    data = DATA.set_axis(DATA.index % 7)
    data.iloc[:10, 0] = np.nan
    before = data.copy()
    fit = conformal_quantile("y ~ x", data, subset="g != 'a'")
    used = data[data.x.notna() & (data.g != "a")]
    assert intervals(fit).equals(intervals(conformal_quantile("y ~ x", used), used))
    text = " ".join(fit.summary().as_text().split())
    assert f"{(data.g[:10] != 'a').sum()} rows with a missing value" in text
    assert f"{(data.g == 'a').sum()} rows outside the subset" in text
    pd.testing.assert_frame_equal(data, before)
    with pytest.raises(MedregError, match="x is missing"):
        conformal_quantile("y ~ x", data, missing="raise")


def test_every_way_to_give_the_same_data():
    expected = intervals(conformal_quantile("y ~ x + g", DATA), NEW)
    height, shift = DATA.y.to_numpy(), 0.0  # noqa: F841
    ways = [
        ("y ~ x + g", pl.from_pandas(DATA)),
        ("y ~ x + g", DATA.to_dict("list")),
        ("y ~ x + g", DATA.set_index("g")),
        ("y ~ . - z", DATA.assign(z=1.0)),
        ("`the y` ~ Q('x') + g", DATA.rename(columns={"y": "the y"})),
        ("height ~ I(x + shift) + g", DATA[["x", "g"]]),
        ("height ~ .", DATA[["x", "g"]]),
    ]
    for formula, data in ways:
        fit = conformal_quantile(formula, data)
        np.testing.assert_allclose(intervals(fit, pl.from_pandas(NEW)), expected)


def test_a_warning_about_the_data_comes_once():
    with pytest.warns(DataWarning, match="undefined") as seen:
        conformal_quantile("y ~ sqrt(x - 2) + ns(x, df=2)", DATA)
    assert len(seen) == 1


def test_collinear_terms_are_named():
    with pytest.warns(DataWarning, match=r"collinear.*I\(2 \* x\)") as seen:
        conformal_quantile("y ~ x + I(2 * x)", DATA, score="scaled")
    assert len(seen) == 1


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        ("y ~ xx", {}, "no column 'xx'"),
        (DATA, {}, "formula comes first"),
        ("y ~ x.cumsum()", {}, "depends on the other rows"),
        ("y ~ DATA.x", {}, "Cannot compute DATA.x for new rows"),
        ("y ~ x + offset(x)", {"score": "log"}, "takes no offset"),
        ("y ~ x", {"q": [0.1, 0.9]}, "one quantile"),
        ("y ~ x", {"q": 50}, "percentage"),
        ("y ~ x", {"alpha": 0}, "alpha must lie"),
        ("y ~ x", {"score": "CQR"}, "Did you mean 'cqr'"),
        ("y ~ x", {"score": abs}, "fit, score and invert"),
        ("y ~ x", {"score": "absolute", "q": 0.9}, "for the median"),
        ("y ~ x", {"lower_share": 1.5}, "lower_share must be"),
        ("y ~ x", {"calibration_share": 1}, "calibration_share must lie"),
        ("y ~ x", {"calibration_share": 0.001}, "no row is left for calibration"),
        ("y ~ x + I(x^2)", {"calibration_share": 0.995}, "only 2 training rows"),
        ("y ~ poly(x, 3)", {"calibration_share": 0.995}, "2 training rows alone"),
        ("y ~ x", {"features": "columns"}, "default learner"),
    ],
)
def test_bad_input_is_named(formula, settings, message):
    with pytest.raises(MedregError, match=message):
        conformal_quantile(formula, DATA, **settings)
