"""Quantile regression as an estimator: where designs, the solver and methods meet."""

from medreg.regression.estimator import RegressionEstimator

__all__ = ["RegressionEstimator"]
