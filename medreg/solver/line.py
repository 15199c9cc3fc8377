"""The exact line search: along a direction, the best step is a weighted median.

The loss is piecewise linear along a line. Its slope gains weight * |rate| at each
row that the fit crosses, so the search stops at the row that brings it up to zero.

A row on the fit gets a random residual of size NUDGE, on the side that its PULL
says. Steps of that size then sort out the ties and leave real residuals untouched.
This is lexicographic perturbation in one vector: no step is empty, so none can cycle.
"""

from medreg.arrays import Floats, Integers
from medreg.solver.arithmetic import multiply, uniform
from medreg.solver.compiling import kernel
from medreg.solver.layout import (
    CANCELLED,
    COEF,
    DIRECTION,
    DOUBT,
    FORCE,
    GAIN,
    NEVER,
    NUDGE,
    PULL,
    RATE,
    RESIDUAL,
    SIZE,
    SPAN,
    TIME,
    WEIGHT,
    Y,
)

FEW = 48  # rows that are quicker to select from than to thin out first


@kernel
def find_residuals(
    X: Floats, table: Floats, n: int, state: Floats, tolerance: float
) -> None:
    """Compute RESIDUAL afresh from COEF, with exact zeros for the ties."""
    multiply(X, table, n, state, COEF, DOUBT)
    for i in range(n):
        residual = table[Y, i] - table[RATE, i]
        tied = abs(residual) <= tolerance * (abs(table[Y, i]) + table[SIZE, i])
        table[RESIDUAL, i] = 0.0 if tied else residual


@kernel
def take_sides(table: Floats, n: int, q: float) -> None:
    """Set PULL by the sign of the residual. A tie keeps its side, or draws one."""
    for i in range(n):
        residual, pull, draw = table[RESIDUAL, i], table[PULL, i], uniform(0, i)
        side = pull if pull != 0 else draw + 1 - 2 * q
        nudge = NUDGE * abs(draw) if side > 0 else -NUDGE * abs(draw)
        residual = residual if residual != 0 else nudge
        table[RESIDUAL, i] = residual
        table[PULL, i] = table[WEIGHT, i] * (q if residual > 0 else q - 1)


@kernel
def trace(X: Floats, table: Floats, n: int, state: Floats) -> tuple[float, float]:
    """Find each row's RATE along DIRECTION.

    Returns how fast these rows make the loss fall, and the size of that sum's terms.
    """
    for j in range(len(X)):
        state[SPAN, j] = abs(state[DIRECTION, j])
    multiply(X, table, n, state, DIRECTION, SPAN)
    fall = terms = 0.0
    for i in range(n):
        rate, size, pull = table[RATE, i], table[SIZE, i], table[PULL, i]
        moves = abs(rate) > CANCELLED * size
        rate = rate if moves else 0.0
        table[RATE, i] = rate
        fall += pull * rate
        terms += abs(pull) * (size if moves else 0.0)
    return fall, terms


@kernel
def time_crossings(table: Floats, n: int, sign: float) -> None:
    """Set TIME and GAIN for a move along `sign` times DIRECTION."""
    for i in range(n):
        rate = sign * table[RATE, i]
        time = table[RESIDUAL, i] / rate
        table[TIME, i] = time if table[PULL, i] * rate > 0 else NEVER
        table[GAIN, i] = table[WEIGHT, i] * abs(rate)


@kernel
def horizon(table: Floats, n: int, need: float) -> float:
    """A time by which the gains surely reach `need`, and not many rows later.

    A few passes that vectorize cost less than selecting among all the rows.
    """
    guess = enough = NEVER / 2
    if n <= FEW:
        return enough
    for i in range(0, n, n // 16):
        guess = min(guess, table[TIME, i])
    for _ in range(6):
        count, gained = 0, 0.0
        for i in range(n):
            early, gain = table[TIME, i] <= guess, table[GAIN, i]
            count += early
            gained += gain if early else 0.0
        if count > 0 and gained >= need:
            enough = guess
            if count <= 16 + n // 64 or gained < 3 * need:
                break
            guess *= max(1.5 * need / gained, 8 / count)
        else:
            guess *= 1.5 * need / gained if 8 * gained > need > 0 else 12.0
            if guess >= enough:
                break
    return enough


@kernel
def select(table: Floats, order: Integers, n: int, need: float) -> tuple[int, bool]:
    """Put the earliest rows first in `order`, until their gains reach `need`.

    Returns their number, and whether they do reach it. If so the latest comes last.
    This is quickselect, written without branches that the data would decide.
    """
    limit = horizon(table, n, need)
    low = high = 0
    for i in range(n):
        order[high] = i
        high += table[TIME, i] <= limit
    bounded = limit < NEVER / 2
    inclusive, split = False, 0.0
    while low < high:
        if not inclusive:
            split = table[TIME, order[(low + high) // 2]]
        edge, gained = low, 0.0
        for position in range(low, high):
            row = order[position]
            time, gain = table[TIME, row], table[GAIN, row]
            early = (time < split) | (inclusive & (time == split))
            order[position] = order[edge]
            order[edge] = row
            edge += early
            gained += gain * early
        if inclusive:  # these rows share the earliest time
            for position in range(low, edge):
                need -= table[GAIN, order[position]]
                if need <= 0:
                    return position + 1, True
            low, inclusive = edge, False
        elif edge == low:
            inclusive = True
        elif gained >= need:
            high, bounded = edge, True
        else:
            low, need = edge, need - gained
    return high, bounded


@kernel
def set_pull(X: Floats, table: Floats, state: Floats, row: int, share: float) -> None:
    """Set a row's PULL to `share` of its weight, and keep FORCE up to date."""
    pull = share * table[WEIGHT, row]
    change = pull - table[PULL, row]
    table[PULL, row] = pull
    for j in range(len(X)):
        state[FORCE, j] += change * X[j, row]


@kernel
def move(table: Floats, n: int, state: Floats, step: float) -> None:
    """Move the fit along DIRECTION; PULL already says where each row ends up."""
    for j in range(state.shape[1]):
        state[COEF, j] += step * state[DIRECTION, j]
    ties = 0
    for i in range(n):
        old, pull = table[RESIDUAL, i], table[PULL, i]
        new = old - step * table[RATE, i]
        tied = (new if pull > 0 else -new) <= CANCELLED * abs(old)
        table[RESIDUAL, i] = 0.0 if tied else new
        ties += tied & (pull != 0)
    if ties > 0:
        for i in range(n):
            nudge = NUDGE * abs(uniform(0, i))
            nudge = nudge if table[PULL, i] > 0 else -nudge
            residual = table[RESIDUAL, i]
            table[RESIDUAL, i] = residual if residual != 0 else nudge
