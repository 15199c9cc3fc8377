"""Predictions at several quantiles, and whether they cross."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, cast

import numpy as np
import pandas as pd

from medreg.arguments import check_alpha, check_flag
from medreg.arrays import Floats, Mask
from medreg.distributed import is_dask
from medreg.errors import DataWarning, listing, warn
from medreg.formula import NewRows
from medreg.habits import Guiding, guided
from medreg.regression.predicting import linear_predictor
from medreg.results.prediction import Prediction


def predict_all(
    qs: Sequence[float], coefs: Floats, rearrange: bool, rows: NewRows, _: Mask
) -> pd.DataFrame:
    predicted = np.column_stack([linear_predictor(rows, each) for each in coefs])
    if rearrange:
        predicted.sort(axis=1)
    else:
        warn_of_crossing(predicted, "Pass rearrange=True to sort them.")
    return pd.DataFrame(predicted, rows.index, pd.Index(qs, name="q"))


def warn_of_crossing(predicted: Floats, advice: str) -> None:
    if not len(predicted):
        return
    # Fits that pass through the same row agree there only up to round-off.
    sizes = np.abs(np.nan_to_num(predicted))
    round_off = 1e-9 * np.maximum(sizes.max(axis=1, keepdims=True), sizes.mean())
    crossed = int((np.diff(predicted, axis=1) < -round_off).any(axis=1).sum())
    if crossed:
        warn(
            f"The fitted quantiles cross in {crossed:,} of {len(predicted):,} rows: a "
            f"higher q has a lower prediction there. {advice}",
            DataWarning,
        )


class ProcessPrediction(Guiding):
    """Predictions at several quantiles, which give their intervals on request.

    Examples
    --------
    >>> import medreg
    >>> from statsmodels.datasets import engel
    >>> fits = medreg.rq("foodexp ~ income", engel.load_pandas().data, [0.1, 0.9])
    >>> fits.get_prediction({"income": [500, 1000]})
    <ProcessPrediction at q=0.1 and 0.9>
    """

    _INSTEAD: ClassVar[Mapping[str, str]] = dict.fromkeys(
        ["predicted", *Prediction._INSTEAD], "Use summary_frame()."
    )

    def __init__(self, predictions: dict[float, Prediction], alpha: float) -> None:
        self._predictions, self._alpha = predictions, alpha

    def __repr__(self) -> str:
        return (
            f"<ProcessPrediction at q={listing(f'{q:g}' for q in self._predictions)}>"
        )

    @guided()
    def summary_frame(
        self, alpha: float | None = None, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """The predictions with their intervals, indexed by quantile and then by row.

        Parameters
        ----------
        alpha : float, optional
            One minus the level; by default the fit's own.
        simultaneous : bool, default False
            Make each row's intervals hold at all the fitted quantiles at once.

        Returns
        -------
        pandas.DataFrame
            Columns `predicted`, `ci_lower` and `ci_upper`.

        Examples
        --------
        >>> import medreg
        >>> from statsmodels.datasets import engel
        >>> fits = medreg.rq("foodexp ~ income", engel.load_pandas().data, [0.1, 0.9])
        >>> fits.get_prediction({"income": [1000]}).summary_frame().index.tolist()
        [(0.1, 0), (0.9, 0)]
        """
        alpha = check_alpha(alpha, self._alpha)
        if check_flag(simultaneous, "simultaneous"):
            alpha /= len(self._predictions)
        frames = {q: each.summary_frame(alpha) for q, each in self._predictions.items()}
        if any(map(is_dask, frames.values())):
            from medreg.distributed.lazy import stack_by_quantile

            return cast(pd.DataFrame, stack_by_quantile(frames))
        return pd.concat(frames, names=["q"])
