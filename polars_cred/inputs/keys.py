"""Key columns: their working names, how dtypes match, and keys that look like mistakes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import polars as pl

from polars_cred.errors import CredError, counted, described, warn
from polars_cred.inputs.columns import is_text
from polars_cred.inputs.hints import why_key_is_text
from polars_cred.inputs.source import KEY_PREFIX, FrameT, column
from polars_cred.inputs.spelling import kinds
from polars_cred.inputs.spelling.long_ids import LongIds
from polars_cred.inputs.spelling.pairs import Pair, Spellings, plain_style

# Marks that a key has lost part of itself, so that different keys may have become one.
_LOSSES = (
    ("\ufffd", "letters lost in decoding", kinds.LOST_LETTERS.cure),
    (
        r"^[1-9](?:[.,][0-9]{1,5})?E\+0?[1-9][0-9]$",
        "digits lost to scientific notation",
        "Export the file again with that column formatted as text.",
    ),
    (f"(?i){kinds.ERROR_VALUE}", "a spreadsheet's error in its place", "Mend those cells."),
)


def key(name: str) -> str:
    """The working name of a key column."""
    return KEY_PREFIX + name


def keys_of(names: Iterable[str]) -> list[str]:
    """The working names of key columns."""
    return [key(name) for name in names]


def with_user_names(frame: FrameT) -> FrameT:
    """The frame with its keys named as the user named them."""
    return frame.rename(lambda name: name.removeprefix(KEY_PREFIX))


def with_working_names(frame: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """The frame with these keys under their working names."""
    return frame.rename({name: key(name) for name in names})


def first_of(frame: pl.DataFrame, names: Sequence[str]) -> str:
    """The first row's keys, for a message."""
    return described({name: frame[key(name)][0] for name in names})


def as_text(name: str) -> pl.Expr:
    """A key of a small table as text, whatever its dtype."""

    def text(values: pl.Series) -> pl.Series:
        if values.dtype == pl.Duration:
            return values.alias("values").dt.to_string("polars")
        return values.cast(pl.String)

    return column(name).map_batches(text, pl.String, is_elementwise=True).fill_null("null")


def level_text(keys: Sequence[str]) -> pl.Expr:
    """A level as tables spell it: null for no key or one null key, and several joined by ":"."""
    if len(keys) > 1:
        return pl.concat_str(map(as_text, keys), separator=":")
    if keys:
        return pl.when(pl.col(keys[0]).is_not_null()).then(as_text(keys[0]))
    return pl.lit(None, pl.String)


def has_label(keys: pl.Schema) -> pl.Expr:
    """False for the level that blank rows make."""
    return pl.any_horizontal(
        pl.col(name).cast(pl.String).str.strip_chars().fill_null("") != ""
        if is_text(dtype)
        else pl.col(name).is_not_null()
        for name, dtype in keys.items()
    )


def can_match(fitted: pl.DataType, given: pl.DataType) -> bool:
    """Whether keys of these dtypes can be compared."""
    return pl.Null in (fitted, given) or _kind(fitted) == _kind(given)


def require_matching(name: str, fitted: pl.DataType, given: pl.DataType) -> None:
    """Refuse a key whose dtype cannot be compared with the fit's."""
    if not can_match(fitted, given):
        raise mismatch(fitted, pl.Series(dtype=given), name)


def mismatch(fitted: pl.DataType, values: pl.Series, name: str) -> CredError:
    """The error for a key of the wrong dtype, with the cause if some of its values show one."""
    why = "Cast it first; mind that text such as '007' loses its zeros as a number."
    if len(values) and is_text(values.dtype):
        why = why_key_is_text(values, name, fitted)
    elif len(values) and is_text(fitted):
        why = (
            f"Read it as text, with schema_overrides={{{name!r}: pl.String}}. A cast comes too "
            "late for text such as '007', which loses its zeros as a number."
        )
    elif fitted == pl.Date and values.dtype == pl.Datetime:
        why = f"Take its days, with pl.col({name!r}).dt.date()."
    elif fitted == pl.Date and values.dtype.is_numeric():
        why = (
            "If these are a spreadsheet's day numbers, such as 44257, subtract 25569 and cast to "
            "pl.Date."
        )
    return CredError(
        f"Key {name!r} was {fitted} in the fit but is {values.dtype} here, so its values cannot "
        f"be matched. {why}"
    )


def _kind(dtype: pl.DataType) -> object:
    if is_text(dtype):
        return "text"
    if isinstance(dtype, pl.Datetime):
        return pl.Datetime, dtype.time_zone is None
    return "number" if dtype.is_numeric() else dtype.base_type()


