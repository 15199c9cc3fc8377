"""Predictions with intervals for a Dask frame, computed a partition at a time."""

from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from medreg.arguments import check_alpha
from medreg.arrays import Mask
from medreg.formula import NewRows
from medreg.inference import Inference
from medreg.regression.predicting import linear_predictor
from medreg.results.prediction import Band, Prediction

if TYPE_CHECKING:
    from medreg.distributed.lazy import LazyRows


class LazyPrediction:
    """A `Prediction` for a Dask frame, whose members are Dask collections."""

    def __init__(
        self,
        rows: "LazyRows",
        q: float,
        inference: Inference,
        part: slice,
        alpha: float,
    ) -> None:
        self._rows, self._q, self._alpha = rows, q, alpha
        self._inference, self._part = inference, part

    def __repr__(self) -> str:
        return f"<Prediction for a Dask frame at q={self._q:g}>"

    @property
    def predicted(self) -> Any:
        """The predictions of the fit to all rows."""
        return self._rows.predictions(self._inference.estimator.estimate[self._part])

    def summary_frame(self, alpha: float | None = None) -> Any:
        """The columns `predicted`, `ci_lower` and `ci_upper`."""
        alpha = check_alpha(alpha, self._alpha)
        inference = self._inference.portable(alpha)
        return self._rows.map(partial(_frame, self._q, inference, self._part, alpha))


def _frame(
    q: float,
    inference: Inference,
    part: slice,
    alpha: float,
    rows: NewRows,
    inestimable: Mask,
) -> pd.DataFrame:
    coefs = inference.estimator.estimate[part]
    predicted = pd.Series(linear_predictor(rows, coefs), index=rows.index)
    band = Band(rows, inestimable, inference, part)
    return Prediction(predicted, q, band, alpha).summary_frame()
