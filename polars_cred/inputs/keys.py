"""Key columns: their working names, how dtypes match, and keys that look like mistakes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import polars as pl

from polars_cred.errors import CredError, counted, described, warn
from polars_cred.inputs.columns import is_text
from polars_cred.inputs.source import KEY_PREFIX, FrameT, column

_PADDING = " \t\n\r\v\f\0"


def key(name: str) -> str:
    return KEY_PREFIX + name


def keys_of(names: Iterable[str]) -> list[str]:
    return [key(name) for name in names]


def with_user_names(frame: FrameT) -> FrameT:
    return frame.rename(lambda name: name.removeprefix(KEY_PREFIX))


def with_working_names(frame: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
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


def has_label(keys: pl.Schema) -> pl.Expr:
    """False for the level that blank rows make."""
    return pl.any_horizontal(
        pl.col(name).cast(pl.String).str.strip_chars().fill_null("") != ""
        if is_text(dtype)
        else pl.col(name).is_not_null()
        for name, dtype in keys.items()
    )


def require_matching(name: str, fitted: pl.DataType, given: pl.DataType) -> None:
    if pl.Null in (fitted, given) or _kind(fitted) == _kind(given):
        return
    raise CredError(
        f"Key {name!r} was {fitted} in the fit but is {given} here, so its values cannot be "
        "matched. Cast it first; mind that text such as '007' loses its zeros as a number."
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


def _respelled(new: pl.Series, old: pl.Series) -> pl.Series:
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
        require_matching(name, before.dtype, after.dtype)
        if before.dtype.is_float() and after.dtype.is_float():
            after = _respelled(after, before)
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


def folded(values: pl.Series) -> pl.Series:
    """Text without its differences of case, outer spaces, hidden marks and Unicode form."""
    text = values.cast(pl.String)
    if text.str.len_bytes().sum() != text.str.len_chars().sum():
        text = text.str.normalize("NFKC").str.replace_all(r"\p{Cf}", "")
    return text.str.strip_chars(_PADDING).str.to_lowercase()


def warn_of_null_key(name: str, rows: int) -> None:
    if rows:
        warn(
            f"Key {name!r} is null in {counted(rows, 'row')}, which are rated together as a level "
            f"of their own. Name it with fill_null, or leave it out with drop_nulls({name!r})."
        )


def _is_tidy(text: pl.Series) -> bool:
    """Unpadded ASCII in one case, as most codes are, which is much quicker to see than to fold."""
    untidy = (rf"^ | $|[^ -~]|[{other_case}]" for other_case in ("a-z", "A-Z"))
    return not all(text.str.contains(pattern).any() for pattern in untidy)


def warn_of_lookalikes(name: str, values: pl.Series) -> None:
    """Warn of keys that are kept apart, or taken as one, by accident."""
    if values.dtype.is_float() and values.is_nan().any():
        warn(f"Key {name!r} has NaN, which is rated as a level of its own. Use fill_nan on it.")
    if not is_text(values.dtype) or _is_tidy(values.cast(pl.String)):
        return
    distinct = values.drop_nulls().unique().cast(pl.String)
    garbled = distinct.filter(distinct.str.contains("\ufffd", literal=True))
    if len(garbled):
        warn(
            f"Key {name!r} has {counted(len(garbled), 'value')} with letters lost in decoding, "
            f"such as {garbled.min()!r}, so different keys may have become one. Read the file in "
            "its own encoding, such as pl.read_csv(..., encoding='cp1252')."
        )
    plain = folded(distinct)
    if plain.equals(distinct) or plain.n_unique() == len(distinct):
        return
    alike = pl.DataFrame({"value": distinct, "plain": plain}).filter(plain.is_duplicated())
    first, second = alike.sort("plain", "value")["value"].head(2)
    # Two Unicode forms of one word print alike unless escaped.
    show = ascii if len(first.strip()) != len(second.strip()) else repr
    cleaning = ".str.normalize('NFKC')"
    if not (first + second).isprintable():
        cleaning += r".str.replace_all(r'\p{C}', '')"
    warn(
        f"Key {name!r} has {alike.height:,} values that differ only in case, outer spaces or "
        f"Unicode form, such as {show(first)} and {show(second)}. They are rated apart. To pool "
        f"them, clean the column: {cleaning}.str.strip_chars().str.to_uppercase()."
    )
