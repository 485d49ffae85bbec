"""Fits put together into the premium that is charged, with a record of every change to it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from importlib import import_module
from typing import Any, Literal, get_args

import polars as pl

from polars_cred import options, summary
from polars_cred.errors import CredError, import_extra
from polars_cred.export.committee import write_tariff
from polars_cred.fit import Face, Fit, face_of, solved_of
from polars_cred.inputs.source import LocalSource
from polars_cred.plot.tariffs import TariffPlot
from polars_cred.rating.rater import Rater, columns_read
from polars_cred.rating.unseen import Unseen, UnseenKeys
from polars_cred.storage import archive
from polars_cred.storage.atomic import PathLike
from polars_cred.tariff import edits, views
from polars_cred.tariff.balance import rebalanced
from polars_cred.tariff.committee import Policies, contents_of
from polars_cred.tariff.flat import flat_card
from polars_cred.tariff.parts import Parts, checked_priors, warn_of_double_counting
from polars_cred.tariff.perils import perils_of
from polars_cred.tariff.places import with_places
from polars_cred.tariff.pricing import Pricing, restored_pricing
from polars_cred.tariff.quote import Quoter
from polars_cred.tariff.rebasing import rebased

Frame = pl.DataFrame | pl.LazyFrame
Dialect = Literal["sqlite", "duckdb", "postgres", "spark"]


class Tariff(Face):
    """The product of the parts within each peril, summed over the perils, and then grossed up.

    It never changes: each method gives a new one, and notes its `reason` in `tables["changes"]`.
    `frame.cred.rate(tariff)` adds a column for each peril, and one for what is charged.

    Parameters
    ----------
    perils
        Each peril's name and its parts: a fit, a list, or a dict that names them. A part is a
        fit, such as frequency or severity, or a number, which is a loading.
    covers
        By peril, a Boolean or numeric column that multiplies its rate.
    priors
        By column, the fit that fills a `prior=` column, which the rows then need not have.

    Examples
    --------
    >>> rows = pl.DataFrame({"zone": ["A", "B"], "cost": [1e4, 3e4], "years": 100, "now": 250})
    >>> fit = rows.cred.fit(pc.GLM(["zone"], family="gamma", total="cost", weight="years"))
    >>> tariff = pc.Tariff({"theft": {"cost": fit, "large claims": 1.2}}).rebase({"zone": "A"})
    >>> rows.cred.rate(tariff)["estimate"].round(2).to_list()
    [120.0, 360.0]
    >>> changed = tariff.override("zone", {"A": 0.9}).cap("zone", upper=2.5)
    >>> changed.tables["changes"].select("change", "level", "after").rows()[1:]
    [('override', 'A', 0.9), ('cap', 'B', 2.5)]
    >>> billed = changed.gross_up(fixed=20, share=0.2).limit_change("now", up=0.2)
    >>> billed = billed.rebalance(rows, 48_000, weight="years")
    >>> round(billed.quote({"zone": "A", "now": 250})["estimate"], 2)
    180.0
    >>> billed.card["kind"].unique(maintain_order=True).to_list()
    ['base rate', 'loading', 'factor', 'fixed', 'share', 'limit up']
    >>> query = billed.to_sql("quotes", dialect="postgres")
    >>> chart = billed.plot.relativities("zone")
    >>> billed.write_excel("tariff.xlsx")
    >>> billed.save("tariff.cred")
    >>> list(pc.load("tariff.cred").perils)
    ['theft']
    """

    _pricing: Pricing
    _INSTEAD = "override() and the like give a new one."

    def __init__(
        self,
        perils: Mapping[str, Parts],
        *,
        covers: Mapping[str, str] | None = None,
        priors: Mapping[str, Fit] | None = None,
    ) -> None:
        filled = checked_priors(priors)
        vars(self).update(_pricing=Pricing(perils_of(perils, covers, filled, {}), filled))
        views.require_free_names(self._pricing.perils)
        rater_of(self)  # It checks that the fits agree on the keys' dtypes.
        for name, peril in self._pricing.perils.items():
            warn_of_double_counting(name, peril.parts)

    def __reduce__(self) -> tuple[Any, ...]:
        return restored_tariff, (self._pricing.saved(updatable=True)[0],)

    @property
    def perils(self) -> dict[str, tuple[Fit, ...]]:
        """Each peril's fits, as they were given."""
        return {name: peril.fits for name, peril in self._pricing.perils.items()}

    @property
    def tables(self) -> dict[str, pl.DataFrame]:
        """The base rates as "perils", each factor's relativities, and the "changes" so far."""
        return views.tables_of(self._pricing)

    @property
    def card(self) -> pl.DataFrame:
        """One flat table from which a person can work out any premium. See docs/card.md."""
        return flat_card(self._pricing.card)

    @property
    def plot(self) -> TariffPlot:
        """Altair charts of this tariff. They need the extra `plot`."""
        return TariffPlot(self.tables, {n: [*map(solved_of, f)] for n, f in self.perils.items()})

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
            The new relativity by level. A level of a factor with several keys is a tuple. A band
            is named by its label or by a value in it, and a group by its name.
        peril
            The perils to change. Left out, every one that has the factor.
        """
        return tariff_of(edits.override(self._pricing, factor, values, peril, reason))

    def cap(
        self,
        factor: str,
        *,
        lower: float | None = None,
        upper: float | None = None,
        peril: str | Sequence[str] | None = None,
        reason: str | None = None,
    ) -> Tariff:
        """Hold a factor's relativities within bounds, those of unseen levels too."""
        return tariff_of(edits.cap(self._pricing, factor, lower, upper, peril, reason))

    def rebase(
        self, levels: Mapping[str, Any] | None = None, *, reason: str | None = None
    ) -> Tariff:
        """Give each factor one base level, with the relativity 1 in all perils. No rate moves.

        `levels` names it by factor. Every other ordinary factor takes its heaviest.
        """
        return tariff_of(rebased(self._pricing, levels, reason))

    def with_places(self, frame: Frame, *, reason: str | None = None) -> Tariff:
        """List the frame's places, by their coordinates, in the tables of the `Spatial` terms.

        >>> place = pc.Spatial("postcode", longitude="lon", latitude="lat")
        >>> fit = pc.datasets.motor(5000).cred.fit(pc.GLM(credibility=[place], total="claims"))
        >>> new = pl.DataFrame({"postcode": ["new"], "lon": 7.0, "lat": 47.0})
        >>> "new" in pc.Tariff({"all": fit}).with_places(new).tables["postcode"]["postcode"]
        True
        """
        return tariff_of(with_places(self._pricing, LocalSource(frame), reason))

    def gross_up(
        self,
        *,
        fixed: float = 0,
        share: float = 0,
        minimum: float | None = None,
        reason: str | None = None,
    ) -> Tariff:
        """Charge max(minimum, (sum of perils + fixed) / (1 − share)). It replaces any earlier."""
        return tariff_of(edits.gross_up(self._pricing, fixed, share, minimum, reason))

    def limit_change(
        self,
        column: str,
        *,
        down: float | None = None,
        up: float | None = None,
        reason: str | None = None,
    ) -> Tariff:
        """Last of all, hold the premium within these shares of the current one, if not null."""
        return tariff_of(edits.limit_change(self._pricing, column, down, up, reason))

    def rebalance(
        self,
        frame: Frame,
        target: float | Mapping[str, float],
        *,
        weight: str | None = None,
        unseen: Unseen = "complement",
        reason: str | None = None,
    ) -> Tariff:
        """Scale the perils so that what is charged times `weight`, over these rows, is `target`.

        A number scales all perils alike. A dict gives the totals of the perils that it names,
        before any grossing up. Do this last, since every other change moves the total.
        """
        source, policy = LocalSource(frame), UnseenKeys(unseen)
        return tariff_of(rebalanced(self._pricing, source, target, weight, policy, reason))

    def quote(
        self, values: Mapping[str, Any], *, name: str = "estimate", unseen: Unseen = "complement"
    ) -> dict[str, float | None]:
        """The columns that `rate` would add to one policy, given as a dict, but far sooner."""
        return self._quoter(values, name, unseen)

    @cached_property
    def _quoter(self) -> Quoter:
        return Quoter(self._pricing)

    def to_sql(
        self, table: str | Sequence[str], *, dialect: Dialect, name: str = "estimate"
    ) -> str:
        """One SELECT that adds to `table` the columns that `rate` adds. It needs the extra `sql`.

        Where `rate` would raise, or needs a map, it gives NULL. A dot in `table` follows a schema.
        """
        options.require_choice("dialect", dialect, get_args(Dialect))
        if not (isinstance(name, str) and name):
            raise CredError(f"name= takes the new column's name, not {name!r}.")
        import_extra("sqlglot", "sql")
        rater, write = rater_of(self), import_module("polars_cred.tariff.sql").sql_of
        return str(
            write(self._pricing.card, table, dialect, rater.outputs(name), columns_read(rater))
        )

    def save(self, path: PathLike, *, updatable: bool = True) -> None:
        """Write the fits and the changes as one file that `pc.load` opens. The write is atomic.

        `updatable=False` leaves out the sums that the fits' `update` needs.
        """
        options.require_flag("updatable", updatable)
        archive.write(path, "tariff", *self._pricing.saved(updatable))

    def write_excel(
        self,
        path: PathLike,
        *,
        book: Frame | None = None,
        proposed: str | None = None,
        current: str | None = None,
        weight: str | None = None,
        title: str = "Tariff",
        details: bool = True,
    ) -> None:
        """Write the committee's pages, and with `details` every table. It needs the extra `excel`.

        `book` has the policies for the totals, with columns named as in `impact`. Without
        `proposed` they are rated here. `current` defaults to that of `limit_change`.
        """
        options.require_flag("details", details)
        policies = Policies(book, proposed, current, weight)
        contents = contents_of(self._pricing, lambda: self.card, policies, title)
        write_tariff(contents, self.tables if details else None, path)

    def _summary(self) -> summary.Summary:
        return views.summary_of(self._pricing)


def tariff_of(pricing: Pricing) -> Tariff:
    """The public face of a pricing."""
    return face_of(Tariff, _pricing=pricing)


def pricing_of(tariff: Tariff) -> Pricing:
    """What a tariff holds."""
    return tariff._pricing


def restored_tariff(saved: Mapping[str, Any]) -> Tariff:
    """The tariff whose contents were saved, in this release or an earlier one."""
    return tariff_of(restored_pricing(saved))


def rater_of(fit: Fit | Tariff) -> Rater:
    """What rates rows by a fit or a tariff."""
    return pricing_of(fit).rater if isinstance(fit, Tariff) else solved_of(fit).rater
