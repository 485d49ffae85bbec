"""What the models share that rate each group of a tree inside the lazy plan."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import polars as pl

from polars_cred import options
from polars_cred.errors import counted, warn
from polars_cred.inputs.keys import first_of, keys_of, with_user_names
from polars_cred.inputs.source import LocalSource, column, then_whole
from polars_cred.inputs.sums import GroupSums, planned_sums
from polars_cred.models.tree import Tree, at
from polars_cred.models.within_review import Review
from polars_cred.numerics.arrays import Flags
from polars_cred.options import Columns
from polars_cred.protocol import STRUCTURE_COLUMNS, TABLE_COLUMNS, Model, Solution
from polars_cred.rating.groups import GroupRater, Lookup
from polars_cred.rating.rater import Rater
from polars_cred.thin_data import Lack

# In `_review` of an estimated structure: tiny rows, already warned of, made the within variance.
SWAMPED = pl.col("swamped")


class Grouped(Model):
    """A model that is Polars expressions on the sums, and so stays inside the user's lazy plan."""

    by: Columns
    over: Columns | None

    @property
    def _tree(self) -> Tree:
        return Tree(options.names(self.over), (options.names(self.by),))

    def _check_keys(self, in_tables: Sequence[str] = (), in_structure: Sequence[str] = ()) -> None:
        """Given the columns that this model's results have beyond the usual ones."""
        options.require_names("by", self.by, least=1)
        options.require_names("over", self.over)
        options.require_distinct({"by": self.by, "over": self.over})
        options.require_free(self._tree.keys(self._tree.depth), (*TABLE_COLUMNS, *in_tables))
        options.require_free(self._tree.over, (*STRUCTURE_COLUMNS, *in_structure))

    @abstractmethod
    def _rated(self, sums: pl.LazyFrame, kept: Solution | None) -> pl.LazyFrame:
        """A row per group with its estimate and structure, under working names."""

    @abstractmethod
    def _review(self, rated: pl.DataFrame) -> None:
        """Raise or warn for what the rated groups show."""

    @abstractmethod
    def _table(self, rated: pl.DataFrame) -> pl.DataFrame: ...

    @abstractmethod
    def _solution(self, rated: pl.DataFrame, statistics: dict[str, Any]) -> Solution: ...

    def _review_within(self, review: Review) -> Flags | None:
        """Warn of a doubtful within variance. Returns the portfolios where it explains a z of 0."""
        return None

    def _review_all(self, review: Review) -> None:
        """Review a structure that was estimated: the within variance first, then the groups."""
        rated, swamped = review.groups, self._review_within(review)
        flags = False if swamped is None else pl.lit(pl.Series(swamped)).gather(at("node", 0))
        self._review(rated.with_columns(swamped=flags))

    def _solve(self, sums: GroupSums, kept: Solution | None = None) -> Solution:
        rated = self._rated(sums.checked(), kept).collect()
        if kept is None:
            self._review_all(Review.of(rated, sums))
        else:
            self._review(rated)
        return self._solution(rated, sums.statistics())

    def _plan(self, source: LocalSource) -> pl.LazyFrame:
        def finish(rated: pl.DataFrame) -> pl.DataFrame:
            self._review_all(Review(rated, self._layout(), source))
            return self._table(rated)

        self._check_source(source)
        rated = self._rated(planned_sums(source, self._layout()), None)
        schema = self._table(pl.DataFrame(schema=rated.collect_schema())).schema
        return then_whole(rated, finish, schema)

    def _rater(self, solution: Solution) -> Rater:
        """An unseen group takes its nearest known ancestor's estimate."""
        tree = self._tree
        chain = [Lookup.of(solution.table, tree.keys(tree.depth), "estimate")]
        for depth in reversed(tree.depths[:-1]):
            chain.append(Lookup.of(solution.tables[tree.term(depth)], tree.keys(depth), "estimate"))
        top = solution.tables[tree.term(1)] if tree.depth > 1 else solution.table
        portfolios = top.filter(_starts_portfolio(tree))
        chain.append(Lookup.of(portfolios, tree.over, "complement"))
        return GroupRater(chain, self._layout().prior)

    def _keyed(self, rated: pl.DataFrame, depth: int, **columns: pl.Expr) -> pl.DataFrame:
        """A row per node at this depth: its keys, under the user's names, and these columns."""
        nodes = self._tree.nodes(rated, depth).with_columns(**columns)
        return with_user_names(nodes.select(*keys_of(self._tree.keys(depth)), *columns))

    def _require(self, rated: pl.DataFrame, problems: Sequence[tuple[pl.Expr, str, str]]) -> None:
        """Raise for a portfolio that cannot be rated; under `over` it has nulls, so only warn.

        Each problem is a test of a portfolio's first row, what is wrong, and the fix.
        """
        over, rest = self._tree.over, self._tree.nodes(rated, 0)
        for applies, problem, fix in problems:
            found, rest = rest.filter(applies), rest.filter(~applies.fill_null(False))
            if found.height and not over:
                raise Lack(problem, fix).error()
            if found.height:
                warn(f"The estimates are null{self._where(found)}: there is {problem}. {fix}")

    def _where(self, portfolios: pl.DataFrame) -> str:
        if not self._tree.over:
            return ""
        example = first_of(portfolios, self._tree.over)
        return f" in {counted(portfolios.height, 'portfolio')}, such as {example}"


def _starts_portfolio(tree: Tree) -> pl.Expr:
    if not tree.over:
        return pl.int_range(pl.len()) == 0
    return pl.struct(map(column, tree.over)).is_first_distinct()
