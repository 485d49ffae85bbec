"""A first pass over the rows, for the terms that need one: the edges of curves, and places."""

from __future__ import annotations

from dataclasses import replace

import polars as pl

from polars_cred.errors import CredError
from polars_cred.glm.edges import chosen_bands
from polars_cred.glm.places import read_places
from polars_cred.glm.read import CellLayout
from polars_cred.glm.spec import Spec
from polars_cred.glm.sums import CellSums
from polars_cred.inputs.keys import can_match
from polars_cred.inputs.source import Source
from polars_cred.levels.bands import Bands


def check_source(spec: Spec, source: Source) -> None:
    """Raise for names and dtypes that cannot work, without a pass over the rows."""
    spec.layout.check(source)
    for term in spec.terms:
        term.check(source.schema)


def cell_layout(spec: Spec, bands: dict[str, Bands], split: str | None = None) -> CellLayout:
    """How the rows are summed, given the bands of each banded column."""
    return CellLayout(
        replace(spec.layout, split=split, banded=tuple(bands)),
        spec.credibility,
        spec.family,
        bands,
        merged=tuple(each.name for each in spec.terms if each.merges_levels),
        has_ratios=spec.smooths or spec.estimator == "reml",
        keeps_rows=spec.estimates_power,
    )


def summarise(
    spec: Spec, source: Source, split: str | None = None, like: CellSums | None = None
) -> CellSums:
    """The sums of the rows, in the bands of the sums that they are `like`, if any."""
    check_source(spec, source)
    bands = _bands(spec, source) if like is None else _bands_as_fitted(spec, source, like)
    places = {
        t.name: read_places(source, t.name, *t.coordinates) for t in spec.terms if t.coordinates
    }
    return replace(CellSums.read(source, cell_layout(spec, bands, split)), places=places)


def _bands_as_fitted(spec: Spec, source: Source, sums: CellSums) -> dict[str, Bands]:
    """New rows must lie on the same scales, in the same order."""
    for term in (each for each in spec.terms if each.is_ordered or each.name in sums.cells.bands):
        axis, dtype = sums.axis(term.name), source.schema[term.name]
        if not (can_match(axis.dtype, dtype) if axis.bands else axis.dtype == dtype):
            raise CredError(
                f"Column {term.name!r} was {axis.dtype} in the fit, but is {dtype} here. Cast it "
                "first, or fit the old and new rows together."
            )
    return dict(sums.cells.bands)


def _bands(spec: Spec, source: Source) -> dict[str, Bands]:
    schema, mains = source.schema, [each for each in spec.terms if each.name in spec.layout.keys]
    given = {each.name: each.bands(schema[each.name]) for each in mains}
    free = [t.name for t in mains if t.chooses_bands and not isinstance(schema[t.name], pl.Enum)]
    bands = {name: each for name, each in given.items() if each is not None}
    return bands | chosen_bands(source, replace(spec.layout, banded=(*bands, *free)), free)
