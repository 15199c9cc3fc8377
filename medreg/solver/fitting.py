"""The compiled loop over sets of rows and quantiles."""

import numpy as np
from numba import boolean, float64, int64, uint64
from numpy.typing import NDArray

from medreg.arrays import Floats, Integers, Mask
from medreg.solver.arithmetic import uniform
from medreg.solver.band import admit, approach, measure_distances, summon
from medreg.solver.basis import locate
from medreg.solver.compiling import entry_point, kernel, reads
from medreg.solver.layout import (
    COEF,
    COLUMN_FIELDS,
    DIRECTION,
    DOUBT,
    EARLIER,
    EDGE,
    EQUATION,
    FAR_FORCE,
    FAR_MASS,
    FREE,
    MASS,
    NUDGE,
    ON_THE_FIT,
    OPTIMAL,
    PULL,
    RATE,
    RESIDUAL,
    ROW_FIELDS,
    SPARE,
    TARGET,
    TILT,
    UNBOUNDED,
    UNFINISHED,
    WEIGHT,
    Y,
)
from medreg.solver.line import find_residuals, trace
from medreg.solver.simplex import simplex

UNEVEN = 1e-6  # weights that differ more would drown in the sum over the far rows
SAME = 1e-11  # fits that differ less, as a share of their fitted values, are one


@kernel
def merge_repeats(rows: Integers, ids: Integers, table: Floats, total: int) -> int:
    """List a set's rows in `ids`, with how often each occurs as its WEIGHT."""
    if 2 * len(rows) < total:
        for i in range(len(rows)):
            ids[i], table[WEIGHT, i] = rows[i], 1.0
        return len(rows)
    for row in range(total):
        ids[row] = 0
    for i in range(len(rows)):
        ids[rows[i]] += 1
    n = 0
    for row in range(total):
        count = ids[row]
        ids[n], table[WEIGHT, n] = row, count
        n += count > 0
    return n


@kernel
def gather(
    design: Floats,
    y: Floats,
    weights: Floats,
    ids: Integers,
    X: Floats,
    table: Floats,
    n: int,
    state: Floats,
) -> None:
    """Copy the rows `ids` into `X` and `table`, and sum their MASS."""
    p = len(X)
    for j in range(p):
        state[MASS, j] = 0.0
    for first in range(0, n, 256):
        block = range(np.uint64(first), np.uint64(min(first + 256, n)))
        for i in block:
            row = np.uint64(ids[i])
            table[Y, i] = y[row]
            if len(weights):
                table[WEIGHT, i] *= weights[row]
            for j in range(p):
                X[j, i] = design[row, j]
        for j in range(p):
            mass = 0.0
            for i in block:
                mass += table[WEIGHT, i] * abs(X[j, i])
            state[MASS, j] += mass


@kernel
def draw_tilt(
    X: Floats, table: Floats, ids: Integers, n: int, state: Floats, seed: int, own: bool
) -> None:
    """Set TILT, which picks one of several optima.

    A set's tilt is a random mix of its rows, as likely as its opposite. The fit to all
    rows (`own`) takes the lowest fitted values, whatever the order of the rows.
    """
    for i in range(n):
        table[RATE, i] = table[WEIGHT, i] if own else uniform(seed, ids[i])
    for j in range(len(X)):
        total = 1e-7 * uniform(0, j) * state[MASS, j] if own else 0.0
        for i in range(n):
            total += table[RATE, i] * X[j, i]
        state[TILT, j] = total


@kernel
def total_loss(table: Floats, n: int, q: float) -> float:
    """The summed check loss, in which a tie counts as no residual."""
    loss = 0.0
    for i in range(n):
        residual = table[RESIDUAL, i] if abs(table[RESIDUAL, i]) > NUDGE else 0.0
        loss += table[WEIGHT, i] * residual * (q if residual > 0 else q - 1)
    return loss


@kernel
def has_moved(state: Floats) -> bool:
    """Whether COEF is another fit than EARLIER."""
    for j in range(state.shape[1]):
        change = abs(state[COEF, j] - state[EARLIER, j])
        if change > SAME * state[DOUBT, j]:
            return True
    return False


@kernel
def restate(
    raw: Floats, transform: Floats, state: Floats, basis: Integers, edges: Floats
) -> None:
    """Rewrite the basis and its edges for the columns as the user gave them."""
    p = len(basis)
    for k in range(p):
        for j in range(p):
            total = size = 0.0
            for column in range(p):
                term = transform[j, column] * edges[EDGE, k, column]
                total += term
                size += abs(term)
            state[SPARE, j] = total if abs(total) > 1e-14 * size else 0.0
        for j in range(p):
            edges[EDGE, k, j] = state[SPARE, j]
            if basis[k] != FREE:
                edges[EQUATION, k, j] = raw[basis[k], j]


