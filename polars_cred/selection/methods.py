"""Decide which terms a GLM should have."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any, get_args

import polars as pl

from polars_cred import options
from polars_cred.errors import CredError, listed
from polars_cred.glm.model import GLM, spec_of
from polars_cred.glm.terms.arguments import Credibility, items
from polars_cred.glm.terms.interaction import InteractionTerm
from polars_cred.inputs.source import LocalSource
from polars_cred.options import Columns
from polars_cred.progress import progress
from polars_cred.protocol import steps_of
from polars_cred.selection import by_period
from polars_cred.selection.by_period import Consistency
from polars_cred.selection.candidates import Candidates, named_among, offered_terms
from polars_cred.selection.significance import TEST_COLUMNS, Test, chosen_test, significance
from polars_cred.selection.steps import Criterion, Direction, Search, Stepwise
from polars_cred.selection.trials import Trial, warn_of_unconverged
from polars_cred.selection.variants import droppable, require_glm, terms_of, with_terms

_CRITERIA = dict.fromkeys(get_args(Criterion), pl.Float64)
_DROP1 = {"term": pl.String, "df": pl.Float64, "deviance": pl.Float64, **TEST_COLUMNS, **_CRITERIA}


def drop1(
    frame: pl.DataFrame | pl.LazyFrame, model: GLM, *, test: Test | None = None
) -> pl.DataFrame:
    """Leave out each term of a GLM in turn, and test whether it is missed.

    A term stays while an interaction, or a nested level, needs it.

    Parameters
    ----------
    test
        "chi2" or "f". Left out, it is "f" where the model estimates its dispersion.

    Returns
    -------
    A row for the full model, whose `term` is null, and one for the model without each `term`:
    the `df` that it spent, `deviance`, `test`, `statistic`, `p_value`, `aic`, `aicc` and `bic`.
    Credibility factors, curves and `Shrunk` pairs have no test, and beside them others get Wald's.

    Examples
    --------
    >>> model = pc.GLM(["age_band", "fuel"], total="claims", weight="exposure")
    >>> pc.datasets.simulate(50_000).cred.drop1(model).select("term", "df", "test").rows()
    [(None, None, None), ('age_band', 4.0, 'chi2'), ('fuel', 2.0, 'chi2')]
    """
    require_glm(model, "drop1")
    test, unconverged = chosen_test(model, test), []
    with (
        closing(steps_of(model).summarise(LocalSource(frame))) as sums,
        progress("Testing", "terms") as advance,
    ):
        full = Trial.of(model, sums).settled()
        rows, terms = [_figures(full)], terms_of(full.model)
        for term in droppable(terms):
            described = f"without {term.name!r}"
            smaller = Trial.of(
                with_terms(full.model, [t for t in terms if t != term]), sums, described
            )
            rows.append(
                {"term": term.name, **_figures(smaller), **significance(term, full, smaller, test)}
            )
            if not smaller["converged"]:
                unconverged.append(described)
            advance(1)
    full.warn()
    warn_of_unconverged(unconverged)
    return pl.DataFrame(rows, _DROP1)


def _figures(trial: Trial) -> Mapping[str, Any]:
    return {name: trial[name] for name in ("deviance", *_CRITERIA)}


def stepwise(
    frame: pl.DataFrame | pl.LazyFrame,
    model: GLM,
    candidates: Candidates = (),
    *,
    numeric: Columns = (),
    credibility: Credibility = (),
    keep: Candidates = (),
    criterion: Criterion = "aic",
    direction: Direction = "both",
) -> Stepwise:
    """Add or drop the term that lowers a criterion most, until none does.

    An interaction is in a model only while both its terms are.

    Parameters
    ----------
    model
        The GLM to start from. Its own terms may be dropped too.
    candidates
        Factors and curves to try, and for interactions pairs of names or `Shrunk` ones.
    numeric, credibility
        Further candidates, given as in `GLM`.
    keep
        Terms of the model that must stay.
    criterion
        "aic", "aicc" or "bic". For a Tweedie, a weighted gamma or inverse Gaussian, and any model
        with `dispersion=`, it is the scaled deviance plus that criterion's penalty.
    direction
        "both", "forward" (only add) or "backward" (start with every candidate, and only drop).

    Returns
    -------
    The pair `model`, `path`. The path has a row per `step`, from 0: its `action` ("start", "add"
    or "drop") and `term`, and the `parameters`, `deviance` and `criterion` after it.

    Examples
    --------
    >>> start = pc.GLM(total="claims", weight="exposure")
    >>> model, path = pc.datasets.simulate(50_000).cred.stepwise(start, ["year", "age_band"])
    >>> model
    GLM(['age_band'], total='claims', weight='exposure')
    >>> path.select("action", "term").rows()
    [('start', None), ('add', 'age_band')]
    """
    require_glm(model, "stepwise")
    options.require_choice("criterion", criterion, get_args(Criterion))
    options.require_choice("direction", direction, get_args(Direction))
    scope = offered_terms(model, candidates, numeric, credibility)
    kept = named_among(keep, scope if direction == "backward" else terms_of(model))
    with closing(steps_of(with_terms(model, scope)).summarise(LocalSource(frame))) as sums:
        return Search(model, scope, sums, criterion).walk(direction, kept)


def consistency(
    frame: pl.DataFrame | pl.LazyFrame,
    model: GLM,
    period: str,
    *,
    factors: Columns | None = None,
    test: Test | None = None,
) -> Consistency:
    """Fit each factor's relativities period by period, and test whether they differ.

    The period joins the model as a factor, so that a trend common to all levels is no
    inconsistency.

    Parameters
    ----------
    period
        A column such as the accident year.
    factors
        The ordinary factors to look at, by default all of them.
    test
        As in `drop1`.

    Returns
    -------
    The pair `relativities`, `tests`. The first has a row per `term`, `level` and period, with
    `weight`, `observed`, and against the base level in that period `coefficient`, `std_error`,
    `relativity`, `lower` and `upper`. The second has a row per `term`, with `df`, `test`,
    `statistic` and `p_value`; a small p-value says that the relativities change.

    Examples
    --------
    >>> model = pc.GLM(["age_band", "fuel"], total="claims", weight="exposure")
    >>> relativities, tests = pc.datasets.simulate(50_000).cred.consistency(model, "year")
    >>> relativities.columns[:3]
    ['term', 'level', 'year']
    >>> tests.select("term", "df").rows()
    [('age_band', 16.0), ('fuel', 8.0)]
    """
    require_glm(model, "consistency")
    options.require_names("period", (period,))
    options.require_free([period], ["term", "level", *by_period.NUMBERS])
    test, chosen = chosen_test(model, test), _factors_to_check(model, period, factors)
    dated = replace(
        model,
        factors=[*items(model.factors), *([] if period in _factor_names(model) else [period])],
        numeric=[name for name in options.names(model.numeric) if name != period],
    )
    tables, tests, unconverged = [], [], []
    with (
        by_period.dated_sums(LocalSource(frame), dated, period) as sums,
        progress("Testing", "factors") as advance,
    ):
        given = Trial.of(dated, sums).settled()
        dated = given.model
        by_period.require_periods(given, period)
        for factor in chosen:
            free, mains = by_period.freed(dated, factor), {t.name: t for t in terms_of(dated)}
            pair = InteractionTerm(mains[factor], mains[period])
            others = [term for term in terms_of(free) if term != pair]
            steady, described = with_terms(free, others), f"with {pair.name!r}"
            smaller = given if steady is dated else Trial.of(steady, sums, f"without {pair.name!r}")
            larger = Trial.of(with_terms(steady, [*others, pair]), sums, described)
            tables.append(by_period.relativities_by_period(pair, larger, sums))
            tests.append({"term": factor, **significance(pair, larger, smaller, test)})
            if not larger["converged"]:
                unconverged.append(described)
            advance(1)
    given.warn()
    warn_of_unconverged(unconverged)
    schema = {"term": pl.String, "df": pl.Float64, **TEST_COLUMNS}
    return Consistency(pl.concat(tables), pl.DataFrame(tests, schema))


def _factor_names(model: GLM) -> list[str]:
    return [each.name for each in terms_of(model) if each.option == "factors"]


def _factors_to_check(model: GLM, period: str, factors: Columns | None) -> Sequence[str]:
    if any(period in columns for columns in spec_of(model).credibility):
        raise CredError(f"The period {period!r} is a credibility factor. Take it out of the model.")
    if any(each.name == period and each.argument != period for each in terms_of(model)):
        raise CredError(f"The period {period!r} is a band, group or curve. Make it a plain factor.")
    ordinary = [each.name for each in terms_of(model) if each.has_base and each.name != period]
    if not ordinary:
        raise CredError(
            "The model has no ordinary factor to follow over the periods. Add one, or follow a "
            "curve's column as a pc.Band."
        )
    if factors is None:
        return ordinary
    options.require_names("factors", options.frozen(factors), least=1)
    for name in options.names(factors):
        if name not in ordinary:
            raise CredError(
                f"factors= names {name!r}, but takes the model's ordinary factors other than the "
                f"period: {listed(ordinary)}."
            )
    return options.names(factors)
