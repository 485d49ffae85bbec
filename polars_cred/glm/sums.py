"""The sums that a GLM is solved from. Only this module knows the names that they are saved by."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from typing import Protocol, runtime_checkable

import numpy as np
import polars as pl

from polars_cred.glm.accumulator import summed_chunks
from polars_cred.glm.coder import Keys, RowCoder
from polars_cred.glm.core.bundles import Bundle, Coding
from polars_cred.glm.core.chunk import Chunk, even_slices, joined
from polars_cred.glm.core.families import Family
from polars_cred.glm.core.store import LocalStore, Store, in_order
from polars_cred.glm.core.totals import SlotTotals, totals_of
from polars_cred.glm.places import one_position_each
from polars_cred.glm.read import CELL_SUMS, COUNTS, CellLayout
from polars_cred.inputs.faults import drop_record, raise_for_invalid, warn_of_dropped
from polars_cred.inputs.keys import key, keys_of, unify
from polars_cred.inputs.layout import Layout
from polars_cred.inputs.rows import EMPTY, USABLE, classify
from polars_cred.inputs.source import LocalSource, Source
from polars_cred.levels.bands import Bands
from polars_cred.levels.index import Index, Levels
from polars_cred.numerics.arrays import Flags, Floats, Ints
from polars_cred.rating.tables import Axis


@runtime_checkable
class Cluster(Protocol):
    """A source that codes and holds a GLM's rows where they are."""

    def cell_rows(self, cells: CellLayout) -> Iterator[pl.DataFrame]:
        """Batches of the rows of `step`, or of `addable` ones that were added up by their keys."""

    def hold(self, coder: RowCoder) -> Store:
        """Keep the coded rows for repeated passes."""


class _LocalRows:
    def __init__(self, source: Source) -> None:
        assert isinstance(source, LocalSource)
        self._source = source

    def cell_rows(self, cells: CellLayout) -> Iterator[pl.DataFrame]:
        return cells.batches(self._source)

    def hold(self, coder: RowCoder) -> Store:
        batches = self.cell_rows(coder.cells)
        parts = (each[at] for each in batches for at in even_slices(each.height))
        # Joined in this thread: glibc would not give back what another had allocated.
        return _local(joined(in_order(map(coder.learn, parts), threads=1)))


