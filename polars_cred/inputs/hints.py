"""The likely cause, in how a file was saved or read, of a missing column or of a wrong dtype."""

from __future__ import annotations

import difflib
import re

import polars as pl

from polars_cred.errors import listed

_SEPARATORS = {";": '";"', "\t": r'"\t"', "|": '"|"', ",": '","'}
_UNNAMED = re.compile(r"|_duplicated_\d+|__UNNAMED__\d+")
_ANSWERS = {"yes", "no", "y", "n", "true", "false"}  # Even alone, they mark no missing value.
_SPACED = "[ '’\u00a0\u202f]"
_ONE_COMMA = r"-?[1-9]\d{0,2},\d{3}"
_ONE_POINT = r"-?[1-9]\d{0,2}\.\d{3}"
_DECIMAL_COMMA = "read the file with decimal_comma=True, or use .str.replace(',', '.') and cast"
_TOTALS_LABEL = re.compile(
    r"((grand|sub)[ -]?)?(totals?|totale|totaal|sum|summe|somme|gesamt(ergebnis|summe)?)"
    r"( g[eé]n[eé]ral)?:?|合計|总计|итого",
    re.IGNORECASE,
)
DROP_BLANK_LINES = ".filter(pl.any_horizontal(pl.all().cast(pl.String).str.strip_chars() != ''))"

# What keeps a value from being read as a number; the first match names the cause.
_TEXT_CAUSES = (
    (r".*%\s*", "A percent sign: remove it with .str.strip_chars('% '), cast, and divide by 100."),
    (
        _ONE_COMMA,
        "The comma is a thousands separator (remove it with .str.replace_all(',', '') and cast) "
        f"or a decimal comma ({_DECIMAL_COMMA}).",
    ),
    (r"-?\d*,\d+([eE][-+]?\d+)?", f"A decimal comma: {_DECIMAL_COMMA}."),
    (
        rf"-?\d{{1,3}}((,|\.|{_SPACED})\d{{2,3}})+([.,]\d+)?",
        "A thousands separator: remove it with .str.replace_all(..., literal=True), turn any "
        "decimal comma into a point, and cast.",
    ),
    (
        r"\s*|\s+\S+\s*|\S+\s+",
        "Stray spaces: use .str.strip_chars().replace('', None) and cast.",
    ),
    (r"\(.*\d\)|.*\d-|−.*\d", "A negative in accounting form: rewrite it with a leading '-'."),
    (r"[-.\d\uff0e]*[\uff10-\uff19][.\d\uff0e]*", "Wide digits: use .str.normalize('NFKC'), cast."),
    (
        r"[^\d#]+\d[\d.,]*|\d[\d.,]*\D+",
        "A currency sign, unit or note: remove it with .str.strip_chars and cast.",
    ),
)


def why_missing(name: str, present: list[str]) -> str:
    """Sentences on why a column may be missing from those present."""
    for candidate in present:
        if _folded_name(candidate) == _folded_name(name):
            return f"Did you mean {candidate!r}? It differs only in case, spacing or hidden marks."
    if any("\x00" in candidate for candidate in present):
        return "The file looks like UTF-16: read it with pl.read_csv(..., encoding='utf-16')."
    if why := why_no_rows(present):
        return why
    for mark, spelled in _SEPARATORS.items():
        if any(_folded_name(name) in map(_folded_name, each.split(mark)) for each in present):
            return f"The header was not split: read the file with separator={spelled}."
    if not present:
        return "The frame has no columns."
    columns = f"The columns are {listed(present, 20)}."
    nearest = difflib.get_close_matches(name, present, n=1)
    hint = f"Did you mean {nearest[0]!r}?" if nearest else columns
    unnamed = sum(_UNNAMED.fullmatch(candidate) is not None for candidate in present)
    if len(present) == 1 or 2 * unnamed >= len(present):
        return (
            f"{hint} If a title row stands above the header, pass skip_rows= (to read_excel, "
            "read_options={'header_row': ...}, or sheet_name= for another sheet)."
        )
    if not nearest and sum(bool(re.fullmatch(r"[\d.]+", each)) for each in present) > 1:
        return (
            f"{columns} If there is a column per period, unpivot them first; if the file has no "
            "header, read it with has_header=False."
        )
    return hint


