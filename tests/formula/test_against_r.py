"""Formulas as R reads them. tests/fixtures/formulas.R made the numbers."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import medreg

FITS = pd.read_csv(
    Path(__file__).parents[1] / "fixtures" / "formulas_fits.csv", keep_default_na=False
)


def unpack(text):
    return np.array(text.replace("NA", "nan").split(), dtype=float)


@pytest.mark.filterwarnings("ignore::medreg.errors.DataWarning")
@pytest.mark.parametrize(
    "case", list(FITS.itertuples()), ids=FITS["formula"] + " " + FITS["subset"]
)
def test_fit_and_predictions_are_those_of_rq(case, data, new):
    fit = medreg.rq(case.formula, data, 0.37, subset=case.subset or None, method=None)
    assert_allclose(fit.fittedvalues, unpack(case.fitted), atol=1e-6)
    # Equal coefficients show that the basis, contrasts and baseline are R's too.
    expected = np.sort(unpack(case.coefficients))
    assert_allclose(np.sort(fit.params), expected, atol=1e-6)
    assert_allclose(
        fit.predict(data.loc[fit.fittedvalues.index[:3]]), fit.fittedvalues[:3]
    )
    predicted = unpack(case.predicted)
    if np.isinf(predicted).any():
        with pytest.raises(medreg.MedregError, match="infinite"):
            fit.predict(new)
    elif len(predicted):
        assert_allclose(fit.predict(new), predicted, rtol=1e-7, atol=1e-6)


def test_an_offset_is_subtracted_in_the_fit_and_added_back(data, new):
    # R's rq ignores offset(), so the reference is its fit of y - z.
    (case,) = FITS[FITS["formula"] == "y - z ~ x"].itertuples()
    fit = medreg.rq("y ~ x + offset(z / 4) + offset(0.75 * z)", data, 0.37, method=None)
    assert_allclose(fit.fittedvalues, unpack(case.fitted) + data["z"], atol=1e-6)
    assert_allclose(fit.predict(new), unpack(case.predicted) + new["z"], atol=1e-6)


def test_residuals_weights_and_clusters_follow_a_repeated_index(data):
    plain = data.dropna().reset_index(drop=True)
    expected = medreg.rq("y ~ gappy", plain, weights="u", method=None)
    for index in (pd.Index(data["g"]), pd.MultiIndex.from_frame(data[["g", "h"]])):
        frame = data.set_axis(index)
        with warnings.catch_warnings(action="ignore", category=medreg.MedregWarning):
            fit = medreg.rq("y ~ gappy", frame, weights=frame["u"], cluster="k")
        assert fit.resid.index.equals(frame.index[data["gappy"].notna()])
        assert_allclose(fit.resid, expected.resid, atol=1e-9)
        assert fit.predict(frame).isna().tolist() == data["gappy"].isna().tolist()
