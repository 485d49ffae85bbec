"""The steps that every model takes: summarise, merge, solve, rate."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import MISSING, dataclass, field, fields, replace
from typing import Any, ClassVar, NamedTuple

import polars as pl

from polars_cred.errors import CredError
from polars_cred.inputs.layout import Layout, Response
from polars_cred.inputs.source import LocalSource, Source, then_whole
from polars_cred.inputs.sums import GroupSums, Sums
from polars_cred.options import Invalid, frozen, require_choice, require_name
from polars_cred.rating.rater import Rater
from polars_cred.rating.tables import RatingTable

TABLE_COLUMNS = ("n", "weight", "observed", "z", "complement", "estimate", "std_error")
STRUCTURE_COLUMNS = ("term", "collective", "within", "between", "k")
# As a field's metadata: saved files lack the argument while it has its default.
SINCE_FORMAT_2 = {"format": 2}


@dataclass(frozen=True)
class Solution:
    """All that a model makes of its sums. Keys stand under the user's names."""

    table: pl.DataFrame
    structure: pl.DataFrame
    statistics: Mapping[str, Any]
    tables: Mapping[str, pl.DataFrame] = field(default_factory=dict)
    state: Mapping[str, pl.DataFrame] = field(default_factory=dict)  # Saved, but never shown.


@dataclass(frozen=True, kw_only=True, repr=False)
class Model(ABC):
    """What all models are: frozen, checked when made, and holding column names only.

    Use it to annotate code that takes any model. It is not meant to be subclassed.

    Examples
    --------
    >>> isinstance(pc.BuhlmannStraub("fleet", total="claims"), pc.Model)
    True
    """

    invalid: Invalid = "error"

    _title: ClassVar[str]

    def __post_init__(self) -> None:
        for name, value in self._arguments().items():
            object.__setattr__(self, name, frozen(value))
        require_choice("invalid", self.invalid, ("error", "drop"))
        self._check()

    def __repr__(self) -> str:
        return as_called(self)

    def _arguments(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def _saved_arguments(self) -> dict[str, Any]:
        """Those of format 1 even at their defaults, so that a file outlasts a change of default."""
        return {
            each.name: getattr(self, each.name)
            for each in fields(self)
            if "format" not in each.metadata or getattr(self, each.name) != each.default
        }

    def _format(self) -> int:
        """The oldest format that can hold a fit of this model."""
        saved = self._saved_arguments()
        return int(max(f.metadata.get("format", 1) for f in fields(self) if f.name in saved))

    @abstractmethod
    def _check(self) -> None:
        """Raise for arguments that cannot work, whatever the data."""

    @abstractmethod
    def _layout(self) -> Layout: ...

    def _check_source(self, source: Source) -> None:
        """Raise for names and dtypes that cannot work, without a pass over the rows."""
        self._layout().check(source)

    def _summarise(self, source: Source, split: str | None = None) -> Sums:
        """The only step that sees rows. `split` names an integer column to keep sums apart by."""
        self._check_source(source)
        return GroupSums.read(source, replace(self._layout(), split=split))

    def _summarise_more(self, source: Source, old: Any) -> Sums:
        """The sums of further rows, in a form that the `old` ones can be merged with."""
        return self._summarise(source)

    def _sums_by_fold(self) -> bool:
        """Whether a fold's fit can be solved from parts of the sums of all rows.

        It cannot where summarising chooses something from the rows, such as bands.
        """
        return True

    def _restore(self, frames: Mapping[str, pl.DataFrame]) -> Sums:
        return GroupSums(frames["groups"], self._layout())

    @abstractmethod
    def _solve(self, sums: Any, kept: Solution | None = None) -> Solution:
        """Solve from sums such as `_summarise` gives, on the structure of `kept` if any."""

    @abstractmethod
    def _rater(self, solution: Solution) -> Rater: ...

    @abstractmethod
    def _plan(self, source: LocalSource) -> pl.LazyFrame:
        """The table, as a plan that has read nothing yet."""

    def _rating_tables(self, solution: Solution) -> list[RatingTable]:
        """A GLM's terms as lookup tables."""
        return []

    def _fitted(self, source: Source) -> tuple[Solution, Mapping[str, pl.DataFrame]]:
        """The solution, and the sums to keep for updates."""
        with closing(self._summarise(source)) as sums:
            return self._solve(sums), sums.frames()

    def _deferred(self, source: LocalSource, schema: Mapping[str, Any]) -> pl.LazyFrame:
        """A `_plan` for a model that is solved in NumPy: it runs the fit when it is collected."""
        self._check_source(source)
        start = pl.LazyFrame({"start": [0]})
        return then_whole(start, lambda _: self._fitted(source)[0].table, schema)


class Steps(NamedTuple):
    """A model's own methods, for the rest of the package. On the model they would be promised."""

    title: str
    arguments: Callable[[], dict[str, Any]]
    saved_arguments: Callable[[], dict[str, Any]]
    format: Callable[[], int]
    layout: Callable[[], Layout]
    check_source: Callable[[Source], None]
    summarise: Callable[..., Any]
    summarise_more: Callable[..., Any]
    sums_by_fold: Callable[[], bool]
    restore: Callable[..., Any]
    solve: Callable[..., Solution]
    fitted: Callable[[Source], tuple[Solution, Mapping[str, pl.DataFrame]]]
    plan: Callable[[LocalSource], pl.LazyFrame]
    rater: Callable[[Solution], Rater]
    rating_tables: Callable[[Solution], list[RatingTable]]


def steps_of(model: Model) -> Steps:
    """The steps of this model, each described at the method of `Model` that it stands for."""
    return Steps(*(getattr(model, f"_{name}") for name in Steps._fields))


@dataclass(frozen=True, kw_only=True, repr=False)
class OneResponse(Model):
    """A model of one ratio."""

    ratio: str | None = None
    total: str | None = None
    weight: str | None = None

    def __post_init__(self) -> None:
        response_of(self.ratio, self.total, self.weight)
        super().__post_init__()

    @property
    def _response(self) -> Response:
        return response_of(self.ratio, self.total, self.weight)


def response_of(ratio: str | None, total: str | None, weight: str | None) -> Response:
    """The response that these arguments name. Raises unless there is exactly one."""
    for option, value in ("ratio", ratio), ("total", total), ("weight", weight):
        require_name(option, value)
    if ratio is not None and total is None:
        return Response(ratio, True, weight)
    if total is not None and ratio is None:
        return Response(total, False, weight)
    raise CredError(
        "Give exactly one of ratio= (such as a frequency) and total= (such as a claim count)."
    )


def as_called(instance: Any) -> str:
    """The call that makes a dataclass, without the arguments that have their defaults."""
    positional, keywords = [], []
    for each in fields(instance):
        value = getattr(instance, each.name)
        if not each.kw_only and (value is not None or each.default is not None):
            positional.append(repr(_as_typed(value)))
        elif each.default is MISSING or value != each.default:
            keywords.append(f"{each.name}={_as_typed(value)!r}")
    return f"{type(instance).__name__}({', '.join(positional + keywords)})"


def _as_typed(value: object) -> object:
    return list(value) if isinstance(value, tuple) else value
