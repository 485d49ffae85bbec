"""The χ² or F test of one term, from the fits with it and without it."""

from __future__ import annotations

from typing import Any, Literal, get_args

import numpy as np
import polars as pl

from polars_cred.errors import CredError
from polars_cred.glm.model import GLM, spec_of
from polars_cred.glm.state import Extras, term_levels
from polars_cred.glm.statistics import scale_of
from polars_cred.glm.terms.protocol import Term
from polars_cred.numerics.symmetric import solver
from polars_cred.options import require_choice
from polars_cred.selection.trials import Trial

Test = Literal["chi2", "f"]
TEST_COLUMNS = {"test": pl.String, "statistic": pl.Float64, "p_value": pl.Float64}


def chosen_test(model: GLM, test: Test | None) -> Test:
    """By default F where the dispersion is estimated, and otherwise χ²."""
    if test is None:
        return "f" if scale_of(spec_of(model), None).is_estimated else "chi2"
    require_choice("test", test, get_args(Test))
    if test == "f" and not isinstance(model.dispersion, str | None):
        raise CredError(
            'test="f" allows for a dispersion that is estimated, but this model is given its own. '
            'Use test="chi2", or leave out dispersion=.'
        )
    return test


def significance(term: Term, larger: Trial, smaller: Trial, test: Test) -> dict[str, Any]:
    """The term's `df`, and those of the `TEST_COLUMNS` that can be known."""
    from scipy.special import chdtrc, fdtrc

    spec, df = spec_of(larger.model), larger.parameters - smaller.parameters
    if term.is_credibility or term.is_penalised:
        # Shrinkage gains more deviance than it spends parameters, even on pure noise.
        return {"df": max(df, 0.0)}
    gain = max(smaller["deviance"] - larger["deviance"], 0.0)
    if spec.credibility or spec.smooths:
        # The shrunk terms take over what the term leaves, so the deviance hardly moves.
        df, gain = _wald(term, larger, smaller)
    dispersion = larger["dispersion"]
    if test == "chi2":
        dispersion = scale_of(spec, dispersion).value
    # Without a factor that has fixed levels, the model is no special case of the one with it.
    if df <= 0 or not dispersion or np.isnan(gain) or term.name in spec.fixed:
        return {"df": df}
    if test == "chi2":
        statistic = gain / dispersion
        p_value = chdtrc(df, statistic)
    else:
        statistic = gain / dispersion / df
        p_value = fdtrc(df, larger["df_residual"], statistic)
    return {"df": df, "test": test, "statistic": statistic, "p_value": float(p_value)}


def _wald(term: Term, larger: Trial, smaller: Trial) -> tuple[float, float]:
    """The number of the term's coefficients β, and β′C⁻¹β, or NaN if other terms can stand in."""
    free = term_levels(larger.solution.state, term).filter(pl.col("column") >= 0)
    with_it, without = (Extras.of(each.solution.state).ordinary for each in (larger, smaller))
    if not 0 < free.height <= with_it - without:
        return float(with_it - without), np.nan
    columns, values = free["column"].to_numpy(), free["coefficient"].to_numpy()
    extras = Extras.of(larger.solution.state)
    covariance = extras.inflation * extras.covariance[np.ix_(columns, columns)]
    return float(free.height), float(values @ solver(covariance)(values))
