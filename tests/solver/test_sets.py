"""Fits to sets of rows: exact, with honest null directions, and fair among ties."""

import threading
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from medreg.solver import Problem
from tests.solver.cases import (
    QUANTILES,
    assert_optimal,
    dummies,
    fit_sets,
    make,
    problems,
    undetermined,
)


@settings(derandomize=True, deadline=None, max_examples=120)
@given(problems(2, 1200), st.sampled_from(QUANTILES), st.integers(0, 100))
def test_sets_are_exact_from_any_start(problem, q, seed):
    X, y, weights = problem
    problem, rng, (n, p) = Problem(X, y, weights), np.random.default_rng(seed), X.shape
    sets = [rng.integers(n, size=size) for size in (n, n // 3, p, rng.integers(p))]
    solution = problem.solve([0.5, q])
    fits = fit_sets(problem, sets, solution)
    wild = replace(solution, coefs=10.0 ** (seed % 25) * rng.normal(size=(2, p)))
    others, kept = fit_sets(problem, sets, wild), ~problem.aliased
    for s, rows in enumerate(sets):
        own_weights = None if weights is None else weights[rows]
        assert_optimal(X[rows], y[rows], own_weights, q, fits.coefs[s, 1])
        fitted = X[rows] @ fits.coefs[s].T
        assert X[rows] @ others.coefs[s].T == pytest.approx(fitted, rel=1e-7, abs=1e-7)
        direction, scaled = fits.null_directions[s], X[:, kept] / abs(X[:, kept]).max(0)
        assert (direction[kept] != 0).tolist() == undetermined(scaled[rows]).tolist()
        assert not direction[~kept].any()
        assert np.all(
            abs(X[rows] @ direction) <= 1e-12 * (abs(X[rows]) @ abs(direction))
        )


@pytest.mark.parametrize("start", [-50.0, 0.0, 50.0])
@pytest.mark.parametrize("size", [4, 400])
def test_each_end_of_a_tie_is_taken_half_of_the_time(start, size):
    codes = np.arange(3 * size) % 3
    X = np.column_stack([np.ones(3 * size), dummies(codes, 3)])
    y = np.random.default_rng(0).normal(size=3 * size)
    problem, count = Problem(X, y), 2000
    solution = replace(problem.solve([0.5]), coefs=np.full((1, 3), start))
    fitted = (
        fit_sets(problem, [np.arange(3 * size)] * count, solution).coefs[:, 0] @ X[:3].T
    )
    for level in range(3):
        low, high = np.sort(y[codes == level])[size // 2 - 1 :][:2]
        is_low = np.isclose(fitted[:, level], low, rtol=0, atol=1e-13)
        assert np.all(is_low | np.isclose(fitted[:, level], high, rtol=0, atol=1e-13))
        assert abs(is_low.mean() - 0.5) < 4 * 0.5 / np.sqrt(count)


def test_whole_outcomes_give_whole_coefficients_and_true_zeros():
    rng = np.random.default_rng(1)
    X = np.column_stack(
        [np.ones(6000), rng.normal(size=(6000, 3)), rng.random(6000) < 0.5]
    )
    problem = Problem(
        X, rng.choice([1.0, 2, 3], 6000, p=[0.15, 0.7, 0.15]) + 3 * X[:, 4]
    )
    sets = [*np.split(np.arange(6000), 30), *np.split(np.arange(6000), 5)]
    coefs = fit_sets(problem, sets, problem.solve([0.5])).coefs
    assert np.all(coefs == [2, 0, 0, 0, 3])


def test_a_missing_baseline_beside_raw_years_frees_only_the_factor():
    rng = np.random.default_rng(2)
    codes, since = rng.integers(3, size=400), rng.integers(20, size=(400, 1))
    X = np.column_stack([(2000.0 + since) ** np.arange(4), dummies(codes, 3)])
    y, rows = rng.normal(size=400), np.flatnonzero(codes > 0)
    problem = Problem(X, y)
    fits = fit_sets(problem, [rows], problem.solve([0.4]))
    assert np.flatnonzero(fits.null_directions).tolist() == [0, 4, 5]
    centred = np.column_stack([since ** np.arange(4.0), codes == 2])[rows]
    expected = Problem(centred, y[rows]).solve([0.4]).coefs[0]
    assert X[rows] @ fits.coefs[0, 0] == pytest.approx(centred @ expected, abs=1e-7)


def test_nearly_singular_sets_of_a_spline_basis_are_fitted():
    rng = np.random.default_rng(3)
    knots = np.r_[0, 0, 0, np.linspace(0, 1, 38), 1, 1, 1]
    X = BSpline.design_matrix(rng.integers(200, size=500) / 200, knots, 3).toarray()
    y = rng.normal(size=500)
    problem, sets = Problem(X, y), [rng.permutation(500)[:45] for _ in range(400)]
    solution = problem.solve([0.5])
    fits = fit_sets(problem, sets, solution)
    for rows, coefs, direction in zip(
        sets, fits.coefs, fits.null_directions, strict=True
    ):
        loss = abs(y[rows] - X[rows] @ coefs[0]).sum()
        assert loss < abs(y[rows] - X[rows] @ solution.coefs[0]).sum()
        assert abs(X[rows] @ direction).max() <= 1e-6 * abs(direction).max()


def test_threads_change_nothing_and_progress_comes_from_the_caller():
    problem, rng = (
        Problem(*make(5, 900, 5, "factors", "counts")),
        np.random.default_rng(0),
    )
    sets = [rng.permutation(900)[:60] for _ in range(900)]
    solution, steps = problem.solve([0.5]), []

    def advance(count):
        steps.append((count, threading.current_thread()))

    one = fit_sets(problem, sets, solution)
    three = fit_sets(problem, sets, solution, n_jobs=3, advance=advance)
    assert np.array_equal(one.coefs, three.coefs)
    assert np.array_equal(one.null_directions, three.null_directions)
    counts, threads = zip(*steps, strict=True)
    assert sum(counts) == 900
    assert len(counts) >= 3
    assert set(threads) == {threading.current_thread()}


def test_no_sets_give_no_fits():
    problem, nothing = Problem(*make(0, 9, 2)), np.empty(0, np.int64)
    fits = problem.solve_sets(nothing, [0], problem.solve([0.5]), nothing)
    assert (fits.coefs.shape, fits.null_directions.shape) == ((0, 1, 2), (0, 2))


@pytest.mark.parametrize(
    ("rows", "bounds"),
    [([9], [0, 1]), ([-1], [0, 1]), ([0], [0, 2]), ([0], [1, 0]), ([0], [0, 1, 1])],
)
def test_indices_are_checked_before_compiled_code_sees_them(rows, bounds):
    problem = Problem(*make(0, 9, 2))
    with pytest.raises(ValueError, match="must"):
        problem.solve_sets(rows, bounds, problem.solve([0.5]), [0])
