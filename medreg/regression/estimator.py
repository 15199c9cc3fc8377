"""The exact fit to all rows, and to any sets of rows that a method asks for."""

import zlib
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from medreg.arrays import Floats, Integers
from medreg.errors import MedregError, counted
from medreg.formula import Design
from medreg.inference import (
    Estimates,
    Regression,
    RowEstimator,
    RowSets,
    Sizes,
    ThinSupport,
    level,
)
from medreg.progress import Advance, progress_bar
from medreg.regression.levels import Level, find_levels
from medreg.solver import Problem

ROWS_IN_FINGERPRINT = 4096
# With fewer rows beyond the quantile, simulated coverage falls under the level.
FEWEST_TAIL_ROWS = 5
TAIL_ROWS_PER_PARAM = 2


class RegressionEstimator(RowEstimator):
    """The vector holds one block of coefficients for each quantile, 0 where aliased."""

    def __init__(
        self, design: Design, qs: Floats, n_jobs: int, progress: bool | None
    ) -> None:
        self.design, self.qs = design, qs
        self.n_jobs, self.progress = n_jobs, progress
        self.clusters = design.clusters
        # A new array either way: the design may share memory with the user's own.
        self.outcome = design.y - (0.0 if design.offset is None else design.offset)
        self._problem = Problem(design.X, self.outcome, design.weights)
        self.aliased = self._problem.aliased
        self.null_direction = self._problem.null_direction
        with progress_bar(len(qs), progress, unit="quantile") as advance:
            self.solution = self._problem.solve(qs, n_jobs, advance)
        self.coefs: Floats = self.solution.coefs
        self.estimate = self.coefs.ravel()
        self._first_fitted = design.X @ self.coefs[0]
        self._thin: dict[float, list[ThinSupport]] = {}

    def fit(
        self, sets: RowSets, rng: np.random.Generator, advance: Advance
    ) -> Estimates:
        seeds = rng.integers(2**64, size=sets.n_sets, dtype=np.uint64)
        fits = self._problem.solve_sets(
            sets.rows, sets.bounds, self.solution, seeds, self.n_jobs, advance
        )
        vectors = fits.coefs.reshape(sets.n_sets, -1)
        if not fits.null_directions.any():
            return Estimates(vectors)
        # Each quantile is free on its own, so a difference must not cancel the freedom.
        scales = rng.uniform(1, 2, size=(len(self.qs), 1))
        directions = fits.null_directions[:, np.newaxis] * scales
        return Estimates(vectors, directions.reshape(vectors.shape))

    def fitted(self, which: int) -> Floats:
        """The fitted values of one quantile, without the offset."""
        if which == 0:
            return self._first_fitted
        self.check_unchanged()
        return self.design.X @ self.coefs[which]

    def null_loss(self, which: int) -> float:
        """The loss of the best constant."""
        q, weights = float(self.qs[which]), self.design.weights
        best = np.quantile(self.outcome, q, method="inverted_cdf", weights=weights)
        residuals = self.outcome - best
        losses = residuals * (q - (residuals < 0))
        return float(losses.sum() if weights is None else losses @ weights)

    def constant_terms(self) -> list[str]:
        X, terms = self.design.X, self.design.terms
        return [terms[j] for j in np.flatnonzero((X[0] == X).all(axis=0) & (X[0] != 0))]

    def check_unchanged(self) -> None:
        X, fitted = self.design.X, self._first_fitted
        largest_change = np.abs(X @ self.coefs[0] - fitted).max()
        if not largest_change <= 1e-6 * np.abs(fitted).max():
            raise MedregError(
                "The design matrix was changed in place after the fit, which still "
                "needs it. Fit again, or pass a copy."
            )

    def fingerprint(self) -> int:
        # Signs of residuals: the same when y is scaled, shifted or turned over.
        outcome = self.outcome[:ROWS_IN_FINGERPRINT]
        residuals = outcome - self._first_fitted[:ROWS_IN_FINGERPRINT]
        is_clear = np.abs(residuals) > 1e-6 * np.abs(residuals).mean()
        signs = np.sign(residuals).astype(np.int8) * is_clear
        return zlib.crc32((signs * signs[is_clear.argmax()]).tobytes())

    def regression(self, method: str) -> Regression:
        self.check_unchanged()
        design = self.design
        return Regression(
            design.X, self.outcome, design.weights, self.qs, self.coefs, self.aliased
        )

    @cached_property
    def _levels(self) -> list[Level]:
        return find_levels(self.design, np.flatnonzero(~self.aliased).tolist())

    def levels(self) -> Sequence[Integers]:
        return [level.units for level in self._levels]

    @cached_property
    def sizes(self) -> Sizes:  # type: ignore[override]
        clusters = self.clusters
        return Sizes(
            rows=len(self.outcome),
            params=int((~self.aliased).sum()),
            tail=float(np.minimum(self.qs, 1 - self.qs).min()),
            clusters=None if clusters is None else int(clusters.max()) + 1,
            between_params=0 if clusters is None else self._between_params(clusters),
            rarest_level=len(self._levels[0].units) if self._levels else None,
        )

    def _between_params(self, clusters: Integers) -> int:
        _, first_rows = np.unique(clusters, return_index=True)
        columns = (self.design.X[:, j] for j in np.flatnonzero(~self.aliased))
        return sum(bool((x == x[first_rows][clusters]).all()) for x in columns)

    def thin_supports(self, alpha: float) -> Iterable[ThinSupport]:
        if alpha not in self._thin:
            self._thin[alpha] = [
                support
                for which in range(len(self.qs))
                for support in self._thin_supports_at(which, alpha)
            ]
        return self._thin[alpha]

    def _thin_supports_at(self, which: int, alpha: float) -> Iterable[ThinSupport]:
        """All of m units fall on one side of the quantile with chance max(q, 1 - q)^m.

        If that exceeds alpha / 2, no interval from them holds for every error law.
        """
        q, sizes = float(self.qs[which]), self.sizes
        needed = int(np.ceil(np.log(alpha / 2) / np.log1p(-min(q, 1 - q)) - 1e-9))

        def support(direction: Floats, cause: str) -> ThinSupport:
            blocks = np.zeros_like(self.coefs)
            blocks[which] = direction
            reason = f"the interval may cover too rarely: {cause}"
            return ThinSupport(blocks.ravel(), reason)

        def too_few(units: str) -> str:
            return (
                f"it rests on {units}, and at q = {q:g} no {level(alpha)} interval "
                "holds for every error distribution with fewer than "
                f"{counted(needed, sizes.unit)}."
            )

        # No weights that a user would write cancel along this direction.
        every_term = np.sqrt(np.arange(len(self.aliased)) + np.pi)
        if sizes.units < needed:
            yield support(
                every_term, too_few(f"only {counted(sizes.units, sizes.unit)}")
            )
            return
        for label, rows, units in self._levels:
            if len(units) >= needed:
                break
            direction = self._problem.null_direction_without(rows)
            if direction.any():
                count = counted(len(units), sizes.unit)
                yield support(direction, too_few(f"the {count} with {label}"))
        tail_rows = round(min(q, 1 - q) * sizes.rows, 6)
        if tail_rows < max(FEWEST_TAIL_ROWS, TAIL_ROWS_PER_PARAM * sizes.params):
            yield support(
                every_term,
                f"only about {counted(int(tail_rows), 'row')} can lie "
                f"{'below' if q < 0.5 else 'above'} the {q:g} quantile, which is few "
                f"for {counted(sizes.params, 'coefficient')}.",
            )
