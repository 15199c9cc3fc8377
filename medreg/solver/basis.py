"""The basis: its inverse, the exchange of one row for another, and its vertex."""

from medreg.solver.arithmetic import add_product
from medreg.solver.compiling import kernel
from medreg.solver.lanes import greatest, lanes, maximum, total, where
from medreg.solver.memory import strips
from medreg.solver.workspace import CANCELLED, EPSILON, FREE, Rows, State

HARMLESS = 1e-13  # the share of the fitted values that rounding to zero may move


@kernel
def express(rows: Rows, state: State, row: int) -> None:
    """Set `loading` to the rate at which each edge moves the fit at this row."""
    for k in strips(state.p):
        loading = size = lanes(0.0)
        for j in range(state.p):
            if rows.X[j, row] != 0:  # skips most of a row of dummies
                term = state.edge[j, k] * rows.X[j, row]
                loading += term
                size += abs(term)
        state.loading[k] = where(abs(loading) > CANCELLED * size, loading, 0.0)


@kernel
def pivot(rows: Rows, state: State, row: int, slot: int) -> None:
    """Put the row that was just expressed into `slot`, and update the edges.

    Entries that cancel become exact zeros. That keeps round-off from posing as a
    small number, so every later test can judge a sum by its own terms.
    """
    scale = 1 / state.loading[slot]
    state.basis[slot], state.weight[slot] = row, rows.weight[row]
    for j in range(state.p):
        state.spare[j] = state.edge[j, slot] * scale
        state.target[j] = state.image[j, slot] * scale
    for k in strips(state.p):
        loading = state.loading[k]
        for j in range(state.p if greatest(abs(loading)) > 0 else 0):
            old = state.edge[j, k]
            new = old - loading * state.spare[j]
            state.edge[j, k] = where(abs(new) > CANCELLED * abs(old), new, 0.0)
            state.image[j, k] = state.image[j, k] - loading * state.target[j]
    for j in range(state.p):
        state.edge[j, slot], state.image[j, slot] = state.spare[j], state.target[j]


@kernel
def invert(rows: Rows, state: State) -> bool:
    """Find the edges afresh, by Gauss-Jordan elimination; say if any slot is filled.

    Rows change slots, and a row that depends on the others is dropped.
    """
    p = state.p
    for k in strips(p):
        state.weight[k] = 0.0
        for j in range(p):
            state.edge[j, k], state.image[j, k] = 0.0, state.gram[j, k]
    for slot in range(p):
        state.spare_rows[slot], state.basis[slot] = state.basis[slot], FREE
        state.edge[slot, slot] = 1.0
    filled = False
    for position in range(p):
        row = state.spare_rows[position]
        if row == FREE:
            continue
        express(rows, state, row)
        best, largest = FREE, 0.0
        for slot in range(p):
            loading = state.loading[slot] if state.basis[slot] == FREE else 0.0
            strength = loading * loading / state.gram[slot, slot]
            if strength > largest:
                best, largest = slot, strength
        if best != FREE:
            pivot(rows, state, row, best)
            filled = True
    return filled


@kernel
def locate(state: State, refinements: int) -> bool:
    """Set `coef` to the solution of the basis equations; say whether that converged.

    Iterative refinement takes its residuals in twice the precision, so the solution
    is correct to the last digit. A coefficient that rounding the data could explain
    becomes zero, and `doubt` keeps its bound.
    """
    p, misfit, size, reach = state.p, state.spare, state.loading, state.doubt
    for j in range(p):
        entries = lanes(0.0)
        for k in strips(p):
            entries = maximum(entries, abs(state.equation[j, k]))
        reach[j] = greatest(entries)
    for k in strips(p):
        state.coef[k], misfit[k] = 0.0, state.target[k]
    for step in range(refinements + 1):
        change = extent = 0.0
        for j in range(p):
            corrections = lanes(0.0)
            for k in strips(p):
                corrections += state.edge[j, k] * misfit[k]
            state.coef[j] += total(corrections)
            change += abs(total(corrections)) * reach[j]
            extent += abs(state.coef[j]) * reach[j]
        for k in strips(p if step < refinements else 0):
            high, low, terms = state.target[k], lanes(0.0), abs(state.target[k])
            for j in range(p):
                x = state.equation[j, k]
                high, low = add_product(high, low, x, -state.coef[j])
                terms += abs(x * state.coef[j])
            misfit[k] = where(state.weight[k] > 0, high + low, 0.0)
            size[k] = where(state.weight[k] > 0, terms, 0.0)
    for j in range(p):
        bounds = lanes(0.0)
        for k in strips(p):
            bounds += abs(state.edge[j, k]) * size[k]
        bound, magnitude = EPSILON * total(bounds), abs(state.coef[j])
        if magnitude <= bound and magnitude * reach[j] <= HARMLESS * extent:
            state.coef[j], magnitude = 0.0, magnitude / EPSILON + bound
        state.doubt[j] = magnitude
    return change <= CANCELLED * extent


@kernel
def amplification(state: State) -> float:
    """Roughly how much cancels in the product of the basis rows and their inverse."""
    terms = 0.0
    for j in range(state.p):
        edges = entries = lanes(0.0)
        for k in strips(state.p):
            edges = maximum(edges, where(state.weight[k] > 0, abs(state.edge[j, k]), 0))
            entries = maximum(entries, abs(state.equation[j, k]))
        terms += greatest(edges) * greatest(entries)
    return terms
