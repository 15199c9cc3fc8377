from collections import Counter
from fractions import Fraction
from math import comb

import numpy as np
import pytest

from medreg.onesample import median_ci


@pytest.mark.parametrize(
    ("method", "n", "narrow", "wide", "gamma"),
    [
        ("randomized", 10, (3, 8), (2, 9), (0.95 - 912 / 1024) / (90 / 1024)),
        ("exponential", 10, (2, 8), (1, 9), (0.95 - 957 / 1024) / (55 / 1024)),
        # Peña and Kim print 0.6758, which would cover 92.7%.
        ("exponential", 11, (3, 8), (2, 9), 0.8936),
    ],
)
def test_the_coin_picks_between_the_papers_intervals(method, n, narrow, wide, gamma):
    x = np.arange(1, n + 1)
    seen = Counter(median_ci(x, method=method, rng=i).pieces[0] for i in range(1000))
    assert set(seen) == {narrow, wide}
    error = np.sqrt(gamma * (1 - gamma) / 1000)
    assert seen[wide] / 1000 == pytest.approx(gamma, abs=3.5 * error)


@pytest.mark.parametrize("arrange", [np.asarray, np.sort, lambda x: np.sort(x)[::-1]])
def test_the_level_is_exact_with_the_default_rng(arrange):
    # One coin for all samples would cover 89.1% or 97.9%.
    samples = np.random.default_rng(0).normal(size=(2500, 10))
    results = [median_ci(arrange(x), method="randomized") for x in samples]
    assert {result.coverage for result in results} == {0.95}
    assert np.mean([0 in result for result in results]) == pytest.approx(
        0.95, abs=0.014
    )


def test_the_coin_repeats_and_survives_a_monotone_transformation():
    for x in np.random.default_rng(0).normal(size=(30, 10)):
        pieces = median_ci(x, method="randomized").pieces
        assert np.allclose(
            median_ci(np.exp(x), method="randomized").pieces, np.exp(pieces)
        )


def test_a_low_level_keeps_the_middle_gap_and_reports_its_chance():
    result = median_ci(range(1, 11), method="randomized", alpha=0.9)
    assert result.pieces == ((5, 6),)
    assert result.coverage == pytest.approx(252 / 1024)


def test_a_tiny_alpha_is_not_lost_in_rounding():
    x = np.arange(1.0, 5001)
    exact = median_ci(x, alpha=1e-14)
    assert median_ci(x, method="randomized", alpha=1e-14).low - exact.low in (0, 1)


def own_length(x, k):
    return x[k] - x[k - 1]


def edf_length(x, k):
    n = len(x)
    terms = (i**k * (n - i) ** (n - k) * (x[i] - x[i - 1]) for i in range(1, n))
    return Fraction(comb(n, k) * sum(terms), n**n)


@pytest.mark.parametrize("n", [9, 24, 130])
@pytest.mark.parametrize(
    ("method", "length"),
    [("adaptive-unbiased", own_length), ("adaptive-edf", edf_length)],
)
def test_adaptive_regions_follow_the_definition_in_exact_arithmetic(method, length, n):
    rng = np.random.default_rng(n)
    x = np.cumsum(rng.integers(2, 10**6, n)).tolist()
    queue = sorted(range(1, n), key=lambda k: Fraction(length(x, k), comb(n, k)))
    sure = []
    while sum(comb(n, k) for k in [*sure, queue[0]]) <= 0.95 * 2**n:
        sure.append(queue.pop(0))
    result = median_ci(rng.permutation(x), method=method)
    taken = {k for k in range(1, n) if x[k] - 1 in result}
    assert taken in (set(sure), {*sure, queue[0]})
    assert result.coverage is None


def test_a_wide_gap_splits_the_region():
    x = np.concatenate([np.arange(8), 1e4 + np.arange(22)])
    x[:8] /= 1000
    result = median_ci(x, method="adaptive-unbiased")
    assert len(result.pieces) == 2
    assert result.low < 5000 < result.high
    assert 5000 not in result
    assert "pieces=<2>" in repr(result)


@pytest.mark.parametrize("method", ["adaptive-unbiased", "adaptive-edf"])
def test_ties_in_the_tails_do_not_join_the_region(method):
    x = np.random.default_rng(0).normal(size=60).round(1)
    x[:4] = 9
    assert median_ci(x, method=method).high < 1
