"""Paul and Kuchibhotla, "Inference for median and a generalization of HulC".

    python -m benchmarks.papers.paul_kuchibhotla
        [--studies coverage limit wald regression] [--replications N] [--seed S]

The paper shows its results as plots, so the figures in brackets are those of its
theorems: the binomial coverage of `exact`, the level of `ghulc`, and the limit law.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np
from scipy import special, stats

from benchmarks.papers import comparison
from benchmarks.papers.comparison import Figure, mean_of, quantile_of, share_of
from benchmarks.papers.paul_kuchibhotla_regression import regression_study
from medreg.arrays import Floats
from medreg.onesample import QuantileInterval, median_ci
from medreg.onesample.order_statistics import exact_ranks

Z = special.ndtri(0.975)
RHOS = (0.2, 0.75, 1, 2, 5, 10)
METHODS = ("exact", "hoeffding", "ghulc", "percentile", "basic", "subsampling", "wald")
# The coefficients M- and M+ of the distribution function on each side of the median.
Sides = tuple[float, float]
EVEN: Sides = (0.5, 0.5)


def from_centred(u: Floats, rho: float, sides: Sides = EVEN) -> Floats:
    """The x at which F(x) - 1/2 = ±M |x|^rho equals u: the paper's (17)."""
    return np.sign(u) * (np.abs(u) / np.where(u < 0, *sides)) ** (1 / rho)


def simulate(
    method: str, samples: Iterable[Floats]
) -> tuple[list[QuantileInterval], Floats]:
    results = [median_ci(sample, method=method) for sample in samples]
    return results, np.array([result.high - result.low for result in results])


def coverage_of(results: list[QuantileInterval], median: float) -> Figure:
    known = results[0].coverage
    covered = [median in result for result in results]
    return share_of(covered, None if known is None else f"{100 * known:.2f}")


def coverage_cell(
    n: int, rho: float, replications: int, seed: int, methods: Iterable[str] = METHODS
) -> dict[str, dict[str, Figure]]:
    """Figure 5: coverage, and width times n^(1 / 2 rho), on the same samples."""
    rng = np.random.default_rng([seed, n, round(100 * rho)])
    samples = from_centred(rng.uniform(-0.5, 0.5, (replications, n)), rho)
    figures = {}
    for method in methods:
        results, widths = simulate(method, samples)
        scaled = widths * n ** (0.5 / rho)
        figures[method] = {
            "coverage": coverage_of(results, 0),
            "median width": quantile_of(scaled, 0.5),
            "upper quartile of width": quantile_of(scaled, 0.75),
        }
    return figures


def limit_law(rho: float, sides: Sides = EVEN) -> Floats:
    """G(W, z) of Theorems 5 and 6, at evenly spaced quantiles of W."""
    w = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000, Z / 2, 0.5)
    width = from_centred(w, rho, sides) - from_centred(w - Z, rho, sides)
    return min(sides) ** (1 / rho) * width


def uniform_ends(n: int, replications: int, rng: np.random.Generator) -> Floats:
    """`exact` intervals of uniform samples, which a rising map takes to any law."""
    if n <= 1000:
        return np.array([median_ci(x).pieces[0] for x in rng.random((replications, n))])
    # The two order statistics are drawn from their joint law, without the sample.
    parts = np.diff([0, *exact_ranks(n, 0.5, 0.05), n + 1])
    return rng.dirichlet(parts, replications).cumsum(axis=1)[:, :2]


def limit_cell(
    n: int, rho: float, replications: int, seed: int, sides: Sides = EVEN
) -> dict[str, Figure]:
    """Figure 4: the scaled width of `exact` beside its limit law."""
    rng = np.random.default_rng([seed, n, round(100 * rho), round(100 * sides[0])])
    ends = from_centred(uniform_ends(n, replications, rng) - 0.5, rho, sides)
    scaled = (ends[:, 1] - ends[:, 0]) * (min(sides) * math.sqrt(n)) ** (1 / rho)
    limit = limit_law(rho, sides)
    return {
        "mean": mean_of(scaled, f"{limit.mean():.3f}"),
        **{
            f"{q:.0%} point": quantile_of(scaled, q, f"{np.quantile(limit, q):.3f}")
            for q in (0.1, 0.5, 0.9)
        },
    }


# Each family, and the median's standard deviation under its maximum-likelihood fit.
# The paper does not say which of the beta's parameters it fits, so that one is known.
REGULAR: dict[str, tuple[stats.rv_continuous, Callable[[Floats], Floats | float]]] = {
    "normal": (stats.norm(), lambda x: x.std(axis=1) * math.sqrt(math.pi / 2)),
    "exponential": (stats.expon(), lambda x: x.mean(axis=1)),
    "beta(3, 3)": (stats.beta(3, 3), lambda x: 0.5 / stats.beta.pdf(0.5, 3, 3)),
}


def wald_cell(name: str, n: int, replications: int, seed: int) -> dict[str, Figure]:
    """Figures A.1 to A.3: `exact` against Wald intervals under a positive density."""
    law, deviation = REGULAR[name]
    rng = np.random.default_rng([seed, n, list(REGULAR).index(name)])
    samples = law.rvs((replications, n), random_state=rng)
    exact, exact_widths = simulate("exact", samples)
    kernel, kernel_widths = simulate("wald", samples)
    reach = Z * deviation(samples) / math.sqrt(n)
    errors = np.abs(np.median(samples, axis=1) - law.median())
    return {
        "exact covers": coverage_of(exact, law.median()),
        "kernel Wald covers": coverage_of(kernel, law.median()),
        "fitted Wald covers": share_of(errors <= reach),
        "width over kernel Wald's": mean_of(exact_widths / kernel_widths),
        "width over fitted Wald's": mean_of(exact_widths / (2 * reach)),
    }


def coverage_study(replications: int, seed: int) -> list[Figure]:
    figures = []
    for n in (50, 200, 500, 1000):
        cells = {rho: coverage_cell(n, rho, replications, seed) for rho in RHOS}
        rows = {
            f"{method} rho={rho}": cells[rho][method]
            for method in METHODS
            for rho in RHOS
        }
        figures += comparison.print_table(f"Non-standard densities, n={n}", rows)
    return figures


def limit_study(replications: int, seed: int) -> list[Figure]:
    rows = {
        f"rho={rho} M={sides} n={n:.0e}": limit_cell(n, rho, replications, seed, sides)
        for sides in (EVEN, (0.2, 0.8))
        for rho in (0.75, 2, 10)
        for n in (10**3, 10**6, 10**12)
    }
    return comparison.print_table("The scaled width and its limit law", rows)


def wald_study(replications: int, seed: int) -> list[Figure]:
    rows = {
        f"{name} n={n}": wald_cell(name, n, replications, seed)
        for name in REGULAR
        for n in (50, 500, 5000)
    }
    return comparison.print_table("Positive densities", rows)


STUDIES = {
    "coverage": coverage_study,
    "limit": limit_study,
    "wald": wald_study,
    "regression": regression_study,
}


if __name__ == "__main__":
    comparison.run_studies(__doc__, STUDIES, replications=2000)
