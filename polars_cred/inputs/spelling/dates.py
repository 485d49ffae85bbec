"""The days that a key in lower case may stand for, numbered as spreadsheets number them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import date
from functools import lru_cache

_DAY_ZERO = date(1899, 12, 30)  # Spreadsheets count days from here.
SECONDS_A_DAY = 86_400
_FIRST_SHORT_YEAR = 1930  # Spreadsheets read 30 as 1930, and 29 as 2029.
# In English, German, French, Spanish, Italian and Dutch.
_MONTH_NAMES = (
    "jan january januar janv ene gen",
    "feb february februar févr",
    "mar march mär märz mrz mars mrt",
    "apr april avr abr",
    "may mai mag mei",
    "jun june juni juin giu",
    "jul july juli juil lug",
    "aug august août ago",
    "sep sept september set",
    "oct october okt oktober ott",
    "nov november",
    "dec december dez dezember déc dic",
)
_MONTHS = {name: at for at, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
MONTH = f"(?:{'|'.join(_MONTHS)})"
# Every date has this, and it compiles in a tenth of the time that the dates' own patterns take.
SIGN = "|".join(["[0-9][-/.][0-9]+[-/.][0-9]", *dict.fromkeys(name[:3] for name in _MONTHS)])
_DAY = "[0-3]?[0-9]"
_YEAR = "(?:19|20)[0-9]{2}"
_GAP = "[-/., ]{1,2}"
_ANY_YEAR = "(?:19|20)?[0-9]{2}"
_MIDNIGHT = r"(?:[ t](?:0?0:00(?::00(?:\.0+)?)?(?:z|\+00:?00| utc)?|12:00(?::00)? am))?"
# With dashes a short year is left out, as 12-03-21 is more often a code than a date.
_DATE = (
    f"(?:{_YEAR}[-/.]{_DAY}[-/.]{_DAY}|{_DAY}-{_DAY}-{_YEAR}|{_DAY}[/.]{_DAY}[/.]{_ANY_YEAR}"
    f"|{_DAY}(?:{_GAP})?{MONTH}(?:{_GAP})?{_ANY_YEAR}|{MONTH}{_GAP}{_DAY}{_GAP}{_ANY_YEAR})"
    f"{_MIDNIGHT}"
)
DATE = f"^{_DATE}$"
DATE_OR_NUMBER = rf"^(?:{_DATE}|[1-7][0-9]{{4}}(?:\.0+)?|{_YEAR}[01][0-9][0-3][0-9])$"
DATE_OR_PART = rf"^(?:{_DATE}|{_DAY}{_GAP}{MONTH}\.?|{MONTH}[-.] ?{_ANY_YEAR})$"
# What a spreadsheet takes for a date, such as 1-4, 10/20, 2021-03 or SEPT2.
DATELIKE_CODE = (
    f"^(?:(?:{_YEAR}|[0-9]{{1,2}}) ?[-/.] ?(?:{_YEAR}|[0-9]{{1,2}})|{MONTH} ?[0-9]{{1,4}})$"
)
# In one language, since MAG-10 and MAY-10 are two codes.
_ENGLISH = "(?:jan|feb|mar|march|apr|april|may|jun|june|jul|july|aug|sep|sept|oct|nov|dec)"
DATE_OR_NAMED_PART = f"^(?:{_DATE}|{_DAY}-{_ENGLISH}|{_ENGLISH}-{_ANY_YEAR})$"
NAMED_CODE = f"^(?:{_ENGLISH}[-/. ]?[0-9]{{1,4}}|{_DAY}[-/. ]?{_ENGLISH})$"  # MAY-5 or 1MAR
THREE_PART_CODE = f"^(?:{_DAY}[-/.]{_DAY}[-/.][0-9]|{_DAY}-{_DAY}-[0-9]{{2}})$"  # 1.2.3 or 10-11-12
_CLOCK = r"[0-9]{1,2}(?:(?::[0-5]?[0-9]){1,2}(?:\.0+)?(?: [ap]m)?| [ap]m)"
TIME = f"^(?:1899-12-3[01] )?{_CLOCK}$"  # A workbook's time comes with that date.
ISO_MOMENT = f"^{_YEAR}-{_DAY}-{_DAY}[ t]{_CLOCK}$"
MOMENT = f"^{_DATE}[ t]{_CLOCK}$"
_PART = re.compile(r"[0-9]+|[^\W\d]+")


def _parts(text: str) -> list[int]:
    return [_MONTHS.get(part) or int(part) for part in _PART.findall(text)[:3]]


@lru_cache(maxsize=1 << 14)  # Several kinds of respelling read the same keys.
def _dates(text: str) -> set[date]:
    """One date, or two if nothing tells the day from the month, or none if there is no such day."""
    first, second, third = _PART.findall(text)[:3]
    if len(first) == 4 and first.isdigit():
        orders = [(first, second, third)]
    elif first in _MONTHS:
        orders = [(third, first, second)]
    elif second in _MONTHS or text[len(first)] == ".":
        orders = [(third, second, first)]
    else:
        orders = [(third, second, first), (third, first, second)]
    dates = set()
    for year, month, day in orders:
        full = _FIRST_SHORT_YEAR + (int(year) - _FIRST_SHORT_YEAR) % 100
        with suppress(ValueError):
            number = _MONTHS.get(month) or int(month)
            dates.add(date(int(year) if len(year) == 4 else full, number, int(day)))
    return dates


def possible_days(text: str) -> Iterator[float]:
    """Of a `DATE_OR_NUMBER`."""
    if len(text) == 8 and text.isdigit():
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    if text[:5].isdigit():
        yield float(text)
    else:
        yield from ((each - _DAY_ZERO).days for each in _dates(text))


def certain_day(text: str) -> Iterator[float]:
    """Of a `DATE`. So 01/02/2021 never meets 02/01/2021, which is another day of the same file."""
    if len(days := list(possible_days(text))) == 1:
        yield from days


def as_written(text: str) -> Iterator[float]:
    """Of a `DATE` that may be two days, its numbers in their order."""
    if len(_dates(text)) == 2:
        first, second, year = _parts(text)
        yield (first * 100 + second) * 100 + year % 100


def time_of_day(text: str) -> Iterator[float]:
    """Of a `TIME` or a `MOMENT`, in seconds."""
    clock = re.findall(f"(?:^|[ t])({_CLOCK})$", text)[0]
    hour, minute, second, *_ = *map(int, re.findall("[0-9]+", clock)), 0, 0
    if text.endswith("m"):
        hour = hour % 12 + 12 * text.endswith("pm")
    yield (hour * 60 + minute) * 60 + second


def moments(text: str) -> Iterator[float]:
    """Of a `MOMENT`, in seconds since day 0."""
    return (day * SECONDS_A_DAY + next(time_of_day(text)) for day in possible_days(text))


def month_and_number(text: str) -> Iterator[float]:
    """Of a `DATE_OR_NAMED_PART` or a `NAMED_CODE`. The number may be taken for a day or a year."""
    parts = _PART.findall(text)
    if len(parts) == 2:
        number, month = sorted(parts)
        yield int(number) * 100 + _MONTHS[month]
        return
    for each in _dates(text):
        numbers = (1, each.year, each.year % 100) if each.day == 1 else (each.day,)
        yield from (number * 100 + each.month for number in numbers)


def number_pairs(text: str) -> Iterator[float]:
    """Of a `DATE_OR_PART` or a `DATELIKE_CODE`, the two numbers that were typed, in any order."""
    if len(_PART.findall(text)) == 2:
        pairs = [_parts(text)]
    else:
        dates = _dates(text)
        pairs = [[each.day, each.month] for each in dates]
        pairs += [[each.month, each.year] for each in dates if each.day == 1]
    for pair in pairs:
        low, high = sorted(number % 100 for number in pair)
        yield low * 100 + high
