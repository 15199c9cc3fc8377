"""The data and a fit's predictions, drawn along one predictor."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from medreg.arguments import check_flag
from medreg.arrays import Floats
from medreg.inference import level
from medreg.report.curves import Curve, draw_curves
from medreg.report.terms import Labels, relabel
from medreg.results.base import Results
from medreg.results.columns import method_title
from medreg.results.profile import Profile, profile_along

if TYPE_CHECKING:
    from medreg.results.quantreg import QuantRegResults


def plot_along(
    source: Any,
    fits: Sequence["QuantRegResults"],
    x: str | None,
    at: Mapping[str, Any] | None,
    labels: Labels,
    alpha: float | None,
    points: bool,
    bands: bool,
    simultaneous: bool,
    ax: Any,
) -> Any:
    """`source` is the fit or the process, which predicts for all of `fits` at once."""
    first = fits[0]
    design, alpha = first._design, first._alpha_or_own(alpha)
    first._estimator.check_unchanged()
    profile = profile_along(design, x, at)
    shape = (len(fits), len(profile.rows))
    if check_flag(bands, "bands") and first.method is not None:
        options = {"simultaneous": True} if simultaneous else {}
        frame = source.get_prediction(profile.rows).summary_frame(alpha, **options)
        predicted, low, high = frame.to_numpy().T.reshape(3, *shape)
    else:
        predicted = source.predict(profile.rows).to_numpy().T.reshape(shape)
        low = high = np.full(shape, np.nan)

    return draw_along(
        profile,
        design.response,
        design.y if check_flag(points, "points") else None,
        [Curve(fit.q, predicted[k], low[k], high[k]) for k, fit in enumerate(fits)],
        band_name(first, alpha, simultaneous),
        labels,
        ax,
    )


def draw_along(
    profile: Profile,
    response: str,
    y: Floats | None,
    curves: Sequence[Curve],
    band: str,
    labels: Labels,
    ax: Any,
) -> Any:
    """Draw curves at the profile's rows, under the user's labels."""
    response, name = relabel([response, profile.axis.name], labels)
    typical, chosen = (
        dict(zip(relabel(held, labels), held.values(), strict=True))
        for held in (profile.typical, profile.chosen)
    )
    axis = profile.axis._replace(name=name)
    return draw_curves(
        axis, response, y, curves, typical=typical, chosen=chosen, band=band, ax=ax
    )


def band_name(fit: Results, alpha: float | None, simultaneous: bool | str) -> str:
    reach = "pointwise"
    if simultaneous:
        reach = f"all {'terms and ' * (simultaneous == 'all')}quantiles at once"
    return f"{level(fit._alpha_or_own(alpha))} {method_title(fit)}, {reach}"
