"""A fit as a product: a constant, lookup tables, and the exponential of its numeric terms."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from polars_cred.fit import Fit, solved_of
from polars_cred.glm.model import GLM, spec_of
from polars_cred.inputs.keys import key, unify, with_user_names
from polars_cred.inputs.source import column
from polars_cred.models.crossed.model import Crossed, relativities_of
from polars_cred.models.grouped import Grouped
from polars_cred.models.hierarchical import Hierarchical
from polars_cred.numerics.arrays import Floats
from polars_cred.options import names, term_name
from polars_cred.rating.groups import GroupRater
from polars_cred.rating.rater import read_numbers
from polars_cred.rating.tables import Axis, RatingTable, Surface
from polars_cred.tariff.cells import cells_of
from polars_cred.tariff.gazetteer import Gazetteer, Map
from polars_cred.tariff.lookups import Layer, Table
from polars_cred.tariff.origins import columns_of, is_remote, measured_from_origins


@dataclass(frozen=True, eq=False)
class Term:
    """One of the tables that multiply into a fit's rate."""

    source: Fit
    table: Table
    has_base: bool = False  # An ordinary factor's, which has no rate for an unseen level.
    surface: Surface | None = None
    # The numeric columns that its relativities vary with, and the values at which they hold.
    varies_with: Mapping[str, float] = field(default_factory=dict)
    is_remote: bool = False  # They hold so far from the data that they mean nothing.

    def level_weights(self) -> dict[str, float]:
        """The weight of each level of a GLM's ordinary term, by its label."""
        rows = self.source.table.filter(term=self.table.name)
        return dict(zip(rows["level"].fill_null("null"), rows["weight"].fill_null(0), strict=True))

    def at(self, rows: pl.DataFrame) -> Floats:
        """The relativity that the fit charges each row, seen or not. NaN if it has none."""
        found = self.table.find(self.table.codes(rows), rows.height)
        values = self.table.values.take(found)
        if self.surface is not None and len(new := np.flatnonzero(found < 0)):
            values[new] = 1.0
            if {self.surface.longitude, self.surface.latitude} <= set(rows.columns):
                x = read_numbers(rows, self.surface.longitude)
                y = read_numbers(rows, self.surface.latitude)
                new = new[~np.isnan(x[new] + y[new])]
                values[new] = np.exp(self.surface.at(x[new], y[new]))
        return values


@dataclass(frozen=True, eq=False)
class Slope:
    """A table of coefficients, each times the distance of every numeric column from its origin."""

    table: Table
    origins: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Product:
    """A fit's rate, before any prior: `constant` × the terms × exp(the sum of the slopes).

    Remote terms stand among the slopes too, and count only there.
    """

    constant: float
    terms: tuple[Term, ...]
    slopes: tuple[Slope, ...] = ()
    has_base_rate: bool = True  # Otherwise the intercept is remote, and stands among the slopes.
    # The log of what takes the constant to where the numeric columns are 0. None if the terms
    # would have to move too.
    to_zero: float | None = 0.0

    @property
    def origins(self) -> dict[str, float]:
        """Where the constant and the terms hold."""
        return {name: at for slope in self.slopes for name, at in slope.origins.items()}


def prior_of(fit: Fit) -> str | None:
    """The column that the fit's `prior=` names."""
    return getattr(fit.model, "prior", None)


def has_relativities(fit: Fit) -> bool:
    """Whether the fit is a base rate times relativities."""
    if isinstance(fit.model, GLM):
        return spec_of(fit.model).link.name == "log"
    if isinstance(fit.model, Crossed):
        return fit.model.form == "multiplicative"
    return is_one_lookup(fit) and prior_of(fit) is not None


def is_one_lookup(fit: Fit) -> bool:
    """Whether the fit's rate is its group's estimate, times any prior."""
    return isinstance(fit.model, Grouped) and type(solved_of(fit).rater) is GroupRater


