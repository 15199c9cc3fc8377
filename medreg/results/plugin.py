"""The attributes through which maketables' ETable reads a fit."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from medreg.inference import Assessment
from medreg.report.etable import ETableColumn, coefficient_frame
from medreg.results.columns import assessment_of, entries_of, method_title

if TYPE_CHECKING:
    from medreg.results.quantreg import QuantRegResults

# ETable names the level in its tokens ci95l, ci90u and so on, whatever a fit's own is.
ALPHA_BY_PERCENT = {95: 0.05, 90: 0.1}


class ETablePlugin:
    """For `QuantRegResults`."""

    def to_list(self) -> list[ETableColumn]:
        """The fit as a column for `maketables.ETable`, which calls this itself.

        Examples
        --------
        >>> import medreg
        >>> from statsmodels.datasets import engel
        >>> medreg.rq("foodexp ~ income", engel.load_pandas().data).to_list()
        [<ETable column of <QuantRegResults: foodexp ~ income, q=0.5, ...>>]
        """
        return [ETableColumn(self)]

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        fit = cast("QuantRegResults", self)
        own = assessment_of(fit, fit.alpha)
        has_errors = own is not None and own.standard_errors is not None
        return coefficient_frame(
            entries_of(fit, own),
            fit.bse.to_numpy() if has_errors else None,
            {k: entries_of(fit, _assess(fit, a)) for k, a in ALPHA_BY_PERCENT.items()},
        )

    @property
    def __maketables_depvar__(self) -> str:
        return cast("QuantRegResults", self)._design.response

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        # ETable takes labels from its first model alone, so ours are keys that read.
        return ["N", "pseudo_r2", "Quantile", "Intervals"]

    def __maketables_stat__(self, key: str) -> Any:
        fit = cast("QuantRegResults", self)
        return {
            "N": lambda: fit.nobs,
            "n_clusters": lambda: fit._estimator.n_clusters,
            "pseudo_r2": lambda: fit.prsquared,
            "se_type": lambda: method_title(fit) if hasattr(fit, "bse") else None,
            "Quantile": lambda: f"{fit.q:g}",
            "Intervals": lambda: method_title(fit),
        }.get(key, lambda: None)()


def _assess(fit: "QuantRegResults", alpha: float) -> Assessment | None:
    """A looser level than the fit's own would only repeat its warnings."""
    if fit._inference is None or alpha <= fit.alpha:
        return assessment_of(fit, alpha)
    nulls = np.zeros(len(fit._coefficients.kept_terms))
    return fit._inference.assess(fit._coefficients.quantity(), alpha, nulls)
