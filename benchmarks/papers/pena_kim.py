"""Tables 3-11 of Peña and Kim, "Median confidence regions in a nonparametric model".

    python -m benchmarks.papers.pena_kim [--tables 3 4] [--replications N] [--seed S]

Coverage is in per cent. Content is the mean total length times the root of n.
"""

import math
from collections.abc import Callable, Iterable
from functools import cache

import numpy as np
from scipy import optimize, stats

from benchmarks.papers import comparison
from benchmarks.papers.comparison import Figure, mean_of, share_of
from medreg.arrays import Floats
from medreg.onesample import median_ci

PAPER_REPLICATIONS = 20_000
SIZES = (10, 15, 20, 25, 30, 40, 50, 75, 100)
# In the paper's order, Γ1 to Γ13.
METHODS = (
    "t",
    "wilcoxon",
    "exact",
    "wald",
    "basic",
    "bootstrap-se",
    "percentile",
    "bc",
    "bca",
    "randomized",
    "exponential",
    "adaptive-unbiased",
    "adaptive-edf",
)

Draw = Callable[[np.random.Generator, int], Floats]


def mixture(rng: np.random.Generator, n: int) -> Floats:
    return np.where(rng.random(n) < 0.6, rng.normal(-5, 3, n), rng.normal(5, 2, n))


def mixture_median() -> float:
    return optimize.brentq(
        lambda x: 0.6 * stats.norm.cdf(x, -5, 3) + 0.4 * stats.norm.cdf(x, 5, 2) - 0.5,
        -5,
        5,
    )


def sinh_arcsinh(rng: np.random.Generator, n: int) -> Floats:
    return np.sinh(np.arcsinh(rng.normal(size=n)) + 1)


# Each table's distribution: its name, how to draw from it, and its median.
TABLES: dict[int, tuple[str, Draw, float]] = {
    3: ("normal", lambda rng, n: rng.normal(size=n), 0),
    4: ("Cauchy", lambda rng, n: rng.standard_cauchy(n), 0),
    5: ("uniform on (-1, 1)", lambda rng, n: rng.uniform(-1, 1, n), 0),
    6: ("Laplace", lambda rng, n: rng.laplace(size=n), 0),
    7: ("logistic", lambda rng, n: rng.logistic(size=n), 0),
    8: ("normal mixture", mixture, mixture_median()),
    9: ("sinh-arcsinh", sinh_arcsinh, math.sinh(1)),
    10: ("gamma(2)", lambda rng, n: rng.gamma(2, size=n), stats.gamma.median(2)),
    11: ("Weibull(0.5)", lambda rng, n: rng.weibull(0.5, n), math.log(2) ** 2),
}


@cache
def published() -> dict[tuple[int, str, str], dict[str, str]]:
    return {
        (int(row["table"]), METHODS[int(row["gamma"]) - 1], row["measure"]): row
        for row in comparison.read_published("pena_kim.csv")
    }


def cell(
    table: int, n: int, replications: int, seed: int, methods: Iterable[str] = METHODS
) -> dict[str, dict[str, Figure]]:
    """Each method's coverage and content, on the same samples."""
    _, draw, median = TABLES[table]
    rng = np.random.default_rng([seed, table, n])
    samples = [draw(rng, n) for _ in range(replications)]
    figures = {}
    for method in methods:
        results = [median_ci(sample, method=method) for sample in samples]
        lengths = [sum(high - low for low, high in r.pieces) for r in results]
        coverage, content = (
            published()[table, method, measure][str(n)]
            for measure in ("coverage", "content")
        )
        covered = [median in result for result in results]
        figures[method] = {
            "coverage": share_of(covered, coverage, PAPER_REPLICATIONS),
            "content": mean_of(
                math.sqrt(n) * np.array(lengths), content, PAPER_REPLICATIONS
            ),
        }
    return figures


def main() -> None:
    parser = comparison.options(__doc__, replications=4000)
    parser.add_argument("--tables", type=int, nargs="+", choices=TABLES, default=TABLES)
    args = parser.parse_args()
    figures = []
    for table in args.tables:
        cells = {n: cell(table, n, args.replications, args.seed) for n in SIZES}
        rows = {
            f"Γ{gamma} {method} n={n}": cells[n][method]
            for gamma, method in enumerate(METHODS, start=1)
            for n in SIZES
        }
        figures += comparison.print_table(f"Table {table}: {TABLES[table][0]}", rows)
    comparison.print_verdict(figures)


if __name__ == "__main__":
    main()