def product_of(fit: Fit, places: Mapping[Map, Gazetteer]) -> Product | None:
    """The fit as a product, if it is one. A map's table gains the `places` that it lacks."""
    if is_one_lookup(fit):
        return Product(1.0, (Term(fit, _hierarchy(fit)),))
    if not has_relativities(fit):
        return None
    if isinstance(fit.model, GLM):
        return _of_glm(fit, [_with_places(each, places) for each in solved_of(fit).rating_tables])
    assert isinstance(fit.model, Crossed)
    terms = []
    for name, frame in relativities_of(fit.model, solved_of(fit).solution).items():
        keys = with_user_names(frame.drop("relativity")).schema
        axes = [Axis(*each) for each in keys.items()]
        terms.append(Term(fit, _table(name, axes, frame, frame["relativity"].to_numpy(), 1.0)))
    return Product(fit.structure["collective"][0], tuple(terms))


def _table(
    name: str, axes: Sequence[Axis], levels: pl.DataFrame, values: Floats, unseen: float | None
) -> Table:
    coded = {axis.column: cells_of(axis, levels[key(axis.column)]) for axis in axes}
    layers = [(Layer({name: codes for name, (_, codes) in coded.items()}), values)]
    if unseen is not None:
        layers.append((Layer({}), np.array([unseen])))
    return Table.of(name, {name: cells for name, (cells, _) in coded.items()}, layers)


def _hierarchy(fit: Fit) -> Table:
    """An unseen group takes its nearest known ancestor's estimate, or else its complement."""
    model = fit.model
    assert isinstance(model, Grouped)
    over, by = names(model.over), names(model.by)
    is_nested = isinstance(model, Hierarchical)
    chain = [(fit.table, (*over, *by), "estimate")]
    for depth in reversed(range(1, len(by) if is_nested else 1)):
        chain.append((fit.tables[by[depth - 1]], (*over, *by[:depth]), "estimate"))
    top = chain[-1][0]
    firsts = top.filter(pl.struct(map(column, over)).is_first_distinct()) if over else top.head(1)
    chain.append((firsts, over, "complement"))
    lowest = chain[0][0]
    cells = {n: cells_of(Axis(n, lowest.schema[n]), lowest[n])[0] for n in (*over, *by)}
    layers = [
        (Layer({name: cells[name].find(frame[name]) for name in keys}), frame[values].to_numpy())
        for frame, keys, values in chain
    ]
    return Table.of(by[-1] if is_nested else term_name(by), cells, layers)


@np.errstate(over="ignore")
def _of_glm(fit: Fit, tables: Sequence[RatingTable]) -> Product:
    (intercept,) = (t.levels["coefficient"][0] for t in tables if not (t.axes or t.numerics))
    tables, origins = measured_from_origins(tables)
    log_constant, terms, slopes, has_base_rate = 0.0, [], [], True
    for each in tables:
        # A plain level without a rate is as good as unseen, but a band keeps its place.
        is_kept = each.has_complement or any(axis.bands for axis in each.axes)
        levels = each.levels if is_kept else each.levels.drop_nulls("coefficient")
        logs = levels["coefficient"].cast(pl.Float64).to_numpy()
        unseen = 0.0 if each.has_complement and each.surface is None else None
        table = _table(each.name, each.axes, levels, logs, unseen)
        alike = (other for other in tables if columns_of(other) == columns_of(each))
        varies = {name: origins[name] for other in alike for name in other.numerics}
        remote = bool(varies) and not each.numerics and is_remote(each)
        if each.numerics or remote:
            slopes.append(Slope(table, {name: origins[name] for name in each.numerics}))
            has_base_rate &= bool(each.axes or each.numerics)
        elif not each.axes:
            log_constant = logs[0]
        if each.axes and not each.numerics:
            table = replace(table, values=np.exp(table.values))
            terms.append(Term(fit, table, not each.has_complement, each.surface, varies, remote))
    moves_a_term = any(each.table.cells and any(each.origins.values()) for each in slopes)
    to_zero = None if moves_a_term else intercept - log_constant
    return Product(math.exp(log_constant), tuple(terms), tuple(slopes), has_base_rate, to_zero)


def _with_places(table: RatingTable, gazetteers: Mapping[Map, Gazetteer]) -> RatingTable:
    if table.surface is None:
        return table
    name = table.axes[0].column
    known = gazetteers[name, table.surface.longitude, table.surface.latitude]
    heights = table.surface.at(known.longitudes.to_numpy(), known.latitudes.to_numpy())
    new = known.places.to_frame().with_columns(coefficient=heights)
    both = pl.concat(unify(table.levels.select(new.columns), new, [name]))
    return replace(table, levels=both.unique(key(name), keep="first", maintain_order=True))
