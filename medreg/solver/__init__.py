"""The exact solver: arrays in, coefficients out. docs/solver.md explains it."""

from medreg.solver.fitter import SolverError
from medreg.solver.problem import Problem, SetFits, Solution

__all__ = ["Problem", "SetFits", "Solution", "SolverError"]
