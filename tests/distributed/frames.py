"""Sorted frames that are hard for a fit by partitions."""

import dask.dataframe as dd
import numpy as np
import pandas as pd


def sorted_frame(n=20_000, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "x": np.sort(rng.normal(size=n)),
            "z": rng.normal(size=n),
            "g": rng.choice(list("bcd"), n),
            "w": rng.exponential(size=n),
            "firm": np.arange(n) % 200,
        }
    )
    noise = rng.normal(size=n)
    frame["y"] = 1 + frame.x + np.exp(frame.z / 2) * noise
    frame["visits"] = rng.poisson(np.exp(0.7 + 0.05 * frame.z))
    frame["claim"] = np.maximum(frame.x + noise - 1, 0)
    frame["coin"] = rng.permutation(np.arange(n) % 2)
    frame["uneven"] = noise * np.where(frame.g == "b", 1e4, 1)
    frame["wild"] = frame.x + rng.standard_cauchy(n)
    frame["shared"] = frame.y + rng.normal(size=200)[frame.firm]
    frame["year"] = 2000 + rng.integers(20, size=n)
    # The baseline is a level that only the last rows hold.
    frame["rare"] = frame.g.where(frame.index < n - 3, "a")
    return frame


def lazily(frame, partitions=3):
    return dd.from_pandas(frame, npartitions=partitions, sort=False)


def check_loss(residuals, q, weights=1.0):
    return float(np.sum(weights * residuals * (q - (residuals < 0))))
