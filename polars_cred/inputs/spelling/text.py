"""What spaces, quotes and encodings do to a key's text, and how to undo it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress

import polars as pl

# Text that `folded` may change in more than its case and leading zeros.
UNTIDY = r"""[^ -~]|^[ '"=]| $|  |""|&amp;|_x00"""
_CLUTTER = r"""[\p{Cc}\p{Cf}\p{Pi}\p{Pf}\u2010-\u2015\u2212]|^[ '"=]| $|  |""|&amp;|_x00"""
_CLEANING = (
    (r"\p{Cf}|\x00", ""),
    (r"(\s|_x000[9AD]_)+", " "),  # A workbook stores a carriage return as _x000D_.
    (r"[\u2018\u2019]", "'"),
    (r'[\u201c\u201d"]+', '"'),
    (r"[\u2010-\u2015\u2212]", "-"),
    ("&amp;", "&"),
    (r"""^ ?(?:=?"(.*)"|'(.*?)'?) ?$""", "${1}${2}"),
    ("^ | $", ""),
)


def folded(text: pl.Series) -> pl.Series:
    """Text without its differences of case, spaces, quotes, Unicode form and leading zeros."""
    text = _where(text, UNTIDY, _tidied).str.to_lowercase()
    return _where(text, "^0[0-9]+$", lambda digits: digits.str.strip_chars_start("0").str.zfill(1))


def _tidied(text: pl.Series) -> pl.Series:
    return _where(text.str.normalize("NFKC"), _CLUTTER, _uncluttered)


def _uncluttered(text: pl.Series) -> pl.Series:
    for pattern, replacement in _CLEANING:
        text = text.str.replace_all(pattern, replacement)
    return text


def _where(text: pl.Series, pattern: str, change: Callable[[pl.Series], pl.Series]) -> pl.Series:
    """Change only the values that have the pattern, since looking is far quicker than changing."""
    chosen = text.str.contains(pattern)
    if not chosen.any():
        return text
    if chosen.all():
        return change(text)
    changed = change(text.filter(chosen))
    return changed.gather(chosen.cum_sum().clip(1) - 1).zip_with(chosen, text)


def _characters(code_page: str) -> str:
    """The characters of bytes 128 to 255. Windows passes on a byte that has none."""
    return "".join(
        bytes([byte]).decode(code_page, "ignore") or chr(byte) for byte in range(128, 256)
    )


_PAGES = {
    name: _characters(name)
    for name in ("cp1252", "latin-1", "cp1250", "cp1251", "mac-roman", "cp850", "cp437")
}
_TO_BYTES = {
    name: {ord(character): 128 + at for at, character in enumerate(characters)}
    for name, characters in _PAGES.items()
}
# In UTF-8 a byte from C2 to F4 leads, and those from 80 to BF follow. Spreadsheets' "Macintosh"
# and "MS-DOS" files have their accented letters from 80 to 9F.
MISREAD = "|".join(
    [
        *(f"[{page[0x42:0x75]}][{page[:0x40]}]" for page in _PAGES.values()),
        f"[{_PAGES['cp1252'][:0x20]}{_PAGES['latin-1'][:0x20]}]",
    ]
)
_SHORTEST_WORD = 3  # A letter or two may well be another key in another code page.


def reread(text: str) -> Iterator[str]:
    """What the text may have been, if it was decoded with the wrong code page."""
    for name, to_bytes in _TO_BYTES.items():
        with suppress(UnicodeError):
            raw = text.translate(to_bytes).encode("latin-1")
            if name in ("cp1252", "latin-1") and len(text) >= _SHORTEST_WORD:
                yield from (raw.decode(written) for written in ("mac-roman", "cp850"))
            once = raw.decode("utf-8")
            yield once
            yield once.translate(to_bytes).encode("latin-1").decode("utf-8")
