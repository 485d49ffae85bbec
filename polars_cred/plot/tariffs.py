"""The charts under `tariff.plot`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain, cycle
from typing import TYPE_CHECKING, Any

import polars as pl

from polars_cred.errors import CredError
from polars_cred.levels.bands import Bands
from polars_cred.options import require_choice
from polars_cred.plot import curves, parts, surfaces
from polars_cred.plot.effects import FLAT
from polars_cred.plot.terms import Effects, effect_terms
from polars_cred.solved import Solved

if TYPE_CHECKING:
    from altair import ConcatChart, LayerChart

_HUES = parts.BLUE, parts.ORANGE, parts.GREEN, "#CC79A7", "#E69F00", "#56B4E9", "#000000"
_NUMBERS = "fitted", "adjustment", "relativity"  # In a factor's table, after `peril` and the keys.
_AS_FITTED = "as fitted, before overrides and caps"

_ByPeril = Mapping[str, pl.DataFrame]


class TariffPlot:
    """Altair charts of a tariff, as `tariff.plot` gives them.

    Examples
    --------
    >>> model = pc.GLM(["fuel"], total="claims", weight="exposure")
    >>> tariff = pc.Tariff({"liability": pc.datasets.motor(10_000).cred.fit(model)})
    >>> tariff.cap("fuel", upper=1.05).plot.relativities("fuel").save("fuel.html")
    """

    def __init__(
        self, tables: Mapping[str, pl.DataFrame], fits: Mapping[str, Sequence[Solved]]
    ) -> None:
        self._factors = {
            name: rows for name, rows in tables.items() if "relativity" in rows.columns
        }
        self._fits, self._hues = fits, dict(zip(fits, cycle(_HUES), strict=False))

    def relativities(
        self, factor: str | None = None, *, peril: str | None = None, top: int | None = None
    ) -> LayerChart | ConcatChart:
        """The relativities that are charged, with the perils side by side, over bars of weight.

        Where an override or a cap has moved one, the fitted one is drawn too. Bands run along their
        own numbers. Places lie on a map and a pair is a heat map, with a panel for each peril.

        Parameters
        ----------
        factor, peril
            Left out, all of them.
        top
            As in `fit.plot.relativities`.
        """
        parts.altair()
        factors = self._factors
        if peril is not None:
            require_choice("peril", peril, self._fits)
            factors = {n: t.filter(peril=peril) for n, t in factors.items() if peril in t["peril"]}
        if not factors:
            raise CredError("There is no factor with relativities to draw. See tariff.tables.")
        if factor is not None:
            require_choice("factor", factor, factors)
            factors = {factor: factors[factor]}
        charts = (self._charts(name, table, top) for name, table in factors.items())
        return parts.together(list(chain.from_iterable(charts)))

    @cached_property
    def _effects(self) -> dict[str, list[dict[str, Effects]]]:
        return {peril: list(map(effect_terms, fits)) for peril, fits in self._fits.items()}

    def _fitted(self, peril: str, name: str) -> list[Effects]:
        """A factor in each of a peril's fits that has it. They know its weights and its kind."""
        return [each[name] for each in self._effects[peril] if name in each]

    def _charts(self, name: str, table: pl.DataFrame, top: int | None) -> Iterator[LayerChart]:
        keys = [each for each in table.columns[1:] if each not in _NUMBERS]
        sides = {"across": parts.label(keys[:1]), "up": parts.label(keys[-1:])}
        rows = table.select("peril", "fitted", value="relativity", level=parts.label(keys), **sides)
        perils = {str(at): each for (at,), each in rows.partition_by("peril", as_dict=True).items()}
        fitted = [each for peril in perils for each in self._fitted(peril, name)]
        mapped = next((each for each in fitted if surfaces.suits_a_map(each)), None)
        if top is None and mapped is not None:
            places = mapped.rows.select("level", "weight", "longitude", "latitude").unique("level")
            for peril, own in perils.items():
                own = own.select("level", "value").join(places, on="level", how="left")
                yield surfaces.place_map(
                    f"{name}, in {peril}", replace(mapped, rows=own), smooth=False
                )
        elif top is None and fitted and surfaces.suits_a_grid(fitted[0]):
            order = {f"{side}_order": pl.int_range(pl.len()) for side in sides}
            axes = sorted(fitted[0].axes, key=lambda axis: keys.index(axis.column))
            for peril, own in perils.items():
                cells = replace(fitted[0], rows=own.with_columns(**order), axes=tuple(axes))
                yield surfaces.heat_map(f"{name}, in {peril}", cells)
        elif top is None and (banded := self._banded(name, perils)):
            yield _along(name, banded, self._hues, fitted)
        else:
            yield _by_level(name, perils, self._hues, fitted, top)

    def _banded(self, name: str, perils: _ByPeril) -> dict[str, pl.DataFrame]:
        """Each peril's rows with the `band` among the edges of all, if every peril has bands."""
        edges = {peril: _edges(self._fitted(peril, name)) for peril in perils}
        if any(each is None for each in edges.values()):
            return {}
        finest = _edges([each for peril in perils for each in self._fitted(peril, name)])
        banded = {}
        for peril, own in edges.items():
            assert own is not None and finest is not None
            levels = pl.Series(own.labels()).gather([0, *own.find(finest.edges)])
            if not levels.is_in(perils[peril]["level"].implode()).all():
                return {}
            bands = levels.to_frame("level").with_row_index("band")
            banded[peril] = perils[peril].join(bands, on="level", how="left")
        return banded


