"""The summary and the plots of several quantiles."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from medreg.arguments import check_flag
from medreg.habits import guided
from medreg.report.etable import ETableColumn
from medreg.report.panels import Path, draw_panels
from medreg.report.summary import Summary
from medreg.report.terms import Labels, Selection, relabel, select_terms
from medreg.results.along import band_name, plot_along
from medreg.results.by_quantile import FitsByQuantile, Simultaneous
from medreg.results.columns import (
    assessment_of,
    entries_of,
)
from medreg.results.notes import data_facts, data_notes

MOST_BANDS = 5  # by default; more would hide one another


class ReportedFits(FitsByQuantile):
    """The members of `QuantileProcess` that go into a report."""

    @guided()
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
            *data_notes(self._estimator, range(len(self))),
            *self._remarks(alpha, warnings_only=False),
            *method_notes,
        ]
        return Summary(
            "Quantile regression",
            data_facts(self._estimator),
            method_facts,
            sections,
            notes,
        )

    @guided()
    def plot(
        self,
        *,
        keep: Selection = None,
        drop: Selection = None,
        labels: Labels = None,
        alpha: float | None = None,
        simultaneous: Simultaneous = False,
        ax: Any = None,
    ) -> Any:
        """A panel for each term: its estimate against q, its band, and least squares.

        Parameters
        ----------
        keep, drop, labels
            The terms to show and their names, as for `medreg.table`.
        alpha : float, optional
            One minus the level; by default the fit's own.
        simultaneous : bool or "all", default False
            As for `conf_int`. A band says nothing between the fitted quantiles.
        ax : matplotlib.axes.Axes or array of them, optional
            One for each panel; by default those of a new figure.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import medreg
        >>> from matplotlib.figure import Figure
        >>> from statsmodels.datasets import engel
        >>> fits = medreg.rq("foodexp ~ income", engel.load_pandas().data, [0.25, 0.75])
        >>> [ax.get_title() for ax in fits.plot(ax=Figure().subplots(2)).axes]
        ['Intercept', 'income']
        """
        first = self._first
        terms = first._coefficients.terms
        chosen = select_terms(terms, keep, drop)
        each_alpha = self._each_alpha(alpha, simultaneous)
        self._assess_terms(each_alpha)
        entries = [entries_of(f, assessment_of(f, each_alpha)) for f in self.values()]
        means = dict(zip(terms, self._estimator.least_squares(), strict=True))
        paths = []
        for term, name in zip(chosen, relabel(chosen, labels), strict=True):
            estimates, low, high = np.array([each[term][:3] for each in entries]).T
            paths.append(Path(name, estimates, low, high, means[term]))
        band = band_name(first, alpha, simultaneous)
        return draw_panels(np.array(self.q), paths, band, ax)

    @guided()
    def plot_fit(
        self,
        x: str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        labels: Labels = None,
        alpha: float | None = None,
        simultaneous: bool = False,
        points: bool = True,
        bands: bool | None = None,
        ax: Any = None,
    ) -> Any:
        """The data, and each fitted quantile with its band, along one predictor.

        Parameters
        ----------
        x, at, labels, alpha, points, ax
            As for `QuantRegResults.plot_fit`.
        simultaneous : bool, default False
            At each value of `x`, make the intervals hold at all quantiles at once.
        bands : bool, optional
            Draw the intervals; by default for up to five quantiles.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import medreg
        >>> from matplotlib.figure import Figure
        >>> from statsmodels.datasets import engel
        >>> fits = medreg.rq("foodexp ~ income", engel.load_pandas().data, [0.1, 0.9])
        >>> fits.plot_fit(ax=Figure().subplots()).get_legend_handles_labels()[1]
        ['q = 0.1', 'q = 0.9']
        """
        simultaneous = check_flag(simultaneous, "simultaneous")
        if bands is None:
            bands = simultaneous or len(self) <= MOST_BANDS
        each = list(self.values())
        return plot_along(
            self, each, x, at, labels, alpha, points, bands, simultaneous, ax
        )

    def to_list(self) -> list[ETableColumn]:
        """The quantiles as columns for `maketables.ETable`, which calls this itself.

        Examples
        --------
        >>> import medreg
        >>> from statsmodels.datasets import engel
        >>> fits = medreg.rq("foodexp ~ income", engel.load_pandas().data, [0.1, 0.9])
        >>> len(fits.to_list())
        2
        """
        return [ETableColumn(fit) for fit in self.values()]
