"""Aliased columns, null directions, and the layouts that a design may come in."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from medreg.solver import Problem
from tests.solver.cases import dummies, fit_sets, make, undetermined

FIXTURES = Path(__file__).parents[1] / "fixtures"
ALIASING = pd.read_csv(FIXTURES / "coefficients_aliased.csv")


@pytest.mark.parametrize(("columns", "flags"), ALIASING.to_numpy().tolist())
def test_aliased_columns_are_those_of_lm(columns, flags):
    swiss = pd.read_csv(FIXTURES / "data" / "coefficients_swiss.csv").astype(float)
    frame = pd.DataFrame(
        {"one": 1.0, "a": swiss["Agriculture"], "b": swiss["Education"]}
    )
    X = np.column_stack([frame.eval(part.strip()) for part in columns.split(";")])
    problem = Problem(X, swiss["Fertility"].to_numpy())
    assert problem.aliased.tolist() == [flag == "1" for flag in flags.split()]
    assert not problem.solve([0.5]).coefs[0, problem.aliased].any()
    direction = problem.null_direction
    assert direction.any() == problem.aliased.any()
    assert direction[problem.aliased].all()
    assert np.abs(X @ direction).max() <= 1e-8 * (np.abs(X) @ np.abs(direction)).max()


def test_the_null_direction_is_exactly_zero_outside_the_relations():
    X, y, _ = make(0, 50, 5)
    X = np.column_stack([X, 0.1 * X[:, 1] + X[:, 3] / 3, X[:, 4] ** 2, 7 * X[:, 0]])
    assert np.flatnonzero(Problem(X, y).null_direction).tolist() == [0, 1, 3, 5, 7]


def test_a_design_of_zeros_fits_nothing():
    problem = Problem(np.zeros((4, 2)), np.array([1.0, -2, 3, 4]))
    solution = problem.solve([0.25])
    assert problem.aliased.all()
    assert (solution.coefs.tolist(), solution.losses.tolist()) == ([[0, 0]], [3.5])


@pytest.mark.parametrize("with_years", [False, True])
def test_null_direction_without_a_level(with_years):
    rng = np.random.default_rng(1)
    codes = rng.permutation(np.repeat(np.arange(5), [2, 3000, 1, 4, 900]))
    years = rng.integers(2000, 2020, (len(codes), 1)) ** np.arange(
        4.0 if with_years else 1
    )
    X = np.column_stack([years, dummies(codes, 5), rng.normal(size=len(codes))])
    X = np.column_stack([X, 2 * X[:, -1]])
    problem, first = Problem(X, rng.normal(size=len(codes))), years.shape[1]

    def free_without(rows):
        return np.flatnonzero(problem.null_direction_without(rows)).tolist()

    assert free_without(np.flatnonzero(codes == 0)) == [0, *range(first, first + 4)]
    assert free_without(np.flatnonzero(codes == 2)) == [first + 1]
    assert free_without(np.flatnonzero(codes == 3)) == [first + 2]
    assert free_without(np.flatnonzero(codes == 3)[:3]) == []
    assert free_without(np.arange(0)) == []


@pytest.mark.parametrize("seed", range(10))
def test_null_direction_without_any_rows_agrees_with_the_svd(seed):
    X, y, _ = make(seed, 14, 6, "binary")
    problem = Problem(X, y)
    free = problem.null_direction_without(np.arange(7))[~problem.aliased] != 0
    assert free.tolist() == undetermined(X[7:, ~problem.aliased]).tolist()


def test_every_layout_gives_the_same_fit_and_is_left_alone(monkeypatch):
    monkeypatch.setattr("medreg.solver.fitter.REORDER_CELLS", 0)
    X, y, weights = make(2, 20_000, 4, weights="skewed")
    records = np.zeros(len(y), [("flag", "i1"), ("X", "f8", 4), ("y", "f8")])
    records["X"], records["y"] = X, y
    sets, results = [np.arange(k, len(y), 7) for k in range(3)], []
    for design, outcome in [
        (X, y),
        (np.asfortranarray(X), np.repeat(y, 2)[::2]),
        (X[::-1, ::-1].copy()[::-1, ::-1], y),
        (records["X"], records["y"]),
    ]:
        design.flags.writeable = outcome.flags.writeable = False
        problem = Problem(design, outcome, weights)
        solution = problem.solve([0.3])
        results.append([solution.coefs, *fit_sets(problem, sets, solution).coefs])
        assert np.array_equal(design, records["X"])
    assert all(np.array_equal(results[0], result) for result in results)


def test_a_problem_and_its_solution_pickle():
    problem, sets = Problem(*make(0, 90, 4, "factors", "counts")), [np.arange(30)]
    solution = problem.solve([0.5])
    copy, copied_solution = pickle.loads(pickle.dumps((problem, solution)))
    assert repr(copy) == "<Problem: 90 rows, 6 columns>"
    assert np.array_equal(
        fit_sets(copy, sets, copied_solution).coefs,
        fit_sets(problem, sets, solution).coefs,
    )
