"""Fits at several quantiles on shared splits, and their numbers side by side."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from numbers import Real
from typing import Any, ClassVar, Literal, cast

import numpy as np
import pandas as pd

from medreg.arguments import check_choice, check_flag
from medreg.errors import IntervalWarning, MedregError, listing, warn
from medreg.habits import Guiding, guided
from medreg.inference import Inference, Method
from medreg.regression import FittedRegression
from medreg.results.process_prediction import (
    ProcessPrediction,
    predict_all,
    warn_of_crossing,
)
from medreg.results.quantreg import QuantRegResults

Simultaneous = bool | Literal["all"]
_OF_ONE_FIT = "bse loss prsquared resid fittedvalues contrast transform batch_params"


class NotFittedError(MedregError, KeyError):
    """A quantile that the process does not hold."""

    def __str__(self) -> str:
        return str(self.args[0])


class FitsByQuantile(Guiding, Mapping[float, QuantRegResults]):
    """A mapping from q to its fit. Warnings come once for all the quantiles."""

    _INSTEAD: ClassVar[Mapping[str, str]] = {
        **QuantRegResults._INSTEAD,
        **{name: f"Use fits[q].{name}." for name in _OF_ONE_FIT.split()},
        "anova": "Use test_equal_slopes().",
    }

    def __init__(
        self, estimator: FittedRegression, inference: Inference | None, alpha: float
    ) -> None:
        self._estimator = estimator
        self._fits = [
            QuantRegResults(estimator, which, inference, alpha)
            for which in range(len(estimator.qs))
        ]
        self._first = self._fits[0]

    def __getitem__(self, q: float) -> QuantRegResults:
        for fit in self._fits:
            if isinstance(q, Real) and math.isclose(fit.q, q, rel_tol=1e-9):
                return fit
        fitted = listing((f"{known:g}" for known in self), most=20)
        raise NotFittedError(f"q={q!r} was not fitted. The quantiles are {fitted}.")

    def __iter__(self) -> Iterator[float]:
        return iter(self.q)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def q(self) -> tuple[float, ...]:
        """The quantiles, ascending."""
        return tuple(fit.q for fit in self._fits)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._first.nobs

    @property
    def alpha(self) -> float:
        """The fit's own `alpha`, which intervals use unless they are given another."""
        return self._first.alpha

    @property
    def method(self) -> Method | None:
        """The interval method, with its automatic settings filled in."""
        return self._first.method

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, with a row for each term and a column for each quantile."""
        return self._side_by_side([fit.params for fit in self._fits])

    @property
    def pvalues(self) -> pd.DataFrame:
        """The p-values against zero, laid out as `params`."""
        return self._side_by_side([fit.pvalues for fit in self._fits])

    @guided()
    def conf_int(
        self, alpha: float | None = None, *, simultaneous: Simultaneous = False
    ) -> pd.DataFrame:
        """Confidence intervals for the coefficients at every quantile.

        Parameters
        ----------
        alpha : float, optional
            One minus the level; by default the fit's own.
        simultaneous : bool or "all", default False
            ``True`` gives each term a band that holds at all the fitted quantiles at
            once. ``"all"`` covers all terms at once too. Both divide `alpha` evenly.

        Returns
        -------
        pandas.DataFrame
            A row for each quantile and term, with the ends in columns 0 and 1.

        Examples
        --------
        >>> import medreg
        >>> from statsmodels.datasets import engel
        >>> fits = medreg.rq("foodexp ~ income", engel.load_pandas().data, [0.25, 0.75])
        >>> fits.conf_int(simultaneous=True).loc[0.25].index.tolist()
        ['Intercept', 'income']
        """
        alpha = self._each_alpha(alpha, simultaneous)
        self._assess_terms(alpha)
        frames = [fit.conf_int(alpha) for fit in self._fits]
        return pd.concat(frames, keys=self.q, names=["q", "term"])

    @guided()
    def tidy(
        self, alpha: float | None = None, *, simultaneous: Simultaneous = False
    ) -> pd.DataFrame:
        """The coefficient tables as plain data, with a row for each quantile and term.

        Parameters
        ----------
        alpha : float, optional
            One minus the level; by default the fit's own.
        simultaneous : bool or "all", default False
            As for `conf_int`. The p-values are adjusted to agree.

        Returns
        -------
        pandas.DataFrame
            With the columns of `QuantRegResults.tidy`.

        Examples
        --------
        >>> import medreg
        >>> from statsmodels.datasets import engel
        >>> fits = medreg.rq("foodexp ~ income", engel.load_pandas().data, [0.25, 0.75])
        >>> fits.tidy()["q"].tolist()
        [0.25, 0.25, 0.75, 0.75]
        """
        each_alpha = self._each_alpha(alpha, simultaneous)
        self._assess_terms(each_alpha)
        frames = [fit.tidy(each_alpha) for fit in self._fits]
        frame = pd.concat(frames, ignore_index=True)
        if "p_value" in frame:
            adjusted = frame["p_value"] * self._intervals_at_once(simultaneous)
            frame["p_value"] = adjusted.clip(upper=1.0)
        return frame

    @guided()
    def predict(self, data: Any = None, *, rearrange: bool = False) -> pd.DataFrame:
        """The conditional quantiles at each row, with a warning if they cross.

        Parameters
        ----------
        data : DataFrame, dict of columns or array, optional
            New rows; by default those of the fit.
        rearrange : bool, default False
            Sort each row's predictions, so that they rise with q (Chernozhukov,
            Fernández-Val and Galichon).

        Returns
        -------
        pandas.DataFrame
            On the index of `data`, with a column for each quantile.

        Examples
        --------
        >>> import medreg
        >>> from statsmodels.datasets import engel
        >>> fits = medreg.rq("foodexp ~ income", engel.load_pandas().data, [0.1, 0.9])
        >>> fits.predict({"income": [1000]}).round(1)
        q    0.1    0.9
        0  511.9  753.7
        """
        rearrange = check_flag(rearrange, "rearrange")
        predict = partial(predict_all, self.q, self._estimator.coefs, rearrange)
        if lazy := self._first._lazy_rows(data):
            return cast(pd.DataFrame, lazy.map(predict))
        return predict(*self._first._rows(data))

    @guided()
    def get_prediction(self, data: Any = None) -> ProcessPrediction:
        """The conditional quantiles at each row, with intervals on request.

        Parameters
        ----------
        data : DataFrame, dict of columns or array, optional
            New rows; by default those of the fit.

        Returns
        -------
        ProcessPrediction
            Its `summary_frame` has a row for each quantile and row of `data`.

        Examples
        --------
        >>> import medreg
        >>> from statsmodels.datasets import engel
        >>> fits = medreg.rq("foodexp ~ income", engel.load_pandas().data, [0.1, 0.9])
        >>> fits.get_prediction({"income": [500, 1000]}).summary_frame().loc[0.9].shape
        (2, 3)
        """
        if self._first._lazy_rows(data):
            lazy = {fit.q: fit.get_prediction(data) for fit in self._fits}
            return ProcessPrediction(lazy, self.alpha)
        rows, inestimable = self._first._rows(data)
        predictions = {fit.q: fit._prediction(rows, inestimable) for fit in self._fits}
        predicted = np.column_stack([each.predicted for each in predictions.values()])
        warn_of_crossing(predicted, "predict(rearrange=True) sorts them.")
        return ProcessPrediction(predictions, self.alpha)

    def _side_by_side(self, columns: list[pd.Series]) -> pd.DataFrame:
        quantiles = pd.Index(self.q, name="q")
        return pd.DataFrame(np.column_stack(columns), columns[0].index, quantiles)

    def _intervals_at_once(self, simultaneous: Simultaneous) -> int:
        if isinstance(simultaneous, str):
            check_choice(simultaneous, "simultaneous", ["all"])
            return len(self) * len(self._first._coefficients.kept_terms)
        return len(self) if check_flag(simultaneous, "simultaneous") else 1

    def _each_alpha(self, alpha: float | None, simultaneous: Simultaneous) -> float:
        return self._first._alpha_or_own(alpha) / self._intervals_at_once(simultaneous)

    def _assess_terms(self, alpha: float) -> None:
        """Make every quantile's intervals, and warn once for all of them."""
        if self.method is None or all(alpha in fit._assessed for fit in self._fits):
            return
        for fit in self._fits:
            fit._assess_terms(alpha, quiet=True)
        for message in self._remarks(alpha, warnings_only=True):
            warn(message, IntervalWarning)

    def _remarks(self, alpha: float, *, warnings_only: bool) -> list[str]:
        if self.method is None:
            return []
        terms = self._first._coefficients.kept_terms
        quantiles: dict[str, list[str]] = {}
        for fit in self._fits:
            for remark in fit._assess_terms(alpha).remarks:
                if remark.is_warning or not warnings_only:
                    quantiles.setdefault(remark.message(terms), []).append(f"{fit.q:g}")
        return [f"At q = {listing(qs)}: {text}" for text, qs in quantiles.items()]
