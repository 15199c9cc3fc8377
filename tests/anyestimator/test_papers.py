"""A few cells of each study; benchmarks/papers/ runs them all."""

import pytest

from benchmarks.papers import hulc, hulc_least_squares, hulc_monotone
from benchmarks.papers.paul_kuchibhotla_regression import regression_cell


@pytest.mark.parametrize(
    ("alpha", "bias", "batches"), [(0.05, 0, 6), (0.1, 0.2, 7), (0.05, 0.4, 29)]
)
def test_batches_against_alpha_and_delta(alpha, bias, batches):
    most, level = hulc.batches_cell(alpha, bias, 40, seed=0).values()
    assert most.ours == batches
    assert level.agrees


def test_the_least_squares_targets_are_the_papers_but_for_a_misprint():
    targets = hulc_least_squares.targets(seed=0, rows=100_000)
    differing = [name for name, row in targets.items() if not row["target"].agrees]
    assert differing == ["six predictors"]


def test_misspecified_least_squares():
    cell = hulc_least_squares.simple_cell(1000, 0.5, 150, seed=0)
    assert cell["hulc covers"].ours > 89
    assert 1.3 < cell["width over Wald's"].ours < 1.6


def test_the_squared_mean():
    at_zero, away = (hulc.squared_mean_cell(m, "hulc", 150, seed=0) for m in (0, 1))
    assert at_zero["coverage"].agrees and away["coverage"].agrees
    assert away["mean width"].ours > 5 * at_zero["mean width"].ours
    assert hulc.squared_mean_cell(0, "adaptive", 25, seed=0)["coverage"].ours >= 80


def test_the_end_of_a_uniform_law():
    def coverage(name, replications):
        return hulc.uniform_cell(100, name, replications, seed=0)["coverage"]

    assert coverage("2 max - next, hulc", 200).agrees
    assert coverage("max, unimodal t=0.5", 100).ours >= 95
    assert coverage("max, hulc", 10).ours == 0


def test_a_rare_proportion():
    cell = hulc.binomial_cell(0.005, 150, seed=0)
    assert cell["Delta = 0"].agrees and cell["Delta = 1/4"].agrees
    assert cell["widened by log(2) / m"].ours > 95 > 75 > cell["Wald"].ours


def test_the_region():
    cell = hulc.region_cell(2, 150, seed=0)
    assert cell["convex hull"].agrees
    assert cell["box"].ours > 89


def test_a_monotone_curve():
    assert hulc_monotone.pointwise_cell(50, 3, 150, seed=0)["coverage"].agrees
    band = hulc_monotone.band_cell(250, "bend", "unimodal", 40, seed=0)
    assert band["whole curve covered"].ours >= 95
    assert band["median width"].ours < 0.5


def test_more_batches_give_an_l1_slope_a_narrower_interval_of_the_same_level():
    cells = regression_cell(1000, 0.5, 100, seed=0)
    assert all(cell["coverage"].agrees for cell in cells.values())
    widths = [cell["median width"].ours for cell in cells.values()]
    assert widths[-1] < widths[0]
