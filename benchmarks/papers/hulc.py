"""Kuchibhotla, Balakrishnan and Wasserman, "The HulC".

    python -m benchmarks.papers.hulc [--studies batches least-squares ...]
        [--replications N] [--seed S]

The paper shows its coverage as plots. So a figure in brackets is one from its text, or
the exact coverage that follows from its Lemmas 1 and 3. Every fit has the default rng.
The adaptive method and the bootstrap get a fifth of the replications.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import stats

import medreg
from benchmarks.papers import comparison
from benchmarks.papers.comparison import Figure, mean_of, share_of
from benchmarks.papers.hulc_least_squares import least_squares_study
from benchmarks.papers.hulc_monotone import band_study, pointwise_study
from benchmarks.papers.hulc_runs import ALPHA, LEVEL, fewer, hold, intervals
from medreg import hulc
from medreg.arrays import Floats


def miscoverage(batches: int, bias: float) -> float:
    """The paper's (3), written out again so that medreg is not its own witness."""
    return (0.5 - bias) ** batches + (0.5 + bias) ** batches


def exact_coverage(n: int, bias: float, sides: Callable[[int], Floats]) -> str:
    """Of Algorithm 1, from the chances that m rows fall below and above the truth."""
    most = next(b for b in range(1, n) if miscoverage(b, bias) <= ALPHA)
    bounds = miscoverage(most, bias), miscoverage(most - 1, bias)
    tau = (ALPHA - bounds[0]) / (bounds[1] - bounds[0])
    misses = [
        np.prod([sides(len(part)) for part in np.array_split(range(n), b)], 0).sum()
        for b in (most - 1, most)
    ]
    return f"{100 * (1 - tau * misses[0] - (1 - tau) * misses[1]):.2f}"


def batches_cell(
    alpha: float, bias: float, replications: int, seed: int
) -> dict[str, Figure]:
    """Figure 1 and (4): the larger count of batches, and the level the coin gives."""
    rng = np.random.default_rng([seed, round(100 * alpha), round(100 * bias)])
    method = medreg.HulC(median_bias=bias)
    counts = [
        len(hulc(x, np.mean, method=method, alpha=alpha).batch_params)
        for x in rng.normal(size=(replications, 60))
    ]
    needed = next(b for b in range(1, 60) if miscoverage(b, bias) <= alpha)
    bounds = [100 * miscoverage(count, bias) for count in counts]
    return {
        "most batches": Figure(max(counts), 0, str(needed)),
        "mean of P(B; Delta), %": mean_of(bounds, f"{100 * alpha:.2f}"),
    }


def unbiased_square(x: Floats) -> float:
    """The U-statistic (29)."""
    return (x.sum() ** 2 - x @ x) / (len(x) * (len(x) - 1))


def squared_mean_cell(
    mean: float, method: str, replications: int, seed: int, n: int = 100
) -> dict[str, Figure]:
    """Figure 5: the square of a normal mean, whose rate changes at zero."""

    def sides(m: int) -> Floats:
        # The statistic is the squared sample mean less the sample variance over m.
        variances = stats.chi2.ppf((np.arange(5000) + 0.5) / 5000, m - 1) / (m - 1)
        reach, law = np.sqrt(mean**2 + variances / m), stats.norm(mean, m**-0.5)
        below = np.mean(law.cdf(reach) - law.cdf(-reach))
        return np.array([below, 1 - below])

    rng = np.random.default_rng([seed, round(100 * mean)])
    samples = rng.normal(mean, size=(replications, n))
    known = method == "hulc"
    settings = medreg.HulC(median_bias=0.183) if known else method
    ends = intervals(samples, unbiased_square, settings)
    exact = exact_coverage(n, 0.183, sides) if known else None
    return {
        "coverage": share_of(hold(ends, mean**2), exact),
        "mean width": mean_of(np.diff(ends).ravel()),
    }


def beyond_the_largest(x: Floats) -> float:
    """Robson and Whitlock's estimate of an end point, which has no median bias."""
    second, largest = np.sort(x)[-2:]
    return 2 * largest - second


UNIFORM = {
    "2 max - next, hulc": (beyond_the_largest, "hulc"),
    "max, unimodal": (np.max, "unimodal"),
    "max, unimodal t=0.5": (np.max, medreg.UnimodalHulC(t=0.5)),
    "max, hulc": (np.max, "hulc"),
    "max, adaptive": (np.max, "adaptive"),
    "max, basic bootstrap": (np.max, medreg.Bootstrap(interval="basic")),
}


def uniform_cell(n: int, name: str, replications: int, seed: int) -> dict[str, Figure]:
    """Sections 3.6 and 6: the upper end of a uniform law."""
    samples = np.random.default_rng([seed, n]).random((replications, n))
    estimator, method = UNIFORM[name]
    ends = intervals(samples, estimator, method)
    exact = LEVEL if estimator is beyond_the_largest else None
    return {
        "coverage": share_of(hold(ends, 1), exact),
        "mean width times n": mean_of(n * np.diff(ends).ravel()),
    }


