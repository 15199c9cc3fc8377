import numpy as np
import pandas as pd
import pytest
from scipy import stats

from medreg.conformal import conformal_quantile
from tests.conformal.cases import SCORES, Fixed, covers, intervals


def mean_coverage(draw, rows, trials, **settings):
    """The mean over trials of the share of new rows covered, and its standard error."""
    rng, shares = np.random.default_rng(0), []
    for _ in range(trials):
        fit = conformal_quantile("y ~ x", draw(rows, rng), rng=rng, **settings)
        new = draw(2000, rng)
        shares.append(covers(intervals(fit, new), new.truth).mean())
    return np.mean(shares), stats.sem(shares)


@pytest.mark.filterwarnings("ignore:The estimated scale")
@pytest.mark.parametrize("q", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("score", ["residual", "scaled", "cqr", "cdf", "log"])
def test_a_useless_learner_still_covers(score, q):
    def draw(rows, rng):
        x = rng.uniform(-2, 2, rows)
        centre, spread = np.sin(3 * x), 0.1 + 0.1 * x**2
        y = np.exp(centre + spread * rng.normal(size=rows))
        truth = np.exp(centre + spread * stats.norm.ppf(q))
        return pd.DataFrame({"x": x, "y": y, "truth": truth})

    def useless(level):
        return Fixed(lambda x: 3 * np.cos(7 * x + level))

    coverage, _ = mean_coverage(draw, 1000, 8, q=q, score=score, learner=useless)
    assert 0.9 <= coverage < 1


def two_segments(q):
    """Y is X or 0, with just enough chance of X for X to be the quantile."""

    def draw(rows, rng):
        x = rng.uniform(-0.5, 0.5, rows)
        chance = np.where(x < 0, q, 1 - q) + 0.0001
        return pd.DataFrame({"x": x, "y": x * (rng.random(rows) < chance), "truth": x})

    return draw


@pytest.mark.parametrize(
    ("score", "q"),
    [("absolute", 0.5), ("residual", 0.1), ("residual", 0.5), ("residual", 0.9)],
)
def test_the_level_is_sharp_as_theorem_3_and_remark_2_4_say(score, q):
    coverage, error = mean_coverage(
        two_segments(q), 20_000, 30, q=q, score=score, learner=Fixed()
    )
    assert error < 0.003
    assert coverage == pytest.approx(0.9, abs=3 * error)


@pytest.mark.filterwarnings("ignore:The estimated scale")
@pytest.mark.parametrize("score", SCORES)
@pytest.mark.parametrize("value", [0.3, 3.0, 1e9 + 0.1])
def test_round_off_never_drops_a_response_that_ties_with_the_threshold(score, value):
    x = np.tile([0.1, 0.7, 13.3], 100)
    data = pd.DataFrame({"x": x, "y": value * np.tile([1, 7, 11], 100)})
    fit = conformal_quantile(
        "y ~ x", data, score=score, learner=lambda level: Fixed(lambda x: x + level / 3)
    )
    assert covers(intervals(fit), data.y).all()


@pytest.mark.parametrize("score", ["residual", "absolute", "cqr", "cdf"])
def test_counts_with_an_offset_are_covered(score):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.integers(3, size=600), "o": rng.random(600)})
    data["y"] = data.o + 0.1 * data.x + (rng.random(600) < 0.3)
    fit = conformal_quantile("y ~ x + offset(o)", data, score=score)
    assert covers(intervals(fit), data.o + 0.1 * data.x).mean() >= 0.9
