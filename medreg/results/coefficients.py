"""The names of an estimator's entries, and which of them are aliased."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from medreg.arrays import Floats, Mask
from medreg.inference import Linear


@dataclass(eq=False, slots=True)
class Coefficients:
    """A named part of an estimator's vector."""

    terms: tuple[str, ...]
    values: Floats  # 0 where aliased
    aliased: Mask
    part: slice

    @property
    def kept_terms(self) -> list[str]:
        return [self.terms[j] for j in np.flatnonzero(~self.aliased)]

    def quantity(self) -> Linear:
        """The coefficients that are not aliased."""
        return Linear(np.eye(len(self.terms))[~self.aliased], self.part)

    def series(self, kept: Floats) -> pd.Series:
        """Values of the kept terms, with NaN at the aliased ones as R has NA."""
        values = np.full(len(self.terms), np.nan)
        values[~self.aliased] = kept
        return pd.Series(values, index=list(self.terms))
