"""The estimates of a model with `prior=`, as a factor that a tariff can show and change."""

from __future__ import annotations

import polars as pl

from polars_cred.inputs.keys import keys_of, with_working_names
from polars_cred.models.tree import Tree


def relativities_of(table: pl.DataFrame, tree: Tree) -> dict[str, pl.DataFrame]:
    """What `Model._relativities` gives, from a table with an `estimate` for each lowest group."""
    keys = tree.keys(tree.depth)
    levels = with_working_names(table, keys).select(*keys_of(keys), relativity="estimate")
    return {tree.term(tree.depth): levels}
