"""Size and power of QuantileProcess.test_equal_slopes, beside the test of R's anova.rq.

    python benchmarks/equal_slopes.py [DATASETS]

y = x1 + x2 + (1 + spread * x1) * error, with x1 uniform and x2 normal. The slopes are
equal across quantiles when spread is 0.
"""

import sys
import warnings

import numpy as np

import medreg

QUARTILES = [0.25, 0.5, 0.75]
TAILS = [0.1, 0.5, 0.9]
DECILES = [k / 10 for k in range(1, 10)]
CELLS = [
    ("normal", 100, QUARTILES),
    ("normal", 500, QUARTILES),
    ("lognormal", 300, TAILS),
    ("standard_cauchy", 300, QUARTILES),
    ("normal", 300, DECILES),
]
# "hulc" stands for every splitting method, since all take the test from half-samples.
METHODS = ["hulc", "nid"]


def rejections(law: str, n: int, qs: list[float], spread: float, count: int) -> str:
    rng = np.random.default_rng(0)
    rejected = np.zeros(len(METHODS))
    for seed in range(count):
        X = np.column_stack([np.ones(n), rng.uniform(size=n), rng.normal(size=n)])
        y = X.sum(axis=1) + (1 + spread * X[:, 1]) * getattr(rng, law)(size=n)
        for number, method in enumerate(METHODS):
            fits = medreg.QuantReg(y, X).fit(qs, method=method, rng=seed, n_jobs=1)
            rejected[number] += fits.test_equal_slopes().p_value.iloc[0] < 0.05
    return " | ".join(f"{100 * each / count:.1f}" for each in rejected)


def main(datasets: int) -> None:
    warnings.simplefilter("ignore", medreg.MedregWarning)
    print("| Errors | n | Quantiles | Size | Size, nid | Power | Power, nid |")
    for law, n, qs in CELLS:
        size = rejections(law, n, qs, 0.0, datasets)
        power = rejections(law, n, qs, 2.0, datasets // 4)
        quantiles = f"{len(qs)}, from {qs[0]} to {qs[-1]}"
        print(f"| {law} | {n} | {quantiles} | {size} | {power} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
