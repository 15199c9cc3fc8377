"""How the automatic batch counts serve estimators that return one number.

    python -m benchmarks.any_estimator [--replications N] [--seed S]

A correlation needs few rows. One coefficient of a logit with five needs many, and
`hulc` cannot see that unless it is given `n_params`. Every fit has the default rng.
"""

import numpy as np
from scipy.special import expit

from benchmarks.papers import comparison
from benchmarks.papers.comparison import Figure, mean_of, quantile_of, share_of
from medreg import hulc
from medreg.arrays import Floats

CORRELATION = 0.7
LOGIT = np.array([-0.5, 1.0, 0.5, -0.5, 0.0])


def draw_pairs(n: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    x, noise = rng.normal(size=(2, n))
    return x, CORRELATION * x + np.sqrt(1 - CORRELATION**2) * noise


def correlation(x: Floats, y: Floats) -> float:
    x, y = x - x.mean(), y - y.mean()
    return x @ y / np.sqrt((x @ x) * (y @ y))


def draw_logit(n: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    X = np.column_stack([np.ones(n), rng.normal(size=(n, 4))])
    return X, (rng.random(n) < expit(X @ LOGIT)).astype(float)


def logit_slope(X: Floats, y: Floats) -> float:
    """Newton's method. The ridge keeps the estimate of a separated batch finite."""
    coefs, ridge = np.zeros(X.shape[1]), 1e-3
    for _ in range(25):
        chances = expit(X @ coefs)
        curvature = (X.T * (chances * (1 - chances))) @ X + ridge * np.eye(len(coefs))
        step = np.linalg.solve(curvature, X.T @ (y - chances) - ridge * coefs)
        coefs += step
        if step @ step < 1e-6:
            break
    return coefs[1]


SETTINGS = {
    "correlation": (draw_pairs, correlation, CORRELATION),
    "logit": (draw_logit, logit_slope, LOGIT[1]),
}


def cell(
    name: str, n: int, method: str, n_params: int | None, replications: int, seed: int
) -> dict[str, Figure]:
    draw, estimator, truth = SETTINGS[name]
    rng = np.random.default_rng([seed, n])
    estimates, batches, ends = [], [], []
    for _ in range(replications):
        fit = hulc(draw(n, rng), estimator, method=method, n_params=n_params)
        estimates.append(fit.params.iloc[0])
        batches.append(len(fit.batch_params.loc[0]))
        ends.append(fit.conf_int().to_numpy()[0])
    low, high = np.array(ends).T
    ideal = 2 * 1.96 * np.std(estimates)
    return {
        "batches": mean_of(batches),
        "coverage": share_of((low <= truth) & (truth <= high)),
        "median width over ideal": quantile_of((high - low) / ideal, 0.5),
    }


def main() -> None:
    args = comparison.options(__doc__, replications=200).parse_args()
    cases = [("correlation", n, None) for n in (30, 400)]
    cases += [("logit", 500, n_params) for n_params in (None, len(LOGIT))]
    rows = {
        f"{name} n={n} {method} n_params={n_params}": cell(
            name, n, method, n_params, args.replications, args.seed
        )
        for name, n, n_params in cases
        for method in ("hulc", "ghulc", "pooled")
    }
    comparison.print_table("Estimators that return one number", rows)


if __name__ == "__main__":
    main()
