"""One fit from start to finish: the band, its repairs, and the choice among ties.

When an edge of the optimum is flat, an infinitesimal tilt of the loss picks one of
the optimal vertices. The pick depends on the tilt alone, and not on the path there.
"""

from medreg.solver.arithmetic import sum_rows, uniform
from medreg.solver.band import approach, dissolve, objections, widen
from medreg.solver.compiling import kernel
from medreg.solver.lanes import lanes, total, where
from medreg.solver.memory import Line, strips
from medreg.solver.simplex import OPTIMAL, UNBOUNDED, UNFINISHED, simplex
from medreg.solver.workspace import FREE, NUDGE, Rows, State, rows_at

SAME = 1e-11  # coefficients that differ by a smaller share are those of one fit


@kernel
def draw_tilt(rows: Rows, state: State, seed: int, whole: bool) -> None:
    """Set `tilt` to the opposite of the one that will decide.

    A set's tilt is a random mix of its rows, as likely as its opposite. The fit to the
    `whole` data takes the lowest fitted values, whatever the order of the rows.
    """
    for i in strips(rows.n):
        rows.rate[i] = -rows.weight[i]
    if not whole:
        for row in range(rows.n):
            rows.rate[row] = uniform(seed, rows.ids[row])
    sum_rows(rows, state, rows.rate, state.tilt)
    for j in range(state.p * whole):
        state.tilt[j] += 1e-7 * uniform(seed, j) * state.mass[j]


@kernel
def reverse_tilt(state: State) -> bool:
    """Reverse the tilt, and say whether the fit has moved since the last reversal."""
    moved = False
    for j in range(state.p):
        moved |= abs(state.coef[j] - state.earlier[j]) > SAME * abs(state.doubt[j])
        state.tilt[j], state.earlier[j] = -state.tilt[j], state.coef[j]
    return moved


@kernel
def loss_of(rows: Rows) -> float:
    """The summed check loss, in which a tie counts as no residual."""
    loss = lanes(0.0)
    for i in strips(rows.n):
        residual = rows.residual[i]
        loss += where(abs(residual) > NUDGE, rows.pull[i] * residual, 0.0)
    return total(loss)


@kernel
def begin(rows: Rows, state: State, start: Line) -> None:
    """Forget the last fit."""
    for j in range(state.p):
        state.far_force[j] = state.tilt[j] = state.direction[j] = 0.0
        state.basis[j], state.coef[j] = FREE, start[j]
    for i in strips(rows.n):
        rows.pull[i] = 0.0


@kernel
def mark_all(rows: Rows) -> None:
    """Mark every row as a candidate for the band."""
    for i in strips(rows.n):
        rows.gain[i] = where(rows.weight[i] > 0, 1.0, 0.0)


@kernel
def optimize(
    rows: Rows,
    state: State,
    q: float,
    start: Line,
    inverse: Line,
    band: Rows,
    seed: int,
    whole: bool,
) -> tuple[bool, float, bool]:
    """Move `coef` to the optimum, by way of an empty `band` if that has any room.

    Leaves the original numbers of its rows in `basis`. Returns whether the optimum
    passed its check, its loss, and for the `whole` data whether it is the only one.
    """
    p = state.p
    begin(rows, state, start)
    size = quota = tilts = 0
    marked, far_loss, moved = rows.n, 0.0, False
    if band.capacity > 0 and rows.n >= 150 + 20 * p:
        quota = approach(rows, state, q, inverse)
        mark_all(rows)
    while True:
        if quota > 0 and 2 * (size + quota) < rows.n:
            size = widen(rows, band, state, marked, quota)
            band = rows_at(band.address, band.capacity, p, size)
        elif quota > 0:
            dissolve(rows, band, state)
            size, far_loss = 0, 0.0
        near = band if size > 0 else rows
        outcome = simplex(near, state, q, size > 0)
        if outcome == UNFINISHED or (outcome == UNBOUNDED and size == 0):
            return False, 0.0, False
        quota = 0
        if size > 0:
            marked, far_loss = objections(rows, state, outcome)
            quota = rows.n if outcome == UNBOUNDED and not marked else min(marked, size)
        if quota > 0:
            continue
        if tilts == 0 and outcome == OPTIMAL:
            break
        # Opposite tilts lead to the same vertex only if it is the one optimum.
        if tilts == 0:
            draw_tilt(rows, state, seed, whole)
        else:
            moved = reverse_tilt(state)
            if tilts == 1 + whole:
                break
        tilts += 1
    for slot in range(p):
        row, state.earlier[slot] = state.basis[slot], state.coef[slot]
        if row != FREE:
            state.basis[slot] = rows.ids[band.ids[row] if size > 0 else row]
    return True, far_loss + loss_of(near), not moved
