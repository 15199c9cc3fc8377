"""The members of results that draw plots and fill tables."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np

from medreg.arguments import check_flag
from medreg.inference import level
from medreg.report.curves import Curve, draw_curves
from medreg.report.etable import ETableColumn
from medreg.report.forest import draw_forest
from medreg.report.panels import Path, draw_panels
from medreg.report.terms import Labels, Selection, relabel, select_terms
from medreg.results.columns import (
    assessment_of,
    batch_estimates,
    entries_of,
    method_title,
)
from medreg.results.plugin import ETablePlugin
from medreg.results.profile import profile_along

if TYPE_CHECKING:
    from medreg.results.base import Results
    from medreg.results.process import QuantileProcess
    from medreg.results.quantreg import QuantRegResults

MOST_BANDS = 5  # by default; more would hide one another


class ForestPlot:
    """For any subclass of `Results`."""

    def plot(
        self,
        *,
        keep: Selection = None,
        drop: Selection = None,
        labels: Labels = None,
        alpha: float | None = None,
        sharex: bool | None = None,
        ax: Any = None,
    ) -> Any:
        """A forest plot: each estimate and interval, over the batch estimates.

        Parameters
        ----------
        keep, drop, labels
            The terms to show and their names, as for `medreg.table`.
        alpha : float, optional
            One minus the level; by default the fit's own.
        sharex : bool, optional
            Draw all rows on one scale. By default each has its own, around a common
            zero, if they differ much in size.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import medreg
        >>> from matplotlib.figure import Figure
        >>> from statsmodels.datasets import engel
        >>> fit = medreg.rq("foodexp ~ income", engel.load_pandas().data)
        >>> fit.plot(drop="Intercept", ax=Figure().subplots()).get_title()
        'foodexp, q = 0.5'
        """
        fit = cast("Results", self)
        alpha = fit._alpha_or_own(alpha)
        terms = fit._coefficients.terms
        chosen = select_terms(terms, keep, drop)
        entries = entries_of(fit, assessment_of(fit, alpha))
        rows = [terms.index(term) for term in chosen]
        return draw_forest(
            relabel(chosen, labels),
            [entries[term] for term in chosen],
            [split[rows] for split in batch_estimates(fit, alpha)],
            title=self._plot_title(labels),
            method=method_title(fit),
            alpha=alpha,
            sharex=None if sharex is None else check_flag(sharex, "sharex"),
            ax=ax,
        )

    def _plot_title(self, labels: Labels) -> str:
        return ""


class FitReports(ForestPlot, ETablePlugin):
    """For `QuantRegResults`."""

    def plot_fit(
        self,
        x: str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        labels: Labels = None,
        alpha: float | None = None,
        points: bool = True,
        bands: bool = True,
        ax: Any = None,
    ) -> Any:
        """The data, and the fitted quantile with its band, along one predictor.

        The band holds at each value of `x` on its own, and is for the quantile, not
        for new observations. The points are as observed, whatever their other values.

        Parameters
        ----------
        x : str, optional
            A column of the data that the model uses, numeric or categorical. It may be
            left out if there is only one.
        at : dict, optional
            Values of the other columns. By default numbers are held at their medians
            and factors at their commonest levels. The plot states them.
        labels : dict, optional
            The text to show for the response and for columns.
        alpha : float, optional
            One minus the level; by default the fit's own.
        points, bands : bool, default True
            Draw the data, and the intervals.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import medreg
        >>> from matplotlib.figure import Figure
        >>> from statsmodels.datasets import engel
        >>> fit = medreg.rq("foodexp ~ log(income)", engel.load_pandas().data)
        >>> fit.plot_fit("income", ax=Figure().subplots()).get_xlabel()
        'income'
        """
        fit = cast("QuantRegResults", self)
        return _plot_fit(fit, [fit], x, at, labels, alpha, points, bands, False, ax)

    def _plot_title(self, labels: Labels) -> str:
        fit = cast("QuantRegResults", self)
        return f"{relabel([fit._design.response], labels)[0]}, q = {fit.q:g}"


class ProcessReports:
    """For `QuantileProcess`."""

    def plot(
        self,
        *,
        keep: Selection = None,
        drop: Selection = None,
        labels: Labels = None,
        alpha: float | None = None,
        simultaneous: bool | Literal["all"] = False,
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
        fits = cast("QuantileProcess", self)
        first = fits._first
        terms = first._coefficients.terms
        chosen = select_terms(terms, keep, drop)
        each_alpha = fits._each_alpha(alpha, simultaneous)
        fits._assess_terms(each_alpha)
        entries = [entries_of(f, assessment_of(f, each_alpha)) for f in fits.values()]
        means = dict(zip(terms, fits._estimator.least_squares(), strict=True))
        paths = []
        for term, name in zip(chosen, relabel(chosen, labels), strict=True):
            estimates, low, high = np.array([each[term][:3] for each in entries]).T
            paths.append(Path(name, estimates, low, high, means[term]))
        band = _band_name(first, alpha, simultaneous)
        return draw_panels(np.array(fits.q), paths, band, ax)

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
        fits = cast("QuantileProcess", self)
        simultaneous = check_flag(simultaneous, "simultaneous")
        if bands is None:
            bands = simultaneous or len(fits) <= MOST_BANDS
        each = list(fits.values())
        return _plot_fit(
            fits, each, x, at, labels, alpha, points, bands, simultaneous, ax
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
        return [ETableColumn(fit) for fit in cast("QuantileProcess", self).values()]


def _plot_fit(
    source: Any,
    fits: Sequence["QuantRegResults"],
    x: str | None,
    at: Mapping[str, Any] | None,
    labels: Labels,
    alpha: float | None,
    points: bool,
    bands: bool,
    simultaneous: bool,
    ax: Any,
) -> Any:
    """`source` is the fit or the process, which predicts for all of `fits` at once."""
    first = fits[0]
    design, alpha = first._design, first._alpha_or_own(alpha)
    first._estimator.check_unchanged()
    profile = profile_along(design, x, at)
    shape = (len(fits), len(profile.rows))
    if check_flag(bands, "bands") and first.method is not None:
        options = {"simultaneous": True} if simultaneous else {}
        frame = source.get_prediction(profile.rows).summary_frame(alpha, **options)
        predicted, low, high = frame.to_numpy().T.reshape(3, *shape)
    else:
        predicted = source.predict(profile.rows).to_numpy().T.reshape(shape)
        low = high = np.full(shape, np.nan)

    def named(held: dict[str, str]) -> dict[str, str]:
        return dict(zip(relabel(held, labels), held.values(), strict=True))

    response, name = relabel([design.response, profile.axis.name], labels)
    return draw_curves(
        profile.axis._replace(name=name),
        response,
        design.y if check_flag(points, "points") else None,
        [Curve(fit.q, predicted[k], low[k], high[k]) for k, fit in enumerate(fits)],
        typical=named(profile.typical),
        chosen=named(profile.chosen),
        band=_band_name(first, alpha, simultaneous),
        ax=ax,
    )


def _band_name(fit: "Results", alpha: float | None, simultaneous: bool | str) -> str:
    reach = "pointwise"
    if simultaneous:
        reach = f"all {'terms and ' * (simultaneous == 'all')}quantiles at once"
    return f"{level(fit._alpha_or_own(alpha))} {method_title(fit)}, {reach}"
