"""Fits put together into the rate that is charged, with a record of every change to it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import polars as pl

from polars_cred import options, summary
from polars_cred.errors import CredError, counted
from polars_cred.export.sheets import write_tariff
from polars_cred.fit import Fit, fit_of, solved_of
from polars_cred.inputs.source import LocalSource
from polars_cred.protocol import steps_of
from polars_cred.rating.rater import Rater
from polars_cred.rating.unseen import Unseen, UnseenKeys
from polars_cred.storage import archive
from polars_cred.storage.atomic import PathLike
from polars_cred.storage.fits import restored_fit
from polars_cred.tariff.factors import Factor
from polars_cred.tariff.perils import Peril, factor_in, factor_tables, named, perils_of
from polars_cred.tariff.rater import TariffRater, totals

_CHANGES: dict[str, Any] = {
    "step": pl.Int64,
    **dict.fromkeys(["change", "peril", "factor", "level"], pl.String),
    **dict.fromkeys(["before", "after"], pl.Float64),
    **dict.fromkeys(["detail", "reason"], pl.String),
}


class Tariff:
    """The product of the fits within each peril, summed over the perils.

    It never changes: `override`, `cap` and `rebalance` give a new one. `frame.cred.rate(tariff)`
    adds a column for each peril and one for their sum, which is null if any of them is.

    Parameters
    ----------
    perils
        Each peril's name, and its fit or the fits to multiply, such as frequency and severity.

    Examples
    --------
    >>> rows = pl.DataFrame({"zone": ["A", "B"], "claims": [10, 30], "manual": 0.2, "years": 100})
    >>> model = pc.BuhlmannStraub("zone", total="claims", weight="years", prior="manual", k=20)
    >>> tariff = pc.Tariff({"theft": rows.cred.fit(model)})
    >>> rows.cred.rate(tariff)["estimate"].round(2).to_list()
    [0.15, 0.25]
    >>> changed = tariff.override("zone", {"A": 0.9}).cap("zone", upper=1.1)
    >>> changed.tables["changes"].select("change", "level", "after").rows()
    [('override', 'A', 0.9), ('cap', 'B', 1.1)]
    >>> balanced = changed.rebalance(rows, 50, weight="years")
    >>> rows.cred.rate(balanced)["estimate"].round(3).to_list()
    [0.225, 0.275]
    >>> balanced.write_excel("tariff.xlsx")
    >>> balanced.save("tariff.cred")
    >>> list(pc.load("tariff.cred").perils)
    ['theft']
    """

    _perils: Mapping[str, Peril]
    _changes: pl.DataFrame
    _rater: TariffRater

    def __init__(self, perils: Mapping[str, Fit | Sequence[Fit]]) -> None:
        vars(self).update(vars(self._of(perils_of(perils), pl.DataFrame(schema=_CHANGES))))

    @classmethod
    def _of(cls, perils: Mapping[str, Peril], changes: pl.DataFrame) -> Tariff:
        tariff = object.__new__(cls)
        vars(tariff).update(_perils=perils, _changes=changes, _rater=TariffRater(perils))
        return tariff

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("A Tariff cannot be changed. override() and the like give a new one.")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    def __reduce__(self) -> tuple[Any, ...]:
        return restored_tariff, (self._saved(updatable=True),)

    @property
    def perils(self) -> dict[str, tuple[Fit, ...]]:
        """Each peril's fits, as they were given."""
        return {name: peril.fits for name, peril in self._perils.items()}

    @property
    def tables(self) -> dict[str, pl.DataFrame]:
        """The base rates as "perils", each factor's relativities, and the "changes" so far."""
        perils = pl.DataFrame(
            [(name, peril.scale, peril.base_rate) for name, peril in self._perils.items()],
            {"peril": pl.String, "scale": pl.Float64, "base_rate": pl.Float64},
            orient="row",
        )
        factors = factor_tables(self._perils)
        return {"perils": perils, **factors, "changes": self._changes.clone()}

    def override(
        self,
        factor: str,
        values: Mapping[Any, float],
        *,
        peril: str | Sequence[str] | None = None,
        reason: str | None = None,
    ) -> Tariff:
        """Set the relativities of some levels. In a peril, that is the product over its fits.

        Parameters
        ----------
        values
            The new relativity by level. A level of a factor with several keys is a tuple.
        peril
            The perils to change. Left out, every one that has the factor.
        reason
            A note for `tables["changes"]`.
        """
        if not isinstance(values, Mapping) or not values:
            raise CredError("values= takes a dict of relativities by level, such as {'A': 1.1}.")
        values = options.frozen(values)
        return self._adjusted(
            factor, peril, lambda each, where: each.overridden(values, where), "override", reason
        )

    def cap(
        self,
        factor: str,
        *,
        lower: float | None = None,
        upper: float | None = None,
        peril: str | Sequence[str] | None = None,
        reason: str | None = None,
    ) -> Tariff:
        """Hold a factor's relativities within bounds, those of unseen levels too.

        `peril` and `reason` are as in `override`.
        """
        options.require_number("lower", lower, above=0)
        options.require_number("upper", upper, above=0, least=lower)
        if lower is None and upper is None:
            raise CredError("cap needs lower=, upper= or both.")
        bounds = float(lower or -math.inf), float(upper or math.inf)
        given = {"at least": lower, "at most": upper}
        detail = ", ".join(f"{word} {at:g}" for word, at in given.items() if at is not None)
        return self._adjusted(
            factor, peril, lambda each, where: each.capped(*bounds, where), "cap", reason, detail
        )

    def rebalance(
        self,
        frame: pl.DataFrame | pl.LazyFrame,
        target: float | Mapping[str, float],
        *,
        weight: str | None = None,
        unseen: Unseen = "complement",
        reason: str | None = None,
    ) -> Tariff:
        """Scale the rates so that rate times `weight`, summed over these rows, is `target`.

        A number scales all perils alike. A dict gives the targets of the perils that it names.
        Do this last, since an override or a cap moves the total.
        """
        options.require_name("weight", weight)
        goals = target if isinstance(target, Mapping) else dict.fromkeys(self._perils, target)
        for goal in goals.values():
            options.require_number("target", goal, above=0, optional=False)
        chosen = named(self._perils, list(goals), "target")
        before = totals(chosen, LocalSource(frame), weight, UnseenKeys(unseen))
        perils, records = dict(self._perils), []
        for name, peril in chosen.items():
            total = before[name] if isinstance(target, Mapping) else sum(before.values())
            if not 0 < total < math.inf:
                raise CredError(
                    f"The rates add up to {total:g} on these rows, which cannot be scaled to the "
                    "target. Check the filters and joins before."
                )
            ratio = float(goals[name]) / total
            perils[name] = replace(peril, scale=peril.scale * ratio)
            record = {"peril": name, "before": before[name], "after": before[name] * ratio}
            records.append(pl.DataFrame([record]))
        detail = "total of the rates" + ("" if weight is None else f" times {weight!r}")
        return self._after(perils, records, "rebalance", reason, detail)

    def _adjusted(
        self,
        name: str,
        peril: str | Sequence[str] | None,
        adjust: Callable[[Factor, str], tuple[Factor, pl.DataFrame]],
        change: str,
        reason: str | None,
        detail: str | None = None,
    ) -> Tariff:
        perils, records = dict(self._perils), []
        for at, factor in factor_in(self._perils, name, peril).items():
            factor, moved = adjust(factor, f"of {name!r} in peril {at!r}")
            perils[at] = replace(perils[at], factors={**perils[at].factors, name: factor})
            # A cap that moves no known level still binds unseen ones, so it gets a blank row.
            moved = moved if moved.height else moved.clear(1)
            records.append(moved.with_columns(peril=pl.lit(at), factor=pl.lit(name)))
        return self._after(perils, records, change, reason, detail)

    def _after(
        self,
        perils: Mapping[str, Peril],
        records: Sequence[pl.DataFrame],
        change: str,
        reason: str | None,
        detail: str | None,
    ) -> Tariff:
        if reason is not None and not isinstance(reason, str):
            raise CredError(f"reason= takes text, not {type(reason).__name__}.")
        step = self._changes["step"].n_unique() + 1
        shared = {"step": step, "change": change, "detail": detail, "reason": reason}
        rows = pl.concat(records).with_columns(
            pl.lit(value, _CHANGES[name]).alias(name) for name, value in shared.items()
        )
        return Tariff._of(perils, pl.concat([self._changes, rows], how="diagonal"))

    def save(self, path: PathLike, *, updatable: bool = True) -> None:
        """Write the fits and the changes as one file that `pc.load` opens. The write is atomic.

        `updatable=False` leaves out the sums that the fits' `update` needs.
        """
        options.require_flag("updatable", updatable)
        version = max(steps_of(fit.model).format() for fits in self.perils.values() for fit in fits)
        archive.write(path, "tariff", self._saved(updatable), version)

    def write_excel(self, path: PathLike) -> None:
        """Write a workbook of the tables, then of each fit. It needs the extra `excel`."""
        fits = {name: list(map(solved_of, each)) for name, each in self.perils.items()}
        write_tariff(self.tables, fits, path)

    def _saved(self, updatable: bool) -> dict[str, Any]:
        perils = {name: peril.saved(updatable) for name, peril in self._perils.items()}
        return {"perils": perils, "changes": self._changes}

    def _summary(self) -> summary.Summary:
        tables = self.tables
        perils, changes = tables.pop("perils"), tables.pop("changes")
        parts: list[str | tuple[str, pl.DataFrame]] = [f"Tariff of {counted(len(perils), 'peril')}"]
        for name, fits in self.perils.items():
            parts += [
                f"{name!r}, fit {at}: {summary.of_model(fit.model)}"
                for at, fit in enumerate(fits, 1)
            ]
        parts += [("Perils", perils), ("Changes", changes) if changes.height else "No changes"]
        if tables:
            parts.append(summary.of_tables(tables))
        return parts

    def __repr__(self) -> str:
        return summary.as_text(self._summary())

    def _repr_html_(self) -> str:
        return summary.as_html(self._summary())


def restored_tariff(saved: Mapping[str, Any]) -> Tariff:
    """The tariff whose contents were saved, in this release or an earlier one."""
    parts = saved["perils"]
    fits = {at: [fit_of(restored_fit(each)) for each in parts[at]["fits"]] for at in parts}
    perils = {at: peril.restored(parts[at]) for at, peril in perils_of(fits).items()}
    return Tariff._of(perils, saved["changes"])


def rater_of(fit: Fit | Tariff) -> Rater:
    """What rates rows by a fit or a tariff."""
    return fit._rater if isinstance(fit, Tariff) else solved_of(fit).rater
