"""Awkward problems, and their optimal loss by SciPy's HiGHS."""

import numpy as np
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
