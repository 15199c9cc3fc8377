"""A fit's coefficients as the plain numbers that tables and plots are drawn from."""

from typing import TYPE_CHECKING

import numpy as np

from medreg.arrays import Floats
from medreg.inference import Assessment
from medreg.report.grid import Entry

if TYPE_CHECKING:
    from medreg.results.base import Results


def entries_of(fit: "Results", assessment: Assessment | None) -> dict[str, Entry]:
    """By term, aliased ones included. `assessment` is of the terms that are not."""
    coefficients = fit._coefficients
    columns: list[np.ndarray] = [coefficients.values[~coefficients.aliased]]
    if assessment is not None:
        assert assessment.pvalues is not None and assessment.floored is not None
        columns += [assessment.low, assessment.high]
        columns += [assessment.pvalues, assessment.floored]
    rows = zip(*(column.tolist() for column in columns), strict=True)
    kept = dict(zip(coefficients.kept_terms, rows, strict=True))
    return {term: Entry(*kept.get(term, [np.nan])) for term in coefficients.terms}


def assessment_of(fit: "Results", alpha: float) -> Assessment | None:
    return None if fit.method is None else fit._assess_terms(alpha)


def method_title(fit: "Results") -> str:
    return "none" if fit._inference is None else fit._inference.title


def batch_estimates(fit: "Results", alpha: float) -> list[Floats]:
    """For each split behind the intervals, the estimates by term and batch."""
    if fit._inference is None:
        return []
    coefficients = fit._coefficients
    quantity = coefficients.quantity()
    # Where each term has its own number of batches, the other splits play no part.
    own = fit._assess_terms(alpha).columns.get("batches")
    splits = []
    for split in fit._inference.at(alpha).splits():
        kept = quantity.values(split)
        if own is not None:
            kept = np.where((own == kept.shape[1])[:, np.newaxis], kept, np.nan)
        values = np.full((len(coefficients.terms), kept.shape[1]), np.nan)
        values[~coefficients.aliased] = kept
        splits.append(values)
    return splits
