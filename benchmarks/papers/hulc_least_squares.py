"""Section 2.4 of the HulC paper: a least-squares slope when the line is wrong."""

import math

import numpy as np
from scipy.special import expit, ndtri

from benchmarks.papers import comparison
from benchmarks.papers.comparison import Figure, mean_of, share_of
from benchmarks.papers.hulc_runs import ALPHA, hold, intervals
from medreg.arrays import Floats

Sample = tuple[Floats, Floats]
# The paper's targets, which it simulated from this many rows.
PAPERS_ROWS = 10**8
SIMPLE_SLOPES = {0.25: "3.2791", 0.5: "4.5567", 0.75: "5.8239", 1: "6.8093"}
MULTIPLE_TARGET = "-0.137323"


def draw_simple(n: int, gamma: float, rng: np.random.Generator) -> Sample:
    """The paper's (26)."""
    x = rng.uniform(0, 10, n)
    y = 1 + 2 * x + gamma * x**1.7 + np.exp(gamma * x) * rng.normal(size=n)
    return np.column_stack([np.ones(n), x]), y


def simple_slope(gamma: float) -> float:
    """2 + gamma Cov(X, X^1.7) / Var(X), exactly."""
    return 2 + gamma * (10**2.7 / 3.7 - 5 * 10**1.7 / 2.7) / (100 / 12)


def draw_index(n: int, rng: np.random.Generator) -> Sample:
    """The six predictors, and the sum whose absolute value is the mean."""
    x1, x2, z1, z2 = rng.uniform(-1, 1, (4, n))
    x3 = 0.2 * x1 + 0.2 * (x2 + 2) ** 2 + 0.2 * z1
    x4 = 0.1 + 0.1 * (x1 + x2) + 0.3 * (x1 + 1.5) ** 2 + 0.2 * z2
    x5, x6 = rng.random((2, n)) < expit([x1, x2])
    X = np.column_stack([np.ones(n), x1, x2, x3, x4, x5, x6])
    return X, X @ [0, 1.3, -1.3, 1, -0.5, -0.5, -0.5] / math.sqrt(5.13)


def slope(X: Floats, y: Floats) -> float:
    """With fewer rows than columns the last columns are left out, as by R's lm."""
    return np.linalg.lstsq(X[:, : len(y)], y)[0][1]


def sandwich_error(X: Floats, y: Floats) -> float:
    inverse = np.linalg.pinv(X)
    return float(np.linalg.norm(inverse[1] * (y - X @ (inverse @ y))))


def cell(samples: list[Sample], truth: float) -> dict[str, Figure]:
    ends = intervals(samples, slope, "hulc")
    errors = np.array([slope(*sample) - truth for sample in samples])
    reach = -ndtri(ALPHA / 2) * np.array([sandwich_error(*each) for each in samples])
    return {
        "hulc covers": share_of(hold(ends, truth)),
        "Wald covers": share_of(np.abs(errors) <= reach),
        "width over Wald's": mean_of(np.diff(ends).ravel() / (2 * reach)),
    }


def simple_cell(
    n: int, gamma: float, replications: int, seed: int
) -> dict[str, Figure]:
    """Figure 2."""
    rng = np.random.default_rng([seed, n, round(100 * gamma)])
    samples = [draw_simple(n, gamma, rng) for _ in range(replications)]
    return cell(samples, simple_slope(gamma))


def multiple_cell(
    n: int, truth: float, replications: int, seed: int
) -> dict[str, Figure]:
    """Figure 3."""
    rng = np.random.default_rng([seed, n])
    drawn = (draw_index(n, rng) for _ in range(replications))
    return cell([(X, np.abs(index) + rng.normal(size=n)) for X, index in drawn], truth)


def targets(seed: int, rows: int = 10**6) -> dict[str, dict[str, Figure]]:
    """Our slopes beside the paper's, whose error is a sandwich's at its size."""
    rng = np.random.default_rng(seed)
    shrink = math.sqrt(rows / PAPERS_ROWS)
    figures = {}
    for gamma, published in SIMPLE_SLOPES.items():
        error = sandwich_error(*draw_simple(rows, gamma, rng))
        ours = Figure(simple_slope(gamma), 0, published, shrink * error)
        figures[f"gamma={gamma}"] = {"target": ours}
    # The paper's number is not its model's slope. It fits the intercept of another.
    X, index = draw_index(rows, rng)
    for name, sample in {
        "six predictors": (X, np.abs(index)),
        "intercept, index squared": (np.roll(X, 1, axis=1), index**2),
    }.items():
        ours = Figure(slope(*sample), sandwich_error(*sample), MULTIPLE_TARGET)
        figures[name] = {"target": ours}
    return figures


def least_squares_study(replications: int, seed: int) -> list[Figure]:
    rows = {
        f"gamma={gamma} n={n}": simple_cell(n, gamma, replications, seed)
        for gamma in (0, 0.5, 1)
        for n in (20, 50, 100, 1000)
    }
    found = targets(seed)
    truth = found["six predictors"]["target"].ours
    for n in (20, 100, 500):
        rows[f"six predictors n={n}"] = multiple_cell(n, truth, replications, seed)
    return [
        *comparison.print_table("The slopes of the best lines", found),
        *comparison.print_table("Misspecified least squares", rows),
    ]
