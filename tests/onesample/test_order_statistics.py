import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from medreg.onesample import median_ci, quantile_ci

pytestmark = pytest.mark.filterwarnings("ignore::medreg.errors.IntervalWarning")


def ranks(n):
    return np.random.default_rng(n).permutation(n) + 1.0


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    n=st.integers(1, 60) | st.integers(1990, 30_000),
    q=st.sampled_from([0.001, 0.1, 0.25, 0.5, 0.7, 0.99]),
    alpha=st.sampled_from([0.003, 0.05, 0.11]),
    digits=st.sampled_from([1, 12]),
)
def test_exact_agrees_with_scipy(n, q, alpha, digits):
    x = np.random.default_rng(n).normal(size=n).round(digits)
    low, high = stats.quantile_test(x, p=q).confidence_interval(1 - alpha)
    result = quantile_ci(x, q, alpha=alpha)
    assert result.low == (-np.inf if np.isnan(low) else low)
    assert result.high == (np.inf if np.isnan(high) else high)
    assert result.estimate == pytest.approx(np.quantile(x, q), abs=1e-12)


@pytest.mark.parametrize("method", ["exact", "randomized", "wilcoxon"])
def test_a_level_that_the_ranks_meet_exactly_is_attained(method):
    assert median_ci(ranks(6), method=method, alpha=2 / 64).pieces == ((1, 6),)


def test_the_upper_rank_mirrors_the_lower_for_odd_n():
    # Paul and Kuchibhotla's (6) prints rank 9, which misses above too often.
    assert median_ci(ranks(11)).pieces == ((2, 10),)
    assert stats.binom.sf(8, 11, 0.5) > 0.025


@pytest.mark.parametrize("method", ["exact", "hoeffding", "woodruff"])
@pytest.mark.parametrize(("n", "q"), [(3, 0.5), (20, 0.9), (20, 0.25), (501, 0.5)])
def test_coverage_is_the_binomial_chance_of_the_ranks(method, n, q):
    result = quantile_ci(ranks(n), q, method=method)
    below = np.arange(n + 1)
    covered = [count + 0.5 in result for count in below]
    assert result.coverage == pytest.approx(stats.binom.pmf(below, n, q) @ covered)


@pytest.mark.parametrize(("n", "q"), [(7, 0.5), (8, 0.5), (101, 0.5), (300, 0.2)])
def test_hoeffding_is_the_set_where_the_edf_is_near_q(n, q):
    result = quantile_ci(ranks(n), q, method="hoeffding")
    for below in range(n + 1):
        near = np.sqrt(n) * abs(below / n - q) <= np.sqrt(np.log(40) / 2)
        assert (below + 0.5 in result) == near


def test_woodruff_rounds_both_ranks_down():
    # 100 * 0.25 ∓ 1.96 * sqrt(18.75) is 16.5 and 33.5.
    assert quantile_ci(ranks(100), 0.25, method="woodruff").pieces == ((16, 33),)
