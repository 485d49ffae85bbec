"""Each kind of respelling: how to know it, what the key stands for, and the cure."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import polars as pl

from polars_cred.inputs.spelling import dates
from polars_cred.inputs.spelling.text import MISREAD, folded, reread

# From keys to a row for each thing that one may stand for: `at`, the key's position; `reading`,
# a number or a text; and perhaps `slack`, how far from that number the original may lie.
Reader = Callable[[pl.Series], pl.DataFrame]

_LAST_DIGIT = 1e-14  # Relative: a spreadsheet keeps 15 digits.
_MOST_REREAD = 500  # A wrong encoding garbles a whole file, so a few of its keys tell.
_MOST_MOMENTS = 5000  # Time stamps can be millions, and are read one by one.
_AS_TEXT = (
    "Keep the column as text wherever it is opened or saved, as with "
    "pl.read_csv(..., schema_overrides={name: pl.String}), or spell it one way."
)
_ENCODING = "Read each file in its own encoding, such as pl.read_csv(..., encoding='cp1252')."


class Cause(NamedTuple):
    """Two sentences of a message. In the cure, `name` stands for the column's."""

    what: str
    cure: str = _AS_TEXT

    def told(self, name: str) -> str:
        """The cause and the cure, for this column."""
        return f"{self.what} {self.cure.replace('{name:', f'{{{name!r}:')}"


class Kind(NamedTuple):
    """A key with these `marks` may be one of the `originals` that has a reading in common with it.

    Both are patterns for folded text, or with `raw` for the text as it is.
    """

    cause: Cause
    marks: str
    read: Reader
    originals: str
    read_original: Reader
    raw: bool = False


SPACING = Cause(
    "They differ only in case, spaces, quotes or Unicode form.",
    r"In every frame alike, clean the column: .str.normalize('NFKC').str.replace_all(r'\s+', ' ')"
    r""".str.replace_all(r'\p{C}', '').str.strip_chars(' \'"=').str.to_uppercase().""",
)
ZEROS = Cause("They differ only in leading zeros, which a code loses when it is read as a number.")
ROUNDED = Cause("One is the other rounded, as a long id is when it is read as a number.")
MISSING = Cause(
    "Files and their readers write a missing value in both ways.",
    "Spell it one way, with fill_null or replace, and check the reader's null_values=.",
)
LOST_LETTERS = Cause("One has letters lost in decoding.", _ENCODING)
THOUSANDS_POINT = Cause("A thousands separator and a decimal mark were taken for each other.")
ERROR_VALUE = r"^(?:#[a-z¿¡/0]{3,7}[?!]|#n/a|#nv|#{3,}|err:5[0-9]{2})$"
MISSING_WORDS = ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", r"\n")

_TEXT = pl.col("text")
_NUMBER = _TEXT.cast(pl.Float64, strict=False)


def _by(*readings: pl.Expr, slack: pl.Expr | None = None) -> Reader:
    def read(text: pl.Series) -> pl.DataFrame:
        keys = text.to_frame("text").lazy().with_row_index("at")
        loose = {} if slack is None else {"slack": slack}
        each = [keys.select("at", reading=reading, **loose) for reading in readings]
        return pl.concat(each).drop_nulls().unique(maintain_order=True).collect()

    return read


def _by_each(
    readings: Callable[[str], Iterable[float | str]],
    dtype: type[pl.DataType] = pl.Float64,
    most: int | None = None,
) -> Reader:
    """In Python, for keys that cannot be many, or for the first `most`."""

    def read(text: pl.Series) -> pl.DataFrame:
        rows = [(at, reading) for at, each in enumerate(text[:most]) for reading in readings(each)]
        return pl.DataFrame(rows, {"at": pl.UInt32, "reading": dtype}, orient="row")

    return read


def _reread(text: pl.Series) -> pl.DataFrame:
    readings = _by_each(reread, pl.String, _MOST_REREAD)(text)
    return readings.with_columns(folded(readings["reading"]))


def _written(groups: str, point: str) -> tuple[str, pl.Expr]:
    """The pattern and the value of a number with these thousands separators and this point."""
    whole = f"[1-9][0-9]{{0,2}}(?:[{groups}][0-9]{{3}})+|[1-9][0-9]?(?:,[0-9]{{2}})+,[0-9]{{3}}"
    pattern = f"[-+]?(?:{whole}|[0-9]{{0,16}})(?:[{point}][0-9]*)?(?:e[-+][0-9]+)?"
    plain = _TEXT.str.replace_many([*groups, point], [""] * len(groups) + ["."])
    # Nobody writes 5 as 5,000.
    is_thousands = _TEXT.str.ends_with(",000") & (point == ",")
    return pattern, pl.when(_TEXT.str.contains(f"^{pattern}$") & ~is_thousands).then(plain)


