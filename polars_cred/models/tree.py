"""Groups inside groups inside portfolios, held in one sorted frame with a row per lowest group.

A column `stem@d` holds a value of each row's node at depth d; depth 0 is the portfolio. One frame,
rather than one per level, keeps a lazy plan a single line that reads the rows once.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import polars as pl

from polars_cred.inputs.keys import converted, key, keys_of
from polars_cred.inputs.source import FrameT, column
from polars_cred.options import term_name


def at(stem: str, depth: int) -> pl.Expr:
    """The column that holds a quantity of each row's node at this depth."""
    return pl.col(f"{stem}@{depth}")


def put(nodes: FrameT, depth: int, **values: pl.Expr) -> FrameT:
    """Add columns for `at` to find."""
    return nodes.with_columns(value.alias(f"{stem}@{depth}") for stem, value in values.items())


@dataclass(frozen=True)
class Tree:
    """The keys of nested groups. Depth 0 is the portfolio, and each row is a lowest group."""

    over: tuple[str, ...]
    levels: tuple[tuple[str, ...], ...]  # The key columns that each depth adds.

    @property
    def depth(self) -> int:
        """That of the lowest groups."""
        return len(self.levels)

    @property
    def depths(self) -> range:
        """Those below the portfolio, from the top down."""
        return range(1, self.depth + 1)

    def keys(self, depth: int) -> tuple[str, ...]:
        """The columns that identify a node at this depth."""
        return (*self.over, *(name for level in self.levels[:depth] for name in level))

    def term(self, depth: int) -> str:
        """The name of this depth in `fit.structure` and `fit.tables`."""
        return term_name(self.levels[depth - 1])

    def numbered(self, groups: pl.LazyFrame) -> pl.LazyFrame:
        """Add `node` and `first` for each depth above the groups, which come sorted."""
        for depth in range(self.depth):
            keys = keys_of(self.keys(depth))
            node = pl.struct(keys).rle_id() if keys else pl.repeat(0, pl.len(), dtype=pl.UInt32)
            groups = put(groups, depth, node=node)
            groups = put(
                groups, depth, first=at("node", depth).ne_missing(at("node", depth).shift())
            )
        return groups

    def once(self, value: pl.Expr, depth: int) -> pl.Expr:
        """The value on one row of each node, and null on its others."""
        return value if depth == self.depth else pl.when(at("first", depth)).then(value)

    def inside(self, aggregate: pl.Expr, depth: int = 0) -> pl.Expr:
        """An aggregate over the rows of each node at this depth."""
        return aggregate.over(at("node", depth)) if self.keys(depth) else aggregate

    def summed(self, value: pl.Expr, depth: int, inside: int = 0) -> pl.Expr:
        """The sum over the nodes at a depth, within each portfolio or other ancestor."""
        return self.inside(self.once(value, depth).sum(), inside)

    def nodes(self, rated: pl.DataFrame, depth: int) -> pl.DataFrame:
        """One row for each node at this depth."""
        return rated if depth == self.depth else rated.filter(at("first", depth))


def attach(
    rows: pl.LazyFrame, table: pl.DataFrame, keys: tuple[str, ...], values: Mapping[str, str]
) -> pl.LazyFrame:
    """Add an earlier fit's columns under new names, by keys whose dtypes may have grown."""
    if not keys:
        return rows.with_columns(
            pl.lit(table[old][0], pl.Float64).alias(new) for new, old in values.items()
        )
    schema = rows.collect_schema()
    earlier = table.select(
        *(converted(table[name], schema[key(name)])[0].alias(key(name)) for name in keys),
        *(column(old).alias(new) for new, old in values.items()),
    )
    return rows.join(
        earlier.lazy(), on=keys_of(keys), how="left", nulls_equal=True, maintain_order="left"
    )
