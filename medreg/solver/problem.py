"""A quantile regression problem: its fit to all rows, and to many sets of rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray

from medreg.arrays import Floats, Integers, Mask
from medreg.parallel import run_tasks
from medreg.solver.columns import examine
from medreg.solver.fitting import fit_sets
from medreg.solver.workspace import CANCELLED, ROW_LINES, STATE_GRIDS, STATE_LINES

Advance = Callable[[int], object] | None

# Work is counted in units of very roughly a nanosecond.
WORTH_A_THREAD = 4e5
TASK_WORK = 3e7
LONG_WORK = 1e8  # more than this runs on a thread, so that Ctrl-C is heard
PILOT_ROWS = 30_000  # from here on, a fit to some of the rows gives the start
PILOT_STRIDE = 17
SHARED_CELLS = 4_000_000  # a larger design is not copied for each of several threads

_NO_FLOATS = np.empty(0)
_NO_FLAGS = np.empty(0, bool)
_NO_ROWS = np.empty(0, np.int64)
_ONE_SEED = np.zeros(1, np.uint64)


class SolverError(RuntimeError):
    """The solver could not prove its answer optimal, so it gives none."""


@dataclass(frozen=True, slots=True)
class Solution:
    """The fit to all rows at k quantiles.

    Attributes
    ----------
    qs : ndarray of shape (k,)
    coefs : ndarray of shape (k, p)
        Zero in aliased columns.
    losses : ndarray of shape (k,)
        The summed, weighted check loss.
    unique : ndarray of shape (k,)
        False where other coefficients reach the same loss.
    """

    qs: Floats
    coefs: Floats
    losses: Floats
    unique: Mask


@dataclass(frozen=True, slots=True)
class SetFits:
    """The fits to m sets of rows at k quantiles.

    Attributes
    ----------
    coefs : ndarray of shape (m, k, p)
    null_directions : ndarray of shape (m, p)
        Zeros if the set has the rank of the whole design. Otherwise a random d with
        X d = 0 on the set, so that the set determines c'b exactly when c'd = 0.
    """

    coefs: Floats
    null_directions: Floats


class Problem:
    """The data of a quantile regression, ready to be fitted.

    Parameters
    ----------
    X : ndarray of shape (n, p)
    y : ndarray of shape (n,)
    weights : ndarray of shape (n,), optional
        All three are finite float64, and are never changed. Weights are positive.

    Attributes
    ----------
    aliased : ndarray of shape (p,)
        True for columns that are collinear with earlier ones.
    null_direction : ndarray of shape (p,)
        A generic d with X d = 0; all zeros at full rank.

    Examples
    --------
    >>> X = np.column_stack([np.ones(5), np.arange(5.0)])
    >>> Problem(X, np.array([1.0, 3.0, 5.0, 0.0, 9.0])).solve([0.5]).coefs
    array([[1., 2.]])
    """

    def __init__(self, X: Floats, y: Floats, weights: Floats | None = None) -> None:
        self._columns = examine(X)
        self.aliased = self._columns.aliased
        self.null_direction = self._columns.null_direction
        self._witnesses: Integers | None = None

        # Powers of two rescale without rounding.
        exponent = math.frexp(np.abs(y).max())[1]
        self._y_exponent = exponent if abs(exponent) > 100 else 0
        self._y = (
            np.ldexp(y, -exponent) if self._y_exponent else np.ascontiguousarray(y)
        )
        self._weights, self._weight_exponent = _NO_FLOATS, 0
        if weights is not None:
            self._weight_exponent = math.frexp(weights.max())[1]
            self._weights = np.ldexp(weights, -self._weight_exponent).clip(1e-100)
        self._even = weights is None or self._weights.min() > 1e-6

    def __repr__(self) -> str:
        return f"<Problem: {len(self._y):,} rows, {len(self.aliased):,} columns>"

    def solve(
        self, qs: ArrayLike, n_jobs: int = 1, advance: Advance = None
    ) -> Solution:
        """Fit all rows at each quantile; `advance(1)` is called for each."""
        qs = np.array(qs, float)
        n, p = self._columns.design.shape
        k = len(qs)
        order = qs.argsort()
        ascending = qs[order]
        coefs, losses, unique = np.empty((1, k, p)), np.empty(k), np.empty(k, bool)
        stop = np.zeros(1, np.int64)

        def fit(run: slice) -> None:
            start = self._pilot(ascending[run][:1], n, stop)
            outputs = coefs[:, run], np.zeros((1, p)), losses[run], unique[run]
            self._fit(
                _NO_ROWS,
                np.array([0, n]),
                _ONE_SEED,
                ascending[run],
                start,
                n,
                outputs,
                stop,
            )

        def done(run: slice) -> None:
            if advance is not None:
                for _ in range(run.start, run.stop):
                    advance(1)

        work = _work(n, p)
        n_jobs = n_jobs if n * p <= SHARED_CELLS else 1
        runs = _share(k, work, n_jobs, 10 * TASK_WORK)
        _run(fit, runs, k * work, n_jobs, done, stop)
        if k > 1:
            back = order.argsort()
            coefs, losses, unique = coefs[:, back], losses[back], unique[back]
        if self._y_exponent or self._weight_exponent:
            with np.errstate(over="ignore", under="ignore"):
                losses = np.ldexp(losses, self._y_exponent + self._weight_exponent)
        return Solution(qs, self._report(coefs[0]), losses, unique)

    def solve_sets(
        self,
        rows: Integers,
        bounds: Integers,
        solution: Solution,
        seeds: NDArray[np.uint64],
        n_jobs: int = 1,
        advance: Advance = None,
    ) -> SetFits:
        """Fit each set ``rows[bounds[s]:bounds[s + 1]]`` at the solution's quantiles.

        Rows may repeat, and a set may be too small to determine the fit. Its seed
        chooses among tied optima. `advance` is told how many more sets are done.
        """
        rows = np.ascontiguousarray(rows, np.int64)
        bounds = np.ascontiguousarray(bounds, np.int64)
        seeds = np.ascontiguousarray(seeds, np.uint64)
        n, p = self._columns.design.shape
        m, k = len(bounds) - 1, len(solution.qs)
        sizes = np.diff(bounds)
        # Compiled code does not check its indices.
        if len(seeds) != m or sizes.min(initial=0) < 0:
            raise ValueError("bounds must ascend, and each set needs one seed.")
        if bounds[0] < 0 or bounds[-1] > len(rows):
            raise ValueError("bounds must lie within rows.")
        if rows.view(np.uint64).max(initial=0) >= n:
            raise ValueError(f"rows must lie between 0 and {n - 1}.")
        largest = int(sizes.max(initial=0))
        starts = self._internal(solution.coefs)
        coefs, nulls = np.empty((m, k, p)), np.zeros((m, p))
        stop = np.zeros(1, np.int64)

        def fit(run: slice) -> None:
            outputs = coefs[run], nulls[run], _NO_FLOATS, _NO_FLAGS
            edges = bounds[run.start : run.stop + 1]
            self._fit(
                rows, edges, seeds[run], solution.qs, starts, largest, outputs, stop
            )

        def done(run: slice) -> None:
            if advance is not None:
                advance(run.stop - run.start)

        work = k * _work(largest, p)
        _run(fit, _share(m, work, n_jobs, TASK_WORK), m * work, n_jobs, done, stop)
        return SetFits(self._report(coefs), self._widen(nulls))

    def null_direction_without(self, rows: ArrayLike) -> Floats:
        """The null direction, as in `SetFits`, of the design without these rows."""
        if self._witnesses is None:
            n, p = self._columns.raw.shape
            self._witnesses = self._span(np.arange(0, n, 1 + n // (2 * p + 1)), [])[0]
        witnesses = self._witnesses[~np.isin(self._witnesses, rows)]
        return self._widen(self._span(witnesses, rows)[1])

    def _span(self, witnesses: Integers, absent: ArrayLike) -> tuple[Integers, Floats]:
        """Add rows to `witnesses` until their null direction holds for all present."""
        raw = self._columns.raw
        p = raw.shape[1]
        while True:
            start = np.zeros((1, p))
            direction = self._fit_one(witnesses, np.array([0.5]), start)[1]
            rate, size = np.zeros((2, len(raw)))
            for j in np.flatnonzero(direction):
                term = raw[:, j] * direction[j]
                rate += term
                size += np.abs(term)
            moved = np.abs(rate) > CANCELLED * size
            moved[np.asarray(absent, np.int64)] = moved[witnesses] = False
            found = np.flatnonzero(moved)
            if not len(found):
                return witnesses, direction
            witnesses = np.concatenate([witnesses, found[:: 1 + len(found) // (2 * p)]])

    def _pilot(self, q: Floats, n: int, stop: Integers, stride: int = 1) -> Floats:
        """A start for the fit to every `stride`-th row: the fit to fewer still."""
        p = self._columns.design.shape[1]
        if n < stride * max(PILOT_ROWS, 20 * PILOT_STRIDE * p / min(q[0], 1 - q[0])):
            return np.zeros((1, p))
        stride *= PILOT_STRIDE
        start = self._pilot(q, n, stop, stride)
        coefs = self._fit_one(np.arange(0, n, stride), q, start, stop)[0]
        return self._internal(self._report(coefs))

    def _fit_one(
        self, rows: Integers, q: Floats, start: Floats, stop: Integers | None = None
    ) -> tuple[Floats, Floats]:
        """The coefficients and the null direction of one set at one quantile."""
        p = self._columns.design.shape[1]
        outputs = np.empty((1, 1, p)), np.zeros((1, p)), _NO_FLOATS, _NO_FLAGS
        stop = np.zeros(1, np.int64) if stop is None else stop
        bounds = np.array([0, len(rows)], np.int64)
        self._fit(rows, bounds, _ONE_SEED, q, start, len(rows), outputs, stop)
        return outputs[0][0], outputs[1][0]

    def _fit(
        self,
        rows: Integers,
        bounds: Integers,
        seeds: NDArray[np.uint64],
        qs: Floats,
        starts: Floats,
        largest: int,
        outputs: tuple[Floats, Floats, Floats, Mask],
        stop: Integers,
    ) -> None:
        columns = self._columns
        n, p = columns.design.shape
        capacity = (n if 2 * largest >= n else largest) // 16 * 16 + 40
        room = capacity // 32 * 16 + 24 if self._even else 0
        state_size = -(-p // 8) * 8 * (STATE_LINES + STATE_GRIDS * p)
        scratch = np.empty(8 + state_size + (capacity + room) * (ROW_LINES + p))
        scratch[: 8 + state_size] = 0
        proved = fit_sets(
            columns.design,
            self._y,
            self._weights,
            columns.raw,
            columns.transform,
            columns.moments,
            rows,
            bounds,
            seeds.view(np.int64),
            qs,
            starts,
            scratch,
            capacity,
            room,
            *outputs,
            stop,
        )
        if not (proved and np.isfinite(outputs[0]).all()):
            raise SolverError(
                "The solver could not confirm that its fit is optimal, so it gives "
                "none. Round-off is the likely cause: centre and rescale the response "
                "and the predictors, and drop terms that are nearly collinear."
            )

    def _widen(self, vectors: Floats) -> Floats:
        """Vectors with zeros put in for the aliased columns."""
        if vectors.shape[-1] == len(self.aliased):
            return vectors
        wide = np.zeros((*vectors.shape[:-1], len(self.aliased)))
        wide[..., ~self.aliased] = vectors
        return wide

    def _report(self, coefs: Floats) -> Floats:
        """Coefficients from the kernels, in the user's units and columns."""
        return self._widen(
            np.ldexp(coefs, self._y_exponent) if self._y_exponent else coefs
        )

    def _internal(self, coefs: Floats) -> Floats:
        """The user's coefficients as a start for the kernels."""
        coefs = np.ldexp(coefs[:, ~self.aliased], -self._y_exponent)
        if self._columns.transform.size:
            coefs[:] = np.linalg.solve(self._columns.transform, coefs.T).T
        return np.ascontiguousarray(coefs)


def _work(n: int, p: int) -> float:
    return 1000 + 4 * n * (p + 4) + 20 * p**3


def _share(count: int, work: float, n_jobs: int, most: float) -> list[slice]:
    """Cut `count` jobs of `work` each into runs of about equal length."""
    threads = max(1, min(n_jobs, int(count * work / WORTH_A_THREAD)))
    runs = min(count, threads * math.ceil(count * work / most / threads))
    cuts = [count * run // max(runs, 1) for run in range(runs + 1)]
    return [slice(*ends) for ends in pairwise(cuts)]


def _run(
    fit: Callable[[slice], None],
    runs: list[slice],
    work: float,
    n_jobs: int,
    done: Callable[[slice], None],
    stop: Integers,
) -> None:
    cancel = (lambda: stop.fill(1)) if work > LONG_WORK else None
    run_tasks(fit, runs, n_jobs, done=done, cancel=cancel)
