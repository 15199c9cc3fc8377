"""Conformal intervals beside a plain fit and predict, on a million rows.

    python -m benchmarks.conformal_speed [--rows N] [--repeats K]

The plain fit is `rq(..., method=None)` and `predict`, with no intervals. The conformal
run fits, calibrates, and gives intervals for as many new rows. The two take turns, and
each time is the least CPU time of its repeats.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import medreg
from medreg.conformal import conformal_quantile

FORMULAS = (
    "y ~ x0",
    "y ~ x0 + x1 + x2 + x3 + x4",
    "y ~ x0 + x1 + x2 + x3 + x4 + x5 + x6 + x7 + x8 + x9",
    "y ~ ns(x0, df=4) + g",
)
SCORES = ("residual", "scaled", "cqr", "cdf")


def simulate(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    data = pd.DataFrame({f"x{j}": rng.random(rows) for j in range(10)})
    data["y"] = data.sum(axis=1) + (1 + data.x0) * rng.standard_t(3, rows)
    data["g"] = pd.Categorical.from_codes(rng.integers(4, size=rows), list("abcd"))
    return data


def plain(formula: str, data: pd.DataFrame, new: pd.DataFrame) -> None:
    medreg.rq(formula, data, method=None, n_jobs=1).predict(new)


def conformal(formula: str, data: pd.DataFrame, new: pd.DataFrame, score: str) -> None:
    conformal_quantile(formula, data, score=score).get_prediction(new).summary_frame()


def seconds(run: Callable[[], None]) -> float:
    start = time.process_time()
    run()
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    data = simulate(options.rows, np.random.default_rng(0))
    new = data.iloc[::-1].copy()
    plain(FORMULAS[-1], data.head(500), data.head(500))  # Loads the compiled solver.
    print(f"{'formula':<52}{'plain, s':>9}", *(f"{score:>9}" for score in SCORES))
    for formula in FORMULAS:
        runs = [partial(plain, formula, data, new)]
        runs += [partial(conformal, formula, data, new, score) for score in SCORES]
        times = [[seconds(run) for run in runs] for _ in range(options.repeats)]
        base, *others = np.min(times, axis=0)
        ratios = (f"{other / base:8.1f}x" for other in others)
        print(f"{formula:<52}{base:9.2f}", *ratios, flush=True)


if __name__ == "__main__":
    main()
