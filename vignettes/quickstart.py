"""Median regression on Engel's survey of 235 Belgian households' food budgets."""

import pandas as pd
from statsmodels.datasets import engel

import medreg

households = engel.load_pandas().data

fit = medreg.rq("foodexp ~ income", households)
print(fit.summary(), end="\n\n")

adaptive = medreg.rq("foodexp ~ income", households, method="adaptive")
print(adaptive.summary(), end="\n\n")

pooled = medreg.rq("foodexp ~ income", households, method="pooled")
print("95% intervals for the slope. Pooled is narrower, but only asymptotic:")
slopes = {
    "G-HulC": fit.conf_int().loc["income"],
    "Pooled G-HulC": pooled.conf_int().loc["income"],
}
print(pd.DataFrame(slopes).set_axis(["low", "high"]).T.round(3), end="\n\n")

incomes = pd.DataFrame({"income": [500, 1000, 2000]})
print("Median food expenditure at three incomes, with 95% intervals:")
print(incomes.join(fit.get_prediction(incomes).summary_frame()).round(1))
