"""Awkward problems, and their optimal loss by SciPy's HiGHS."""

from fractions import Fraction
from itertools import combinations

import numpy as np
from hypothesis import strategies as st
from scipy.optimize import linprog


def dummies(codes, levels):
    return (codes[:, None] == np.arange(1, levels)).astype(float)


def _rare(rng, n, p):
    shares = 0.3 ** np.arange(p)
    codes = rng.choice(p, n, p=rng.permutation(shares / shares.sum()))
    return np.column_stack([dummies(codes, p), rng.normal(size=n)])


def _two_factors(rng, n, p):
    return np.hstack([dummies(rng.integers(k, size=n), k) for k in (p, 3)])


DESIGNS = {
    "normal": lambda rng, n, p: rng.normal(size=(n, p - 1)),
    "heavy": lambda rng, n, p: rng.standard_cauchy((n, p - 1)),
    "whole": lambda rng, n, p: rng.integers(-2, 3, (n, p - 1)),
    "decimal": lambda rng, n, p: rng.integers(0, 8, (n, p - 1)) / 10,
    "binary": lambda rng, n, p: rng.random((n, p - 1)) < 0.2,
    "repeated": lambda rng, n, p: rng.normal(size=(p + 2, p - 1))[
        rng.integers(p + 2, size=n)
    ],
    "sorted": lambda rng, n, p: np.sort(rng.exponential(size=(n, p - 1)), axis=0),
    "trend": lambda rng, n, p: np.arange(n)[:, None] ** np.arange(1, min(p, 3)),
    "factor": lambda rng, n, p: dummies(rng.integers(p, size=n), p),
    "factors": _two_factors,
    "rare": _rare,
}

OUTCOMES = {
    "normal": lambda rng, X: X.sum(axis=1) + rng.normal(size=len(X)),
    "heavy": lambda rng, X: rng.standard_cauchy(len(X)) * (1 + abs(X[:, -1])),
    "counts": lambda rng, X: rng.poisson(2 + (X[:, -1] > 0)),
    "decimal": lambda rng, X: rng.integers(0, 6, len(X)) / 10 + X[:, -1] / 10,
    "binary": lambda rng, X: rng.integers(2, size=len(X)),
    "zeros": lambda rng, X: rng.exponential(size=len(X)) * (rng.random(len(X)) < 0.3),
    "constant": lambda rng, X: np.full(len(X), 0.7),
    "perfect": lambda rng, X: X @ rng.normal(size=X.shape[1]),
}

WEIGHTS = {
    "none": lambda rng, n: None,
    "whole": lambda rng, n: rng.integers(1, 4, n).astype(float),
    "skewed": lambda rng, n: rng.lognormal(0, 1.5, n),
}

QUANTILES = [0.001, 0.1, 0.25, 1 / 3, 0.5, 0.75, 0.9, 0.999]


def make(seed, n, p, design="normal", outcome="normal", weights="none"):
    """X, with an intercept, y and weights."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n), DESIGNS[design](rng, n, p)]).astype(float)
    return X, OUTCOMES[outcome](rng, X).astype(float), WEIGHTS[weights](rng, n)


def check_loss(X, y, weights, q, coefs):
    residuals = y - X @ coefs
    losses = residuals * (q - (residuals < 0))
    return losses.sum() if weights is None else losses @ weights


def best_loss(X, y, weights, q):
    """The loss at HiGHS's solution, which is read off the dual program."""
    if not len(y):
        return 0.0
    w = np.ones(len(y)) if weights is None else weights
    result = linprog(
        -y,
        A_eq=X.T,
        b_eq=np.zeros(X.shape[1]),
        bounds=np.column_stack([(q - 1) * w, q * w]),
        options={
            "primal_feasibility_tolerance": 1e-9,
            "dual_feasibility_tolerance": 1e-9,
        },
    )
    assert result.status == 0, result.message
    return check_loss(X, y, weights, q, -result.eqlin.marginals)


def assert_optimal(X, y, weights, q, coefs):
    """Both losses are those of actual coefficients, so ours may only be lower."""
    loss, best = check_loss(X, y, weights, q, coefs), best_loss(X, y, weights, q)
    size = abs(y) + abs(X) @ abs(coefs)
    round_off = 1e-14 * (size.sum() if weights is None else size @ weights)
    assert loss <= best * (1 + 1e-9) + round_off, (loss, best)
    return loss, round_off


def _solve_exactly(equations):
    for k in range(len(equations)):
        equations[k:] = sorted(equations[k:], key=lambda row: row[k] == 0)
        if equations[k][k] == 0:
            return None
        unit = equations[k] / equations[k][k]
        equations = [row - row[k] * unit for row in equations]
        equations[k] = unit
    return tuple(row[-1] for row in equations)


def optimal_vertices(X, y, weights, q):
    """Every optimal fit through p rows, and its loss, in rational arithmetic."""
    exact = np.vectorize(Fraction, otypes=[object])
    rows, q = exact(np.column_stack([X, y])), Fraction(q)
    vertices = {_solve_exactly(list(basis)) for basis in combinations(rows, X.shape[1])}
    weights = None if weights is None else exact(weights)
    losses = {
        vertex: check_loss(rows[:, :-1], rows[:, -1], weights, q, np.array(vertex))
        for vertex in vertices - {None}
    }
    least = min(losses.values())
    best = [vertex for vertex, loss in losses.items() if loss == least]
    return np.array(best, float), float(least)


def fit_sets(problem, sets, solution, seeds=None, **options):
    """`solve_sets` for a list of arrays of rows."""
    seeds = np.arange(len(sets), dtype=np.uint64) if seeds is None else seeds
    bounds = np.cumsum([0, *map(len, sets)])
    return problem.solve_sets(np.concatenate(sets), bounds, solution, seeds, **options)


def undetermined(X):
    """The columns on which X's null space is not zero, by the SVD."""
    square = np.vstack([X, np.zeros((X.shape[1],) * 2)])
    _, values, vectors = np.linalg.svd(square, full_matrices=False)
    return np.linalg.norm(vectors[values <= 1e-12 * values[0]], axis=0) > 1e-9


def problems(least, most):
    """A Hypothesis strategy for `make`, with so many rows."""
    kinds = (st.sampled_from(list(names)) for names in (DESIGNS, OUTCOMES, WEIGHTS))
    sizes = st.integers(least, most), st.integers(1, 10)
    return st.builds(make, st.integers(0, 2**32), *sizes, *kinds)