def _edges(fitted: Sequence[Effects]) -> Bands | None:
    """The bands that all these terms' edges make together, if they have any of one kind."""
    bands = [each.bands for each in fitted if each.bands is not None]
    is_one_kind = len({each.edges.dtype for each in bands}) == 1
    return Bands.finest(bands) if is_one_kind and len(bands) == len(fitted) else None


def _coloured(perils: _ByPeril, hues: Mapping[str, str]) -> Iterator[tuple[Any, pl.DataFrame]]:
    """A chart of each peril's rows in its own colour, with those rows."""
    captions = {f"peril {at}": name for at, name in enumerate(perils)}
    colours = {field: hues[name] for field, name in captions.items()}
    for field, rows in zip(captions, perils.values(), strict=True):
        chart = parts.series(parts.drawn(rows), field, colours, captions)
        yield chart.encode(tooltip=parts.tooltip(rows)), rows


def _is_changed(rows: pl.DataFrame) -> bool:
    return bool((rows["fitted"] != rows["value"]).any())


def _relativity_axis(field: str) -> Any:
    return parts.value_axis(field, "relativity").scale(
        domain={"unionWith": FLAT}, zero=False, padding=12
    )


def _by_level(
    name: str, perils: _ByPeril, hues: Mapping[str, str], fitted: Sequence[Effects], top: int | None
) -> LayerChart:
    is_rated = pl.col("value").is_not_null()
    # Where one fit bands a column and another takes it plain, the bands have no relativity.
    levels = pl.concat(perils.values()).filter(is_rated | ~is_rated.any())
    levels = levels.select("level").unique(maintain_order=True)
    weighed = max(fitted, key=lambda each: levels.join(each.rows, "level").height, default=None)
    weights = weighed.rows if weighed else levels.with_columns(weight=pl.lit(None, pl.Float64))

    def beside(rows: pl.DataFrame, *fields: str) -> pl.DataFrame:
        rows = rows.select("level", *fields).unique("level", keep="first")
        return levels.join(rows, "level", "left", maintain_order="left")

    levels, notes = parts.heaviest(beside(weights, "weight"), top)
    joined = any(each.is_ordinary for each in fitted) and not notes
    shown = {peril: beside(rows, "value", "fitted") for peril, rows in perils.items()}
    x, layers = parts.level_axis(levels, name), [parts.rule(y=1.0)]
    for chart, rows in _coloured(shown, hues):
        after, before = (
            chart.encode(x=x, y=_relativity_axis(field)) for field in ("value", "fitted")
        )
        if _is_changed(rows):
            layers.append(before.mark_rule(strokeDash=[2, 2]).encode(y2="value"))
            layers.append(before.mark_point(size=45, strokeWidth=1.2, fill="white", opacity=1))
        layers += [after.mark_line(strokeWidth=1.5)] * joined
        layers.append(after.mark_circle(size=60, opacity=1))
    if any(map(_is_changed, shown.values())):
        notes.append(f"Hollow: {_AS_FITTED}")
    if weighed:
        bars = parts.drawn(levels).encode(x=x)
        chart = parts.over_weight_bars(bars, layers, levels, weighed.weight)
    else:
        chart = parts.layered(*layers)
    return parts.finished(chart, f"Relativities: {name}", notes, parts.width_for(levels))


def _along(
    name: str, perils: _ByPeril, hues: Mapping[str, str], fitted: Sequence[Effects]
) -> LayerChart:
    bands, own_bands = _edges(fitted), fitted[0].bands
    assert bands is not None and own_bands is not None
    ruler, lines, notes = curves.Ruler.of(bands), {}, []
    for peril, rows in perils.items():
        drawn, apart = ruler.placed(rows.select("level", "band", "value", "fitted"))
        lines[peril] = curves.steps(drawn.drop("level"))
        notes += [f"{note} ({peril})" for note in curves.off_axis(apart)]
    layers, across = [parts.rule(y=1.0)], {"x": ruler.x("at", name), "order": "order:Q"}
    for chart, rows in _coloured(lines, hues):
        after, before = (
            chart.encode(**across, y=_relativity_axis(field)) for field in ("value", "fitted")
        )
        layers += [before.mark_line(strokeWidth=1, strokeDash=[3, 2])] * _is_changed(rows)
        layers.append(after.mark_line(strokeWidth=2))
    if any(map(_is_changed, lines.values())):
        notes.append(f"Dashed: {_AS_FITTED}")
    bars = curves.bars_of(curves.Ruler.of(own_bands).placed(fitted[0].rows)[0], ruler)
    chart = curves.over_bars(layers, bars, ruler, name, fitted[0].weight)
    return parts.finished(chart, f"Relativities: {name}", notes)
