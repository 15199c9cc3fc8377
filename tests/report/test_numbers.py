import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from medreg.report.numbers import format_estimate, format_number, format_pvalue


@settings(derandomize=True, deadline=None)
@given(st.floats(-1e300, 1e300, allow_subnormal=False))
def test_four_significant_digits_survive(value):
    text = format_number(value)
    assert float(text) == pytest.approx(value, rel=5.001e-4, abs=0)
    assert len(text) <= 11


@pytest.mark.parametrize(
    ("numbers", "decimals", "texts"),
    [
        ((0.56018, 0.45, math.inf), None, ("0.5602", "[0.4500, inf]")),
        ((2020.13, 2020.11, 2020.16), None, ("2020.130", "[2020.110, 2020.160]")),
        ((1.5e-12, math.nan, math.nan), None, ("1.500e-12", "")),
        ((-0.0, -0.001, 81.486), 2, ("0.00", "[-0.00, 81.49]")),
    ],
)
def test_estimates(numbers, decimals, texts):
    assert format_estimate(*numbers, decimals) == texts


def test_pvalues():
    assert format_pvalue(2**-5) == "0.031"
    assert format_pvalue(2**-5, is_floored=True) == "<=0.031"
    assert format_pvalue(1e-9, is_floored=True) == "<0.001"
