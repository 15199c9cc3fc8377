"""Random streams that depend on what they are for, not on the order of the requests."""

import zlib
from dataclasses import dataclass

import numpy as np

from medreg.arguments import Rng, check_rng
from medreg.arrays import Floats
from medreg.inference.estimator import Estimator


@dataclass(frozen=True)
class Seeds:
    entropy: int

    @classmethod
    def from_rng(cls, rng: Rng) -> "Seeds":
        return cls(int(check_rng(rng).integers(2**63)))

    def stream(self, purpose: str, *key: int) -> np.random.Generator:
        return np.random.default_rng([self.entropy, zlib.crc32(purpose.encode()), *key])

    def coins(self, estimator: Estimator, count: int) -> Floats:
        """Uniform numbers for a method's randomized choices.

        They depend on the data too. `rng` is fixed by default, and one coin shared by
        every data set would make a randomized level always too high or always too low.
        """
        return self.stream("coins", estimator.fingerprint()).random(count)
