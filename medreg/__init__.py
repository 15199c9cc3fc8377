"""Exact quantile regression, with intervals that need no density estimate."""

from medreg.errors import MedregError, MedregWarning

__version__ = "0.1.0"
__all__ = ["MedregError", "MedregWarning"]
