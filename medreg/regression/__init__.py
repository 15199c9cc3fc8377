"""Quantile regression as an estimator: where designs, the solver and methods meet."""

from medreg.regression.estimator import RegressionEstimator
from medreg.regression.fitted import FittedRegression

__all__ = ["FittedRegression", "RegressionEstimator"]
