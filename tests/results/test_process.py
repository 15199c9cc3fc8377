import numpy as np
import pandas as pd
import pytest
from scipy import stats

import medreg
from medreg import DataWarning, GHulC, IntervalWarning, MedregError


def test_each_quantile_is_the_single_fit(engel):
    fits = medreg.rq("foodexp ~ income", engel, np.arange(0.9, 0, -0.2))
    assert fits.q == (0.1, 0.3, 0.5, 0.7, 0.9) == tuple(fits.params.columns)
    for q, fit in fits.items():
        alone = medreg.rq("foodexp ~ income", engel, q, method=fits.method)
        np.testing.assert_allclose(fits.params[q], alone.params)
        np.testing.assert_allclose(fit.resid, alone.resid, atol=1e-9)
        np.testing.assert_allclose(fit.batch_params, alone.batch_params)
        assert fit.prsquared == pytest.approx(alone.prsquared)
        assert fits.conf_int().loc[q].to_numpy().tolist() == (
            fit.conf_int().to_numpy().tolist()
        )
    assert fits[0.1 + 0.2] is fits[0.3]
    assert 0.2 not in fits
    with pytest.raises(MedregError, match=r"q=0\.2 was not fitted"):
        fits[0.2]


def test_a_list_of_one_is_still_a_process(engel):
    assert medreg.rq("foodexp ~ income", engel, [0.5]).params.shape == (2, 1)


def test_a_difference_pairs_the_batches(engel):
    method = GHulC(7, repeats=1)
    fits = medreg.rq("foodexp ~ income", engel, [0.1, 0.9], method=method, alpha=1 / 64)
    paired = fits[0.9].batch_params - fits[0.1].batch_params
    found = fits.difference(0.9, 0.1)
    np.testing.assert_allclose(found.estimate, fits.params[0.9] - fits.params[0.1])
    np.testing.assert_allclose(found.conf_low, paired.min())
    np.testing.assert_allclose(found.conf_high, paired.max())
    with pytest.raises(MedregError, match="two quantiles"):
        fits.difference(0.9, 0.9)


@pytest.mark.filterwarnings("ignore::medreg.IntervalWarning")
def test_a_difference_is_unidentified_where_its_term_is(plane):
    plane["rare"] = np.arange(600) < 3
    found = medreg.rq("y ~ rare", plane, [0.4, 0.6]).difference(0.6, 0.4)
    assert np.isinf(found.conf_high).tolist() == [False, True]


def test_bands_divide_alpha_among_the_quantiles(plane):
    fits = medreg.rq("y ~ x1 + x2", plane, [0.25, 0.5, 0.75], method="pooled")
    assert fits.conf_int(0.15, simultaneous=True).equals(fits.conf_int(0.15 / 3))
    assert fits.conf_int(0.45, simultaneous="all").equals(fits.conf_int(0.45 / 9))
    bands = fits.tidy(0.15, simultaneous=True)
    np.testing.assert_allclose(bands.p_value, (3 * fits.tidy().p_value).clip(upper=1))
    prediction = fits.get_prediction(plane.head(2))
    assert prediction.summary_frame(0.15, simultaneous=True).equals(
        prediction.summary_frame(0.15 / 3)
    )


def test_crossing_is_warned_of_and_can_be_sorted(engel):
    fits = medreg.rq("foodexp ~ income", engel, [0.1, 0.5, 0.9], method=None)
    new = pd.DataFrame({"income": [1.0, np.nan, 1000.0]})
    with pytest.warns(DataWarning, match="cross in 1 of 3 rows"):
        crossed = fits.predict(new)
    ordered = fits.predict(new, rearrange=True)
    assert ordered.loc[0].tolist() == crossed.loc[0].tolist()[::-1]
    assert ordered.loc[1:].equals(crossed.loc[1:])


def test_warnings_name_their_quantiles_once(engel):
    with pytest.warns(IntervalWarning) as caught:
        fits = medreg.rq("foodexp ~ income", engel, [0.5, 0.99])
    assert [str(w.message)[:11] for w in caught] == ["At q = 0.99"]
    assert "fewer than 368 rows" in " ".join(str(fits.summary()).split())


def test_equal_slopes_holds_its_size_and_has_power():
    def pvalue(seed, spread):
        rng = np.random.default_rng(seed)
        x = rng.uniform(size=300)
        y = x + (1 + spread * x) * rng.normal(size=300)
        fits = medreg.rq("y ~ x", {"x": x, "y": y}, [0.25, 0.5, 0.75], method="hulc")
        return fits.test_equal_slopes().loc["(all)", "p_value"]

    null = np.array([pvalue(seed, 0.0) for seed in range(150)])
    assert stats.binomtest(int((null < 0.05).sum()), 150, 0.05, "greater").pvalue > 0.01
    assert (null < 0.5).mean() > 0.3
    assert np.mean([pvalue(seed, 4.0) < 0.05 for seed in range(30)]) > 0.8


def test_equal_slopes_finds_the_term_that_changes(plane):
    plane["z"] = np.exp(plane.x2 / 2)
    plane["y"] = plane.x1 + plane.z * (plane.y - 1 - 2 * plane.x1)
    fits = medreg.rq("y ~ x1 + z", plane, [0.2, 0.5, 0.8])
    tests = fits.test_equal_slopes()
    assert (tests.p_value < 0.01).to_dict() == {"(all)": True, "x1": False, "z": True}
    assert tests.df_num.tolist() == [4, 2, 2]
    alone = fits.test_equal_slopes("z")
    assert alone.loc["(all)"].tolist() == pytest.approx(tests.loc["z"].tolist())


@pytest.mark.parametrize(
    ("formula", "q", "message"),
    [
        ("y ~ x1", [0.5], "two or more quantiles"),
        ("y ~ 1", [0.3, 0.7], "no slopes"),
        ("y ~ 0 + g + x1", [0.3, 0.7], "no intercept"),
        ("I(0 * y) ~ x1", [0.3, 0.7], "singular"),
    ],
)
def test_equal_slopes_refuses_what_it_cannot_test(plane, formula, q, message):
    with pytest.raises(MedregError, match=message):
        medreg.rq(formula, plane, q).test_equal_slopes()


def test_no_rows_give_no_predictions_and_no_warning(engel):
    fits = medreg.rq("foodexp ~ income", engel, (k / 4 for k in (1, 3)))
    assert fits.predict(engel.head(0)).shape == (0, 2)
    assert fits.get_prediction(engel.head(0)).summary_frame().shape == (0, 3)


def test_a_factor_stands_for_its_terms_in_the_test_of_slopes(plane):
    fits = medreg.rq("y ~ x1 + g", plane, [0.25, 0.75], method="nid")
    by_name = fits.test_equal_slopes(["g[T.b]", "g[T.c]"])
    assert fits.test_equal_slopes("g").equals(by_name)
