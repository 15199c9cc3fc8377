"""The exact line search: along a direction, the best step is a weighted median.

The loss is piecewise linear along a line. Its slope gains weight * |rate| at each
row that the fit crosses, so the search stops at the row that brings it up to zero.

A row on the fit gets a random residual of size NUDGE, on the side that its pull
says. Steps of that size then sort out the ties and leave real residuals untouched.
This is lexicographic perturbation in one vector: no step is empty, so none can cycle.
"""

from medreg.solver.arithmetic import multiply, sum_rows, uniform
from medreg.solver.compiling import kernel
from medreg.solver.lanes import (
    greatest,
    lanes,
    least,
    maximum,
    minimum,
    sqrt,
    total,
    where,
)
from medreg.solver.memory import flagged, strips
from medreg.solver.workspace import CANCELLED, FREE, NEVER, NUDGE, Rows, State


@kernel
def take_sides(rows: Rows, state: State, q: float, tolerance: float) -> None:
    """Compute the residuals, pulls and force afresh from `coef`.

    A tie keeps the side that it had, or else draws one.
    """
    for i in strips(rows.n):
        fitted, size = multiply(rows.X, i, state.p, state.coef, state.doubt)
        residual = rows.residual[i] = rows.y[i] - fitted
        tied = abs(residual) <= tolerance * (abs(rows.y[i]) + size)
        for row in flagged(i, tied & (rows.weight[i] > 0)):
            draw, pull = uniform(0, row), rows.pull[row]
            side = pull if pull != 0 else uniform(0, -row) + 1 - 2 * q
            rows.residual[row] = abs(draw) * (NUDGE if side > 0 else -NUDGE)
        rows.pull[i] = rows.weight[i] * where(rows.residual[i] > 0, q, q - 1)
    for slot in range(state.p):
        if state.basis[slot] != FREE:
            rows.pull[state.basis[slot]] = rows.residual[state.basis[slot]] = 0.0
    sum_rows(rows, state, rows.pull, state.force)


@kernel
def trace(rows: Rows, state: State) -> tuple[float, float]:
    """Find each row's `rate` along `direction`.

    Returns how fast these rows make the loss fall, and the size of that sum's terms.
    """
    # The edge of a fixed effect moves few columns, often only its own.
    columns, count = state.spare_rows, 0
    for j in range(state.p):
        columns[count] = j
        count += state.direction[j] != 0
    fall = terms = lanes(0.0)
    for i in strips(rows.n):
        rate = size = lanes(0.0)
        for k in range(count):
            x, step = rows.X[columns[k], i], state.direction[columns[k]]
            rate += x * step
            size += abs(x * step)
        moves = abs(rate) > CANCELLED * size
        rate = rows.rate[i] = where(moves, rate, 0.0)
        fall += rows.pull[i] * rate
        terms += abs(rows.pull[i]) * where(moves, size, 0.0)
    return total(fall), total(terms)


@kernel
def time_crossings(rows: Rows, sign: float) -> tuple[float, float, float]:
    """Set `time` and `gain` for a move along `sign` times `direction`.

    Returns the first time, the sum of the gains, and the number of rows ahead.
    """
    first, gains, count = lanes(NEVER), lanes(0.0), lanes(0.0)
    for i in strips(rows.n):
        rate = sign * rows.rate[i]
        ahead = rows.pull[i] * rate > 0
        time = rows.time[i] = where(ahead, rows.residual[i] / rate, NEVER)
        gain = rows.gain[i] = where(ahead, rows.weight[i] * abs(rate), 0.0)
        first = minimum(first, time)
        gains += gain
        count += where(ahead, 1.0, 0.0)
    return least(first), total(gains), total(count)


@kernel
def tally(rows: Rows, moment: float) -> tuple[float, float, float]:
    """The gains up to `moment`, the last time until then, and the first after it."""
    gains, last, following = lanes(0.0), lanes(0.0), lanes(NEVER)
    for i in strips(rows.n):
        time = rows.time[i]
        passed = time <= moment
        gains += where(passed, rows.gain[i], 0.0)
        last = maximum(last, where(passed, time, 0.0))
        following = minimum(following, where(passed, NEVER, time))
    return total(gains), greatest(last), least(following)


@kernel
def search(
    rows: Rows, need: float, first: float, typical_gain: float, shortfall: float
) -> tuple[float, float]:
    """The time at which the gains reach `need`, and what is still needed just before.

    The gains must be enough. It may stop early by the share `shortfall` of them.
    Nothing is sorted: each pass narrows a bracket, by the secant rule where that
    works, and by halving where it does not.
    """
    low, high, below, above = first, NEVER, 0.0, 0.0
    aim = need * (1 - shortfall / 2)
    pace = first / typical_gain  # time for each unit of gain
    passes = 0
    while low < high and (passes == 0 or need - below > shortfall * need):
        passes += 1
        if high == NEVER:
            moment = low + max(aim - below - typical_gain, 0.0) * pace
        elif high > 1e4 * low and passes & 1:
            moment = least(sqrt(low) * sqrt(high))
        elif passes > 4 and not passes & 1:
            moment = (low + high) / 2
        else:
            moment = low + (high - low) * (aim - below) / (above - below)
        if not low < moment < high:
            moment = low
        gains, last, following = tally(rows, moment)
        if gains >= need or following == NEVER:
            high, above = last, gains
        else:
            pace = (following - low) / (gains - below + 1 / NEVER)
            if passes > 3:  # the rows thin out, or have weights far from typical
                pace, typical_gain = pace * passes, 0.0
            low, below = following, gains
    return low, need - below


@kernel
def set_pull(rows: Rows, state: State, row: int, share: float) -> None:
    """Set a row's pull to `share` of its weight, and keep `force` up to date."""
    pull = share * rows.weight[row]
    change = pull - rows.pull[row]
    rows.pull[row] = pull
    for j in range(state.p):
        state.force[j] += change * rows.X[j, row]


@kernel
def move(
    rows: Rows, state: State, q: float, sign: float, time: float, need: float
) -> int:
    """Move the fit for a `time` that `search` found, and return the row it stops at.

    Rows met before then change sides, and so do rows met just then while they are
    needed. The last of those is the one returned.
    """
    step, stopper = sign * time, FREE
    for k in strips(state.p):
        state.coef[k] += step * state.direction[k]
    for i in strips(rows.n):
        old, pull = rows.residual[i], rows.pull[i]
        new = rows.residual[i] = old - step * rows.rate[i]
        met = where(pull > 0, new, -new) <= CANCELLED * abs(old)
        for row in flagged(i, met & (pull != 0)):
            crossed = rows.time[row] < time
            if rows.time[row] == time and (need > 0 or stopper == FREE):
                crossed, stopper, need = True, row, need - rows.gain[row]
            if crossed:
                set_pull(rows, state, row, q - 1 if rows.pull[row] > 0 else q)
            if abs(rows.residual[row]) <= CANCELLED * abs(step * rows.rate[row]) or (
                not crossed
            ):
                nudge = NUDGE if rows.pull[row] > 0 else -NUDGE
                rows.residual[row] = abs(uniform(0, row)) * nudge
    return stopper