def binomial_cell(
    p: float, replications: int, seed: int, n: int = 200
) -> dict[str, Figure]:
    """Section 3.3: a proportion, with its two repairs for a small n p."""

    def sides(m: int) -> Floats:
        at = round(m * p, 9)
        law = stats.binom(m, p)
        return np.array([law.cdf(math.ceil(at) - 1), law.sf(math.floor(at))])

    samples = np.random.default_rng([seed, round(1000 * p)]).random((replications, n))
    samples = (samples < p).astype(float)
    plain = intervals(samples, np.mean, "hulc")
    quarter = intervals(samples, np.mean, medreg.HulC(median_bias=0.25))
    widened = plain + np.array([-1, 1]) * math.log(2) / (n // 6)
    shares = samples.mean(axis=1)
    reach = stats.norm.isf(ALPHA / 2) * np.sqrt(shares * (1 - shares) / n)
    return {
        "Delta = 0": share_of(hold(plain, p), exact_coverage(n, 0, sides)),
        "Delta = 1/4": share_of(hold(quarter, p), exact_coverage(n, 0.25, sides)),
        "widened by log(2) / m": share_of(hold(widened, p)),
        "Wald": share_of(np.abs(shares - p) <= reach),
    }


def heavy_tail_cell(
    shape: float, replications: int, seed: int, n: int = 1000
) -> dict[str, Figure]:
    """Sections 3.1 and 5.2: the mean of a Pareto law with no variance."""
    rng = np.random.default_rng([seed, round(100 * shape)])
    samples = rng.pareto(shape, (replications, n))
    mirrored = samples * rng.choice([-1, 1], samples.shape)
    mean = 1 / (shape - 1)
    symmetric = intervals(mirrored, np.mean, "hulc")
    plain = intervals(samples, np.mean, "hulc")
    adaptive = intervals(samples[: fewer(replications)], np.mean, "adaptive")
    return {
        "symmetric, hulc": share_of(hold(symmetric, 0), LEVEL),
        "one-sided, hulc": share_of(hold(plain, mean)),
        "one-sided, adaptive": share_of(hold(adaptive, mean)),
    }


def region_cell(dimensions: int, replications: int, seed: int) -> dict[str, Figure]:
    """Section 7: the centre of a multivariate Cauchy law with correlated entries."""
    rng = np.random.default_rng([seed, dimensions])
    centre, hull, box = np.zeros(dimensions), [], []
    for _ in range(replications):
        rows = rng.normal(size=(300, dimensions)) + rng.normal(size=(300, 1))
        fit = hulc(rows / rng.normal(size=(300, 1)), lambda x: np.median(x, axis=0))
        hull.append(centre in fit.conf_region())
        box.append(centre in fit.conf_region(shape="box"))
    return {"convex hull": share_of(hull, LEVEL), "box": share_of(box)}


def batches_study(replications: int, seed: int) -> list[Figure]:
    rows = {
        f"alpha={alpha} Delta={bias:.2f}": batches_cell(
            alpha, bias, fewer(replications), seed
        )
        for alpha in (0.05, 0.1, 0.15)
        for bias in np.arange(9) / 20
    }
    return comparison.print_table("Batches against alpha and Delta", rows)


def squared_mean_study(replications: int, seed: int) -> list[Figure]:
    rows = {
        f"{method} mu={mean}": squared_mean_cell(mean, method, count, seed)
        for method, count in [("hulc", replications), ("adaptive", fewer(replications))]
        for mean in (0, 0.1, 0.25, 0.5, 1)
    }
    return comparison.print_table("The squared mean, n=100", rows)


def uniform_study(replications: int, seed: int) -> list[Figure]:
    rows = {}
    for name in UNIFORM:
        is_slow = "adaptive" in name or "bootstrap" in name
        count = fewer(replications) if is_slow else replications
        for n in (100, 1000):
            rows[f"{name} n={n}"] = uniform_cell(n, name, count, seed)
    return comparison.print_table("The end of a uniform law", rows)


def binomial_study(replications: int, seed: int) -> list[Figure]:
    shares = (0.002, 0.005, 0.02, 0.05, 0.1, 0.3, 0.5)
    rows = {f"p={p}": binomial_cell(p, replications, seed) for p in shares}
    return comparison.print_table("Coverage of a proportion, n=200", rows)


def heavy_tail_study(replications: int, seed: int) -> list[Figure]:
    rows = {f"shape={a}": heavy_tail_cell(a, replications, seed) for a in (1.2, 1.5, 2)}
    return comparison.print_table("Coverage of a heavy-tailed mean, n=1000", rows)


def region_study(replications: int, seed: int) -> list[Figure]:
    rows = {f"d={d}": region_cell(d, replications, seed) for d in (2, 3, 8)}
    return comparison.print_table("Coverage of a region, n=300", rows)


STUDIES = {
    "batches": batches_study,
    "least-squares": least_squares_study,
    "squared-mean": squared_mean_study,
    "uniform": uniform_study,
    "binomial": binomial_study,
    "heavy-tail": heavy_tail_study,
    "monotone": pointwise_study,
    "band": band_study,
    "region": region_study,
}


if __name__ == "__main__":
    comparison.run_studies(__doc__, STUDIES, replications=1000)
