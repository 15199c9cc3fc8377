"""Products with the design, sums in twice the precision, and hashed random numbers."""

from typing import Any

import numpy as np
from numba import float64
from numba.extending import intrinsic

from medreg.arrays import Floats
from medreg.solver.compiling import kernel, strict_kernel
from medreg.solver.layout import PULL, RATE, SIZE

BLOCK = 1024  # rows whose running sums stay in the first-level cache


@kernel
def block_of(first: int, n: int) -> range:
    """The block of rows from `first`. Unsigned indices let the loop vectorize."""
    return range(np.uint64(first), np.uint64(min(first + BLOCK, n)))


@kernel
def multiply(
    X: Floats, table: Floats, n: int, state: Floats, vector: int, span: int
) -> None:
    """Set RATE to X times a line of `state`, and SIZE to |X| times another."""
    p = len(X)
    for first in range(0, n, BLOCK):
        for i in block_of(first, n):
            table[RATE, i] = table[SIZE, i] = 0.0
        j = 0
        while j < p:
            a, s = state[vector, j], state[span, j]
            if s == 0:
                j += 1
            elif j + 3 > p:
                for i in block_of(first, n):
                    table[RATE, i] += a * X[j, i]
                    table[SIZE, i] += s * abs(X[j, i])
                j += 1
            else:  # three columns at a time save two thirds of the stores
                b, t = state[vector, j + 1], state[span, j + 1]
                c, u = state[vector, j + 2], state[span, j + 2]
                for i in block_of(first, n):
                    x, y, z = X[j, i], X[j + 1, i], X[j + 2, i]
                    table[RATE, i] += a * x + b * y + c * z
                    table[SIZE, i] += s * abs(x) + t * abs(y) + u * abs(z)
                j += 3


@kernel
def add_pulls(X: Floats, table: Floats, n: int, state: Floats, total: int) -> None:
    """Add the sum of PULL * x over the rows to a line of `state`."""
    for first in range(0, n, 4 * BLOCK):
        for j in range(len(X)):
            subtotal = 0.0
            for i in range(np.uint64(first), np.uint64(min(first + 4 * BLOCK, n))):
                subtotal += table[PULL, i] * X[j, i]
            state[total, j] += subtotal


def _emit_fused_multiply_add(context: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return float64(float64, float64, float64), generate


_fused_multiply_add: Any = intrinsic(_emit_fused_multiply_add)


@strict_kernel
def add_product(high: float, low: float, a: float, b: float) -> tuple[float, float]:
    """Add a * b to the sum high + low, keeping every rounding error in `low`."""
    product = a * b
    total = high + product
    share = total - high
    lost = (high - (total - share)) + (product - share)
    return total, low + (lost + _fused_multiply_add(a, b, -product))


@kernel
def uniform(seed: int, index: int) -> float:
    """A number in (-1, 1) that looks random and depends on its arguments alone."""
    bits = (np.uint64(index) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    bits += np.uint64(seed) * np.uint64(0xD1342543DE82EF95)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-51 - 1.0
