"""Each row's residual under a GLM."""

from __future__ import annotations

from itertools import count
from typing import Literal, get_args

import numpy as np
import polars as pl

from polars_cred import options
from polars_cred.errors import CredError, counted, warn
from polars_cred.fit import Fit, solved_of
from polars_cred.glm.model import GLM, spec_of
from polars_cred.glm.spec import Spec
from polars_cred.glm.statistics import scale_of
from polars_cred.inputs.faults import raise_for_invalid
from polars_cred.inputs.rows import EMPTY, USABLE, classify, raw_ratio, raw_weight
from polars_cred.inputs.source import FrameT, LocalSource
from polars_cred.numerics.arrays import Floats
from polars_cred.rating.rater import with_rates
from polars_cred.rating.unseen import Unseen, UnseenKeys
from polars_cred.selection.leverage import Leverage

Kind = Literal["deviance", "pearson"]

_FITTED_EXACTLY = 1e-8  # With a leverage this close to 1, a residual is nothing but rounding.


def residuals(
    frame: FrameT,
    fit: Fit,
    *,
    kind: Kind = "deviance",
    standardised: bool = False,
    name: str = "residual",
    estimate: str | None = "estimate",
    unseen: Unseen = "complement",
) -> FrameT:
    """Add each row's estimate and residual under a GLM. Rows keep their order, and stream.

    Both are null on rows without weight, and on those that `invalid="drop"` leaves out.

    Parameters
    ----------
    kind
        "deviance" or "pearson". Their squares add up to the deviance, and to Pearson's χ².
    standardised
        Divide by √(dispersion × (1 − leverage)), which is meant for the rows that were fitted.
        With credibility factors the leverage is approximate.
    name, estimate
        The names of the new columns. `estimate=None` adds the residual alone.
    unseen
        As in `rate`.

    Examples
    --------
    >>> rows = pl.DataFrame({"zone": ["A", "A", "B", "B"], "claims": [2, 6, 0, 2]})
    >>> fit = rows.cred.fit(pc.GLM(["zone"], total="claims"))
    >>> rows.cred.residuals(fit, kind="pearson")["residual"].round(6).to_list()
    [-1.0, 1.0, -1.0, 1.0]
    """
    if not isinstance(fit, Fit):
        raise CredError(
            f"residuals takes a Fit, not {type(fit).__name__}. Make one with frame.cred.fit(model)."
        )
    if not isinstance(fit.model, GLM):
        raise CredError(
            f"Residuals need a family, which a GLM has and a {type(fit.model).__name__} has not. "
            "Use rate, and then one_way(..., prediction=) or lift to set it against the experience."
        )
    options.require_choice("kind", kind, get_args(Kind))
    options.require_flag("standardised", standardised)
    _require_new_names(LocalSource(frame).schema, name, estimate)
    rater = _ResidualRater(
        fit, spec_of(fit.model).as_fitted(solved_of(fit).solution), kind, standardised, estimate
    )
    return with_rates(frame, rater, name, UnseenKeys(unseen))


def _require_new_names(schema: pl.Schema, name: str, estimate: str | None) -> None:
    if estimate is None:
        return
    if not (isinstance(estimate, str) and estimate) or estimate == name:
        raise CredError(f"estimate= takes a new name other than name=, or None, not {estimate!r}.")
    if estimate in schema:
        raise CredError(
            f"The frame already has a column {estimate!r}. Choose another name with estimate=, or "
            "add the residual alone with estimate=None."
        )


class _ResidualRater:
    def __init__(
        self, fit: Fit, spec: Spec, kind: Kind, standardised: bool, estimate: str | None
    ) -> None:
        self._spec, self._kind, self._estimate = spec, kind, estimate
        self._rater, self._layout = solved_of(fit).rater, spec.layout
        self._leverage = Leverage(spec, solved_of(fit).solution) if standardised else None
        self._dispersion = scale_of(spec, fit.statistics["dispersion"]).value or np.nan
        self._faulty_batches = count()  # Unlike a flag, this is safe between threads.
        self.keys, self.numbers = self._rater.keys, self._layout.numbers
        self.optional = spec.layout.coordinates

    def outputs(self, name: str) -> list[str]:
        return [name] if self._estimate is None else [self._estimate, name]

    def rate(self, batch: pl.DataFrame, unseen: UnseenKeys) -> list[Floats]:
        response = self._spec.response
        rows = classify(batch.lazy(), self._layout).select(
            USABLE, EMPTY, weight=raw_weight(response), observed=raw_ratio(response)
        )
        usable, empty, weight, observed = (each.to_numpy() for each in rows.collect())
        if not (usable | empty).all():
            self._report_invalid(batch)
        means, values = np.full((2, batch.height), np.nan)
        if usable.any():
            batch = batch if usable.all() else batch.filter(pl.Series(usable))
            (mean,) = self._rater.rate(batch, unseen)
            means[usable] = mean
            values[usable] = self._residuals(batch, weight[usable], observed[usable], mean)
        return [values] if self._estimate is None else [means, values]

    def _residuals(
        self, batch: pl.DataFrame, weight: Floats, observed: Floats, mean: Floats
    ) -> Floats:
        family = self._spec.family
        if self._kind == "pearson":
            values = (observed - mean) * np.sqrt(weight / family.variance(mean))
        else:
            values = np.sign(observed - mean) * np.sqrt(weight * family.deviance(observed, mean))
        if self._leverage is not None:
            left = 1 - self._leverage.of(batch, weight, mean)
            values /= np.sqrt(self._dispersion * np.where(left > _FITTED_EXACTLY, left, np.nan))
        return np.asarray(values, dtype=np.float64)

    def _report_invalid(self, batch: pl.DataFrame) -> None:
        if self._layout.drop_invalid and next(self._faulty_batches):
            return
        try:
            raise_for_invalid(LocalSource(batch), self._layout)
        except CredError as error:
            if not self._layout.drop_invalid:
                raise CredError(f"In a batch of {counted(batch.height, 'row')}: {error}") from None
            fault = str(error).partition(", such as")[0]
            warn(f'{fault} or more. By invalid="drop" they get no residual; mend them to get one.')
