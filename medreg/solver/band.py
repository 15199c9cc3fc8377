"""Solving a tall problem on the few rows near its fit, after Portnoy and Koenker.

Conjugate gradients bring the fit close to the optimum. The rows nearest to it form
the band, and the others, as long as each stays on its side, add only a linear term to
the loss. The simplex solves the band. Then every other row is checked, and those that
object join the band. So a poor guess costs time, and never exactness.
"""

from medreg.arrays import Floats, Integers
from medreg.solver.arithmetic import BLOCK, add_pulls, block_of
from medreg.solver.compiling import kernel
from medreg.solver.layout import (
    COEF,
    DIRECTION,
    DISTANCE,
    DOUBT,
    EARLIER,
    FAR_FORCE,
    FAR_MASS,
    FORCE,
    GAIN,
    MASS,
    NEVER,
    ON_THE_FIT,
    PULL,
    RATE,
    RESIDUAL,
    SPARE,
    TIME,
    WEIGHT,
    Y,
)
from medreg.solver.line import (
    find_residuals,
    move,
    select,
    set_pull,
    take_sides,
    time_crossings,
    trace,
)

MOST_STEPS = 25


@kernel
def conjugate(state: Floats, inverse: Floats, before: float) -> float:
    """Set DIRECTION by Polak and Ribiere's rule, in the metric of the Gram matrix.

    Returns the gradient's squared length, which is `before` on the next call.
    """
    p = len(inverse)
    length = overlap = 0.0
    for j in range(p):
        total = 0.0
        for k in range(p):
            total += inverse[j, k] * state[FORCE, k]
        state[SPARE, j] = total
        length += total * state[FORCE, j]
        overlap += total * state[EARLIER, j]
    memory = max((length - overlap) / before, 0.0) if before > 0 else 0.0
    for j in range(p):
        state[DIRECTION, j] = state[SPARE, j] + memory * state[DIRECTION, j]
        state[EARLIER, j] = state[FORCE, j]
    return length


@kernel
def approach(
    X: Floats,
    table: Floats,
    order: Integers,
    n: int,
    state: Floats,
    inverse: Floats,
    q: float,
    stop: Integers,
) -> int:
    """Move COEF close to the optimum, and return how many rows the band should get."""
    p = len(X)
    for j in range(p):
        state[DOUBT, j] = abs(state[COEF, j])
        state[FORCE, j] = state[DIRECTION, j] = state[EARLIER, j] = 0.0
    find_residuals(X, table, n, state, ON_THE_FIT)
    take_sides(table, n, q)
    add_pulls(X, table, n, state, FORCE)
    length, crossed = 0.0, 0
    for step in range(MOST_STEPS):
        length = conjugate(state, inverse, length)
        fall, _ = trace(X, table, n, state)
        sign = 1.0 if fall > 0 else -1.0
        time_crossings(table, n, sign)
        crossed, bounded = select(table, order, n, abs(fall))
        if not bounded or stop[0]:
            break
        for position in range(crossed):
            row = order[position]
            set_pull(X, table, state, row, q - 1 if table[PULL, row] > 0 else q)
        move(table, n, state, sign * table[TIME, order[crossed - 1]])
        # Another step costs a pass over all rows. It saves some 3p over the band.
        if step > 0 and crossed <= max(p, n // (12 * p)):
            break
    return 16 + 8 * p + 4 * crossed


@kernel
def measure_distances(X: Floats, table: Floats, n: int, spread: Floats) -> None:
    """Set DISTANCE to the residual over a cheap stand-in for the row's leverage.

    The fit is least certain at rows that stand out, such as those of a rare level.
    """
    for first in range(0, n, BLOCK):
        for i in block_of(first, n):
            table[DISTANCE, i] = 1.0
        for j in range(len(X)):
            mean, precision = spread[0, j], spread[1, j]
            for i in block_of(first, n):
                table[DISTANCE, i] += precision * (X[j, i] - mean) ** 2
        for i in block_of(first, n):
            distance = abs(table[RESIDUAL, i]) / table[DISTANCE, i] ** 0.5
            table[TIME, i] = table[DISTANCE, i] = distance


@kernel
def summon(table: Floats, n: int, moved: bool) -> int:
    """Mark in TIME the far rows that object, and count them.

    They are those with a RATE if `moved`, or else those on the wrong side of the fit.
    """
    count = 0
    for i in range(n):
        pull, rate, distance = table[PULL, i], table[RATE, i], table[DISTANCE, i]
        wrong = pull * table[RESIDUAL, i] < 0
        objects = (pull != 0) & (rate != 0) if moved else wrong
        table[TIME, i] = distance if objects else NEVER
        count += objects
    return count


@kernel
def admit(
    X: Floats,
    table: Floats,
    order: Integers,
    n: int,
    band_X: Floats,
    band: Floats,
    members: Integers,
    size: int,
    quota: int,
    state: Floats,
) -> int:
    """Move up to `quota` marked rows, the nearest, into the band; return its size."""
    p = len(X)
    for i in range(n):
        table[GAIN, i] = 1.0
    count, _ = select(table, order, n, float(quota))
    for position in range(count):
        row, place = order[position], size + position
        members[place] = row
        band[Y, place], band[WEIGHT, place] = table[Y, row], table[WEIGHT, row]
        band[PULL, place], table[PULL, row] = table[PULL, row], 0.0
        for j in range(p):
            band_X[j, place] = X[j, row]
            state[FAR_FORCE, j] -= band[PULL, place] * X[j, row]
    if size == 0:
        for j in range(p):
            state[FAR_FORCE, j], state[FAR_MASS, j] = 0.0, state[MASS, j]
        add_pulls(X, table, n, state, FAR_FORCE)
    return size + count
