"""The sheets that a fit or a tariff is handed over in."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import polars as pl

from polars_cred.export import workbook
from polars_cred.export.contents import PerilFacts
from polars_cred.export.workbook import Sheet
from polars_cred.glm.model import GLM
from polars_cred.protocol import steps_of
from polars_cred.solved import Solved
from polars_cred.storage.atomic import PathLike

_RATE = (
    "The sum over the perils. A peril's rate is its scale, times the rates of its fits, times each "
    "factor's adjustment. Where it has a base_rate, that equals the base_rate times each factor's "
    "relativity, times any prior and numeric terms of its fits."
)
# What sets a GLM's further table apart from its term's own sheet, by a column that it has.
_KINDS = {"z": " credibility", "start": " bands", "value": " groups"}
_FURTHER = (
    "Loadings multiply it too, and are in the base_rate; so does any cover. The sum then goes "
    "through any gross_up and limit_change in Changes."
)


def write_fit(fit: Solved, path: PathLike) -> None:
    """See `Fit.write_excel`."""
    facts = [("model", repr(fit.model)), *fit.solution.statistics.items()]
    workbook.write(path, steps_of(fit.model).title, facts, list(_sheets_of(fit)))


def tariff_sheets(
    tables: Mapping[str, pl.DataFrame], perils: Sequence[PerilFacts], has_last_steps: bool
) -> tuple[list[tuple[str, object]], list[Sheet]]:
    """The facts and the plain tables that programs read: the tariff's, and then each fit's."""
    factors = dict(tables)
    sheets = [
        Sheet("Perils", "The scale and base rate of each peril", factors.pop("perils")),
        Sheet("Changes", "Each override, cap and rebalancing, in order", factors.pop("changes")),
    ]
    for name, table in factors.items():
        about = f"The relativities charged for {name!r}; changed levels are highlighted"
        sheets.append(Sheet(name, about, table, marked=table["adjustment"] != 1))
    is_plain = not has_last_steps and not any(each.loadings or each.cover for each in perils)
    facts: list[tuple[str, object]] = [("rate", _RATE if is_plain else f"{_RATE} {_FURTHER}")]
    for peril in perils:
        for part, fit in peril.fits:
            label = f"{peril.name}, {part}"
            facts.append((label, repr(fit.model)))
            if fit.solution.statistics.get("converged") is False:
                facts.append((label, "NOT CONVERGED"))
            short = f"{peril.name[:12]} {part.removeprefix('fit ')[:9]}"
            for sheet in _sheets_of(fit):
                about = f"{label}, before any change. {sheet.about}"
                sheets.append(replace(sheet, name=f"{short} {sheet.name}", about=about))
    return facts, sheets


def _sheets_of(fit: Solved) -> Iterator[Sheet]:
    table, tables, is_glm = fit.solution.table, fit.solution.tables, isinstance(fit.model, GLM)
    if is_glm:
        yield from _glm_sheets(fit)
    elif not any(map(table.equals, tables.values())):
        yield Sheet("Estimates", "The table of estimates", table)
    for name, each in tables.items():
        kinds = (kind for column, kind in _KINDS.items() if is_glm and column in each.columns)
        suffix = next(kinds, "")
        yield Sheet(name + suffix, f"The table of {name!r}", each)
    structure = fit.solution.structure
    if structure.height:
        about = "The collective, and the within (EPV) and between (VHM) variances"
        yield Sheet("Structure", about, structure)
    for which in "within", "between":
        matrix = fit.solution.state.get(f"{which}_matrix")
        if matrix is not None and len(matrix) > 1:
            terms = structure.select("term")
            pairs = terms.join(terms.select(other="term"), how="cross", maintain_order="left_right")
            pairs = pairs.with_columns(covariance=matrix.to_numpy().ravel())
            yield Sheet(f"{which.title()} matrix", f"The {which} covariances", pairs)


def _glm_sheets(fit: Solved) -> Iterator[Sheet]:
    def filled(rows: pl.DataFrame) -> pl.DataFrame:
        return rows.drop(
            each.name for each in rows if each.is_null().all() and each.name != "level"
        )

    # By term, since a null level looks like a numeric term's lack of one.
    levelled = pl.col("term").is_in([each.name for each in fit.rating_tables if each.axes])
    table = fit.solution.table
    base = table.filter(~levelled).drop("level")
    yield Sheet("Base", "The intercept, and any numeric terms", filled(base))
    for rows in table.filter(levelled).partition_by("term"):
        term, blank = rows["term"][0], "; the blank one is null" * rows["level"].has_nulls()
        yield Sheet(term, f"The levels of {term!r}{blank}", filled(rows.drop("term")))
