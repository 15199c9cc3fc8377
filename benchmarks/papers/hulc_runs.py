"""What the studies of the HulC paper share."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from medreg import IntervalWarning, hulc
from medreg.arrays import Floats, Mask

ALPHA = 0.05
LEVEL = "95.00"


def fewer(replications: int) -> int:
    """For a method that makes a thousand fits."""
    return max(replications // 5, 2)


def intervals(
    samples: Iterable[Any], estimator: Callable[..., Any], method: Any
) -> Floats:
    """The two ends for each sample, with the default rng."""
    fits = (hulc(sample, estimator, method=method, alpha=ALPHA) for sample in samples)
    with warnings.catch_warnings():
        # An interval counts whether or not it came with a warning.
        warnings.simplefilter("ignore", IntervalWarning)
        return np.array([fit.conf_int().to_numpy()[0] for fit in fits])


def hold(ends: Floats, truth: float) -> Mask:
    return (ends[:, 0] <= truth) & (truth <= ends[:, 1])
