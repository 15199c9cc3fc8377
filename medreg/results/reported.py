"""The summary and the forest plot, which any result has."""

from abc import ABC, abstractmethod
from typing import Any

from medreg.arguments import check_flag
from medreg.habits import guided
from medreg.report.coefficients import coefficient_section
from medreg.report.forest import draw_forest
from medreg.report.summary import Section, Summary
from medreg.report.terms import Labels, Selection, relabel, select_terms
from medreg.results.base import Results
from medreg.results.columns import (
    assessment_of,
    batch_estimates,
    entries_of,
    method_title,
)


class ReportedResults(Results, ABC):
    """A subclass supplies the title, the facts for the head, and its own notes."""

    @guided()
    def summary(self, alpha: float | None = None) -> Summary:
        """The table for a report, with notes on what its intervals guarantee.

        Parameters
        ----------
        alpha : float, optional
            One minus the level; by default the fit's own.

        Returns
        -------
        Summary
            Prints as text and shows as HTML in a notebook. It has `as_text`, `as_html`,
            `as_latex` and `as_markdown`.

        Examples
        --------
        >>> import medreg
        >>> from statsmodels.datasets import engel
        >>> fit = medreg.rq("foodexp ~ income", engel.load_pandas().data)
        >>> "G-HulC" in fit.summary().as_markdown()
        True
        """
        alpha = self._alpha_or_own(alpha)
        facts, notes = self._describe_method(alpha)
        return Summary(
            self._title(),
            self._facts(),
            facts,
            [self._section(alpha)],
            [*self._notes(), *self._remarks(alpha), *notes],
        )

    @guided()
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
        alpha = self._alpha_or_own(alpha)
        terms = self._coefficients.terms
        chosen = select_terms(terms, keep, drop)
        entries = entries_of(self, assessment_of(self, alpha))
        rows = [terms.index(term) for term in chosen]
        return draw_forest(
            relabel(chosen, labels),
            [entries[term] for term in chosen],
            [split[rows] for split in batch_estimates(self, alpha)],
            title=self._plot_title(labels),
            method=method_title(self),
            alpha=alpha,
            sharex=None if sharex is None else check_flag(sharex, "sharex"),
            ax=ax,
        )

    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def _facts(self) -> list[tuple[str, str]]: ...

    def _notes(self) -> list[str]:
        return []

    def _describe_method(self, alpha: float) -> tuple[list[tuple[str, str]], list[str]]:
        if self._inference is None:
            return [("Intervals", "none")], []
        inference = self._inference.at(alpha)
        return (
            [("Intervals", inference.title), *inference.facts()],
            [*self._inference.notes, inference.guarantee(alpha)],
        )

    def _section(self, alpha: float, title: str = "") -> Section:
        assessment = None if self._inference is None else self._assess_terms(alpha)
        terms, values = self._coefficients.terms, self._coefficients.values
        return coefficient_section(
            title, terms, values, self._coefficients.aliased, assessment, alpha
        )

    def _remarks(self, alpha: float) -> list[str]:
        if self._inference is None:
            return []
        names = self._coefficients.kept_terms
        return [remark.message(names) for remark in self._assess_terms(alpha).remarks]

    def _plot_title(self, labels: Labels) -> str:
        return ""
