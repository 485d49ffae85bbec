"""A tariff's tables, and its printed summary."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import reduce

import polars as pl

from polars_cred import summary
from polars_cred.errors import counted, listed, warn
from polars_cred.inputs.keys import as_text, key, unify, with_user_names
from polars_cred.options import require_free
from polars_cred.tariff.charge import Charge
from polars_cred.tariff.factors import Factor
from polars_cred.tariff.perils import Peril, factor_in, factor_names
from polars_cred.tariff.pricing import Pricing


def require_free_names(perils: Mapping[str, Peril]) -> None:
    """No key or factor may have a name that the tables use."""
    for name, factor in (each for peril in perils.values() for each in peril.factors.items()):
        require_free(factor.keys, ("peril", "fitted", "adjustment", "relativity"))
        require_free([name], ("perils", "changes"))


def tables_of(pricing: Pricing) -> dict[str, pl.DataFrame]:
    """See `Tariff.tables`."""
    for note in _remote_notes(pricing):
        warn(note)
    return _tables(pricing)


def _tables(pricing: Pricing) -> dict[str, pl.DataFrame]:
    perils = pricing.perils
    factors = {name: _stacked(factor_in(perils, name)) for name in factor_names(perils)}
    return {"perils": _perils(perils), **factors, "changes": pricing.changes.clone()}


def _perils(perils: Mapping[str, Peril]) -> pl.DataFrame:
    each = perils.values()
    base_rates, origins = zip(*(peril.stated_base_rate for peril in each), strict=True)
    columns = [
        pl.Series("peril", list(perils), pl.String),
        pl.Series("scale", [peril.scale for peril in each], pl.Float64),
        pl.Series("base_rate", base_rates, pl.Float64),
    ]
    if any(peril.loadings for peril in each):
        columns.append(pl.Series("loading", [peril.loading for peril in each], pl.Float64))
    notes = {"cover": [p.cover for p in each], "at": [origins_text(o) or None for o in origins]}
    return pl.DataFrame(columns + [pl.Series(n, v, pl.String) for n, v in notes.items() if any(v)])


def origins_text(origins: Mapping[str, float]) -> str:
    """As `year = 2020`."""
    return ", ".join(f"{name} = {at:.15g}" for name, at in origins.items())


def _remote_notes(pricing: Pricing) -> Iterator[str]:
    for name, peril in pricing.perils.items():
        nulls = {
            f"relativities of {at!r}": term.varies_with
            for at, factor in peril.factors.items()
            for term in factor.terms
            if term.is_remote
        }
        for _, product in peril.products():
            if not product.has_base_rate and peril.stated_base_rate[0] is None:
                nulls["base_rate"] = {**nulls.get("base_rate", {}), **product.origins}
        if nulls:
            columns = listed(dict.fromkeys(column for each in nulls.values() for column in each))
            yield (
                f"The tables give no {' and no '.join(nulls)} for peril {name!r}: they would hold "
                f"where its numeric terms ({columns}) are 0, which is far from the data. The rates "
                "and the card are right. Subtract a typical value from the column, such as 2020 "
                "from a year, and refit."
            )


def _stacked(factors: Mapping[str, Factor]) -> pl.DataFrame:
    keys = next(iter(factors.values())).keys
    # Where one peril has bands or groups, another's plain levels must be text too.
    labelled = [key(n) for n in keys if not all(f.cells[n].is_plain for f in factors.values())]
    texts = [pl.when(pl.col(name).is_not_null()).then(as_text(name)) for name in labelled]
    tables = [
        each.table().with_columns(texts).select(pl.lit(at).alias("peril"), "*")
        for at, each in factors.items()
    ]
    return with_user_names(reduce(lambda left, right: pl.concat(unify(left, right, keys)), tables))


def summary_of(pricing: Pricing) -> summary.Summary:
    """What `print(tariff)` shows."""
    tables = _tables(pricing)
    perils, changes = tables.pop("perils"), tables.pop("changes")
    parts: list[str | tuple[str, pl.DataFrame]] = [f"Tariff of {counted(len(perils), 'peril')}"]
    for name, peril in pricing.perils.items():
        fits = peril.every_part()
        parts += [f"{name!r}, {part.name}: {summary.of_model(part.fit.model)}" for part in fits]
        parts += [f"{name!r}, {part}: times {by:g}" for part, by in peril.loadings.items()]
    parts += [("Perils", perils), *_remote_notes(pricing), *_last_steps(pricing.charge)]
    parts.append(("Changes", changes) if changes.height else "No changes")
    if tables:
        parts.append(summary.of_tables(tables))
    return parts


def _last_steps(charge: Charge) -> Iterator[str]:
    if not charge:
        return
    steps = ["the sum of the perils"]
    if charge.fixed:
        steps.append(f"plus {charge.fixed:,.10g}")
    if charge.share:
        steps.append(f"divided by 1 - {charge.share:g}")
    if charge.minimum is not None:
        steps.append(f"at least {charge.minimum:,.10g}")
    limits = {"below": charge.down, "above": charge.up}
    if held := [f"{100 * by:g}% {way}" for way, by in limits.items() if by is not None]:
        steps.append(f"then at most {' and '.join(held)} {charge.current!r}")
    yield f"Charged: {', '.join(steps)}"
