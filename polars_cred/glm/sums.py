"""The sums that a GLM is solved from."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np
import polars as pl

from polars_cred.glm.accumulator import summed_chunks
from polars_cred.glm.core.cells import Cells
from polars_cred.glm.core.stores import Chunk, SpilledStore, Store
from polars_cred.glm.read import CELL_SUMS, COUNTS, ENTRY_SUMS, CellLayout, RowCoder
from polars_cred.inputs.faults import drop_record, raise_for_invalid, warn_of_dropped
from polars_cred.inputs.keys import key, keys_of, unify
from polars_cred.inputs.layout import Layout
from polars_cred.inputs.rows import EMPTY, USABLE, classify
from polars_cred.inputs.source import Source
from polars_cred.numerics.arrays import Flags

Keys = Mapping[tuple[str, ...], pl.DataFrame]


@dataclass(frozen=True)
class CellSums:
    cells: CellLayout
    store: Store
    keys: Keys  # What the codes of each factor stand for.
    counts: Mapping[str, int]
    whole: Chunk | None = None  # All the sums, if they are small enough to keep.

    @classmethod
    def read(cls, source: Source, cells: CellLayout) -> CellSums:
        layout = cells.layout
        layout.check(source)
        coder = RowCoder(cells, {name: source.schema[name] for name in layout.grain})
        if cells.summable:
            sums = cls._summed(source.cell_rows(cells), coder)
        else:
            store = source.hold(coder)
            sums = cls(cells, store, coder.keys(), coder.counts)
        try:
            if coder.counts["rows_invalid"]:
                _report_invalid(source, layout)
        except BaseException:
            sums.close()
            raise
        return sums

    @classmethod
    def _summed(cls, batches: Iterable[pl.DataFrame], coder: RowCoder) -> CellSums:
        wholes: list[Chunk | None] = []

        def pieces() -> Iterator[Chunk]:
            for chunk in summed_chunks(batches, coder):
                wholes[:] = [None] if wholes else [chunk]
                yield from Cells(chunk).pieces()

        store = SpilledStore.of(pieces())
        return cls(coder.cells, store, coder.keys(), coder.counts, wholes[0])

    def frames(self) -> dict[str, pl.DataFrame]:
        if self.whole is None:
            return {}
        frames = {f"keys:{index}": keys for index, keys in enumerate(self.keys.values())}
        for kind in "cell", "entry":
            arrays = {name: each for name, each in self.whole.items() if name.startswith(kind)}
            frames[kind] = pl.DataFrame(arrays)
        return frames | {"counts": pl.DataFrame(dict(self.counts))}

    @classmethod
    def restored(cls, frames: Mapping[str, pl.DataFrame], cells: CellLayout) -> CellSums:
        whole = {each.name: each.to_numpy() for each in (*frames["cell"], *frames["entry"])}
        keys = {names: frames[f"keys:{index}"] for index, names in enumerate(cells.key_sets)}
        store = SpilledStore.of(Cells(whole).pieces())
        return cls(cells, store, keys, frames["counts"].row(0, named=True), whole)

    def merge(self, new: CellSums) -> CellSums:
        both = {names: unify(self.keys[names], new.keys[names], names) for names in self.keys}
        sides = [
            replace(sums, keys={names: pair[side] for names, pair in both.items()})
            for side, sums in enumerate((self, new))
        ]
        dtypes = {name: both[names][0].schema[key(name)] for names in both for name in names}
        coder = RowCoder(self.cells, dtypes)
        for side in sides:
            # Levels that were met without weight have no entries, and would be forgotten.
            for names, keys in side.keys.items():
                coder.codes(keys, names)
        merged = self._summed(chain.from_iterable(side._as_rows() for side in sides), coder)
        return replace(merged, counts={n: self.counts[n] + new.counts[n] for n in COUNTS})

    def _as_rows(self) -> Iterator[pl.DataFrame]:
        """Each entry as a row of `CellLayout.addable`; a cell's own sums go with its first."""
        assert isinstance(self.store, SpilledStore)
        for cells in map(Cells, self.store):
            codes = [cells.spread(cells.factor(i)) for i in range(len(self.cells.factors))]
            codes += [cells.level(i) for i in range(len(self.cells.credibility))]
            columns = {name: cells.chunk[f"entry:{name}"] for name in ENTRY_SUMS}
            for name in CELL_SUMS:
                columns[name] = np.zeros(len(cells.weight))
                columns[name][cells.starts[:-1]] = cells.summed(name)
            keys = (each[at] for each, at in zip(self.keys.values(), codes, strict=True))
            rows = pl.DataFrame(columns).with_columns(chain.from_iterable(keys))
            yield rows.with_columns(rows_empty=0, rows_invalid=0)

    def part(self, values: Collection[int]) -> CellSums:
        split = self.cells.layout.split
        assert split is not None
        chosen = self.keys[split,].to_series().is_in(list(values)).fill_null(False).to_numpy()
        store = self.store.map(partial(_part, self.cells.factors.index(split), chosen))
        (rows,) = store.fold(lambda chunk: (chunk["cell:count"].sum(),))
        counts = dict.fromkeys(COUNTS, 0) | {"count": int(rows)}
        return CellSums(self.cells, store, self.keys, counts)

    def close(self) -> None:
        self.store.close()


def _part(factor: int, chosen: Flags, chunk: Chunk) -> Chunk:
    cells = Cells(chunk)
    return cells.where(chosen[cells.factor(factor)])


def _report_invalid(source: Source, layout: Layout) -> None:
    if not layout.drop_invalid:
        raise_for_invalid(source, layout)
    keys = ["invalid", *keys_of(layout.keys)]

    def step(frame: pl.LazyFrame) -> pl.LazyFrame:
        rows, record = drop_record(classify(frame, layout).filter(~(USABLE | EMPTY)), layout)
        return rows.with_columns(invalid=True).group_by(keys).agg(pl.col(record).sum())

    warn_of_dropped(source.sums(step, keys, layout.columns).sort(keys), layout)
