"""The exact solver: arrays in, coefficients out. docs/solver.md explains it."""

from medreg.solver.problem import Problem, SetFits, Solution, SolverError

__all__ = ["Problem", "SetFits", "Solution", "SolverError"]
