"""The committee's pages that are one table each: the impact, the decisions, the numeric terms."""

from __future__ import annotations

import math

import polars as pl

from polars_cred.export.contents import Book
from polars_cred.export.factor_page import AXIS, GRID, HUES
from polars_cred.export.overview import step_in_words
from polars_cred.export.page import (
    CHANGE,
    COUNT,
    MOST_PRINTED,
    QUIET,
    RATIO,
    SHARE,
    TEXT,
    TOTAL,
    Cell,
    Page,
    amount,
)
from polars_cred.export.quote_fields import slots


def write_impact(page: Page, impact: pl.DataFrame, book: Book) -> None:
    """`impact` by band of change, with its totals and a chart."""
    page.columns([22, 12, 13, 10, 15, 15, 11])
    page.sheet.fit_to_pages(1, 1)
    page.title("Impact on the book")
    page.say("The renewing policies, by how far their premium would move.", QUIET)
    (room,) = page.leave_room(1)
    bands, new = impact.drop_nulls("current"), impact.filter(pl.col("current").is_null())
    money = amount(book.premium)
    styles = [TEXT, COUNT, amount(book.weight), SHARE, money, money, CHANGE]
    names = "Change in premium", "Policies", book.weight_name or "Weight", "Share"
    page.header([*names, "Current", "Proposed", "Change"], styles)
    first = page.row
    n, renewing, now, then = bands.select("n", "weight", "current", "proposed").sum().row(0)
    for band, count, weight, *rest in bands.rows():
        share = weight / renewing if renewing else None
        page.line(map(Cell, [band, count, weight, share, *rest], styles))
    totals = [{**style, **TOTAL} for style in styles]
    change = then / now - 1 if now else None
    page.line(map(Cell, ["All renewals", n, renewing, None, now, then, change], totals))
    for _, count, weight, _, proposed, _ in new.rows():
        page.line(map(Cell, ["New business", count, weight, None, None, proposed, None], styles))
        whole = ["The book", n + count, renewing + weight, None, None, then + proposed, None]
        page.line(map(Cell, whole, totals))
    chart = page.new_chart("column")
    chart.add_series(
        {
            **page.named(first - 1, 3, "Share"),
            "categories": page.cells(first, bands.height, 0),
            "values": page.cells(first, bands.height, 3),
            "fill": {"color": HUES[0]},
            "gap": 40,
        }
    )
    chart.set_x_axis({**AXIS, "name": "Change in premium"})
    up = {"name": "Share of renewals", "num_format": "0%", "line": {"none": True}}
    chart.set_y_axis({**AXIS, **up, "major_gridlines": GRID})
    chart.set_title({"none": True})
    chart.set_legend({"none": True})
    page.place(chart, room)


def write_decisions(page: Page, changes: pl.DataFrame) -> None:
    """`tariff.tables["changes"]`, in words."""
    page.columns([6, 36, 16, 18, 20, 14, 14, 30])
    page.sheet.set_landscape()
    page.title("Decisions")
    page.say("Before and after are relativities, or totals where the total was scaled.", QUIET)
    after_number = {**TEXT, "indent": 1}
    names = "Step", "Change", "Peril", "Factor", "Level", "Before", "After", "Reason"
    page.sheet.repeat_rows(page.row)
    page.header(names, [TEXT] * 5 + [COUNT, COUNT, after_number])
    last = None
    for row in changes.iter_rows(named=True):
        is_first, is_total, last = row["step"] != last, row["change"] == "rebalance", row["step"]
        step = (
            [row["step"], step_in_words(row["change"], row["detail"])] if is_first else [None, None]
        )
        peril = row["peril"] or ("Premium" if is_total else None)
        style = amount(row["after"]) if is_total else RATIO
        page.line(
            [
                *map(Cell, [*step, peril, row["factor"], row["level"]]),
                *(Cell(row[name], style) for name in ("before", "after")),
                Cell(row["reason"] if is_first else None, after_number),
            ]
        )
    page.print_at_most(MOST_PRINTED, len(names))


def write_numeric_terms(page: Page, card: pl.DataFrame) -> None:
    """The card's numeric rows, each as the effect of one unit."""
    page.columns([16, 14, 20, 16, 22, 14, 12])
    page.title("Numeric terms")
    page.say(
        "Each unit above the value that a number is measured from moves the rate by this much. "
        "A term of two numbers counts the product of their distances.",
        QUIET,
    )
    styles = [TEXT] * 5 + [
        {**COUNT, "num_format": "0.000000"},
        {**COUNT, "num_format": "+0.00%;-0.00%;0.00%"},
    ]
    names = "Peril", "Part", "Term", "Level", "Measured from", "Coefficient", "Per unit"
    page.header(names, styles)
    for row in card.filter(kind="numeric").drop_nulls("value").iter_rows(named=True):
        numbers = (at for at in slots(card) if row[f"match_{at}"] == "number")
        origins = ", ".join(f"{row[f'column_{at}']} = {row[f'lower_{at}']:.15g}" for at in numbers)
        effect = math.expm1(row["value"]) if origins and abs(row["value"]) < 10 else None
        values = [
            *(row[n] for n in ("peril", "part", "term", "level")),
            origins,
            row["value"],
            effect,
        ]
        tiny = {**COUNT, "num_format": "0.000E+00"}
        is_tiny = 0 < abs(row["value"]) < 1e-4
        page.line(map(Cell, values, [*styles[:5], tiny, tiny] if is_tiny else styles))
    page.print_at_most(MOST_PRINTED, len(names))
