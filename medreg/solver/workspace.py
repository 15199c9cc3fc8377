"""What the kernels work on: the rows, and the state of the search."""

from __future__ import annotations

from medreg.solver.bundles import height, maker
from medreg.solver.memory import Grid, Indices, Line

FREE = -1  # a slot of the basis that holds no row

EPSILON = 2.0**-52
CANCELLED = 1e-11  # a sum this much smaller than its terms is zero
ON_THE_FIT = 4 * EPSILON  # a residual this much smaller than its terms is a tie
NUDGE = 1e-150  # the residual given to a tie; any real residual absorbs it
NEVER = 1e300


class Rows:
    """Rows of data. Those that pad the last strip weigh nothing."""

    address: int
    capacity: int
    p: int
    n: int
    X: Grid
    y: Line
    weight: Line
    residual: Line
    pull: Line  # weight times q above the fit, times q - 1 below, and 0 in the basis
    rate: Line  # how fast the fitted value moves along the direction
    time: Line  # the step at which the fit reaches the row
    gain: Line  # the slope that is gained by crossing the row
    firmness: Line  # small where the fit is uncertain
    ids: Indices  # where the rows came from


class State:
    """The current fit, with a number for each coefficient or slot of the basis.

    The fit passes through the rows in `basis`. While slot k is FREE, it holds
    coefficient k in place instead. Grids are indexed by coefficient, then slot.
    """

    address: int
    capacity: int
    p: int
    stop: int  # the address of a flag that another thread sets to end the search
    coef: Line
    doubt: Line  # the magnitude to which a coefficient's round-off is proportional
    direction: Line
    force: Line  # the sum of pull * x over all rows: minus the gradient of the loss
    far_force: Line  # the part of it from rows outside the band
    mass: Line  # the sum of weight * |x| over all rows
    tilt: Line  # an infinitesimal linear term in the loss, which decides among ties
    basis: Indices
    weight: Line  # of the row in each slot, and 0 in a free one
    untried: Line  # 1 for a slot whose edge may still descend from this vertex
    loading: Line  # a row, written in terms of the basis
    target: Line  # the right-hand side of the basis equations
    earlier: Line
    spare: Line
    spare_rows: Indices
    equation: Grid  # the rows of the basis
    edge: Grid  # its inverse: edge k lifts the fit by 1 at slot k, and at no other
    image: Grid  # the Gram matrix times the edges, for their lengths
    gram: Grid
    sums: Grid  # running sums, a strip for each coefficient


rows_at, state_at = maker(Rows), maker(State)
ROW_LINES = height(Rows)[0]
STATE_LINES, STATE_GRIDS = height(State)