@dataclass(frozen=True)
class CellSums:
    """A store of chunks, and what their codes stand for."""

    cells: CellLayout
    store: Store
    keys: Keys
    counts: Mapping[str, int]
    whole: Chunk | None = None  # All the sums, if they are small enough to keep.
    places: Mapping[str, pl.DataFrame] = field(default_factory=dict)  # From `read_places`.

    @classmethod
    def read(cls, source: Source, cells: CellLayout) -> CellSums:
        """One pass over the rows."""
        coder = RowCoder(cells, cells.key_dtypes(source.schema))
        rows: Cluster = source if isinstance(source, Cluster) else _LocalRows(source)
        if cells.summable:
            sums = _summed(rows.cell_rows(cells), coder)
        else:
            sums = cls(cells, rows.hold(coder), coder.keys(), coder.counts)
        try:
            if coder.counts["rows_invalid"]:
                _report_invalid(source, cells.layout)
        except BaseException:
            sums.close()
            raise
        return sums

    def axis(self, name: str) -> Axis:
        """A key as it was read."""
        bands = self.cells.bands.get(name)
        return Axis(name, (bands or self.keys[name,].to_series()).dtype, bands)

    @cached_property
    def _factor_totals(self) -> list[SlotTotals]:
        sizes = (self.keys[name,].height for name in self.cells.factors)
        return totals_of(self.store, [Bundle((Coding(*each),)) for each in enumerate(sizes)])[1]

    def factor_totals(self, name: str) -> SlotTotals:
        """The sums by an ordinary factor's own codes."""
        return self._factor_totals[self.cells.position_of(name)]

    def positions(self, name: str) -> tuple[Floats, Floats]:
        """The longitude and the latitude for each code of a place, or NaN."""
        places, own = self.places[name], self.keys[name,].to_series()
        rows = Levels(places[key(name)]).find(own)
        east, north = (
            np.append(places[n].to_numpy(), np.nan)[rows] for n in ("longitude", "latitude")
        )
        return east, north

    def frames(self) -> dict[str, pl.DataFrame]:
        """What a fit keeps for `update`: nothing, unless the sums are small."""
        if self.whole is None:
            return {}
        whole = self.whole.as_sums()
        by_entry = {name: getattr(whole, name) for name in self.cells.entry_sums}
        by_cell = {name: getattr(whole, name) for name in CELL_SUMS}
        by_cell |= {f"factor:{at}": each for at, each in enumerate(whole.factors)}
        by_cell |= {name: whole.by_cell(by_entry[name]) for name in ("weight", "total", "count")}
        by_entry |= {f"level:{at}": each for at, each in enumerate(whole.levels)}
        frames = {
            # The number of a band is no value of its column.
            f"keys:{index}": keys.rename(
                {key(name): "band" for name in self.cells.bands}, strict=False
            )
            for index, keys in enumerate(self.keys.values())
        }
        for kind, arrays in ("cell", by_cell | {"size": whole.sizes}), ("entry", by_entry):
            frames[kind] = pl.DataFrame({f"{kind}:{name}": each for name, each in arrays.items()})
        frames |= {f"bands:{name}": each.saved() for name, each in self.cells.bands.items()}
        frames |= {f"places:{name}": each for name, each in self.places.items()}
        return frames | {"counts": pl.DataFrame(dict(self.counts))}

    @classmethod
    def restored(cls, frames: Mapping[str, pl.DataFrame], cells: CellLayout) -> CellSums:
        """The sums that `frames` gave. A `ValueError` says that they are damaged."""
        arrays = {each.name: each.to_numpy() for each in (*frames["cell"], *frames["entry"])}
        whole = Chunk(
            arrays["cell:size"],
            tuple(arrays[f"cell:factor:{at}"] for at in range(len(cells.factors))),
            levels=tuple(arrays[f"entry:level:{at}"] for at in range(len(cells.credibility))),
            **{name: arrays[f"cell:{name}"] for name in CELL_SUMS},
            **{name: arrays[f"entry:{name}"] for name in cells.entry_sums},
        )
        keys = {
            names: frames[f"keys:{index}"].rename({"band": key(names[0])}, strict=False)
            for index, names in enumerate(cells.key_sets)
        }
        if not whole.has_codes_below([each.height for each in keys.values()]):
            raise ValueError("the sums name levels that are not there")
        counts = frames["counts"].row(0, named=True)
        return cls(cells, _local(whole.pieces()), keys, counts, whole, _named(frames, "places:"))

    def merge(self, new: CellSums) -> CellSums:
        """These sums and others, in the same bands, together."""
        both = {names: unify(self.keys[names], new.keys[names], names) for names in self.keys}
        dtypes = {name: both[names][0].schema[key(name)] for names in both for name in names}
        places = {
            name: one_position_each(pl.concat(unify(each, new.places[name], [name])), name)
            for name, each in self.places.items()
        }
        coder, rows = RowCoder(self.cells, dtypes), []
        for side, sums in enumerate((self, new)):
            # Levels that were met without weight have no entries, and would be forgotten.
            for names, pair in both.items():
                coder.codes(pair[side], names)
            rows.append(sums._as_rows([pair[side] for pair in both.values()]))
        counts = {name: self.counts[name] + new.counts[name] for name in COUNTS}
        return replace(_summed(chain(*rows), coder), counts=counts, places=places)

    def _as_rows(self, keys: list[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        """Each entry as a row of `CellLayout.addable`; a cell's own sums go with its first."""
        assert isinstance(self.store, LocalStore)
        for chunk in map(Chunk.as_sums, self.store):
            codes = [*map(chunk.by_entry, chunk.factors), *chunk.levels]
            columns = {name: getattr(chunk, name) for name in self.cells.entry_sums}
            for name in CELL_SUMS:
                columns[name] = np.zeros(len(chunk.weight))
                columns[name][chunk.starts[:-1]] = getattr(chunk, name)
            values = (each[at] for each, at in zip(keys, codes, strict=True))
            rows = pl.DataFrame(columns).with_columns(chain.from_iterable(values))
            yield rows.with_columns(rows_empty=0, rows_invalid=0)

    def part(self, values: Collection[int]) -> CellSums:
        """The sums of the rows whose `split` column has one of these values."""
        split = self.cells.layout.split
        assert split is not None
        chosen = self.keys[split,].to_series().is_in(list(values)).fill_null(False).to_numpy()
        store = self.store.map(partial(_part, self.cells.position_of(split), chosen))
        counts = dict.fromkeys(COUNTS, 0) | {"count": round(store.fold(_rows_in))}
        return replace(self, store=store, counts=counts, whole=None)

    @contextmanager
    def narrowed(self, credibility: tuple[tuple[str, ...], ...]) -> Iterator[CellSums]:
        """The sums without the credibility factors, or their lower depths, that a model lacks."""
        held = self.cells.credibility
        if held == credibility:
            yield self
            return
        keys = {names: each for names, each in self.keys.items() if names not in held}
        recodings = []
        for names in credibility:
            factor = [each[0] for each in held].index(names[0])
            leaves = self.keys[held[factor]].select(keys_of(names))
            keys[names] = leaves.unique(maintain_order=True)
            recodings.append((factor, Index(keys[names]).find(leaves)))
        layout = replace(self.cells.layout, keys=(*self.cells.factors, *chain(*credibility)))
        cells = replace(self.cells, layout=layout, credibility=credibility)
        with closing(self.store.map(partial(_recoded, recodings))) as store:
            yield replace(self, cells=cells, store=store, keys=keys, whole=None)

    @contextmanager
    def under(self, family: Family) -> Iterator[CellSums]:
        """Rows that were kept for any power, as they would have been read for this family."""
        if not self.cells.keeps_rows:
            yield self
            return
        layout = replace(self.cells.layout, power=family.power)
        cells = replace(self.cells, layout=layout, family=family, keeps_rows=False)
        with closing(self.store.map(partial(_scaled, family))) as store:
            yield replace(self, cells=cells, store=store)

    def close(self) -> None:
        """Give back the memory or the file."""
        self.store.close()


def saved_bands(frames: Mapping[str, pl.DataFrame]) -> dict[str, Bands]:
    """The bands that the sums in these `frames` were read in."""
    return {name: Bands.restored(each) for name, each in _named(frames, "bands:").items()}


def _named(frames: Mapping[str, pl.DataFrame], prefix: str) -> dict[str, pl.DataFrame]:
    return {n.removeprefix(prefix): each for n, each in frames.items() if n.startswith(prefix)}


def _local(chunks: Iterable[Chunk]) -> LocalStore:
    return LocalStore(chunks, pl.thread_pool_size())


def _summed(batches: Iterable[pl.DataFrame], coder: RowCoder) -> CellSums:
    wholes: list[Chunk | None] = []

    def pieces() -> Iterator[Chunk]:
        for chunk in summed_chunks(batches, coder):
            wholes[:] = [None] if wholes else [chunk]
            yield from chunk.pieces()

    return CellSums(coder.cells, _local(pieces()), coder.keys(), coder.counts, wholes[0])


def _part(factor: int, chosen: Flags, chunk: Chunk) -> Chunk:
    return chunk.where(chosen[chunk.factors[factor]])


def _rows_in(chunk: Chunk) -> float:
    return float(chunk.rows().sum())


def _recoded(recodings: list[tuple[int, Ints]], chunk: Chunk) -> Chunk:
    return replace(chunk, levels=tuple(codes.take(chunk.levels[at]) for at, codes in recodings))


def _scaled(family: Family, chunk: Chunk) -> Chunk:
    weight, total, power = chunk.weight, chunk.total, family.power or 0.0
    if chunk.offset is not None:
        weight, total = (
            e * np.exp((n - power) * chunk.offset) for e, n in ((weight, 2), (total, 1))
        )
    saturated = chunk.by_cell(family.saturated(weight, total))
    return replace(chunk, weight=weight, total=total, saturated=saturated, offset=None)


def _report_invalid(source: Source, layout: Layout) -> None:
    if not layout.drop_invalid:
        raise_for_invalid(source, layout)
    keys = ["invalid", *keys_of(layout.keys)]

    def step(frame: pl.LazyFrame) -> pl.LazyFrame:
        rows, record = drop_record(classify(frame, layout).filter(~(USABLE | EMPTY)), layout)
        return rows.with_columns(invalid=True).group_by(keys).agg(pl.col(record).sum())

    warn_of_dropped(source.sums(step, keys, layout.columns).sort(keys), layout)
