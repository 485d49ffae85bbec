"""The first page: the tariff in words, for those who sign it."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import polars as pl

from polars_cred.errors import counted
from polars_cred.export.contents import Book, Contents, PerilFacts
from polars_cred.export.page import COUNT, QUIET, RATIO, TEXT, TOTAL, Cell, Page, amount
from polars_cred.solved import Solved

_MOST_STEPS = 12  # That fit on the page.
_MOST_NAMED = 3  # Levels in one sentence.
_MOST_FACTORS = 12  # Likewise.
_SHARES = re.compile(r"(?:(?<=share )|(?<=down )|(?<=up ))[0-9.e+-]+")
_WIDTHS = 22, 14, 26, 15, 18  # Of the page's columns, in letters.


def write_overview(page: Page, contents: Contents, guide: Mapping[str, str]) -> None:
    """One printed page. `guide` says what the other pages hold, by their names."""
    page.columns(_WIDTHS)
    page.sheet.fit_to_pages(1, 1)
    page.title(contents.title)
    page.say(" ".join(_rule(contents)))
    for warning in _warnings(contents):
        page.say(warning, {"bold": True, "font_color": "#C00000"})
    if contents.book is not None:
        page.heading("On the book")
        page.say(" ".join(_totals(contents.book)))
    page.heading("Perils")
    _write_perils(page, contents)
    page.heading("What each peril is made of")
    for peril in contents.perils:
        page.line([Cell(peril.name), Cell("\n".join(_parts(peril)), span=len(_WIDTHS) - 1)])
    page.heading("Changes to the fitted rates")
    steps = contents.changes.partition_by("step")
    for number, rows in enumerate(steps[:_MOST_STEPS], 1):
        reason = f" Reason: {rows['reason'][0]}" if rows["reason"][0] else ""
        page.say(f"{number}. {_step(rows, len(contents.perils))}.{reason}")
    if len(steps) > _MOST_STEPS:
        page.say(f"And {len(steps) - _MOST_STEPS} more, which the page of decisions lists.")
    if not steps:
        page.say("None.")
    page.heading("In this workbook")
    for name, about in guide.items():
        page.line([Cell(name, {"valign": "top"}), Cell(about, {**QUIET, "valign": "top"}, 4)])


def _rule(contents: Contents) -> Iterator[str]:
    steps, perils = contents.last_steps, contents.perils
    loadings = ", its loadings" * any(peril.loadings for peril in perils)
    if all(peril.base_rate is not None for peril in perils):
        yield f"A peril's rate is its base rate times{loadings[1:]}{' and' * bool(loadings)}"
        yield "the policy's relativity for each factor."
    else:
        yield f"A peril's rate is the product of its parts{loadings and ' and its loadings'}."
    if contents.card is not None and "numeric" in contents.card["kind"]:
        yield "Numeric terms multiply it too."
    if contents.card is not None and "prior" in contents.card["kind"]:
        priors = contents.card.filter(kind="prior")["column_1"].unique(maintain_order=True)
        yield f"Where a part is relative to {_joined(priors)}, that multiplies it too."
    if len(perils) > 1:
        yield f"The premium is the sum over the {len(perils)} perils."
    if "fixed" in steps:
        yield f"A fixed cost of {_figure(steps['fixed'])} is added."
    if "share" in steps:
        yield f"It is grossed up so that {_share(steps['share'])} of the premium goes to costs."
    if "minimum" in steps:
        yield f"The minimum premium is {_figure(steps['minimum'])}."
    if "current" in steps:
        ways = {"down": "falls", "up": "rises"}
        limits = (f"{verb} by at most {_share(steps[w])}" for w, verb in ways.items() if w in steps)
        yield f"Last of all, a renewal {_joined(limits)} from its current premium."


def _warnings(contents: Contents) -> Iterator[str]:
    for peril in contents.perils:
        for part, fit in peril.fits:
            if fit.solution.statistics.get("converged") is False:
                yield f"Do not rely on {peril.name}: its {part} did not converge."
    if contents.why_no_card is not None:
        yield f"There is no quote sheet. {contents.why_no_card}"


def _totals(book: Book) -> Iterator[str]:
    size = f" ({book.weight_name}: {_figure(book.weight)})" if book.weight_name else ""
    policies = "1 policy" if book.policies == 1 else f"{book.policies:,} policies"
    yield f"The book of {policies}{size} would pay {_figure(book.premium)}."
    if book.impact is None:
        return
    renewals = book.impact.drop_nulls("current")
    if (current := float(renewals["current"].sum())) > 0:
        proposed = float(renewals["proposed"].sum())
        yield (
            f"Renewals pay {_figure(current)} now and would pay {_figure(proposed)}, a change of "
            f"{round(proposed / current - 1, 3) + 0:+.1%}."
        )
    for new in book.impact.filter(pl.col("current").is_null())["proposed"]:
        yield f"New business would pay {_figure(new)}."


def _write_perils(page: Page, contents: Contents) -> None:
    totals = contents.book.perils if contents.book else {}
    names = ["Peril", "Base rate", "Loadings", "With loadings", *["On the book"] * bool(totals)]
    page.header(names, [TEXT, COUNT, COUNT, COUNT, COUNT][: len(names)])
    money = amount(sum(totals.values()))
    for peril in contents.perils:
        base, style = peril.base_rate, amount(peril.base_rate)
        loadings = "\n".join(f"{name} × {by:.6g}" for name, by in peril.loadings.items())
        loaded = None if base is None else base * math.prod(peril.loadings.values())
        cells = [Cell(peril.name), Cell("varies" if base is None else base, style)]
        cells += [Cell(loadings or "none", RATIO), Cell(loaded, style)]
        page.line([*cells, *([Cell(totals[peril.name], money)] if totals else [])])
    if totals and contents.book is not None:
        if contents.last_steps:
            rest = contents.book.premium - sum(totals.values())
            page.line([Cell("Costs, minimum and limits", span=4), Cell(rest, money)])
        page.line([Cell("Premium", TOTAL, 4), Cell(contents.book.premium, {**money, **TOTAL})])


def _parts(peril: PerilFacts) -> Iterator[str]:
    for name, fit in peril.fits:
        yield f"{name[0].upper()}{name[1:]}: {_fit(fit)}."
    if peril.cover is not None:
        yield f"Charged as far as the policy holds the cover ({peril.cover})."
    if not peril.fits:
        yield "A flat amount."


def _fit(fit: Solved) -> str:
    ratio, total, weight, prior = (
        getattr(fit.model, name, None) for name in ("ratio", "total", "weight", "prior")
    )
    words = f"{total} per unit of {weight}" if total and weight else str(total or ratio)
    columns = [
        name for name in dict.fromkeys([*fit.rater.keys, *fit.rater.numbers]) if name != prior
    ]
    words += f", by {_joined(columns, _MOST_FACTORS)}" if columns else ", the same for all"
    return words + (f", relative to {prior}" if prior else "")


def _step(rows: pl.DataFrame, all_perils: int) -> str:
    """One step of `tariff.tables["changes"]`."""
    first: dict[str, Any] = rows.row(0, named=True)
    change, factor, detail = first["change"], first["factor"], first["detail"]
    names = rows["peril"].drop_nulls().unique(maintain_order=True)
    perils = "all perils" if len(names) == all_perils > 1 else _joined(names)
    moved = rows.drop_nulls("after")
    if change == "override":
        levels = moved.select("level", "after").unique(maintain_order=True).rows()
        each = _joined((f"{level} to {after:.4g}" for level, after in levels), _MOST_NAMED)
        return f"Set the relativity for {factor} in {perils}: {each}"
    if change == "cap":
        bounds, count = detail.replace(",", " and"), counted(moved["level"].n_unique(), "level")
        return f"Held the relativities for {factor} in {perils} to {bounds}, which moved {count}"
    if change == "rebalance":
        charged = rows.filter(pl.col("peril").is_null())
        before, after = (charged if charged.height else rows).select("before", "after").sum().row(0)
        return f"Scaled {perils} to move the total from {_figure(before)} to {_figure(after)}"
    return step_in_words(change, detail)


def step_in_words(change: str, detail: str | None) -> str:
    """A method of the tariff and its arguments, with shares as percentages."""
    name = {
        "override": "Set a relativity",
        "cap": "Capped",
        "rebalance": "Scaled the total",
        "rebase": "Chose common base levels, which moves no premium",
        "gross_up": "Added costs",
        "limit_change": "Limited changes at renewal",
        "with_places": "Added places from the map",
    }.get(change, change)
    if not detail or change == "rebalance":
        return name
    detail = detail.partition(" from ")[0]
    return f"{name}: {_SHARES.sub(lambda found: _share(float(found[0])), detail)}"


def _joined(words: Iterable[str], most: int = _MOST_FACTORS) -> str:
    every = list(words)
    *others, last = (
        [*every[:most], f"{len(every) - most:,} more"] if every[most:] else every or [""]
    )
    return f"{', '.join(others)} and {last}" if others else last


def _figure(value: float) -> str:
    if abs(value) >= 1e4 or value == round(value):
        return f"{value:,.0f}"
    return f"{value:,.2f}" if abs(value) >= 1 else f"{value:.4g}"


def _share(value: float) -> str:
    return f"{100 * value:.6g}%"
