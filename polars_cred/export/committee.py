"""A tariff's workbook: the committee's pages, and then the plain tables."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import polars as pl

from polars_cred.export import workbook
from polars_cred.export.contents import Contents
from polars_cred.export.factor_page import write_factor
from polars_cred.export.overview import write_overview
from polars_cred.export.page import Page
from polars_cred.export.quote_page import Calculator
from polars_cred.export.sheets import tariff_sheets
from polars_cred.export.table_pages import write_decisions, write_impact, write_numeric_terms
from polars_cred.storage.atomic import PathLike

# What would need escaping, or would split a reference, where a chart names its sheet.
_UNSAFE_IN_A_REFERENCE = re.compile("['\"!,]")
_FIXED_PAGES = "Overview", "Impact", "Decisions", "Numeric terms", "Quote", "Card", "Lists"


def write_tariff(
    contents: Contents, tables: Mapping[str, pl.DataFrame] | None, path: PathLike
) -> None:
    """Without `tables`, only the committee's pages are written."""
    facts, sheets = list[tuple[str, object]](), list[workbook.Sheet]()
    if tables is not None:
        facts, sheets = tariff_sheets(tables, contents.perils, bool(contents.last_steps))
    if contents.card is not None and contents.card.height > workbook.MOST_ROWS:
        why = f"The card has {contents.card.height:,} rows, which is more than a sheet holds."
        contents = replace(contents, card=None, why_no_card=why)
    # The tables choose their names first, since programs look for them by name.
    wanted = [f"By {_UNSAFE_IN_A_REFERENCE.sub('_', f.name)}" for f in contents.comparisons]
    names = workbook.legal_names([*(each.name for each in sheets), *_FIXED_PAGES, *wanted])
    overview, impact, decisions, numeric, quote, card, lists, *factors = names[len(sheets) :]

    pages: dict[str, Callable[[Page], None]] = {}
    guide: dict[str, str] = {}
    if contents.book is not None and contents.book.impact is not None:
        pages[impact] = partial(write_impact, impact=contents.book.impact, book=contents.book)
        guide[impact] = "Who would pay more, and who less."
    perils = [peril.name for peril in contents.perils]
    for name, factor in zip(factors, contents.comparisons, strict=True):
        pages[name] = partial(write_factor, factor=factor, perils=perils)
        guide["By …"] = "A page for each factor, with the perils side by side."
    if contents.card is not None and "numeric" in contents.card["kind"]:
        pages[numeric] = partial(write_numeric_terms, card=contents.card)
        guide[numeric] = "What one unit more of a number does to the rate."
    if contents.changes.height:
        pages[decisions] = partial(write_decisions, changes=contents.changes)
        guide[decisions] = "Each change, with the figures before and after it."
    if contents.card is not None:
        workbook.as_cells(workbook.Sheet(card, "", contents.card))  # No key may be cut short.
        calculator = Calculator(contents.card, contents, (card, lists))
        pages[quote], pages[card] = calculator.write_quote, calculator.write_card
        pages[lists] = calculator.write_lists
        guide[quote] = "Enter a policy, and see its premium step by step."
        guide[card] = "Every figure of the tariff, for those who put it into another system."
    if sheets:
        guide["Summary"] = "The models, and a list of the detailed tables that follow it."
    first = partial(write_overview, contents=contents, guide=guide)
    workbook.write(path, "Tariff", facts, sheets, [(overview, first), *pages.items()])
