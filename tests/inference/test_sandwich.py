import pytest
from numpy.testing import assert_allclose

from medreg.inference.sandwich import Sandwich
from tests.fixtures.classical import CASES, from_r, model

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(estimate is not positive|rests on the)"
)


@pytest.mark.parametrize("se", ["iid", "nid", "ker"])
@pytest.mark.parametrize("case", CASES)
def test_errors_and_pvalues_match_r(case, se):
    table = from_r("sandwich").query("case == @case and se == @se")
    assert len(table)
    for (q, hs), expected in table.groupby(["q", "hs"]):
        bandwidth = "hall-sheather" if hs else "bofinger"
        method = Sandwich(se.replace("ker", "kernel"), bandwidth)
        fit = model(case).fit(q, method=method)
        assert_allclose(fit.bse, expected["error"], rtol=1e-6)
        assert_allclose(fit.pvalues, expected["p"], atol=1e-6)
