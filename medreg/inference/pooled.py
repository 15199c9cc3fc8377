"""Pooled G-HulC: quantiles of the batch values of many splits.

Given the data, the value from one of B batches scatters around the estimate with B - 1
times the estimate's own variance. So the quantiles at Phi(-+z / sqrt(B - 1)) lie z
standard errors from it, and neither the rate nor the error density is needed.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from medreg.arguments import check_count
from medreg.arrays import Floats
from medreg.inference import defaults, guard
from medreg.inference.assessment import Assessment, Remark, few_clusters, level
from medreg.inference.batching import RepeatedSplits
from medreg.inference.empirical import Empirical
from medreg.inference.estimator import Estimator, Sizes
from medreg.inference.method import Inference, Method
from medreg.inference.names import named
from medreg.inference.order import median_of
from medreg.inference.quantity import Quantity
from medreg.inference.seeds import Seeds

ROWS_PER_PARAM = 4
FEWEST_VALUES = 200
VALUES_BEYOND_AN_END = 15
MOST_VALUES = 200_000


@named("pooled")
@dataclass(frozen=True)
class PooledGHulC(Method):
    """Narrow intervals from the pooled batch fits of many splits.

    The interval runs between two quantiles of all the batch values, with G-HulC's bias
    guard. Its level is asymptotic and checked by simulation; it has no finite-sample
    guarantee. The method is medreg's own, and a relative of subsampling.

    Parameters
    ----------
    batches : int, optional
        Batches in a split. By default as for `GHulC`, but fewer, down to 2, if a batch
        would have under four rows for each coefficient.
    repeats : int, optional
        Splits. By default enough for a few hundred batch values in all.

    Examples
    --------
    >>> import medreg
    >>> from statsmodels.datasets import engel
    >>> data = engel.load_pandas().data
    >>> medreg.rq("foodexp ~ income", data, method="pooled").method
    PooledGHulC(batches=7, repeats=101)
    """

    batches: int | None = None
    repeats: int | None = None

    def __post_init__(self) -> None:
        if self.batches is not None:
            check_count(self.batches, "batches", least=2)
        if self.repeats is not None:
            check_count(self.repeats, "repeats")

    @property
    def only_splits(self) -> bool:
        return True

    def run(self, estimator: Estimator, alpha: float, seeds: Seeds) -> Inference:
        sizes = estimator.sizes
        defaults.check_batches_fit(self.batches, sizes)
        usual = defaults.default_batches(sizes, alpha)
        batches = self.batches or max(2, min(usual, sizes.most_batches(ROWS_PER_PARAM)))
        repeats = self.repeats or max(
            defaults.default_repeats(sizes), _repeats_needed(sizes, batches, alpha)
        )
        return _Pool(estimator, seeds, int(batches), int(repeats), alpha)


def _tail_share(sizes: Sizes, batches: Floats | int, alpha: float) -> Floats:
    """The share of batch values that lie beyond each end."""
    if sizes.clusters is None:
        critical = ndtri(alpha / 2)
    else:
        critical = stdtrit(max(sizes.clusters - 1, 1), alpha / 2)
    with np.errstate(divide="ignore"):
        return ndtr(critical / np.sqrt(np.maximum(batches - 1, 0)))


def _repeats_needed(sizes: Sizes, batches: int, alpha: float) -> int:
    share = float(_tail_share(sizes, batches, alpha))
    if share * MOST_VALUES <= 1:
        return 1  # Out of reach at any cost: the interval will be unbounded.
    values = min(max(VALUES_BEYOND_AN_END / share, FEWEST_VALUES), MOST_VALUES)
    return math.ceil(values / batches) | 1


class _Pool(RepeatedSplits):
    title = "Pooled G-HulC"

    def __init__(
        self,
        estimator: Estimator,
        seeds: Seeds,
        batches: int,
        repeats: int,
        alpha: float,
    ) -> None:
        filled = PooledGHulC(batches, repeats)
        super().__init__(filled, estimator, seeds, batches, repeats)
        self.alpha = alpha

    def _refit(self, alpha: float) -> Inference:
        sizes = self.estimator.sizes
        beyond = _tail_share(sizes, self.batches, alpha) * self.values_per_number
        # While the fits at hand will do, keep them, so that the intervals are nested.
        if alpha >= self.alpha or beyond >= VALUES_BEYOND_AN_END / 3:
            return self
        repeats = max(self.repeats, _repeats_needed(sizes, self.batches, alpha))
        return _Pool(self.estimator, self.seeds, self.batches, repeats, alpha)

    def _assess(
        self, quantity: Quantity, alpha: float, null: Floats | None
    ) -> Assessment:
        sizes = self.estimator.sizes
        estimate, values = self._values(quantity, self.estimates, null)
        pool = Empirical(values)
        # A level that reaches only m batches of a split is in effect split m ways.
        batches = pool.usable / self.repeats
        ranks = pool.ranks(_tail_share(sizes, batches, alpha))
        down, up = guard.guard_shifts(estimate, median_of(pool.ordered))
        low, high = pool.ends(ranks)
        low, high = low + down, high + up

        assessment = Assessment(low, high)
        if null is not None:
            shares, floored = pool.tail_shares(null, down, up)
            scores = ndtri(shares) * np.sqrt(np.maximum(batches - 1, 0))
            freedom = np.inf if sizes.clusters is None else max(sizes.clusters - 1, 1)
            pvalues = 2 * stdtr(freedom, scores)
            assessment = Assessment(low, high, pvalues, floored & (pvalues < 1))
        complete = pool.usable == self.values_per_number
        why = defaults.why_unbounded(sizes, self.batches, "Fit a smaller model.")
        return assessment.with_remarks(
            Remark(assessment.unbounded & ~complete, why),
            Remark(assessment.unbounded & complete, self._why_out_of_reach(alpha)),
            few_clusters(sizes, ~assessment.unbounded),
            *guard.weak_ground(low, high, up - down, pool.noise(ranks)),
        )

    def _why_out_of_reach(self, alpha: float) -> str:
        sizes = self.estimator.sizes
        if _tail_share(sizes, self.batches, alpha) * MOST_VALUES <= 1:
            return (
                f"the interval is unbounded: {sizes.units:,} {sizes.unit}s are too few "
                f"for a {level(alpha)} interval. Use a larger alpha."
            )
        return (
            f"the interval is unbounded: repeats={self.repeats} gives too few batch "
            f"values for a {level(alpha)} interval. Leave repeats unset."
        )

    def guarantee(self, alpha: float) -> str:
        return (
            "Pooled G-HulC is medreg's own method, a relative of subsampling. With "
            f"independent {self.estimator.sizes.unit}s its {level(alpha)} level is "
            "asymptotic and checked by simulation. It has no finite-sample guarantee."
        )