_STYLES = _written(", '", "."), _written(". '", ",")
_VALUES = [text.cast(pl.Float64, strict=False) for _, text in _STYLES]
_ANY_NUMBER = f"(?:{'|'.join(pattern for pattern, _ in _STYLES)})"
_values = _by(*_VALUES)
_FORMATTED = (
    r"^(?:(?:\+|-0)[0-9]+|[-+]?[0-9]*[.,][0-9]*|[-+]?[0-9]{1,3}(?:[., '][0-9]{2,3})*[., '][0-9]{3}"
    r"(?:[.,][0-9]*)?|-?[0-9](?:[.,][0-9]+)?e[-+][0-9]+)$"
)


def _amounts(text: pl.Series) -> pl.DataFrame:
    """Numbers with a currency or a percent sign."""
    readings = _values(text.str.strip_chars("$€£% "))
    percent = text.str.ends_with("%").gather(readings["at"])
    number = pl.col("reading") / pl.when(percent).then(100).otherwise(1)
    return readings.with_columns(number, slack=number.abs() * _LAST_DIGIT)


_AMOUNT = "^(?:[$€£] ?[0-9][0-9., ]*|[0-9][0-9., ]*[$€£%])$"
_unpadded = _by(_TEXT.str.replace(r"[.,]00?\b|([.,][0-9])0\b", "${1}").str.replace_all(" ", ""))
_SCIENTIFIC = _TEXT.str.replace(",", ".").cast(pl.Float64, strict=False)
_DECIMALS_SHOWN = _TEXT.str.extract("[.,]([0-9]+)").str.len_bytes().fill_null(0)
_HALF_A_DIGIT = 0.5 * 10 ** (_SCIENTIFIC.log10().floor() - _DECIMALS_SHOWN)
_FLOAT32 = _NUMBER.cast(pl.Float32)
_SKELETON = _by(_TEXT.str.replace_all("[^ ->@-~]+", "?"))
_TRUE = "true|wahr|vrai|verdadero|vero|waar"
_FALSE = "false|falsch|faux|falso|onwaar"
_truth = _by(_TEXT.str.contains(f"^(?:{_TRUE}|1)$").cast(pl.Float64))
_times = _by_each(dates.time_of_day)
_moments = _by_each(dates.moments, most=_MOST_MOMENTS)
_seconds = _by((_NUMBER * dates.SECONDS_A_DAY).round())
_days = _by_each(dates.possible_days)
_named = _by_each(dates.month_and_number)
_PARTS = [_TEXT.str.extract_all("[0-9]+").list.get(at).cast(pl.Float64) for at in range(3)]
_SIGNED = pl.when(_TEXT.str.ends_with("+")).then(_PARTS[0]).otherwise(-_PARTS[0])
_NUMBERS = Cause("They are one number, written in two ways.")
_TIMES = Cause("They are one time, written in two ways.")
_AS_NUMBER = Cause("One is the other taken for a number, as a spreadsheet does to such codes.")
_AS_DATE = Cause("One is the other turned into a date, as a spreadsheet does to such codes.")
_DATES = Cause(
    "They are one date, written in two ways.", "Make it a date with .str.to_date(format)."
)
_as_written = _by_each(dates.as_written)
_number_pairs = _by_each(dates.number_pairs)

# These may stand beside their number by right, so the other keys decide.
ROUND_THOUSANDS = "^[1-9][0-9]?,000$"
CODE_WITH_E = "^[0-9]{1,4}e[0-9]{1,2}$"  # Longer ones are chance finds among hexadecimal ids.
OPEN_BAND = "^[0-9]{1,9}[-+]$"

