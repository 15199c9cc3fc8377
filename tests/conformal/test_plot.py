import io

import numpy as np
import pytest
from matplotlib.figure import Figure

from medreg import IntervalWarning, MedregError
from medreg.conformal import conformal_quantile
from tests.conformal.cases import Fixed, fan, intervals

DATA = fan()


def lines(ax, gid):
    return [line for line in ax.lines if line.get_gid() == gid]


def outline(ax):
    return np.vstack([path.vertices for path in ax.collections[0].get_paths()])


def test_the_plot_draws_the_intervals_and_says_what_they_are():
    fit, ax = conformal_quantile("y ~ x + g", DATA, score="cqr"), Figure().subplots()
    assert fit.plot("x", at={"g": "b"}, alpha=0.2, ax=ax) is ax
    x, drawn = lines(ax, "curve")[0].get_data()
    frame = intervals(fit, {"x": x, "g": "b"}, alpha=0.2)
    np.testing.assert_allclose(drawn, frame.predicted)
    assert set(outline(ax)[:, 1]) == {*frame.ci_lower, *frame.ci_upper}
    np.testing.assert_array_equal(lines(ax, "data")[0].get_ydata(), DATA.y)
    title = " ".join(ax.get_title("left").split())
    assert "80% conformal, on average over new rows, not at each x" in title


def test_an_infinite_end_is_marked():
    fit = conformal_quantile("y ~ x", DATA, lower_share=0)
    ax = fit.plot(points=False, ax=Figure().subplots())
    assert set(lines(ax, "open")[0].get_ydata()) == {ax.get_ylim()[0]}
    assert not lines(ax, "data")


def test_an_empty_interval_leaves_a_gap():
    def learner(level):
        return Fixed(lambda x: x + 20 * (level - 0.5) * (x > 1.03))

    data = DATA.assign(x=DATA.x.clip(lower=1.2))
    data.loc[conformal_quantile("y ~ x", DATA).training_rows[0], "x"] = 0.0
    fit = conformal_quantile("y ~ x", data, score="cqr", learner=learner)
    with pytest.warns(IntervalWarning, match="empty"):
        ax = fit.plot(ax=Figure().subplots())
    assert outline(ax)[:, 0].min() > 1.03
    assert "empty interval" in " ".join(ax.get_title("left").split())


def test_names_are_not_read_as_mathtext():
    data = DATA.rename(columns={"x": "$x^$", "y": "$y_$"})
    ax = conformal_quantile("`$y_$` ~ `$x^$`", data).plot(ax=Figure().subplots())
    ax.figure.savefig(io.BytesIO(), format="svg")
    assert ax.get_xlabel() == r"\$x^\$"


def test_several_predictors_need_a_choice():
    with pytest.raises(MedregError, match="which predictor"):
        conformal_quantile("y ~ x + g", DATA).plot()