def why_no_rows(names: list[str]) -> str | None:
    """A sentence on a "Macintosh" file, all of which is read as the header."""
    if any(re.search("\r[^\n]", name) for name in names):
        return r'The lines were not split: read the file with eol_char="\r".'
    return None


def _folded_name(name: str) -> str:
    return re.sub(r'[\s_"\ufeff\u200b]|^ï»¿', "", name).casefold()


def is_totals_label(text: str) -> bool:
    """Whether the text is nothing but a spreadsheet's word for a total."""
    return _TOTALS_LABEL.fullmatch(text.strip()) is not None


def why_not_data(value: str, header: str) -> str | None:
    """A sentence on a key that shows its row to be no part of the data."""
    if is_totals_label(value):
        return f"{value!r} looks like the label of a totals row: filter that row out."
    if _folded_name(value) == _folded_name(header):
        return "The header is repeated among the rows: filter those out."
    if value == "\x1a":
        return "That is the end-of-file mark of an old export: filter its row out."
    return None


def why_key_is_text(values: pl.Series, name: str, fitted: pl.DataType) -> str:
    """Sentences on why a key that was fitted as a number, date or Boolean is now text."""
    text = values.alias("values").cast(pl.String).drop_nulls().unique(maintain_order=True)
    if text.is_empty():
        return "It is empty in its first rows: check that the file has it filled in."
    for value in text:
        if why := why_not_data(value, name):
            return f"{why} Then cast it to {fitted}."
    if fitted.is_temporal():
        return (
            f"It has such values as {text[0]!r}: parse them with .str.to_date(format), or "
            "to_datetime or to_time, and spell the format out."
        )
    if fitted == pl.Boolean:
        return f"It has {listed(text, 3)}: map them with .replace_strict."
    return (
        f"It should hold numbers but is text{why_text(values.alias(name).cast(pl.String))} If it "
        "is text by right, a spreadsheet or the reader made numbers of it in the fitted file: fit "
        "again with that column kept as text."
    )


def why_text(values: pl.Series) -> str:
    """The rest of the sentence "... must hold numbers but is text"."""
    name, values = values.name, values.alias("values").drop_nulls()
    cast = f"pl.col({name!r}).cast(pl.Float64)"
    if values.is_empty():
        return f", with no value in its first rows. Check that the file has data, then use {cast}."
    is_unreadable = values.cast(pl.Float64, strict=False).is_null()
    unreadable = values.filter(is_unreadable)
    if unreadable.is_empty():
        return f", such as {values[0]!r}. Cast it: {cast}.{_thousands_point(values)}"
    distinct = unreadable.unique(maintain_order=True).head(1000).to_list()
    # Of '1,234' and '1,5', the second settles what the comma means.
    value = min(distinct, key=lambda text: re.fullmatch(_ONE_COMMA, text) is not None)
    found = f", with {len(unreadable):,} of the first {len(values):,} values like {value!r}."
    is_answer = value.strip().casefold() in _ANSWERS
    if (len(distinct) > 1 or is_answer) and not values.str.contains(r"\d").any():
        return (
            f", such as {listed(distinct, 3)}. For a yes or no, make it Boolean with "
            f"pl.col({name!r}).is_in([...]). Otherwise map it to numbers with .replace_strict."
        )
    cause = _cause(value, name, first_only=is_unreadable.arg_true().to_list() == [0])
    return f"{found} {cause}{_thousands_point(values)}"


def _cause(value: str, header: str, first_only: bool) -> str:
    for pattern, cause in _TEXT_CAUSES:
        if re.fullmatch(pattern, value):
            return cause
    if value == header:
        return "The header is repeated among the rows: filter those out and cast."
    missing = (
        f"If that marks a missing value, read the file with null_values=[{value!r}], or use "
        f".replace({value!r}, None) and cast."
    )
    units = " If it is a row of units, pass skip_rows_after_header=1, or slice it off and cast."
    return missing + units * first_only


def _thousands_point(values: pl.Series) -> str:
    """A cast would read 1.234 as a little over one, which may be a thousand times too small."""
    pointed = values.filter(values.str.contains(r"^[^.]*\.[^.,]*$"))
    if pointed.is_empty() or not pointed.str.contains(f"^{_ONE_POINT}$").all():
        return ""
    return (
        f" If the point in {pointed[0]!r} is a thousands separator, first remove it with "
        ".str.replace_all('.', '', literal=True)."
    )
