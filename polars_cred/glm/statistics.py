"""A GLM's deviance, dispersion and information criteria."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from polars_cred.errors import warn
from polars_cred.glm.core.design import Block, Design
from polars_cred.glm.core.objective import Problem
from polars_cred.glm.core.passes import Misfit
from polars_cred.glm.core.solve import last_pass, solved, start_of
from polars_cred.glm.core.totals import Overall
from polars_cred.glm.spec import Spec
from polars_cred.glm.sums import CellSums

_LOST_DIGITS = 1e-12  # A χ² below this share of the raw squares is their rounding.
_NO_FREEDOM = 1e-6  # What rounding leaves of the degrees of freedom of an exact fit.


class Scale(NamedTuple):
    """The dispersion that standard errors and tests take; None if it cannot be estimated."""

    value: float | None
    is_estimated: bool


def scale_of(spec: Spec, dispersion: float | None) -> Scale:
    """Given the `dispersion` of a fit's statistics."""
    if spec.dispersion is None and not spec.family.has_dispersion:
        return Scale(1.0, False)
    return Scale(dispersion, spec.dispersion is None or isinstance(spec.dispersion, str))


def dispersion_bounds(spec: Spec) -> tuple[float, float]:
    """The least and the most that smoothing may take the dispersion for.

    Counts that vary more than Poisson's would otherwise give curves that follow the noise.
    """
    if not isinstance(spec.dispersion, str | None):
        return spec.dispersion, spec.dispersion
    if scale_of(spec, None).is_estimated:
        return 0.0, math.inf
    return 1.0, 1.0 if spec.family.power is None else math.inf


def goodness_of_fit(
    spec: Spec, misfit: Misfit, overall: Overall, parameters: float
) -> tuple[dict[str, Any], Scale]:
    """The statistics from `deviance` on."""
    deviance, pearson = max(misfit.deviance, 0.0), max(misfit.pearson, 0.0)
    family, rows = spec.family, round(overall.rows)
    is_whole = not (spec.credibility or spec.smooths)
    parameters = round(parameters) if is_whole else float(parameters)
    freedom, dispersion = rows - parameters, spec.dispersion
    if dispersion is None or isinstance(dispersion, str):
        spread = deviance if dispersion == "deviance" else pearson
        dispersion = spread / freedom if freedom > _NO_FREEDOM else None
    scale = scale_of(spec, dispersion)
    if scale.is_estimated and dispersion is not None and pearson < _LOST_DIGITS * misfit.squares:
        warn(
            f"The residuals of {spec.response.column!r} are lost in rounding, so the deviance "
            "and the standard errors mean nothing; the rates are right. Unless the fit is exact, "
            "subtract a constant from the response."
        )
    likelihood = family.log_likelihood(deviance, rows, overall.raw_weight, overall.constant)
    return {
        "deviance": deviance,
        "dispersion": dispersion,
        "df_residual": freedom,
        "log_likelihood": likelihood,
        **_criteria(likelihood, parameters + family.has_dispersion, rows),
        "pearson_chi2": pearson,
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


def null_deviance(spec: Spec, sums: CellSums, overall: Overall) -> float | None:
    """The deviance of an intercept alone, times any prior."""
    if not sums.cells.has_offset:
        peak = spec.family.saturated(np.array([overall.weight]), np.array([overall.total]))[0]
        return max(2 * float(overall.saturated - peak), 0.0)
    problem = Problem(sums.store, overall, Design([Block()]), spec.family, spec.link)
    if (start := start_of(problem)) is None:
        return None
    misfit = last_pass(problem, solved(problem, start, lambda _: None), False)[1].misfit
    return misfit and max(misfit.deviance, 0.0)
