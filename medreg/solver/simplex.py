"""The simplex method for the check loss, after Barrodale and Roberts.

An optimal fit passes through p rows, the basis. Releasing one of them opens an edge.
Each step prices the edges, follows the steepest to the lowest point on it, which may
lie many vertices on, and takes the row that it meets there into the basis.

The answer is accepted only when everything has been recomputed from the basis rows
and still no edge descends. That is the linear program's optimality condition.
"""

from medreg.arrays import Floats, Integers
from medreg.solver.arithmetic import add_pulls
from medreg.solver.basis import express, invert, locate, pivot
from medreg.solver.compiling import kernel
from medreg.solver.layout import (
    COEF,
    DIRECTION,
    DOUBT,
    EDGE,
    EQUATION,
    FAR_FORCE,
    FAR_MASS,
    FLAT,
    FORCE,
    FREE,
    IMAGE,
    LEVEL,
    LOADING,
    MASS,
    NEVER,
    ON_THE_FIT,
    OPTIMAL,
    PULL,
    RATE,
    RESIDUAL,
    SETTLED,
    TARGET,
    TILT,
    TIME,
    UNBOUNDED,
    UNFINISHED,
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

MOST_ROUNDS = 200
MOST_SLACK = 4096.0


@kernel
def price(
    table: Floats, state: Floats, basis: Integers, edges: Floats, q: float, level: float
) -> int:
    """The slot whose edge looks steepest, or -1 if every edge surely climbs.

    Free slots go first. Edges whose slope is lost in round-off go last.
    """
    p = len(basis)
    filling = False
    for k in range(p):
        filling |= (basis[k] == FREE) & (state[SETTLED, k] == 0)
    best, steepest = -1, -1.0
    for k in range(p):
        if state[SETTLED, k] != 0 or (filling and basis[k] != FREE):
            continue
        fall = terms = length = 0.0
        for j in range(p):
            fall += edges[EDGE, k, j] * state[FORCE, j]
            terms += abs(edges[EDGE, k, j]) * state[MASS, j]
            length += edges[EDGE, k, j] * edges[IMAGE, k, j]
        weight = 0.0 if basis[k] == FREE else table[WEIGHT, basis[k]]
        fall = max(fall - weight * (1 - q), -fall - weight * q)
        steepness = max(fall, 0.0) ** 2 / (abs(length) + 1 / NEVER)
        if fall >= -level * terms and steepness > steepest:
            best, steepest = k, steepness
    return best


@kernel
def refresh(
    X: Floats,
    table: Floats,
    n: int,
    state: Floats,
    basis: Integers,
    edges: Floats,
    filled: int,
    q: float,
    slack: float,
) -> None:
    """Recompute the vertex, the residuals and the gradient from the basis alone."""
    p = len(X)
    for k in range(p):
        row = basis[k]
        state[TARGET, k] = state[COEF, k] if row == FREE else table[Y, row]
        state[DOUBT, k] = abs(state[COEF, k])
        state[FORCE, k] = state[FAR_FORCE, k]
        state[SETTLED, k] = 0.0
        if row != FREE:
            for j in range(p):
                edges[EQUATION, k, j] = X[j, row]
    if filled > 0:
        locate(state, basis, edges, 2)
    find_residuals(X, table, n, state, slack * ON_THE_FIT)
    take_sides(table, n, q)
    for k in range(p):
        if basis[k] != FREE:
            table[PULL, basis[k]] = table[RESIDUAL, basis[k]] = 0.0
    add_pulls(X, table, n, state, FORCE)


@kernel
def aim(slot: int, state: Floats, edges: Floats) -> tuple[float, float, float]:
    """Set DIRECTION to an edge.

    Returns how fast the rows outside the band make the loss fall along it, the size
    of that sum's terms, and how fast the tilt rises.
    """
    fall = terms = rise = 0.0
    for j in range(state.shape[1]):
        entry = state[DIRECTION, j] = edges[EDGE, slot, j]
        fall += entry * state[FAR_FORCE, j]
        terms += abs(entry) * state[FAR_MASS, j]
        rise += entry * state[TILT, j]
    return fall, terms, rise


@kernel
def simplex(
    X: Floats,
    table: Floats,
    order: Integers,
    n: int,
    state: Floats,
    basis: Integers,
    edges: Floats,
    gram: Floats,
    q: float,
    stop: Integers,
) -> int:
    """Descend from `basis` and COEF to a checked optimum, and say how it ended.

    A slot stays free if its edge moves no row: the rows do not determine it.
    """
    p = len(X)
    slack = 1.0
    for attempt in range(MOST_ROUNDS):
        filled = invert(X, order, state, basis, edges, gram)
        refresh(X, table, n, state, basis, edges, filled, q, slack)
        level = slack * LEVEL
        outcome, steps = OPTIMAL, 0
        while steps < 50 + 10 * p and not stop[0]:
            slot = price(table, state, basis, edges, q, level)
            if slot < 0:
                break
            leaving = basis[slot]
            state[SETTLED, slot] = 1.0

            # Pricing used running sums. The slope that decides comes from the rows.
            far_fall, far_terms, rise = aim(slot, state, edges)
            fall, terms = trace(X, table, n, state)
            fall += far_fall
            sign, share = (1.0, q - 1) if fall > 0 else (-1.0, q)
            cost = 0.0 if leaving == FREE else abs(share) * table[WEIGHT, leaving]
            fall, noise = abs(fall) - cost, level * (terms + far_terms + cost)
            if fall < -noise:
                continue
            if fall <= noise and leaving != FREE:
                outcome = FLAT
                if sign * rise >= 0:
                    continue

            time_crossings(table, n, sign)
            count, bounded = select(table, order, n, fall - noise)
            if not bounded:
                if leaving == FREE and fall <= noise and terms == 0:
                    continue
                return UNBOUNDED
            entering = order[count - 1]
            express(X, entering, state, edges)
            if state[LOADING, slot] == 0:  # on the very border of cancelling
                state[LOADING, slot] = table[RATE, entering]
            pivot(slot, state, edges)
            basis[slot] = entering

            for position in range(count - 1):
                row = order[position]
                set_pull(X, table, state, row, q - 1 if table[PULL, row] > 0 else q)
            set_pull(X, table, state, entering, 0.0)
            if leaving != FREE:
                set_pull(X, table, state, leaving, share)
                table[RESIDUAL, leaving], table[RATE, leaving] = 0.0, 1.0
            move(table, n, state, sign * table[TIME, entering])
            for k in range(p):
                if basis[k] != FREE:
                    state[SETTLED, k] = 0.0
            steps += 1

        if stop[0]:
            break
        if steps == 0:
            return outcome
        # Residuals and slopes near their tolerances can change sign at each refresh.
        if attempt >= 2 and (steps < 50 + 10 * p or attempt >= MOST_ROUNDS // 4):
            slack = min(2 * slack, MOST_SLACK)
    return UNFINISHED
