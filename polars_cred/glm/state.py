"""What a GLM's solution keeps for rating and for tests. Only this module knows its saved names."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_cred.glm.terms.protocol import State, Term
from polars_cred.glm.terms.slots import Slots
from polars_cred.inputs.keys import key, require_matching
from polars_cred.levels.bands import Bands
from polars_cred.levels.index import Index
from polars_cred.numerics.arrays import Flags, Floats, Ints
from polars_cred.rating.tables import Axis


class SlotValues(NamedTuple):
    """A term's fit, by slot. NaN stands for null."""

    coefficient: Floats
    std_error: Floats
    column: Ints  # Its place in the covariance, or -1 if it has no coefficient of its own.


class Extras(NamedTuple):
    """What a fit keeps besides its terms."""

    covariance: Floats  # Of the columns in the user's units, for a dispersion of 1.
    ordinary: int  # The number of parameters that are neither penalised nor credibility levels.
    scales: Floats  # Of the credibility factors.
    inflation: float  # Of the dispersion in tests and intervals, as `Uncertainty` has it.
    origins: dict[str, float]  # A round, typical value of each numeric column.
    underflows: bool  # Whether some rows that were fitted have a rate of as good as 0.
    # Where numeric columns lie far from 0: R, with RR′ the covariance and one value in its first
    # column. |x′R|² loses half as many digits as x′Cx.
    root: Floats | None

    def saved(self) -> dict[str, pl.DataFrame]:
        """As part of a solution's state."""
        state = {
            "covariance": pl.DataFrame({"unscaled": self.covariance.ravel()}),
            "parameters": pl.DataFrame({"ordinary": [self.ordinary]}),
            "scales": pl.DataFrame({"scale": self.scales}),
        }
        if self.inflation != 1:
            state["inflation"] = pl.DataFrame({"inflation": [self.inflation]})
        if self.root is not None:
            state["root"] = pl.DataFrame({"root": self.root.ravel()})
        if self.origins:
            columns = {"column": list(self.origins), "origin": list(self.origins.values())}
            state["numerics"] = pl.DataFrame(columns).with_columns(underflows=self.underflows)
        return state

    @classmethod
    def of(cls, state: State) -> Extras:
        """From a solution's state."""
        values = state["covariance"].to_series().to_numpy()
        shape = (math.isqrt(len(values)),) * 2
        numerics = state["numerics"].rows() if "numerics" in state else []
        return cls(
            values.reshape(shape),
            state["parameters"].item(),
            state["scales"].to_series().to_numpy(),
            state["inflation"].item() if "inflation" in state else 1.0,
            {name: origin for name, origin, _ in numerics},
            any(underflows for _, _, underflows in numerics),
            state["root"].to_series().to_numpy().reshape(shape) if "root" in state else None,
        )


def saved_term(
    slots: Slots, values: SlotValues, rated: Flags, basis: dict[int, Floats]
) -> dict[str, pl.DataFrame]:
    """A term's part of the state. `basis` holds its penalised columns by their places."""
    name = slots.term.name
    frame = pl.DataFrame(values._asdict(), nan_to_null=True).hstack(slots.keys)
    state = {f"term:{name}": frame.filter(rated)}
    if basis:
        state[f"basis:{name}"] = pl.DataFrame({str(at): each[rated] for at, each in basis.items()})
    for at, axis in enumerate(slots.axes):
        if axis.bands is not None:
            state[f"bands:{at}:{name}"] = axis.bands.saved()
        if axis.groups is not None:
            state[f"groups:{at}:{name}"] = axis.groups.with_columns(
                other=pl.lit(axis.other, pl.String)
            )
    return state


def term_levels(state: State, term: Term) -> pl.DataFrame:
    """A term's rated slots: their keys, and the fields of `SlotValues`."""
    return state[f"term:{term.name}"]


def term_basis(state: State, term: Term) -> tuple[Ints, Floats] | None:
    """The places of a term's penalised columns, and their (rated slots, columns) values."""
    basis = state.get(f"basis:{term.name}")
    return None if basis is None else (np.array(basis.columns, np.intp), basis.to_numpy())


def term_axes(state: State, term: Term) -> tuple[Axis, ...]:
    """The axes that a term was fitted on."""
    axes = []
    for at, name in enumerate(term.keys):
        axis = Axis(name, term_levels(state, term).schema[key(name)])
        if (edges := state.get(f"bands:{at}:{term.name}")) is not None:
            bands = Bands.restored(edges)
            axis = Axis(name, bands.dtype, bands)
        if (groups := state.get(f"groups:{at}:{term.name}")) is not None:
            axis = Axis(name, groups.dtypes[0], None, groups.drop("other"), groups["other"][0])
        axes.append(axis)
    return tuple(axes)


def values_at(state: State, term: Term, keys: pl.DataFrame) -> SlotValues:
    """A term's fit at these keys, which has NaN where it has no rate."""
    earlier = term_levels(state, term)
    own = [each for each in keys.columns if each in earlier.columns]
    for name in own:
        require_matching(term.name, earlier.schema[name], keys.schema[name])
    rows: Ints | Sequence[int] = Index(earlier.select(own)).find(keys) if own else [0]
    missing = np.nan, np.nan, -1
    pairs = zip(SlotValues._fields, missing, strict=True)
    return SlotValues(*(np.append(earlier[name].to_numpy(), fill)[rows] for name, fill in pairs))