KINDS = (
    Kind(
        Cause("One is the other read in the wrong encoding.", _ENCODING),
        MISREAD,
        _reread,
        "",
        lambda text: _by(_TEXT)(folded(text)),
        raw=True,
    ),
    # A lone question mark is how people write "unknown".
    Kind(LOST_LETTERS, r"\ufffd|.\?|\?.", _SKELETON, "[^ -~]", _SKELETON),
    Kind(_NUMBERS, _FORMATTED, _values, f"^{_ANY_NUMBER}$", _values),
    Kind(_NUMBERS, r"^\([0-9]+\)$", _by(_SIGNED), "^-[0-9]+$", _values),
    Kind(
        _NUMBERS,
        "^[0-9]+ [1-9]/[2-9]$",
        _by(_PARTS[0] + _PARTS[1] / _PARTS[2], slack=pl.lit(1e-9)),
        "^[0-9]+[.,][0-9]+$",
        _values,
    ),
    Kind(THOUSANDS_POINT, ROUND_THOUSANDS, _by(_PARTS[0]), "^[0-9]{1,2}$", _values),
    Kind(_AS_NUMBER, CODE_WITH_E, _by(_NUMBER), "^[0-9]+$", _by(_NUMBER)),
    Kind(_AS_NUMBER, OPEN_BAND, _by(_SIGNED), "^-?[0-9]+$", _values),
    Kind(
        Cause("One is what a spreadsheet makes of the other, which it takes for a formula."),
        ERROR_VALUE,
        _by(pl.when(_TEXT.str.ends_with("?")).then(0)),
        "^[-+=@][a-z]",
        _by(_TEXT.str.len_bytes() * 0),
    ),
    Kind(
        Cause("They are one number, with and without a currency or percent format."),
        _AMOUNT,
        _amounts,
        f"^{_ANY_NUMBER}$",
        _values,
    ),
    Kind(
        Cause("They are one number, with other decimals."), _AMOUNT, _unpadded, _AMOUNT, _unpadded
    ),
    Kind(
        Cause("One is the other in scientific notation, as a spreadsheet writes a long number."),
        r"^[1-9](?:[.,][0-9]+e\+?|e\+)[0-9]+$",
        _by(
            _SCIENTIFIC,
            slack=_SCIENTIFIC * _LAST_DIGIT
            + pl.when(_SCIENTIFIC >= 1e11).then(_HALF_A_DIGIT).otherwise(0),
        ),
        "^[0-9]+(?:e[0-9]+)?$",
        _by(_NUMBER),
    ),
    Kind(
        Cause("They differ only in precision.", "Round the column, or band it, in every frame."),
        r"^-?[0-9]+\.[0-9]{10,}$",
        _by(
            _NUMBER,
            # A spreadsheet saves an endless fraction to nine places.
            pl.when(_NUMBER.round(9) != _NUMBER.round(6)).then(_NUMBER.round(9)),
            pl.when(_FLOAT32 == _NUMBER).then(_FLOAT32.cast(pl.String).cast(pl.Float64)),
            slack=_NUMBER.abs() * _LAST_DIGIT,
        ),
        r"^-?[0-9]+(?:\.[0-9]+)?$",
        _by(_NUMBER),
    ),
    Kind(
        _DATES,
        dates.DATE,
        _by_each(dates.certain_day),
        dates.DATE_OR_NUMBER,
        _days,
    ),
    Kind(_DATES, dates.DATE, _as_written, dates.DATE, _as_written),
    Kind(_DATES, dates.DATE, _days, r"^[1-7][0-9]{4}(?:\.0+)?$", _by(_NUMBER)),
    Kind(_AS_DATE, dates.DATE_OR_PART, _number_pairs, dates.DATELIKE_CODE, _number_pairs),
    Kind(_AS_DATE, dates.DATE_OR_NAMED_PART, _named, dates.NAMED_CODE, _named),
    Kind(_AS_DATE, dates.DATE, _days, dates.THREE_PART_CODE, _days),
    Kind(_TIMES, dates.TIME, _times, dates.TIME, _times),
    Kind(_TIMES, dates.ISO_MOMENT, _moments, dates.MOMENT, _moments),
    Kind(_TIMES, dates.TIME, _times, r"^0\.[0-9]+$", _seconds),
    Kind(_TIMES, dates.ISO_MOMENT, _moments, r"^[1-7][0-9]{4}\.[0-9]+$", _seconds),
    Kind(
        Cause("They differ only in a full stop.", "Remove it with .str.strip_chars_end('.')."),
        r"[a-z]\.$",
        _by(_TEXT.str.strip_suffix(".")),
        "[a-z]$",
        _by(_TEXT),
    ),
    Kind(
        Cause("They are one Boolean, written in two ways."),
        f"^(?:{_TRUE}|{_FALSE})$",
        _truth,
        f"^(?:{_TRUE}|{_FALSE}|0|1)$",
        _truth,
    ),
)
