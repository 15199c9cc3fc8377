"""The basis: its inverse, the exchange of one row for another, and its vertex."""

from medreg.arrays import Floats, Integers
from medreg.solver.arithmetic import add_product
from medreg.solver.compiling import kernel, strict_kernel
from medreg.solver.layout import (
    CANCELLED,
    COEF,
    DOUBT,
    EDGE,
    EPSILON,
    EQUATION,
    FREE,
    IMAGE,
    LOADING,
    SPARE,
    TARGET,
)

HARMLESS = 1e-13  # the share of the fitted values that rounding to zero may move


@kernel
def express(X: Floats, row: int, state: Floats, edges: Floats) -> None:
    """Set LOADING to the rate at which each edge moves the fit at this row."""
    p = len(X)
    for j in range(p):
        state[SPARE, j] = X[j, row]
    for k in range(p):
        total = size = 0.0
        for j in range(p):
            term = edges[EDGE, k, j] * state[SPARE, j]
            total += term
            size += abs(term)
        state[LOADING, k] = total if abs(total) > CANCELLED * size else 0.0


@kernel
def pivot(slot: int, state: Floats, edges: Floats) -> None:
    """Update the edges for the expressed row's entry into `slot`.

    Entries that cancel become exact zeros. That keeps round-off from posing as a
    small number, so every later test can judge a sum by its own terms.
    """
    p = state.shape[1]
    scale = 1 / state[LOADING, slot]
    for j in range(p):
        edges[EDGE, slot, j] *= scale
        edges[IMAGE, slot, j] *= scale
    for k in range(p):
        loading = state[LOADING, k]
        if k != slot and loading != 0:
            for j in range(p):
                old = edges[EDGE, k, j]
                new = old - loading * edges[EDGE, slot, j]
                edges[EDGE, k, j] = new if abs(new) > CANCELLED * abs(old) else 0.0
                edges[IMAGE, k, j] -= loading * edges[IMAGE, slot, j]


@kernel
def invert(
    X: Floats,
    order: Integers,
    state: Floats,
    basis: Integers,
    edges: Floats,
    gram: Floats,
) -> int:
    """Find the edges afresh, by Gauss-Jordan elimination; count the rows in the basis.

    Rows change slots, and a row that depends on the others is dropped.
    """
    p = len(X)
    for k in range(p):
        order[k], basis[k] = basis[k], FREE
        for j in range(p):
            edges[EDGE, k, j] = 1.0 if j == k else 0.0
            edges[IMAGE, k, j] = gram[k, j]
    filled = 0
    for position in range(p):
        row = order[position]
        if row == FREE:
            continue
        express(X, row, state, edges)
        slot, largest = FREE, 0.0
        for k in range(p):
            strength = state[LOADING, k] ** 2 / gram[k, k]
            if basis[k] == FREE and strength > largest:
                slot, largest = k, strength
        if slot != FREE:
            pivot(slot, state, edges)
            basis[slot] = row
            filled += 1
    return filled


@strict_kernel
def locate(state: Floats, basis: Integers, edges: Floats, refinements: int) -> None:
    """Set COEF to the solution of EQUATION b = TARGET, correct to the last digit.

    Iterative refinement takes its residuals in twice the precision. A coefficient
    that rounding the data could explain is set to zero, and DOUBT remembers its bound.
    """
    p = len(basis)
    for k in range(p):
        state[COEF, k] = 0.0
        state[SPARE, k] = state[TARGET, k]
    largest = 0.0
    for step in range(refinements + 1):
        for j in range(p):
            correction = 0.0
            for k in range(p):
                correction += state[SPARE, k] * edges[EDGE, k, j]
            state[COEF, j] += correction
        for k in range(p):
            high, low, size = state[TARGET, k], 0.0, abs(state[TARGET, k])
            if basis[k] == FREE:
                high = size = 0.0
            elif step < refinements:
                for j in range(p):
                    x = edges[EQUATION, k, j]
                    high, low = add_product(high, low, -x, state[COEF, j])
            else:
                for j in range(p):
                    size += abs(edges[EQUATION, k, j] * state[COEF, j])
                largest = max(largest, size)
            state[SPARE, k] = high + low if step < refinements else size
    for j in range(p):
        bound = reach = 0.0
        for k in range(p):
            if basis[k] != FREE:
                bound += abs(edges[EDGE, k, j]) * state[SPARE, k]
                reach = max(reach, abs(edges[EQUATION, k, j]))
        magnitude = abs(state[COEF, j])
        if magnitude <= EPSILON * bound and magnitude * reach <= HARMLESS * largest:
            state[COEF, j], magnitude = 0.0, magnitude / EPSILON + EPSILON * bound
        state[DOUBT, j] = magnitude
