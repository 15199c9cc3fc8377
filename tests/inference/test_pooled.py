import numpy as np
import pytest
from scipy import stats

import medreg
from medreg import GHulC, IntervalWarning, PooledGHulC
from tests.inference.estimators import Statistic, assess


@pytest.mark.parametrize("batches", [2, 5, 20])
def test_a_mean_gets_the_normal_interval(batches):
    values = np.random.default_rng(0).normal(size=1000)
    found = assess(PooledGHulC(batches, 16_000 // batches), Statistic(values))
    expected = 2 * 1.96 * stats.sem(values)
    assert found.high - found.low == pytest.approx(expected, rel=0.06)


def test_few_clusters_get_students_quantile_and_a_warning():
    rng = np.random.default_rng(0)
    clusters = np.repeat(np.arange(18), 3)
    estimator = Statistic(rng.normal(size=54), clusters=clusters)
    found = assess(PooledGHulC(3, 1000), estimator)
    means = np.array([estimator.values[rows].mean() for rows in estimator.sets])
    share = stats.norm.cdf(stats.t.ppf(0.025, 17) / np.sqrt(2))
    gap = estimator.estimate[0] - np.median(means)
    assert np.mean(means <= found.low - min(gap, 0) + 1e-12) == pytest.approx(
        share, abs=0.003
    )
    assert "18 clusters are too few" in found.remarks[0].text


def test_pooled_ends_are_quantiles_moved_by_the_guard(engel):
    fit = medreg.rq("foodexp ~ income", engel, method="pooled")
    values = np.sort(fit.batch_params["income"])
    rank = int(708 * stats.norm.cdf(-1.959964 / np.sqrt(6)))
    gap = fit.params["income"] - np.median(values)
    assert fit.conf_int().loc["income"].tolist() == pytest.approx(
        [values[rank - 1] + min(gap, 0), values[-rank] + max(gap, 0)]
    )
    assert "no finite-sample guarantee" in " ".join(str(fit.summary()).split())


def test_auto_turns_to_pooled_on_stack_loss_and_says_why(stackloss):
    fit = medreg.rq("stackloss ~ airflow + watertemp + acidconc", stackloss)
    assert isinstance(fit.method, PooledGHulC)
    assert fit.method.batches == 2
    assert np.isfinite(fit.conf_int()).all(axis=None)
    text = " ".join(str(fit.summary()).split())
    assert "6 batches of at least 8 rows, and the data have 21 rows" in text


@pytest.mark.parametrize(("rows", "kind"), [(35, PooledGHulC), (36, GHulC)])
def test_auto_needs_two_rows_a_coefficient_in_every_batch(plane, rows, kind):
    assert isinstance(medreg.rq("y ~ x1 + x2", plane.head(rows)).method, kind)


def test_too_few_repeats_are_unbounded_not_wrong(engel):
    with pytest.warns(IntervalWarning, match="repeats=3 gives too few"):
        fit = medreg.rq("foodexp ~ income", engel, method=PooledGHulC(2, 3))
    assert np.isinf(fit.conf_int()).all(axis=None)


def test_a_stricter_level_draws_more_splits(plane):
    fit = medreg.rq("y ~ x1", plane, method=PooledGHulC(2, 101))
    wide, usual = fit.conf_int(0.001), fit.conf_int()
    assert np.isfinite(wide).all(axis=None)
    assert ((wide[0] < usual[0]) & (wide[1] > usual[1])).all()
