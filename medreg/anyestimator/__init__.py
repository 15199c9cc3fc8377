"""Intervals for the user's own estimator, and a band for a monotone curve."""

from medreg.anyestimator.fitting import hulc
from medreg.anyestimator.monotone import monotone_band
from medreg.anyestimator.results import HulCResults

__all__ = ["HulCResults", "hulc", "monotone_band"]
