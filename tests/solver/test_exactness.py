"""The fit to all rows reaches the optimal loss, on every path through the solver."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from medreg.solver import Problem
from tests.solver.cases import (
    DESIGNS,
    OUTCOMES,
    QUANTILES,
    WEIGHTS,
    assert_optimal,
    make,
)


def problems(least, most):
    return st.builds(
        make,
        st.integers(0, 2**32),
        st.integers(least, most),
        st.integers(1, 8),
        *(st.sampled_from(list(kinds)) for kinds in (DESIGNS, OUTCOMES, WEIGHTS)),
    )


def assert_solved(X, y, weights, q):
    solution = Problem(X, y, weights).solve([q])
    loss, round_off = assert_optimal(X, y, weights, q, solution.coefs[0])
    assert solution.losses[0] == pytest.approx(loss, rel=1e-9, abs=round_off)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(problems(1, 150), st.sampled_from(QUANTILES))
def test_small_problems(problem, q):
    assert_solved(*problem, q)


@settings(derandomize=True, deadline=None, max_examples=100)
@given(problems(400, 2000), st.sampled_from(QUANTILES))
def test_problems_solved_on_a_band(problem, q):
    assert_solved(*problem, q)
