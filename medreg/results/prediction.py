"""Conditional quantiles at given rows, with intervals from the batches' predictions."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
import pandas as pd

from medreg.arguments import check_alpha
from medreg.arrays import Floats, Mask
from medreg.errors import IntervalWarning, counted, warn
from medreg.formula import NewRows
from medreg.habits import Guiding, guided
from medreg.inference import Inference, Linear
from medreg.progress import progress_bar
from medreg.regression.predicting import name_rows

# Small enough for the values of a block to stay in the processor's cache.
VALUES_PER_BLOCK = 500_000


class HasEnds(Protocol):
    def ends(self, alpha: float) -> tuple[Floats, Floats]: ...


@dataclass(frozen=True, eq=False)
class Band:
    """Intervals for one quantile's predictions."""

    rows: NewRows
    inestimable: Mask
    inference: Inference
    part: slice

    def ends(self, alpha: float) -> tuple[Floats, Floats]:
        rows = self.rows
        low = np.where(self.inestimable, -np.inf, np.nan)
        high = -low
        flagged: dict[str, Mask] = {}
        for block in self._blocks(alpha):
            offsets = None if rows.offset is None else rows.offset[block]
            quantity = Linear(rows.X[block], self.part, offsets)
            assessment = self.inference.assess(quantity, alpha)
            low[block], high[block] = assessment.low, assessment.high
            for applies, text, is_warning in assessment.remarks:
                if is_warning:
                    mask = flagged.setdefault(text, np.zeros(len(low), dtype=bool))
                    mask[block] |= applies
        for text, mask in flagged.items():
            warn(
                f"For the prediction at {name_rows(rows, mask)}, {text}",
                IntervalWarning,
            )
        return low, high

    def _blocks(self, alpha: float) -> Iterator[np.ndarray]:
        """The numbers of the rows that need an interval, a block at a time."""
        wanted = np.flatnonzero(self.rows.complete & ~self.inestimable)
        per_row = max(self.inference.at(alpha).values_per_number, self.rows.X.shape[1])
        size = max(1, VALUES_PER_BLOCK // per_row)
        show = False if self.inference.estimator.progress is False else None
        with progress_bar(len(wanted), show, unit="row") as advance:
            for start in range(0, len(wanted), size):
                yield (block := wanted[start : start + size])
                advance(len(block))


class Prediction(Guiding):
    """Predicted conditional quantiles, which give their intervals on request.

    The intervals are for the quantile itself, not for a new observation.

    Examples
    --------
    >>> import medreg
    >>> from statsmodels.datasets import engel
    >>> fit = medreg.rq("foodexp ~ income", engel.load_pandas().data)
    >>> fit.get_prediction({"income": [500, 1000]})
    <Prediction of 2 rows at q=0.5>
    """

    _INSTEAD: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(["conf_int", "se_mean"], "Use summary_frame()."),
        "predicted_mean": "Use predicted.",
    }

    def __init__(
        self, predicted: pd.Series, q: float, band: HasEnds, alpha: float
    ) -> None:
        self._predicted, self._q, self._band, self._alpha = predicted, q, band, alpha

    def __repr__(self) -> str:
        rows = counted(len(self._predicted), "row")
        return f"<{type(self).__name__} of {rows} at q={self._q:g}>"

    @property
    def predicted(self) -> pd.Series:
        """The predictions of the fit to all rows."""
        return self._predicted.copy()

    @guided()
    def summary_frame(self, alpha: float | None = None) -> pd.DataFrame:
        """The predictions with their intervals, each for its own row alone.

        Parameters
        ----------
        alpha : float, optional
            One minus the level; by default the fit's own.

        Returns
        -------
        pandas.DataFrame
            Columns `predicted`, `ci_lower` and `ci_upper`; NaN in a row that lacks a
            predictor.

        Examples
        --------
        >>> import medreg
        >>> from statsmodels.datasets import engel
        >>> fit = medreg.rq("foodexp ~ income", engel.load_pandas().data)
        >>> fit.get_prediction({"income": [1000]}).summary_frame().columns.tolist()
        ['predicted', 'ci_lower', 'ci_upper']
        """
        alpha = check_alpha(alpha, self._alpha)
        low, high = self._band.ends(alpha)
        predicted = self._predicted.to_numpy()
        return pd.DataFrame(
            {"predicted": predicted, "ci_lower": low, "ci_upper": high},
            index=self._predicted.index,
        )
