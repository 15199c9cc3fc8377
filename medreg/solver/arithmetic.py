"""Products with the design, sums in twice the precision, and hashed random numbers."""

from numba import int64, uint64

from medreg.solver.compiling import kernel, strict_kernel
from medreg.solver.lanes import Lanes, fused, lanes, total
from medreg.solver.memory import Grid, Line, Strip, strip_at, strips
from medreg.solver.workspace import Rows, State


@kernel
def multiply(
    X: Grid, i: Strip, p: int, vector: Line, span: Line
) -> tuple[Lanes, Lanes]:
    """A strip of X @ vector, and of |X| @ |span|, which bounds its round-off."""
    product = size = lanes(0.0)
    for j in range(p):
        x = X[j, i]
        product += x * vector[j]
        size += abs(x * span[j])
    return product, size


@kernel
def sum_rows(rows: Rows, state: State, factor: Line, result: Line) -> None:
    """Set `result` to the sum of factor * x over the rows."""
    for j in range(state.p):
        result[j] = 0.0
    first, left = strip_at(0), rows.n
    for i in strips(rows.n):
        multiple = factor[i]
        for j in range(state.p):
            state.sums[j, first] += multiple * rows.X[j, i]
        left -= 8
        if left <= 0 or left & 4095 < 8:  # short running sums keep round-off small
            for j in range(state.p):
                result[j] += total(state.sums[j, first])
                state.sums[j, first] = 0.0


@strict_kernel
def add_product(high: Lanes, low: Lanes, a: Lanes, b: float) -> tuple[Lanes, Lanes]:
    """Add a * b to the sum high + low, keeping every rounding error in `low`."""
    product = a * b
    rounded = high + product
    share = rounded - high
    lost = (high - (rounded - share)) + (product - share)
    return rounded, low + (lost + fused(a, b, -product))


@kernel
def uniform(seed: int, index: int) -> float:
    """A number in (-1, 1) that looks random and depends on its arguments alone."""
    bits = uint64(index + 1) * uint64(0x9E3779B97F4A7C15)
    bits += uint64(seed) * uint64(0xD1342543DE82EF95)
    bits = (bits ^ (bits >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> uint64(27))) * uint64(0x94D049BB133111EB)
    return (int64(bits >> uint64(12)) + 0.5) * 2.0**-51 - 1.0
