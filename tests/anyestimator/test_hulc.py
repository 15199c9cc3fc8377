"""The methods on a user's estimator, and the results."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import medreg
from medreg import IntervalWarning, MedregError, hulc

X = np.random.default_rng(0).normal(1, size=(200, 2))
METHODS = [
    "hulc",
    "auto",
    "unimodal",
    medreg.GHulC(repeats=1),
    medreg.PooledGHulC(repeats=21),
    medreg.AdaptiveHulC(100),
    medreg.UnimodalHulC(median_bias="adaptive"),
    medreg.Bootstrap(200),
]


def means(rows):
    return {"a": rows[:, 0].mean(), "b": rows[:, 1].mean()}


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_every_method_gives_a_whole_result_on_any_number_of_threads(method):
    fit = hulc(X, means, method=method)
    table = fit.tidy()
    assert table.equals(hulc(X, means, method=method, n_jobs=3).tidy())
    assert table.columns.tolist()[:2] == ["term", "estimate"]
    np.testing.assert_allclose(table.estimate, X.mean(axis=0))
    assert np.isfinite(fit.conf_int()).all(axis=None)
    left_out = (table.conf_low > 0) | (table.conf_high < 0)
    assert left_out.equals(table.p_value < 0.05)
    np.testing.assert_allclose(
        fit.contrast("a - b"), fit.transform(lambda b: b["a"] - b["b"])
    )
    assert "200" in fit.summary().as_html()


def test_the_default_is_the_range_of_five_or_six_batches():
    seen = []
    fit = hulc(X[:, 0], lambda x: seen.append(np.median(x)) or seen[-1])
    assert fit.method == medreg.HulC()
    assert len(seen[1:]) in (5, 6)
    assert fit.conf_int().loc["value"].tolist() == [min(seen[1:]), max(seen[1:])]
    assert repr(fit) == "<HulCResults: 1 number, 200 rows, HulC>"
    assert not hasattr(fit, "bse")


def test_the_bootstrap_agrees_with_scipy():
    fit = hulc(X[:, 0], np.mean, method=medreg.Bootstrap(2000))
    theirs = stats.bootstrap((X[:, 0],), np.mean, method="percentile")
    assert fit.bse.item() == pytest.approx(theirs.standard_error, rel=0.08)
    np.testing.assert_allclose(fit.conf_int().iloc[0], theirs.confidence_interval, 0.03)


def test_rng_chooses_the_split():
    def ends(rng):
        return hulc(X, means, rng=rng).conf_int()

    assert ends(5).equals(ends(np.random.default_rng(5)))
    assert not ends(5).equals(ends(6))
    assert not ends(None).equals(ends(None))


@pytest.mark.parametrize("method", ["iid", "nid", "kernel", "rank"])
def test_methods_for_a_regression_refuse(method):
    with pytest.raises(MedregError, match="works only on a quantile regression"):
        hulc(X, means, method=method)


def test_a_statsmodels_logit_keeps_its_terms():
    from statsmodels.discrete.discrete_model import Logit

    rng = np.random.default_rng(1)
    design = pd.DataFrame({"const": 1.0, "dose": rng.normal(size=900)})
    cured = pd.Series(design.dose + rng.logistic(size=900) > 0, dtype=float)
    fit = hulc((cured, design), lambda y, X: Logit(y, X).fit(disp=0).params)
    pd.testing.assert_series_equal(fit.params, Logit(cured, design).fit(disp=0).params)
    assert fit.pvalues["dose"] < 0.05


@pytest.mark.filterwarnings("ignore::medreg.IntervalWarning")
def test_the_coin_is_fair_when_the_estimate_is_always_the_same():
    samples = np.random.default_rng(2).binomial(2, 0.5, (200, 61))
    fits = [hulc(x, np.median) for x in samples]
    assert {fit.params.item() for fit in fits} == {1}
    fives = sum(len(fit.batch_params) == 5 for fit in fits)
    assert stats.binomtest(fives, 200, 0.6).pvalue > 0.001


def test_sorted_rows_do_not_share_one_split():
    """One split for all would give each rng a level of its own."""
    first_batches = set()
    for x in np.sort(np.random.default_rng(3).normal(size=(20, 60))):
        seen = []
        hulc(x, lambda rows, seen=seen: seen.append(rows) or np.median(rows))
        first_batches.add(tuple(np.searchsorted(x, seen[1])))
    assert len(first_batches) == 20


@pytest.mark.parametrize("method", [*METHODS[:4], "pooled", "adaptive"], ids=str)
@pytest.mark.parametrize("rows", [1, 3])
def test_too_few_rows_give_an_unbounded_interval(method, rows):
    def estimator(x):
        assert len(x) >= min(rows, 2)
        return means(x)

    with pytest.warns(IntervalWarning, match="unbounded") as caught:
        fit = hulc(X[:rows], estimator, method=method)
    assert caught[0].filename == __file__
    assert fit.conf_int().to_numpy().tolist() == [[-np.inf, np.inf]] * 2
    assert "unbounded" in fit.summary().as_text()


def test_n_params_says_how_many_rows_a_batch_needs():
    wide = np.random.default_rng(4).normal(size=(60, 40))
    with pytest.warns(IntervalWarning, match="say so with n_params"):
        hulc(wide, lambda x: x.mean(axis=0))
    fit = hulc(wide, lambda x: x.mean(axis=0), n_params=1)
    assert np.isfinite(fit.conf_int(simultaneous=True)).all(axis=None)

    def batches(**options):
        return hulc(X[:, 0], np.mean, method=medreg.GHulC(repeats=1), **options).method

    assert (batches().batches, batches(n_params=2).batches) == (14, 7)


@pytest.mark.parametrize(
    ("estimator", "method", "message"),
    [
        (np.sum, "hulc", "A total or a count"),
        (np.sum, "ghulc", "A total or a count"),
        (len, "hulc", "A total or a count"),
        (lambda x: X.mean(), "ghulc", "no width"),
        (np.max, "hulc", "method='unimodal'"),
        (np.min, medreg.AdaptiveHulC(200), "method='unimodal'"),
    ],
)
def test_a_plainly_unsuitable_estimator_is_warned_of(estimator, method, message):
    with pytest.warns(IntervalWarning, match=message) as caught:
        fit = hulc(X[:, 0], estimator, method=method)
    assert len(caught) == 1
    assert message in " ".join(fit.summary().as_text().split())


def test_one_entry_without_width_is_noted():
    fit = hulc(X[:, 0], lambda x: {"mean": x.mean(), "huge": np.mean(x > 9)})
    assert "For huge, the interval has no width" in fit.summary().as_text()


def test_suitable_estimators_are_not_warned_of():
    rng = np.random.default_rng(5)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in range(30):
            hulc(rng.normal(size=(31, 2)), lambda x: np.corrcoef(x.T))
            hulc(rng.exponential(size=31), np.median)
            hulc(rng.integers(10, size=31), np.median)
            hulc(rng.random(100), np.max, method="unimodal")