def converted(values: pl.Series, dtype: pl.DataType) -> tuple[pl.Series, pl.Series]:
    """The values in another dtype, and which of them that dtype cannot hold."""
    if dtype == pl.Null:
        return pl.repeat(None, len(values), eager=True).alias(values.name), values.is_not_null()
    if is_text(dtype):
        cast = _through_text(values, dtype)
        return cast, cast.cast(pl.String).ne_missing(values.cast(pl.String))
    if values.dtype.is_float() and dtype.is_float():
        # The Float32 0.1 meets both the Float64 0.1 and its own exact value, 0.10000000149.
        cast = _through_text(values, dtype)
        exact, printed = cast.cast(values.dtype), _through_text(cast, values.dtype)
        return cast, exact.ne_missing(values) & printed.ne_missing(values)
    cast = values.cast(dtype, strict=False)
    return cast, cast.cast(values.dtype, strict=False).ne_missing(values)


def _through_text(values: pl.Series, dtype: pl.DataType) -> pl.Series:
    return values.cast(pl.String).cast(dtype, strict=False)


def _as_float64(new: pl.Series, old: pl.Series) -> pl.Series:
    """Floats as Float64, each in the one of its two forms that meets the old floats."""
    cast, lost = converted(new, old.dtype)
    if old.dtype == pl.Float64:
        exact = new.cast(pl.Float64)
        return exact.zip_with(exact.is_in(old.implode()).fill_null(False), cast)
    return new.cast(pl.Float64).zip_with(lost, _through_text(cast, pl.Float64()))


def unify(
    old: pl.DataFrame, new: pl.DataFrame, names: Sequence[str]
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Give two frames the same key dtypes: the old ones, wherever they hold the new values."""
    for name in names:
        before, after = old[key(name)], new[key(name)]
        if before.dtype == after.dtype:
            continue
        if not can_match(before.dtype, after.dtype):
            raise mismatch(before.dtype, after, name)
        if before.dtype.is_float() and after.dtype.is_float():
            after = _as_float64(after, before)
        widest = pl.String() if is_text(before.dtype) else _supertype(before, after)
        for dtype in before.dtype, after.dtype, widest:
            (first, lost), (second, also_lost) = converted(before, dtype), converted(after, dtype)
            if not (lost.any() or also_lost.any()):
                old, new = old.with_columns(first), new.with_columns(second)
                break
        else:
            raise CredError(
                f"No dtype holds key {name!r} both as it was ({before.dtype}) and as it is "
                f"({after.dtype}). Cast the new column to {before.dtype}."
            )
    return old, new


def _supertype(*columns: pl.Series) -> pl.DataType:
    if isinstance(zoned := columns[0].dtype, pl.Datetime) and zoned.time_zone is not None:
        # Polars has no common dtype for two time zones.
        columns = tuple(values.cast(_in_zone(values.dtype, zoned.time_zone)) for values in columns)
    empty = [values.clear().to_frame() for values in columns]
    return pl.concat(empty, how="vertical_relaxed").dtypes[0]


def _in_zone(dtype: pl.DataType, zone: str) -> pl.DataType:
    return pl.Datetime(dtype.time_unit, zone) if isinstance(dtype, pl.Datetime) else dtype


def warn_of_null_key(name: str, rows: int) -> None:
    """Warn if the null level has rows."""
    if rows:
        warn(
            f"Key {name!r} is null in {counted(rows, 'row')}, which are rated together as a level "
            f"of their own. Name it with fill_null, or leave it out with drop_nulls({name!r}). "
            "Mind that some readers make null of a key such as 'NA'."
        )


def warn_of_lookalikes(name: str, values: pl.Series) -> None:
    """Warn of keys that are kept apart, or taken as one, by accident. Values may repeat."""
    values = values.alias("key")
    if values.dtype.is_float() and values.is_nan().any():
        warn(f"Key {name!r} has NaN, which is rated as a level of its own. Use fill_nan on it.")
    if isinstance(values.dtype, pl.Categorical | pl.Enum):
        values = values.unique().cast(pl.String)
    if values.dtype.is_integer() or (values.dtype == pl.String and plain_style(values)):
        ids = LongIds(values)
        if found := ids.rounded_from(ids):
            _warn_of_pair(name, Pair(*found, kinds.ROUNDED))
    elif values.dtype == pl.String or values.dtype.is_float():
        spellings = Spellings(values.unique())
        if (pair := spellings.pair_within()) and pair.cause is kinds.SPACING:
            warn(
                f"Key {name!r} has {spellings.twins:,} values that differ only in case, spaces, "
                f"quotes or Unicode form, such as {' and '.join(pair.shown())}. They are rated "
                f"apart. {pair.cause.cure}"
            )
        elif pair:
            _warn_of_pair(name, pair)
        elif values.dtype == pl.String:
            _warn_of_losses(name, spellings.marked)


def _warn_of_pair(name: str, pair: Pair) -> None:
    first, second = pair.shown()
    warn(
        f"Key {name!r} has both {first} and {second}, which are rated apart. "
        f"{pair.cause.told(name)}"
    )


def _warn_of_losses(name: str, distinct: pl.Series) -> None:
    for pattern, loss, cure in _LOSSES:
        if len(damaged := distinct.filter(distinct.str.contains(pattern))):
            warn(
                f"Key {name!r} has {counted(len(damaged), 'value')} with {loss}, such as "
                f"{damaged.min()!r}, so different keys may have become one. {cure}"
            )
