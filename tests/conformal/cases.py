"""Data and learners that the conformal tests share."""

import numpy as np
import pandas as pd

SCORES = ["residual", "absolute", "scaled", "cqr", "cdf", "log"]


def fan(rows=400, seed=0):
    """A positive response whose centre and spread grow with x."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(1, 5, rows)
    y = x * np.exp(0.3 * rng.normal(size=rows))
    return pd.DataFrame({"x": x, "g": rng.choice(list("abc"), rows), "y": y})


def intervals(fit, data=None, alpha=None):
    return fit.get_prediction(data).summary_frame(alpha)


def covers(frame, truth):
    return (frame.ci_lower <= truth) & (truth <= frame.ci_upper)


class Fixed:
    """A learner that ignores its training rows: a function of the first feature."""

    def __init__(self, function=np.zeros_like):
        self.function = function

    def fit(self, X, y):
        return self

    def predict(self, X):
        return self.function(np.asarray(X, dtype=float)[:, 0])
