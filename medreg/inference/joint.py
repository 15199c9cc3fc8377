"""A Wald test that all the numbers of a linear quantity are zero."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from medreg.errors import MedregError
from medreg.inference.method import Covariance, Inference
from medreg.inference.quantity import Linear

# Half-samples are the least biased batches, and their scatter is the estimate's own.
HALVES = 2
FEWEST_SPLITS = 200
SPLITS_PER_NUMBER = 5
MOST_UNUSABLE = 0.5
SINGULAR = 1e-10


class JointTest(NamedTuple):
    statistic: float  # F
    df_num: int
    df_denom: int
    p_value: float


def covariance_of(inference: Inference, quantity: Linear) -> Covariance:
    """The method's own covariance if it has one, and else that of half-samples."""
    own = inference.covariance(quantity)
    if own is not None:
        return own
    estimator = inference.estimator
    repeats = max(FEWEST_SPLITS, SPLITS_PER_NUMBER * len(quantity.matrix))
    rng = inference.seeds.stream("halves")
    values = quantity.values(estimator.split(HALVES, repeats, rng, balanced=True))
    # The two halves of a split mirror each other, so they count as one draw.
    return scatter(values, inference, values_per_draw=HALVES)


def scatter(
    values: np.ndarray, inference: Inference, values_per_draw: int = 1
) -> Covariance:
    """The covariance of the fits that identify every number."""
    usable = ~np.isnan(values).any(axis=0)
    if usable.sum() < max(2, MOST_UNUSABLE * len(usable)):
        raise MedregError(
            "Most subsets of the rows cannot estimate all the tested terms, as happens "
            "with a very rare level. Merge rare levels, or test fewer terms."
        )
    sizes = inference.estimator.sizes
    draws = min(math.floor(usable.sum() / values_per_draw), sizes.units)
    return Covariance(np.atleast_2d(np.cov(values[:, usable])), draws, is_sampled=True)


def joint_test(estimate: np.ndarray, covariance: Covariance) -> JointTest:
    count = len(estimate)
    scale = np.sqrt(np.diag(covariance.matrix))
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = covariance.matrix / np.outer(scale, scale)
    freedom = covariance.observations - count
    if freedom < 1:
        raise MedregError(
            f"The data are too few to test {count} differences at once. Test fewer "
            "terms or quantiles."
        )
    if not np.isfinite(correlation).all() or (
        np.linalg.eigvalsh(correlation)[0] < SINGULAR
    ):
        raise MedregError(
            "The differences have a singular covariance, as happens with many ties, "
            "very close quantiles or nearly collinear terms. Use difference() instead."
        )
    standardized = estimate / scale
    statistic = standardized @ np.linalg.solve(correlation, standardized) / count
    if covariance.is_sampled:
        # Its inverse is noisy, which Hotelling's law allows for.
        statistic *= freedom / (covariance.observations - 1)
    return JointTest(
        float(statistic), count, freedom, float(fdtrc(count, freedom, statistic))
    )
