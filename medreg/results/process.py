"""The results of one model fitted at several quantiles, on shared splits."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any, Literal, cast

import numpy as np
import pandas as pd

from medreg.arguments import check_choice, check_flag
from medreg.arrays import Floats
from medreg.errors import IntervalWarning, MedregError, listing, warn
from medreg.inference import Inference, Linear, Method
from medreg.inference.joint import covariance_of, joint_test
from medreg.regression import FittedRegression
from medreg.report.summary import Summary
from medreg.results.process_prediction import (
    ProcessPrediction,
    predict_all,
    warn_of_crossing,
)
from medreg.results.quantreg import QuantRegResults, tie_notes
from medreg.results.reporting import ProcessReports

Simultaneous = bool | Literal["all"]


class NotFittedError(MedregError, KeyError):
    """A quantile that the process does not hold."""

    def __str__(self) -> str:
        return str(self.args[0])


class QuantileProcess(ProcessReports, Mapping[float, QuantRegResults]):
    """One model fitted at several quantiles: a mapping from q to `QuantRegResults`.

    The quantiles share their splits, so differences between them have valid intervals.
    The most extreme quantile sets the number of batches for all.

    Examples
    --------
    >>> import medreg
    >>> from statsmodels.datasets import engel
    >>> data = engel.load_pandas().data
    >>> fits = medreg.rq("foodexp ~ income", data, q=[0.1, 0.5, 0.9])
    >>> fits.params.round(3)
    q              0.1     0.5     0.9
    Intercept  110.142  81.482  67.351
    income       0.402   0.560   0.686
    >>> fits[0.9]
    <QuantRegResults: foodexp ~ income, q=0.9, 235 rows, G-HulC>
    """

    def __init__(
        self, estimator: FittedRegression, inference: Inference | None, alpha: float
    ) -> None:
        self._estimator = estimator
        self._fits = [
            QuantRegResults(estimator, which, inference, alpha)
            for which in range(len(estimator.qs))
        ]
        self._first = self._fits[0]

    def __repr__(self) -> str:
        quantiles = listing((f"{q:g}" for q in self), most=9)
        return f"<QuantileProcess: {self._first._describe(f'q={quantiles}')}>"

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

    def summary(self, alpha: float | None = None) -> Summary:
        """A coefficient table for each quantile, under one head and one set of notes.

        Parameters
        ----------
        alpha : float, optional
            One minus the level; by default the fit's own.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import medreg
        >>> from statsmodels.datasets import engel
        >>> fits = medreg.rq("foodexp ~ income", engel.load_pandas().data, [0.25, 0.75])
        >>> "q = 0.75, pseudo R-squared 0.6966" in fits.summary().as_text()
        True
        """
        first = self._first
        alpha = first._alpha_or_own(alpha)
        self._assess_terms(alpha)
        method_facts, method_notes = first._describe_method(alpha)
        sections = [
            fit._section(alpha, f"q = {fit.q:g}, pseudo R-squared {fit._fit_text()}")
            for fit in self._fits
        ]
        notes = [
            *first._data_notes(),
            *tie_notes(self._estimator, list(range(len(self)))),
            *self._remarks(alpha, warnings_only=False),
            *method_notes,
        ]
        return Summary(
            "Quantile regression", first._data_facts(), method_facts, sections, notes
        )

    def difference(
        self, q1: float, q2: float, alpha: float | None = None
    ) -> pd.DataFrame:
        """Each coefficient at `q1` minus the same coefficient at `q2`.

        Parameters
        ----------
        q1, q2 : float
            Two of the fitted quantiles.
        alpha : float, optional
            One minus the level; by default the fit's own.

        Returns
        -------
        pandas.DataFrame
            A row for each term: `estimate`, `conf_low`, `conf_high`, `p_value`.

        Examples
        --------
        >>> import medreg
        >>> from statsmodels.datasets import engel
        >>> fits = medreg.rq("foodexp ~ income", engel.load_pandas().data, [0.1, 0.9])
        >>> round(float(fits.difference(0.9, 0.1).loc["income", "estimate"]), 3)
        0.285
        """
        first, second = self[q1], self[q2]
        if first is second:
            raise MedregError(f"difference needs two quantiles, not q={q1:g} twice.")
        terms = first._coefficients.kept_terms
        quantity = Linear(self._picker(first, terms) - self._picker(second, terms))
        frame = first._frame(quantity, terms, alpha, np.zeros(len(terms)))
        return frame.reindex(list(first._coefficients.terms))

    def test_equal_slopes(
        self, terms: str | Sequence[str] | None = None
    ) -> pd.DataFrame:
        """Test that slopes are the same at every quantile, as R's `anova.rq` does.

        This is a Wald test, with an asymptotic level. The sandwich methods and the
        bootstrap use their own covariance. Under the other methods it comes from fits
        to random halves of the rows, so no density is estimated.

        Parameters
        ----------
        terms : str or list of str, optional
            The terms to test; by default all but the intercept.

        Returns
        -------
        pandas.DataFrame
            The row ``"(all)"`` tests the terms jointly, and then each has a row of its
            own. The columns are `statistic` (F), `df_num`, `df_denom` and `p_value`.

        Examples
        --------
        >>> import medreg
        >>> from statsmodels.datasets import engel
        >>> data = engel.load_pandas().data
        >>> fits = medreg.rq("foodexp ~ income", data, [0.25, 0.5, 0.75])
        >>> bool(fits.test_equal_slopes().loc["(all)", "p_value"] < 0.01)
        True
        """
        inference = self._first._require_inference()
        if len(self) < 2:
            raise MedregError("Slopes can be compared only at two or more quantiles.")
        slopes = self._slopes(terms)
        pickers = np.array([self._picker(fit, slopes) for fit in self._fits])
        quantity = Linear(np.concatenate(np.diff(pickers, axis=0)))
        estimate = quantity.at(inference.estimator.estimate)
        covariance = covariance_of(inference, quantity)
        for _, cause in inference.thin_causes(quantity, self.alpha):
            warn(f"The test of equal slopes may mislead: {cause}", IntervalWarning)

        tests = [joint_test(estimate, covariance)]
        for number in range(len(slopes)):
            own = slice(number, None, len(slopes))
            part = covariance._replace(matrix=covariance.matrix[own, own])
            tests.append(joint_test(estimate[own], part))
        return pd.DataFrame(tests, index=["(all)", *slopes])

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

    def _picker(self, fit: QuantRegResults, terms: list[str]) -> Floats:
        """The matrix that takes these terms of one quantile from the whole vector."""
        coefficients = fit._coefficients
        picker = np.zeros((len(terms), len(self._estimator.estimate)))
        positions = [coefficients.terms.index(term) for term in terms]
        picker[:, coefficients.part] = np.eye(len(coefficients.terms))[positions]
        return picker

    def _slopes(self, terms: str | Sequence[str] | None) -> list[str]:
        kept = self._first._coefficients.kept_terms
        if terms is not None:
            named = [terms] if isinstance(terms, str) else terms
            slopes = [check_choice(term, "term", kept) for term in dict.fromkeys(named)]
        else:
            constant = self._estimator.constant_terms()
            if not constant:
                raise MedregError(
                    "The model has no intercept, so which terms are slopes is not "
                    "clear. Name them with terms=."
                )
            slopes = [term for term in kept if term not in constant]
        if not slopes:
            raise MedregError("There are no slopes to test.")
        return slopes