@entry_point(
    reads(float64, 2, "A"),
    reads(float64, 1, "A"),
    reads(float64, 1),
    reads(float64, 2, "A"),
    float64[:, ::1],
    float64[:, :, ::1],
    reads(int64, 1),
    reads(int64, 1),
    reads(uint64, 1),
    reads(float64, 1),
    reads(float64, 2),
    float64[:, ::1],
    int64[:, ::1],
    float64[:, :, ::1],
    float64[:, ::1],
    float64[::1],
    boolean[::1],
    int64[::1],
)
def fit_sets(
    design: Floats,
    y: Floats,
    weights: Floats,
    raw: Floats,
    transform: Floats,
    moments: Floats,
    rows: Integers,
    bounds: Integers,
    seeds: NDArray[np.uint64],
    qs: Floats,
    starts: Floats,
    floats: Floats,
    integers: Integers,
    coefs: Floats,
    nulls: Floats,
    losses: Floats,
    unique: Mask,
    stop: Integers,
) -> bool:
    """Fit each set at each quantile, and return whether every fit passed its check."""
    total, p = design.shape
    own = len(losses) > 0
    gram, inverse, spread = moments[0], moments[1], moments[2]
    X, table = floats[:p], floats[p:]
    ids, order = integers[0], integers[1]
    room = floats.shape[1] // 32 * 16 + 8
    band_X, band = np.empty((p, room)), np.empty((ROW_FIELDS, room))
    members, basis = np.empty(room, np.int64), np.empty(p, np.int64)
    state, edges = np.empty((COLUMN_FIELDS, p)), np.empty((3, p, p))
    latest = np.empty((1, p))
    even = True
    for i in range(len(weights)):
        even &= weights[i] >= UNEVEN

    for s in range(len(coefs)):
        if own:
            n = total
            for i in range(n):
                ids[i], table[WEIGHT, i] = i, 1.0
        else:
            n = merge_repeats(rows[bounds[s] : bounds[s + 1]], ids, table, total)
        gather(design, y, weights, ids, X, table, n, state)
        for t in range(len(qs)):
            q = qs[t]
            for j in range(p):
                state[COEF, j] = latest[0, j] if t >= len(starts) else starts[t, j]
                state[FAR_FORCE, j] = state[FAR_MASS, j] = state[TILT, j] = 0.0
                basis[j] = FREE
            for i in range(n):
                table[PULL, i] = 0.0
            size = quota = 0
            if even and n >= 200 + 20 * p:
                quota = approach(X, table, order, n, state, inverse, q, stop)
                measure_distances(X, table, n, spread)
            tilts = 0
            alone = True
            while True:
                if quota > 0 and size + quota <= room:
                    size = admit(
                        X, table, order, n, band_X, band, members, size, quota, state
                    )
                elif quota > 0:
                    for k in range(p):
                        state[FAR_FORCE, k] = state[FAR_MASS, k] = 0.0
                        if basis[k] != FREE:
                            basis[k] = members[basis[k]]
                    for i in range(size):
                        table[PULL, members[i]] = band[PULL, i]
                    size = 0
                outcome = simplex(
                    band_X if size else X,
                    band if size else table,
                    order,
                    size if size else n,
                    state,
                    basis,
                    edges,
                    gram,
                    q,
                    stop,
                )
                if outcome == UNFINISHED or (outcome == UNBOUNDED and size == 0):
                    return False
                quota = 0
                if outcome == UNBOUNDED:
                    trace(X, table, n, state)
                    quota = min(summon(table, n, True), size)
                    if quota == 0:
                        quota = n
                    continue
                if size > 0:
                    for k in range(p):
                        if basis[k] == FREE and quota == 0:
                            for j in range(p):
                                state[DIRECTION, j] = edges[EDGE, k, j]
                            trace(X, table, n, state)
                            quota = min(summon(table, n, True), size)
                    if quota == 0:
                        find_residuals(X, table, n, state, ON_THE_FIT)
                        quota = min(summon(table, n, False), size)
                    if quota > 0:
                        continue
                if tilts == 0 and outcome == OPTIMAL:
                    break
                if tilts == 0:
                    draw_tilt(X, table, ids, n, state, seeds[s], own)
                elif tilts == 2 or not own:
                    alone = not (own and has_moved(state))
                    break
                for j in range(p):
                    state[TILT, j] = -state[TILT, j]
                    state[EARLIER, j] = state[COEF, j]
                tilts += 1

            deficient = False
            for k in range(p):
                latest[0, k] = state[COEF, k]
                if basis[k] == FREE:
                    deficient = True
                    state[TARGET, k] = 0.0
                else:
                    row = members[basis[k]] if size else basis[k]
                    table[RESIDUAL, row] = 0.0
                    basis[k] = ids[row]
            if own:
                losses[t], unique[t] = total_loss(table, n, q), alone
            if len(transform):
                restate(raw, transform, state, basis, edges)
            if deficient or len(transform):
                locate(state, basis, edges, 4)
            for j in range(p):
                coefs[s, t, j] = state[COEF, j]
            if deficient and t == 0:
                for k in range(p):
                    draw = (1.5 + uniform(seeds[s], -2 - k) / 2) / gram[k, k] ** 0.5
                    state[TARGET, k] = draw if basis[k] == FREE else 0.0
                locate(state, basis, edges, 4)
                for j in range(p):
                    nulls[s, j] = state[COEF, j]
    return True
