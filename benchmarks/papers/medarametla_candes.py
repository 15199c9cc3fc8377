"""Figure 3 of Medarametla and Candès, "Distribution-free conditional median inference".

    python -m benchmarks.papers.medarametla_candes [--replications N] [--seed S]

Each trial splits 5,000 rows in half, and tests 90% intervals for the conditional median
on 5,000 new rows. The paper does not give the settings of its forests, and the widths
depend on them: leaves of 40 rows give widths like the paper's, and --leaf sets others.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from quantile_forest import RandomForestQuantileRegressor
from sklearn.ensemble import RandomForestRegressor

from benchmarks.papers import comparison
from benchmarks.papers.comparison import mean_of
from medreg.arrays import Floats
from medreg.conformal import conformal_quantile

ROWS = 5000
PAPER_REPLICATIONS = 25
SCORES = ("residual", "scaled", "cqr", "cdf")
TREES = 100
# Average coverage in percent, and average width, in the order of SCORES.
PUBLISHED = {
    1: [("99.10", "13.99"), ("99.80", "12.85"), ("99.74", "12.80"), ("99.84", "12.93")],
    2: [("99.84", "4.516"), ("99.53", "3.613"), ("99.88", "3.622"), ("99.89", "3.701")],
    3: [("90.18", "2.116"), ("90.20", "2.083"), ("90.10", "1.988"), ("90.21", "1.990")],
}

# The rows, and the true conditional median of each.
Draw = tuple[pd.DataFrame, Floats]


def ten_predictors(rng: np.random.Generator) -> Draw:
    shared = rng.normal(size=(ROWS, 1))
    X = 0.5 * shared + np.sqrt(0.75) * rng.normal(size=(ROWS, 10))
    median = (X[:, 0] + X[:, 1]) ** 2 - X[:, 2]
    y = median + (0.1 + 0.25 * (X**2).sum(axis=1)) * rng.normal(size=ROWS)
    return pd.DataFrame(X).add_prefix("x").assign(y=y), median


def waves(rng: np.random.Generator) -> Draw:
    x = rng.uniform(-4 * np.pi, 4 * np.pi, ROWS)
    top = 1 + np.abs(x) * np.sin(x) ** 2
    return pd.DataFrame({"x": x, "y": rng.random(ROWS) ** 0.25 * top}), 0.5**0.25 * top


def adversarial(rng: np.random.Generator) -> Draw:
    teeth, delta = 25, 0.0001
    x = rng.uniform(-1, 1, ROWS)
    tooth, within = np.divmod(teeth * x, 1)
    median = (within - 0.5) / teeth - (-1) ** tooth * (1 - 0.5 / teeth)
    y = median * (rng.random(ROWS) < 0.5 + 2 * delta)
    return pd.DataFrame({"x": x, "y": y}), median


DISTRIBUTIONS = {1: ten_predictors, 2: waves, 3: adversarial}


def forest(
    score: str, leaf: int
) -> RandomForestRegressor | RandomForestQuantileRegressor:
    if score in ("residual", "scaled"):
        return RandomForestRegressor(TREES, min_samples_leaf=leaf)
    return RandomForestQuantileRegressor(TREES, min_samples_leaf=leaf)


def trial(
    draw: Callable[[np.random.Generator], Draw], leaf: int, rng: np.random.Generator
) -> Floats:
    """Each score's coverage in percent and mean width, on the same data."""
    (data, _), (new, median) = draw(rng), draw(rng)
    figures = []
    for score in SCORES:
        fit = conformal_quantile(
            "y ~ .", data, score=score, learner=forest(score, leaf), rng=rng
        )
        _, lower, upper = fit.get_prediction(new).summary_frame().to_numpy().T
        covered = (lower <= median) & (median <= upper)
        figures.append([100 * covered.mean(), np.maximum(upper - lower, 0).mean()])
    return np.array(figures)


def main() -> None:
    parser = comparison.options(__doc__, PAPER_REPLICATIONS)
    parser.add_argument("--leaf", type=int, default=40, help="least rows in a leaf")
    parser.add_argument("--distributions", type=int, nargs="+", choices=DISTRIBUTIONS)
    options = parser.parse_args()
    figures = []
    for number in options.distributions or DISTRIBUTIONS:
        draw = DISTRIBUTIONS[number]
        rng = np.random.default_rng([options.seed, number])
        trials = np.array(
            [trial(draw, options.leaf, rng) for _ in range(options.replications)]
        )
        rows = {}
        for place, score in enumerate(SCORES):
            coverages, widths = trials[:, place].T
            coverage, width = PUBLISHED[number][place]
            rows[score] = {
                "coverage, %": mean_of(coverages, coverage, PAPER_REPLICATIONS),
                "width": mean_of(widths, width, PAPER_REPLICATIONS),
                "width over the paper's": mean_of(widths / float(width)),
            }
        figures += comparison.print_table(f"Distribution {number}", rows)
    comparison.print_verdict(figures)


if __name__ == "__main__":
    main()
