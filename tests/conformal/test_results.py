import pickle

import numpy as np
import pytest
from sklearn.linear_model import QuantileRegressor

from medreg.conformal import conformal_quantile
from tests.conformal.cases import SCORES, fan, intervals

DATA = fan()


def words(summary):
    return " ".join(summary.as_text().split())


def test_the_summary_gives_the_ranks_the_width_and_the_guarantee():
    fit = conformal_quantile("y ~ x", DATA, 0.75, lower_share=0.25)
    text = words(fit.summary(alpha=0.2))
    frame = intervals(fit, alpha=0.2)
    assert f"Median width: {frame.ci_upper[0] - frame.ci_lower[0]:.3f}" in text
    assert "Lower end 5% 7 of 200" in text
    assert "Upper end 15% 194 of 200" in text
    assert "0.75 quantile with probability at least 80%, on average over new" in text
    assert "not a guarantee at each x" in text


def test_the_summary_of_algorithm_1_has_one_threshold():
    fit = conformal_quantile("y ~ x", DATA, score="absolute")
    assert "Both ends 10% 191 of 200" in words(fit.summary())


def test_names_stay_text_in_every_format():
    data = DATA.rename(columns={"y": "<b>_%"})
    summary = conformal_quantile("`<b>_%` ~ x", data).summary()
    assert "<b>" not in summary.as_html()
    assert r"\_\%" in summary.as_latex()
    assert r"\_" in summary.as_markdown()


@pytest.mark.parametrize("score", SCORES)
def test_a_fit_survives_pickling_and_later_edits_of_the_data(score):
    data = DATA.copy()
    fit = conformal_quantile("y ~ ns(x, df=2) + g", data, score=score)
    expected = intervals(fit, data)
    data.iloc[:, 0] = 0.0
    assert intervals(pickle.loads(pickle.dumps(fit))).equals(expected)
    np.testing.assert_array_equal(fit.predict(), expected.predicted)


def test_a_fit_pickles_even_if_its_learner_came_from_a_lambda():
    fit = conformal_quantile(
        "y ~ x", DATA, learner=lambda level: QuantileRegressor(quantile=level)
    )
    assert intervals(pickle.loads(pickle.dumps(fit))).equals(intervals(fit))
