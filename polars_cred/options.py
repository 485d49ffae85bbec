"""Checks on a model's arguments, made when the model is."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, Literal, TypeVar

import numpy as np

from polars_cred.errors import CredError, listed
from polars_cred.suggestions import hint

Columns = str | Sequence[str]
Invalid = Literal["error", "drop"]
Collective = Literal["credibility", "weighted"] | float
Within = Literal["poisson"] | float | None

KeyT = TypeVar("KeyT")
ValueT = TypeVar("ValueT")


class FrozenDict(Mapping[KeyT, ValueT]):
    """A dict that a frozen model can hold: hashable, and unlike a mapping proxy, picklable."""

    def __init__(self, items: Mapping[KeyT, ValueT]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: KeyT) -> ValueT:
        return self._items[key]

    def __iter__(self) -> Iterator[KeyT]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


def frozen(value: Any) -> Any:
    """An argument in a form that cannot change: tuples, frozen dicts and plain numbers."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        # A key may be a Decimal level, which must stay one.
        plain = {k.item() if isinstance(k, np.generic) else k: v for k, v in value.items()}
        return FrozenDict({key: frozen(each) for key, each in plain.items()})
    if isinstance(value, list | tuple):
        return tuple(map(frozen, value))
    return value


def names(columns: Columns | None) -> tuple[str, ...]:
    """One column, several or none, as a tuple."""
    if columns is None:
        return ()
    return (columns,) if isinstance(columns, str) else tuple(columns)


def term_name(columns: Iterable[str]) -> str:
    """The name of a term on these columns, such as "age:fuel"."""
    return ":".join(columns)


def require_name(option: str, value: object) -> None:
    """A column's name, or None."""
    if isinstance(value, list | tuple):
        raise CredError(f"{option}= takes one column's name, not a list.")
    if value is not None and not isinstance(value, str):
        raise CredError(
            f"{option}= takes a column's name, not {type(value).__name__}. A model holds no "
            "expressions or data: derive the column with with_columns, and give its name."
        )


def require_names(option: str, value: object, least: int = 0) -> None:
    """A column's name or a list of them, or None where none is needed."""
    given = value if isinstance(value, tuple) else () if value is None else (value,)
    for each in given:
        if each is None or isinstance(each, tuple):
            raise CredError(f"{option}= takes a flat list of columns' names, without {each!r}.")
        require_name(option, each)
    if len(given) < least:
        raise CredError(f"{option}= needs at least {least} column{'s' * (least > 1)}.")
    require_distinct({option: given})


def require_distinct(parts: Mapping[str, Columns | None]) -> None:
    """No column plays two of these parts."""
    seen: dict[str, str] = {}
    for option, columns in parts.items():
        for name in names(columns):
            if name in seen:
                where = f"twice in {option}=" if seen[name] == option else f"in {seen[name]}="
                also = "" if seen[name] == option else f" and in {option}="
                raise CredError(f"Column {name!r} is named {where}{also}. Name it once.")
            seen[name] = option


def require_free(keys: Iterable[str], outputs: Collection[str]) -> None:
    """Raise for a key that has the name of a column of the result."""
    for name in keys:
        if name in outputs:
            raise CredError(
                f"The key {name!r} has the name of a column of the result. Rename it first: "
                f".rename({{{name!r}: {name + '_key'!r}}})."
            )


def require_choice(option: str, value: object, choices: Collection[str], also: str = "") -> None:
    """One of these names. `also` is what else the option takes, to follow them in the message."""
    if not (isinstance(value, str) and value in choices):
        takes = f"{option}= takes {listed(choices, 20)}{also}"
        raise CredError(f"{takes}, not {value!r}.{hint(option, value, choices)}")


def require_flag(option: str, value: object) -> None:
    """Raise unless the argument is True or False."""
    if not isinstance(value, bool):
        raise CredError(f"{option}= takes True or False, not {value!r}.")


def require_number(
    option: str,
    value: Any,
    *,
    least: float | None = None,
    above: float | None = None,
    below: float | None = None,
    infinite: bool = False,
    optional: bool = True,
) -> None:
    """A number within the bounds, or None if it is optional."""
    if value is None and optional:
        return
    if (
        isinstance(value, Real)
        and not isinstance(value, bool)
        and (math.isfinite(value) or (infinite and value == math.inf))
        and (least is None or float(value) >= least)
        and (above is None or float(value) > above)
        and (below is None or float(value) < below)
    ):
        return
    bounds = {"of at least": least, "above": above, "below": below}
    wanted = " and".join(f" {word} {at:g}" for word, at in bounds.items() if at is not None)
    raise CredError(
        f"{option}= takes a {'' if infinite else 'finite '}number{wanted}, not {value!r}."
    )


def require_collective(value: object) -> None:
    """Raise unless `collective=` is a number or the name of an estimator."""
    if isinstance(value, str):
        require_choice("collective", value, ("credibility", "weighted"), " or a number")
    else:
        require_number("collective", value, optional=False)


def require_within(value: object, power: float = 1) -> None:
    """Raise unless `within=` is None, a variance, or "poisson" with power 1."""
    if not isinstance(value, str):
        require_number("within", value, least=0)
        return
    require_choice("within", value, ("poisson",), " or a number")
    if power != 1:
        raise CredError(f'within="poisson" needs power 1, not {power:g}. Leave out one of them.')


def require_prior(prior: object, power: object) -> None:
    """Raise unless `prior=` and `power=` are valid and go together."""
    require_name("prior", prior)
    require_number("power", power, optional=False)
    if prior is None and power != 1:
        raise CredError("power= is the variance power of a prior. Give prior=, or leave it out.")


def between_by_term(value: Any, terms: Sequence[str], infinite: bool = False) -> dict[str, float]:
    """The between variances that were given. Terms that are left out are to be estimated."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        if len(terms) != 1:
            raise CredError(f"between= takes a dict with a variance for any of {listed(terms)}.")
        require_number("between", value, least=0, infinite=infinite)
        value = {terms[0]: value}
    for term, variance in value.items():
        if term not in terms:
            raise CredError(f"between= names {term!r}, but the terms are {listed(terms)}.")
        require_number(f"between[{term!r}]", variance, least=0, infinite=infinite, optional=False)
    return {term: float(variance) for term, variance in value.items()}


def refuse_together(first: str, second: str, reason: str) -> None:
    """Raise for two arguments that exclude each other."""
    raise CredError(f"{first} cannot be combined with {second}: {reason}. Leave out one of them.")
