"""From a formula and a frame, or from arrays, to the numbers that the solver needs."""

from medreg.formula.design import Design, Dropped, Encoder, Factor, NewRows
from medreg.formula.from_arrays import design_from_arrays
from medreg.formula.from_formula import design_from_formula
from medreg.formula.scope import caller_context

__all__ = [
    "Design",
    "Dropped",
    "Encoder",
    "Factor",
    "NewRows",
    "caller_context",
    "design_from_arrays",
    "design_from_formula",
]
