"""Each score against the paper's definition, with quantiles fitted by HiGHS."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression, QuantileRegressor
from sklearn.tree import DecisionTreeRegressor

from medreg import DataWarning, IntervalWarning, MedregError
from medreg.conformal import ConformalScore, conformal_quantile
from medreg.conformal.scores import Distributions
from tests.conformal.cases import SCORES, Fixed, covers, fan, intervals

DATA = fan(300)
NEW = pd.DataFrame({"x": [1.5, 3.0, 4.5]})
# Counted from 0, for 150 calibration rows at q = 0.5 and alpha = 0.1.
LOWER, UPPER, ABSOLUTE = 2, 147, 143


def line(rows, y, level=0.5):
    model = QuantileRegressor(quantile=level, alpha=0).fit(rows[["x"]], y)
    return lambda frame: model.predict(frame[["x"]])


def by_hand(score, train, held):
    if score == "cqr":
        low, high = line(train, train.y, 0.025), line(train, train.y, 0.975)
        return (
            low(NEW) + np.sort(held.y - low(held))[LOWER],
            high(NEW) + np.sort(held.y - high(held))[UPPER],
        )
    if score == "log":
        centre = line(train, np.log(train.y))
        cuts = np.sort(np.log(held.y) - centre(held))[[LOWER, UPPER]]
        return [np.exp(centre(NEW) + cut) for cut in cuts]
    centre = line(train, train.y)
    residuals = held.y - centre(held)
    if score == "absolute":
        reach = np.sort(np.abs(residuals))[ABSOLUTE]
        return centre(NEW) - reach, centre(NEW) + reach
    if score == "scaled":
        scale = line(train, np.abs(train.y - centre(train)))
        cuts = np.sort(residuals / scale(held))[[LOWER, UPPER]]
        return [centre(NEW) + cut * scale(NEW) for cut in cuts]
    return [centre(NEW) + cut for cut in np.sort(residuals)[[LOWER, UPPER]]]


@pytest.mark.parametrize("score", ["residual", "absolute", "scaled", "cqr", "log"])
def test_intervals_match_the_definition(score):
    fit = conformal_quantile("y ~ x", DATA, score=score)
    train, held = DATA.loc[fit.training_rows], DATA.loc[fit.calibration_rows]
    ends = intervals(fit, NEW).to_numpy().T[1:]
    np.testing.assert_allclose(ends, by_hand(score, train, held), rtol=1e-7)


def test_cdf_matches_the_definition_when_the_learner_knows_the_distribution():
    rng = np.random.default_rng(0)
    data = DATA.assign(u=rng.uniform(0.02, 0.98, 300)).eval("y = x * u")
    fit = conformal_quantile(
        "y ~ x", data, score="cdf", learner=lambda level: Fixed(lambda x: x * level)
    )
    cuts = np.r_[0.5, np.sort(data.u[fit.calibration_rows])[[LOWER, UPPER]]]
    np.testing.assert_allclose(intervals(fit, NEW), np.outer(NEW.x, cuts))


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.lists(st.integers(-4, 4), min_size=5, max_size=5),
    st.integers(-40, 40),
    st.sampled_from([0.1, 1.0, 1e7 / 3]),
)
def test_cdf_ends_undo_its_scores_even_at_jumps(inner, y, unit):
    knots = unit * np.array([[-5, *sorted(inner), 5]])
    levels = np.array([-0.99, 0.01, 0.3, 0.5, 0.7, 0.99, 1.99])
    score, y = Distributions(knots, levels, knots[:, 3]), np.array([unit * y / 4])
    (low,), (high,) = score.scores(y)
    lower, upper = score.ends(low, high)
    assert lower <= y <= upper
    assert upper - lower < 1e-9 * unit
    assert np.all(np.greater(score.scores(y + unit / 4), [[low], [high]]))


@pytest.mark.parametrize("score", ["residual", "scaled", "log"])
def test_a_learner_of_the_mean_still_predicts_the_quantile(score):
    fit = conformal_quantile(
        "y ~ x", DATA, 0.8, score=score, learner=LinearRegression()
    )
    held = DATA.loc[fit.calibration_rows]
    assert (held.y <= fit.predict(held) + 1e-12).sum() == 120


@pytest.mark.parametrize("value", [0.0, -1.0])
def test_log_refuses_a_response_that_is_not_positive(value):
    data = DATA.assign(y=DATA.y.mask(DATA.index == 7, value))
    with pytest.raises(MedregError, match="y is zero or negative in row 7"):
        conformal_quantile("y ~ x", data, score="log")


def test_a_scale_of_zero_falls_back_to_one_width():
    tree = DecisionTreeRegressor()
    with pytest.warns(DataWarning, match="scale is zero or nearly so in 150 of"):
        fit = conformal_quantile("y ~ x", DATA, score="scaled", learner=tree)
    plain = conformal_quantile("y ~ x", DATA, learner=tree)
    np.testing.assert_allclose(intervals(fit, NEW), intervals(plain, NEW))


def test_a_scale_that_turns_negative_keeps_the_ends_in_order():
    frame = intervals(conformal_quantile("y ~ x", DATA, score="scaled"), {"x": [-50]})
    assert frame.ci_lower[0] < frame.predicted[0] < frame.ci_upper[0]


@pytest.mark.parametrize("score", ["cqr", "cdf"])
def test_crossing_quantiles_are_sorted(score):
    def fit(sign):
        def learner(level):
            return Fixed(lambda x: x + sign * x * (level - 0.5))

        return conformal_quantile("y ~ x", DATA, score=score, learner=learner)

    np.testing.assert_allclose(intervals(fit(-1), NEW), intervals(fit(1), NEW))


def test_an_empty_interval_is_shown_with_its_ends_reversed():
    def learner(level):
        return Fixed(lambda x: x + 100 * (level - 0.5) * (x > 0))

    fit = conformal_quantile("y ~ x", DATA, score="cqr", learner=learner)
    with pytest.warns(IntervalWarning, match="empty in row 1:"):
        frame = intervals(fit, {"x": [2, -1]})
    assert (frame.ci_lower > frame.ci_upper).tolist() == [False, True]


@pytest.mark.filterwarnings("ignore:The estimated scale")
@pytest.mark.parametrize("score", SCORES)
def test_a_constant_response_gives_a_point(score):
    frame = intervals(conformal_quantile("y ~ x", DATA.assign(y=0.3), score=score), NEW)
    assert covers(frame, 0.3).all()
    np.testing.assert_allclose(frame, 0.3, rtol=1e-12)


@pytest.mark.parametrize("score", SCORES)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_intervals_follow_the_unit_of_the_response(score, unit):
    fit = conformal_quantile("y ~ x", DATA, score=score)
    scaled = conformal_quantile("y ~ x", DATA.assign(y=DATA.y * unit), score=score)
    np.testing.assert_allclose(intervals(scaled, NEW), unit * intervals(fit, NEW))


class Ratio:
    def fit(self, X, y):
        self.slope = np.median(y / X.x)

    def score(self, X, y):
        return y / (self.slope * X.x)

    def invert(self, X, low, high):
        return low * self.slope * X.x, high * self.slope * X.x


def test_a_score_of_ones_own():
    score = Ratio()
    fit = conformal_quantile("y ~ x", DATA, score=score)
    cuts = np.sort((DATA.y / DATA.x)[fit.calibration_rows])[[74, LOWER, UPPER]]
    np.testing.assert_allclose(intervals(fit, NEW), np.outer(NEW.x, cuts))
    assert isinstance(score, ConformalScore)
    assert not hasattr(score, "slope")


def test_a_score_with_two_columns():
    class Two(Ratio):
        def score(self, X, y):
            return np.column_stack([y, y / X.x])

        def invert(self, X, low, high):
            return low, high * X.x

    fit = conformal_quantile("y ~ x", DATA, score=Two())
    held, frame = DATA.loc[fit.calibration_rows], intervals(fit, NEW)
    np.testing.assert_allclose(frame.ci_lower, np.sort(held.y)[LOWER])
    np.testing.assert_allclose(frame.ci_upper, NEW.x * np.sort(held.y / held.x)[UPPER])


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"score": lambda self, X, y: np.abs(y - X.x)}, "falls as y rises"),
        ({"score": lambda self, X, y: y[:3]}, r"shape \(3,\)"),
        ({"score": lambda self, X, y: y * np.nan}, "score gave NaN in row"),
        ({"invert": lambda self, X, low, high: (low, high)}, "must undo score"),
        ({"invert": lambda self, X, low, high: low * X.x}, "must give a pair"),
    ],
)
def test_a_faulty_score_is_refused(methods, message):
    with pytest.raises(MedregError, match=message):
        conformal_quantile("y ~ x", DATA, score=type("Faulty", (Ratio,), methods)())
