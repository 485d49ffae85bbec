"""The card as one flat frame. docs/card.md describes its columns."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from polars_cred.levels.bands import as_numbers
from polars_cred.tariff.card import Card, PerilCard
from polars_cred.tariff.cells import Cells, text_of
from polars_cred.tariff.lookups import Layer, Table, labels_of

_MICROSECONDS_A_DAY = 86_400e6
_FIRST: dict[str, Any] = {
    **dict.fromkeys(["peril", "kind", "part", "term", "level"], pl.String),
    "value": pl.Float64,
}
_BY_COLUMN: dict[str, Any] = {
    **dict.fromkeys(["column", "match", "key"], pl.String),
    **dict.fromkeys(["lower", "upper"], pl.Float64),
}


def flat_card(card: Card) -> pl.DataFrame:
    """A row per figure, in the order in which a premium is worked out."""
    blocks = [
        block.with_columns(peril=pl.lit(name))
        for name, peril in card.perils.items()
        for block in _peril(peril)
    ]
    charge = card.charge
    steps = {
        "fixed": charge.fixed or None,
        "share": charge.share or None,
        "minimum": charge.minimum,
    }
    blocks += [_row(kind, kind, value) for kind, value in steps.items() if value is not None]
    for kind, value in ("limit down", charge.down), ("limit up", charge.up):
        if value is not None:
            blocks.append(_row(kind, kind, value, charge.current))
    width = max([1, *(sum(n.startswith("column_") for n in each.columns) for each in blocks)])
    schema = _FIRST | {f"{n}_{at + 1}": t for at in range(width) for n, t in _BY_COLUMN.items()}
    return pl.concat([pl.DataFrame(schema=schema), *blocks], how="diagonal_relaxed")


def _row(kind: str, term: str, value: float | None, column: str | None = None) -> pl.DataFrame:
    return pl.DataFrame({"kind": [kind], "term": [term], "value": [value], "column_1": [column]})


def _peril(peril: PerilCard) -> Iterator[pl.DataFrame]:
    yield _row("base rate", "base rate", peril.base_rate)
    yield from (_row("loading", name, value) for name, value in peril.loadings.items())
    yield from (_rows(table).with_columns(kind=pl.lit("factor")) for table, _ in peril.tables)
    for part, slopes in peril.slopes.items():
        for slope in slopes:
            rows = _rows(slope.table).with_columns(kind=pl.lit("numeric"), part=pl.lit(part))
            for at, (name, origin) in enumerate(slope.origins.items(), len(slope.table.cells) + 1):
                number = {"column": name, "match": "number", "lower": origin}
                rows = rows.with_columns(pl.lit(v).alias(f"{n}_{at}") for n, v in number.items())
            yield rows
    for part, name in peril.priors.items():
        yield _row("prior", name, None, name).with_columns(part=pl.lit(part))
    if peril.cover is not None:
        yield _row("cover", peril.cover, None, peril.cover)


def _rows(table: Table) -> pl.DataFrame:
    """The first row that fits a policy is the one that counts."""
    layers = table.each_layer()
    if layers[-1][0].codes:
        layers.append((Layer({}), np.array([np.nan])))
    blocks = []
    for layer, values in layers:
        rows = pl.DataFrame([labels_of(table.cells, layer), pl.Series("value", values)])
        rows = rows.with_columns(
            pl.Series(f"cell_{at}", layer.codes[n])
            for at, n in enumerate(table.cells, 1)
            if n in layer.codes
        )
        for at, (name, cells) in enumerate(table.cells.items(), 1):
            if name in layer.codes:
                matches = _matches(cells).select(pl.all().name.suffix(f"_{at}"))
                rows = rows.join(matches, on=f"cell_{at}", maintain_order="left_right")
            else:
                rows = rows.with_columns(pl.lit("any").alias(f"match_{at}"))
            rows = rows.with_columns(pl.lit(name).alias(f"column_{at}"))
        if layer.codes:
            rows = rows.sort(pl.sum_horizontal("^rank_.*$"), maintain_order=True)
        blocks.append(rows.select(pl.exclude("^cell_.*$", "^rank_.*$")))
    rows = pl.concat(blocks, how="diagonal")
    return rows.with_columns(pl.col("value").fill_nan(None), term=pl.lit(table.name))


def _matches(cells: Cells) -> pl.DataFrame:
    """What falls into each cell. Where several rows fit a value, the lowest `rank` counts."""
    keys = text_of(cells.values).zip_with(
        cells.values.is_not_null(), pl.Series([None], dtype=pl.String)
    )
    listed = pl.DataFrame({"cell": cells.homes, "key": keys})
    # No band holds a null, so a null's row may stay where it is, after the bands.
    rank = pl.col("key").is_null() if cells.bands is not None else pl.lit(False)
    blocks = [listed.with_columns(match=pl.lit("value"), rank=rank.cast(pl.Int32))]
    if cells.bands is not None:
        edges = as_numbers(cells.bands.edges)
        if cells.bands.edges.dtype.is_temporal():
            edges = edges / _MICROSECONDS_A_DAY
        ends = {"lower": [None, *edges.tolist()], "upper": [*edges.tolist(), None]}
        bands = pl.DataFrame(ends, dict.fromkeys(ends, pl.Float64)).with_row_index("cell")
        blocks.append(bands.with_columns(match=pl.lit("band"), rank=1))
    if cells.other >= 0:
        blocks.append(pl.DataFrame({"cell": [cells.other], "match": "any", "rank": 2}))
    return pl.concat(blocks, how="diagonal_relaxed").cast({"cell": pl.Int32})
