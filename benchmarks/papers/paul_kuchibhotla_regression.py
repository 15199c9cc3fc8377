"""Section 4.3 of Paul and Kuchibhotla: an L1 slope under non-standard errors.

The errors are symmetric, so a batch's slope has no median bias and the level is exact.
"""

import numpy as np

import medreg
from benchmarks.papers import comparison
from benchmarks.papers.comparison import Figure, quantile_of, share_of

METHODS = {
    "hulc": medreg.HulC(),
    **{f"ghulc B={b}": medreg.GHulC(batches=b, repeats=1) for b in (24, 48, 96)},
}


def regression_cell(
    n: int, beta: float, replications: int, seed: int
) -> dict[str, dict[str, Figure]]:
    """Figures 6 and 7: coverage, and width times n^(1 / 2 beta), on shared samples."""
    rng = np.random.default_rng([seed, n, round(100 * beta)])
    x, uniform = rng.uniform(-1, 1, (2, replications, n))
    y = x + np.sign(uniform) * np.abs(uniform) ** (1 / beta)
    models = [medreg.QuantReg(*sample) for sample in zip(y, x[..., None], strict=True)]
    figures = {}
    for name, method in METHODS.items():
        fits = (model.fit(method=method, n_jobs=1) for model in models)
        low, high = np.array([fit.conf_int().to_numpy()[0] for fit in fits]).T
        scaled = (high - low) * n ** (0.5 / beta)
        figures[name] = {
            "coverage": share_of((low <= 1) & (high >= 1), "95.00"),
            "lower quartile of width": quantile_of(scaled, 0.25),
            "median width": quantile_of(scaled, 0.5),
            "upper quartile of width": quantile_of(scaled, 0.75),
        }
    return figures


def regression_study(replications: int, seed: int) -> list[Figure]:
    figures = []
    for n in (200, 1000):
        rows = {
            f"beta={beta} {name}": row
            for beta in (0.5, 1, 1.5, 1.9)
            for name, row in regression_cell(n, beta, replications, seed).items()
        }
        figures += comparison.print_table(f"An L1 slope, n={n}", rows)
    return figures
