"""Estimators whose rows are in memory, where a set is a list of row numbers."""

import zlib
from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from medreg.arrays import Integers
from medreg.inference import splits
from medreg.inference.estimator import Estimates, Estimator
from medreg.inference.splits import RowSets
from medreg.progress import Advance, progress_bar

# Sets are drawn this many rows at a time, to bound the memory of their row numbers.
ROWS_PER_CHUNK = 2_000_000


class RowEstimator(Estimator):
    """A subclass sets `estimate` and `sizes`, and fits the sets that it is given."""

    clusters: Integers | None = None  # each row's cluster, numbered from 0
    progress: bool | None = None

    @abstractmethod
    def fit(
        self, sets: RowSets, rng: np.random.Generator, advance: Advance
    ) -> Estimates:
        """Fit each set, and report the number done to `advance` on the way."""

    def levels(self) -> Sequence[Integers]:
        """The units of each factor level that a balanced split may have to spread."""
        return ()

    def check_unchanged(self) -> None:
        """Raise if the data are no longer those that gave `estimate`."""
        return None

    def fingerprint(self) -> int:
        digits = ",".join(f"{value:.5e}" for value in self.estimate)
        return zlib.crc32(digits.encode())

    def split(
        self, batches: int, repeats: int, rng: np.random.Generator, *, balanced: bool
    ) -> Estimates:
        levels = self.levels() if balanced else ()

        def draw(count: int) -> RowSets:
            units = self.sizes.units
            labels = splits.assign_batches(units, batches, count, rng, levels)
            if self.clusters is not None:
                labels = labels[:, self.clusters]
            return splits.batch_sets(labels, batches)

        return self._fit_draws(draw, repeats, self.sizes.units, batches, rng)

    def subsample(self, size: int, count: int, rng: np.random.Generator) -> Estimates:
        def draw(count: int) -> RowSets:
            drawn = splits.subsamples(self.sizes.units, size, count, rng)
            return splits.unit_sets(drawn, self.clusters)

        return self._fit_draws(draw, count, size, 1, rng)

    def resample(self, count: int, rng: np.random.Generator) -> Estimates:
        def draw(count: int) -> RowSets:
            drawn = splits.resamples(self.sizes.units, count, rng)
            return splits.unit_sets(drawn, self.clusters)

        return self._fit_draws(draw, count, self.sizes.units, 1, rng)

    def _fit_draws(
        self,
        draw: Callable[[int], RowSets],
        count: int,
        units_per_draw: int,
        sets_per_draw: int,
        rng: np.random.Generator,
    ) -> Estimates:
        self.check_unchanged()
        rows_per_draw = units_per_draw * self.sizes.rows // self.sizes.units
        chunk = max(1, ROWS_PER_CHUNK // rows_per_draw)
        with progress_bar(count * sets_per_draw, self.progress) as advance:
            return Estimates.concatenate(
                [
                    self.fit(draw(min(chunk, count - done)), rng, advance)
                    for done in range(0, count, chunk)
                ]
            )
