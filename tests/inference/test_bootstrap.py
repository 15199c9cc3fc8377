import numpy as np
import pytest
from scipy import stats

import medreg
from medreg import Bootstrap, IntervalWarning
from tests.inference.estimators import Statistic, assess


@pytest.mark.parametrize("interval", ["percentile", "basic"])
def test_agrees_with_scipy_on_a_skewed_mean(interval):
    values = np.random.default_rng(0).lognormal(size=30)
    found = assess(Bootstrap(20_000, interval), Statistic(values))
    np_rng = np.random.default_rng(1)
    options = {"n_resamples": 50_000, "method": interval, "random_state": np_rng}
    expected = stats.bootstrap([values], np.mean, **options)
    assert [*found.low, *found.high] == pytest.approx(
        expected.confidence_interval, abs=0.08 * expected.standard_error
    )
    assert found.standard_errors == pytest.approx(expected.standard_error, rel=0.02)


def test_the_normal_interval_is_students_with_a_t_column(engel):
    fit = medreg.rq("foodexp ~ income", engel, method=Bootstrap(200, "normal"))
    expected = stats.t.interval(0.95, 233, fit.params, fit.bse)
    np.testing.assert_allclose(fit.conf_int().T, expected)
    assert "std err t p-value" in " ".join(str(fit.summary()).split())


def test_whole_clusters_are_resampled():
    means = np.random.default_rng(0).normal(size=40)
    clusters = np.repeat(np.arange(40), 25)
    found = assess(Bootstrap(), Statistic(means[clusters], clusters=clusters))
    assert found.standard_errors == pytest.approx(stats.sem(means, ddof=0), rel=0.08)


def test_resamples_that_lack_a_level_are_reported(plane):
    plane["rare"] = np.arange(600) < 2
    with pytest.warns(IntervalWarning) as caught:
        medreg.rq("y ~ x1 + rare", plane, method=Bootstrap(200))
    assert any("For rare[T.True], over 5%" in str(w.message) for w in caught)


def test_a_stricter_level_draws_enough_resamples_for_its_ends():
    values = np.random.default_rng(0).normal(size=200)
    fit = medreg.hulc(values, np.mean, method=Bootstrap(200))
    low, high = fit.conf_int(0.002).iloc[0]
    expected = 2 * stats.norm.isf(0.001) * stats.sem(values)
    assert high - low == pytest.approx(expected, rel=0.12)


def test_equal_slopes_agrees_with_the_bootstraps_own_standard_error(engel):
    method = Bootstrap(300, "normal")
    fits = medreg.rq("foodexp ~ income", engel, [0.25, 0.75], method=method)
    estimate, low, high, _ = fits.difference(0.75, 0.25).loc["income"]
    error = (high - low) / 2 / stats.t.isf(0.025, 233)
    statistic = fits.test_equal_slopes().loc["income", "statistic"]
    assert statistic == pytest.approx((estimate / error) ** 2)
