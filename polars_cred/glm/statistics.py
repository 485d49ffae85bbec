"""A GLM's deviance, dispersion and information criteria."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from polars_cred.errors import warn
from polars_cred.glm.core.design import Design
from polars_cred.glm.core.irls import fit_glm
from polars_cred.glm.core.level_sums import Means
from polars_cred.glm.core.profiles import Profile
from polars_cred.glm.core.stores import Store
from polars_cred.glm.core.terms import Term
from polars_cred.glm.start import starting_point

if TYPE_CHECKING:
    from polars_cred.glm.model import GLM

_LOST_DIGITS = 1e-12


class Scale(NamedTuple):
    """The dispersion that standard errors and tests take; None if it cannot be estimated."""

    value: float | None
    is_estimated: bool


def scale_of(model: GLM, dispersion: float | None) -> Scale:
    if model.dispersion is None and not model._family.has_dispersion:
        return Scale(1.0, False)
    return Scale(dispersion, model.dispersion is None or isinstance(model.dispersion, str))


def goodness_of_fit(
    model: GLM, store: Store, means: Means, sums: Profile, parameters: float
) -> tuple[dict[str, Any], Scale]:
    deviance, pearson, squares = (max(float(each), 0.0) for each in store.fold(means.goodness))
    family, rows = model._family, round(sums.rows[0])
    freedom = rows - parameters
    dispersion = model.dispersion
    if dispersion is None or isinstance(dispersion, str):
        spread = deviance if dispersion == "deviance" else pearson
        dispersion = spread / freedom if freedom > 1e-6 else None
    scale = scale_of(model, dispersion)
    if scale.is_estimated and dispersion is not None and pearson < _LOST_DIGITS * squares:
        warn(
            f"The residuals of {model._response.column!r} are lost in rounding, so the deviance "
            "and the standard errors mean nothing; the rates are right. Unless the fit is exact, "
            "subtract a constant from the response."
        )
    likelihood = family.log_likelihood(deviance, rows, float(sums.raw_weight[0]), sums.constant)
    return {
        "deviance": deviance,
        "dispersion": dispersion,
        "df_residual": freedom if model._credibility else round(freedom),
        "log_likelihood": likelihood,
        **_criteria(likelihood, parameters + family.has_dispersion, rows),
    }, scale


def _criteria(likelihood: float | None, parameters: float, rows: int) -> dict[str, float | None]:
    if likelihood is None:
        return dict.fromkeys(("aic", "aicc", "bic"))
    aic, spare = 2 * (parameters - likelihood), rows - parameters - 1
    return {
        "aic": aic,
        "aicc": aic + 2 * parameters * (parameters + 1) / spare if spare > 0 else None,
        "bic": math.log(rows) * parameters - 2 * likelihood,
    }


def null_deviance(model: GLM, store: Store, sums: Profile) -> float:
    """The deviance of an intercept alone, times any prior."""
    if not model._cells().has_offset:
        peak = model._family.saturated(sums.weight[:1], sums.total[:1])[0]
        return max(2 * float(sums.saturated - peak), 0.0)
    glm, start, point = starting_point(
        model, Design([Term()]), store, sums, np.ones(1, bool), np.zeros(1)
    )
    fitted = fit_glm(store, glm, start, point, lambda _: None)
    return max(float(store.fold(Means(glm, fitted.coefficients, ()).goodness)[0]), 0.0)
