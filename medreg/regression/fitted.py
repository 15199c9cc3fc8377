"""What results need of a fitted regression, wherever its rows are held."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np

from medreg.arrays import Floats, Mask
from medreg.errors import counted
from medreg.formula import Design
from medreg.inference import Estimates, Estimator, ThinSupport, level
from medreg.regression.levels import Level
from medreg.solver import Problem, Solution

# With fewer rows beyond the quantile, simulated coverage falls under the level.
FEWEST_TAIL_ROWS = 5
TAIL_ROWS_PER_PARAM = 2


class FittedRegression(Estimator):
    """The vector holds one block of coefficients for each quantile, 0 where aliased.

    `design` has the names, the notes and the encoder. For data too large for memory
    its arrays hold only a sample, so results take their numbers from the other members.
    """

    design: Design
    is_lazy = False  # whether `rows` and the series are Dask's
    nobs: int
    n_clusters: int | None
    _levels: list[Level]  # with `rows` as `_problem` numbers them

    def __init__(self, problem: Problem, solution: Solution) -> None:
        """`problem` has rows that span all that the data span."""
        self._problem, self.solution = problem, solution
        self.aliased: Mask = problem.aliased
        self.n_params = len(self.aliased) - int(np.count_nonzero(self.aliased))
        self.null_direction: Floats = problem.null_direction
        self.qs: Floats = solution.qs
        self.coefs: Floats = solution.coefs
        self.estimate = self.coefs.ravel()
        self._thin: dict[float, list[ThinSupport]] = {}

    @abstractmethod
    def rows(self) -> Any:
        """The rows used: `NewRows`, or a lazy stand-in if they are not in memory."""

    @abstractmethod
    def fitted_values(self, which: int) -> Any:
        """A series of one quantile's fitted values, on the index of the rows used."""

    @abstractmethod
    def residuals(self, which: int) -> Any:
        """A series like `fitted_values`."""

    @abstractmethod
    def null_loss(self, which: int) -> float:
        """The loss of the best constant."""

    @abstractmethod
    def constant_terms(self) -> list[str]:
        """The terms that have one value, other than zero, in every row."""

    @abstractmethod
    def _triangle(self) -> Floats:
        """R of the QR decomposition of the kept columns and the outcome, weighted."""

    def check_unchanged(self) -> None:
        """Raise if rows in memory are no longer those that gave `estimate`."""
        return None

    def least_squares(self) -> Floats:
        """The mean's coefficients, with the weights and offset; NaN where aliased."""
        from scipy.linalg import solve_triangular

        kept = ~self.aliased
        # Unlike a truncated SVD, QR is indifferent to the columns' scales.
        triangle = self._triangle()[: kept.sum()]
        coefs = np.full(len(kept), np.nan)
        coefs[kept] = solve_triangular(triangle[:, :-1], triangle[:, -1])
        return coefs

    def _estimates(
        self, coefs: Floats, null_directions: Floats, rng: np.random.Generator
    ) -> Estimates:
        """Fits by set, quantile and term, with each set's null direction."""
        vectors = coefs.reshape(len(coefs), -1)
        if not null_directions.any():
            return Estimates(vectors)
        # Each quantile is free on its own, so a difference must not cancel the freedom.
        scales = rng.uniform(1, 2, size=(len(self.qs), 1))
        directions = null_directions[:, np.newaxis] * scales
        return Estimates(vectors, directions.reshape(vectors.shape))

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
