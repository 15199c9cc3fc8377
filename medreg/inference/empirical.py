"""Quantiles of many fitted values, and the tail shares that invert them."""

import numpy as np

from medreg.arrays import Floats, Mask
from medreg.inference.order import count_usable, ends_at


class Empirical:
    """A row of values for each number, with NaN where a fit does not identify it.

    The k-th smallest of N values stands at share k / (N + 1). A quantile is always one
    of the values, the next one outwards, so that counting inverts it exactly.
    """

    def __init__(self, values: Floats) -> None:
        self.ordered = np.sort(values, axis=1)
        self.usable = count_usable(self.ordered)

    def ranks(self, shares: Floats | float) -> np.ndarray:
        """The largest k whose share k / (N + 1) is below `shares`; 0 if none is."""
        # The margin keeps a product such as 0.025 * 1000 on the side where it belongs.
        bound = np.ceil(shares * (self.usable + 1) * (1 - 1e-12)) - 1
        return np.clip(bound, 0, (self.usable + 1) // 2).astype(np.int64)

    def ends(self, ranks: np.ndarray) -> tuple[Floats, Floats]:
        return ends_at(self.ordered, self.usable, ranks)

    def tail_shares(
        self, null: Floats, down: Floats | float = 0.0, up: Floats | float = 0.0
    ) -> tuple[Floats, Mask]:
        """The share from which the shifted ends leave out `null`, and if at a floor."""
        below = (self.ordered.T + down <= null).sum(axis=0)
        above = (self.ordered.T + up >= null).sum(axis=0)
        beyond = np.minimum(below, above)
        shares = np.minimum((beyond + 1) / (self.usable + 1), 0.5)
        return shares, (beyond == 0) & (shares < 0.5)

    def noise(self, ranks: np.ndarray) -> Floats:
        """The larger standard error of the two ends, from the values around them."""
        step = np.maximum(np.sqrt(ranks * (1 - ranks / (self.usable + 1))).round(), 1)
        step = step.astype(np.int64)
        inner = self.ends(np.minimum(ranks + step, self.usable))
        outer = self.ends(np.clip(ranks - step, 1, np.maximum(self.usable, 1)))
        with np.errstate(invalid="ignore"):
            return np.fmax(inner[0] - outer[0], outer[1] - inner[1]) / 2
