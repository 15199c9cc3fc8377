"""A few cells of each paper; benchmarks/papers/ runs them all."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.papers import paul_kuchibhotla, pena_kim, zuo
from benchmarks.papers.comparison import Figure, share_of
from medreg.onesample import median_ci


def disagreements(cell):
    return {
        (row, column): str(figure)
        for row, figures in cell.items()
        for column, figure in figures.items()
        if not figure.agrees
    }


def test_a_figure_agrees_within_rounding_and_both_errors():
    assert Figure(4.44, 0.0, "4.4").agrees
    assert not Figure(4.44, 0.0, "4.40").agrees
    assert Figure(5.45, 0.3, "4.4", 0.4).distance == pytest.approx(2)
    assert share_of([True] * 100, "99.0").distance == pytest.approx(0.955, abs=1e-3)
    assert not share_of([True] * 400, "95.0").agrees


@pytest.mark.parametrize(("table", "n"), [(5, 30), (8, 50), (11, 100)])
def test_pena_and_kim(table, n):
    assert not disagreements(pena_kim.cell(table, n, replications=400, seed=0))


@pytest.mark.parametrize(
    ("method", "n", "ranks", "published"),
    [("percentile", 15, (4, 12), 0.927), ("bc", 25, (9, 19), 0.933)],
)
def test_resampling_explains_where_pena_and_kims_bootstrap_differs(
    method, n, ranks, published
):
    assert median_ci(np.arange(1, n + 1), method=method).pieces == (ranks,)
    law = stats.binom.sf(n // 2, n, np.arange(n + 1) / n)
    counts = np.random.default_rng(0).multinomial(5000, np.diff(law), size=4000)
    resampled = counts.cumsum(axis=1) / 5000
    bias = stats.norm.ppf(resampled[:, [n // 2]]) if method == "bc" else 0
    low, high = (
        stats.binom.cdf((resampled < stats.norm.cdf(2 * bias + z)).sum(axis=1), n, 0.5)
        for z in (-1.96, 1.96)
    )
    # The paper's own simulation error is 0.002.
    assert np.mean(high - low) == pytest.approx(published, abs=0.005)


@pytest.mark.parametrize(
    ("table", "n", "q"), [(1, 20, 0.25), (2, 100, 0.5), (3, 50, 0.75)]
)
def test_zuo(table, n, q):
    assert not disagreements(zuo.cell(table, n, q, replications=500, seed=0))


@pytest.mark.parametrize("rho", [0.2, 5])
def test_the_distribution_free_methods_keep_their_level_without_a_density(rho):
    methods = ["exact", "hoeffding", "ghulc"]
    cell = paul_kuchibhotla.coverage_cell(200, rho, 400, seed=0, methods=methods)
    assert all(cell[method]["coverage"].published for method in methods)
    assert not disagreements(cell)


def test_the_benchmark_methods_fail_where_the_density_vanishes():
    methods = ["basic", "subsampling", "wald"]
    cell = paul_kuchibhotla.coverage_cell(200, 2, 200, seed=0, methods=methods)
    assert max(cell[method]["coverage"].ours for method in methods) < 80


@pytest.mark.parametrize("sides", [(0.5, 0.5), (0.2, 0.8)])
@pytest.mark.parametrize("rho", [0.75, 2])
def test_the_width_reaches_its_limit_law(rho, sides):
    cell = paul_kuchibhotla.limit_cell(10**12, rho, 2000, seed=0, sides=sides)
    assert not disagreements({"limit": cell})


def test_exact_is_as_short_as_wald_under_a_positive_density():
    cell = paul_kuchibhotla.wald_cell("normal", 5000, 100, seed=0)
    assert cell["width over fitted Wald's"].ours == pytest.approx(1, abs=0.03)
