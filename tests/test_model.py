import runpy
from pathlib import Path

import numpy as np
import pytest

import medreg
from medreg import DataWarning, MedregError

ROOT = Path(__file__).parent.parent


def test_engel_gives_rs_coefficients_by_every_spelling(engel):
    X = np.column_stack([np.ones(235), engel.income])
    for fit in (
        medreg.rq("foodexp ~ income", engel),
        medreg.rq("foodexp ~ income", engel, q=0.5),
        medreg.quantreg("foodexp ~ income", engel).fit(q=0.5),
        medreg.QuantReg(engel.foodexp.to_numpy(), X).fit(),
    ):
        assert fit.params.iloc[0] == pytest.approx(81.4822, abs=5e-5)
        assert fit.params.iloc[1] == pytest.approx(0.560181, abs=5e-7)
        assert fit.method == medreg.GHulC(batches=7, repeats=101)


def test_the_quickstart_runs(capsys):
    runpy.run_path(ROOT / "vignettes" / "quickstart.py")
    printed = capsys.readouterr().out
    for expected in ("G-HulC", "Adaptive HulC", "Pooled G-HulC", "0.5602", "641.7"):
        assert expected in printed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 50}, r"tau must lie strictly between 0 and 1.*write tau=0\.5"),
        ({"q": 0}, "q must lie strictly between 0 and 1, not 0"),
        ({"q": 1}, "q must lie strictly"),
        ({"q": np.nan}, "q must lie strictly"),
        ({"q": "0.5"}, "q must be a number"),
        ({"q": []}, "q is empty"),
        ({"q": [0.3, 0.1 + 0.2]}, "0.3 more than once"),
        ({"q": [0.5, 90]}, "write q=0.9"),
        ({"q": 0.5, "tau": 0.5}, "only one"),
        ({"alpha": 5}, "write alpha=0.05"),
        ({"alpha": 95}, "write alpha=0.05"),
        ({"method": "adaptiv"}, "Did you mean 'adaptive'"),
        ({"method": "br"}, "picks a solver in R"),
        ({"method": medreg.GHulC}, r"write GHulC\(\)"),
        ({"rng": -1}, "rng must be"),
        ({"rng": "a", "method": None}, "rng must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"progress": "no"}, "progress must be True or False"),
    ],
)
def test_bad_arguments_are_named(engel, options, message):
    with pytest.raises(MedregError, match=message):
        medreg.rq("foodexp ~ income", engel, **options)


def test_bad_data_are_named(engel):
    with pytest.raises(MedregError, match="Did you mean 'income'"):
        medreg.rq("foodexp ~ incom", engel)
    with pytest.raises(MedregError, match="2 coefficients but only 1 row, after"):
        medreg.rq("foodexp ~ income", engel.head(3).assign(income=[1, None, None]))
    with pytest.raises(MedregError, match="No rows"):
        medreg.rq("foodexp ~ income", engel.assign(income=np.nan))
    with pytest.raises(MedregError, match=r"income.*infinite.*17"):
        medreg.rq("foodexp ~ income", engel.replace(engel.income[17], np.inf))
    with pytest.raises(MedregError, match="Every column of the design is zero"):
        medreg.rq("foodexp ~ 0 + income", engel.assign(income=0.0))
    with pytest.raises(MedregError, match="call quantreg"):
        medreg.QuantReg("foodexp ~ income", engel)


def test_as_many_rows_as_coefficients_fit_but_bound_nothing(engel):
    with pytest.warns(medreg.IntervalWarning):
        fit = medreg.rq("foodexp ~ income", engel.head(2))
    assert fit.loss == pytest.approx(0, abs=1e-9)
    assert np.isinf(fit.conf_int()).all(axis=None)


def test_later_collinear_columns_are_aliased(plane):
    plane["total"] = plane.x1 + plane.x2
    with pytest.warns(DataWarning, match="collinear with earlier terms: x2") as caught:
        fit = medreg.rq("y ~ total + x1 + x2", plane)
    assert caught[0].filename == __file__
    reduced = medreg.rq("y ~ total + x1", plane)
    np.testing.assert_allclose(fit.tidy().iloc[:3, 2:], reduced.tidy().iloc[:, 2:])
    assert fit.tidy().iloc[3, 2:].isna().all()
    assert "x2 aliased" in " ".join(str(fit.summary()).split())
    np.testing.assert_allclose(fit.predict(plane), reduced.predict(plane))
    with pytest.raises(MedregError, match="uses x2, which the fit left out"):
        fit.contrast("x1 = x2")

    new = {"total": [3.0, 3.0], "x1": [1.0, 1.0], "x2": [2.0, 5.0]}
    with pytest.warns(DataWarning, match="cannot determine the prediction for row 1"):
        frame = fit.get_prediction(new).summary_frame()
    assert np.isinf(frame.ci_upper).tolist() == [False, True]
