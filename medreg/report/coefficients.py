"""The rows of a summary's coefficient table."""

from collections.abc import Sequence

import numpy as np

from medreg.arrays import Floats, Mask
from medreg.inference import Assessment
from medreg.report.numbers import digits_for, format_number, format_pvalue
from medreg.report.summary import Section


def coefficient_section(
    title: str,
    terms: Sequence[str],
    values: Floats,
    aliased: Mask,
    assessment: Assessment | None,
    alpha: float,
) -> Section:
    """`assessment` has an entry for each term that is not aliased."""
    headers = ["coef"]
    if assessment is not None:
        ends = [f"[{alpha / 2:g}", f"{1 - alpha / 2:.10g}]"]
        headers += [*assessment.columns, "p-value", *ends]
    positions = np.cumsum(~aliased) - 1
    rows = []
    for term, value, is_aliased, position in zip(
        terms, values, aliased, positions, strict=True
    ):
        if is_aliased:
            rows.append([term, "aliased"] + [""] * (len(headers) - 1))
        elif assessment is None:
            rows.append([term, format_number(value)])
        else:
            rows.append([term, *_cells(value, assessment, position)])
    return Section(title, headers, rows)


def _cells(value: float, assessment: Assessment, position: int) -> list[str]:
    assert assessment.pvalues is not None and assessment.floored is not None
    low, high = assessment.low[position], assessment.high[position]
    digits = digits_for(low, high)
    extras = [column[position] for column in assessment.columns.values()]
    return [
        format_number(value, digits),
        *(str(x) if isinstance(x, np.integer) else format_number(x) for x in extras),
        format_pvalue(assessment.pvalues[position], assessment.floored[position]),
        format_number(low, digits),
        format_number(high, digits),
    ]
