"""Copying a set of rows into the layout that the search works on."""

from medreg.solver.compiling import kernel
from medreg.solver.lanes import WIDTH, lanes, sqrt, total
from medreg.solver.memory import Indices, Line, prefetch, strip_at, strips, take
from medreg.solver.workspace import Rows, State

LOOK_AHEAD = 2 * WIDTH  # rows that are on their way from memory


@kernel
def list_rows(rows: Rows, chosen: Indices, count: int, n: int, whole: bool) -> int:
    """List the chosen of n rows in `ids`, with their counts as `weight`; say how many.

    Merging repeats takes a pass over all n, so a small set keeps its repeats.
    """
    listed = 0
    if whole or 2 * count < n:
        for listed in range(count):
            rows.ids[listed] = listed if whole else chosen[listed]
            rows.weight[listed] = 1.0
        listed = count
    else:
        for row in range(n):
            rows.ids[row] = 0
        for position in range(count):
            rows.ids[chosen[position]] += 1
        for row in range(n):
            repeats = rows.ids[row]
            rows.ids[listed], rows.weight[listed] = row, repeats
            listed += repeats > 0
    for padding in range(listed, listed + WIDTH + LOOK_AHEAD):
        rows.ids[padding], rows.weight[padding] = 0, 0.0
    return listed


@kernel
def gather(
    rows: Rows,
    state: State,
    design: Line,
    row_step: int,
    column_step: int,
    y: Line,
    spread: Line,
    scattered: bool,
) -> None:
    """Copy the listed rows, sum their `mass`, and set their `firmness`.

    The fit is least firm at rows that stand out, such as those of a rare level. A sum
    of squared standard scores stands in for their leverage; `spread` has the columns'
    means, then their inverse variances.
    """
    p, first, ahead = state.p, strip_at(0), LOOK_AHEAD
    stride = WIDTH if column_step == 1 else 1  # a cache line holds a strip
    for i in strips(rows.n):
        for position in range(ahead, ahead + WIDTH * scattered):
            row, j = rows.ids[position], 0
            prefetch(y, row)
            while j < p - 1:
                prefetch(design, row * row_step + j * column_step)
                j += stride
            prefetch(design, row * row_step + (p - 1) * column_step)
        ahead += WIDTH
        ids, leverage = rows.ids[i], lanes(1.0)
        rows.y[i] = take(y, ids, 1, 0)
        for j in range(p):
            x = rows.X[j, i] = take(design, ids, row_step, j * column_step)
            state.sums[j, first] += rows.weight[i] * abs(x)
            leverage += spread[p + j] * (x - spread[j]) * (x - spread[j])
        rows.firmness[i] = 1 / sqrt(leverage)
    for j in range(p):
        state.mass[j] = total(state.sums[j, first])
        state.sums[j, first] = 0.0


@kernel
def weigh(rows: Rows, weights: Line) -> None:
    """Multiply the listed rows' counts by their weights."""
    for i in strips(rows.n):
        rows.weight[i] = rows.weight[i] * take(weights, rows.ids[i], 1, 0)
