import math

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_cred as pc
from tests.models.crosses import GISLER_MULLER, XW, cross

BY = ["a", "b"]
KINDS = [
    {"form": "additive"},
    {"form": "additive", "interaction": "a"},
    {"form": "additive", "estimator": "marginal"},
    {},
    {"interaction": True, "power": 2},
    {"collective": "weighted", "estimator": "iterative"},
]
each_kind = pytest.mark.parametrize("options", KINDS, ids=str)


def fit_of(rows, **options):
    return rows.cred.fit(pc.Crossed(BY, **XW, **options))


def rich(seed=0):
    return cross(seed, (5, 12), rows=700, cell=4).with_columns(
        pl.col("x") + 2 * pl.col("a") + pl.col("b")
    )


@pytest.mark.parametrize("power", [0, 1, 1.5, 2])
@pytest.mark.parametrize("collective", ["weighted", 21.0])
def test_the_multiplicative_form_is_where_gisler_and_mullers_turns_end(power, collective):
    rows = cross(5, rows=200)
    fit = fit_of(rows, power=power, collective=collective)
    mean = rows["x"].dot(rows["w"]) / rows["w"].sum() if collective == "weighted" else collective
    assert fit.structure["collective"][0] == pytest.approx(mean, rel=1e-13)
    for name, other in ("a", "b"), ("b", "a"):
        others = fit.tables[other].select(other, prior=mean * pl.col("effect"))
        turn = rows.join(others, on=other).cred.buhlmann_straub(
            name, **XW, prior="prior", power=power, collective=1
        )
        assert_allclose(turn["z"], fit.tables[name]["z"], 1e-8)
        assert_allclose(turn["estimate"], fit.tables[name]["effect"], 1e-8)


@pytest.mark.parametrize("power", [1, 1.5])
def test_the_multiplicative_form_is_a_glm_of_an_intercept(power):
    rows = rich().with_columns(cell=pl.format("{}/{}", "a", "b"))
    fit = fit_of(rows, power=power, interaction=True)
    glm = rows.cred.fit(pc.GLM([], credibility=[*BY, "cell"], family="tweedie", power=power, **XW))
    assert_allclose(rows.cred.rate(fit)["estimate"], rows.cred.rate(glm)["estimate"], 1e-8)
    assert_allclose(fit.structure["k"], glm.structure["k"], 1e-6)


@pytest.mark.parametrize("collective", ["credibility", "weighted"])
def test_full_credibility_gives_marginal_totals(collective):
    fit = fit_of(GISLER_MULLER, between=dict.fromkeys(BY, math.inf), collective=collective)
    for name in BY:
        margins = fit.table.group_by(name).agg(pl.col("estimate", "observed").dot("weight"))
        assert_allclose(margins["estimate"], margins["observed"], 1e-9)
    assert fit.statistics["converged"]


@each_kind
def test_the_tables_multiply_or_add_out_to_the_rates(options):
    rows = rich()
    fit = fit_of(rows, **options)
    assert fit.table.columns == [*BY, "n", "weight", "observed", "estimate"]
    assert fit.tables["b"].columns == ["b", "n", "weight", "observed", "z", "effect"]
    combine = np.add if fit.model.form == "additive" else np.multiply
    rates = fit.structure["collective"][0]
    for term, table in fit.tables.items():
        keys = term.split(":")
        rates = combine(
            rates, fit.table.join(table, on=keys, maintain_order="left")["effect"].to_numpy()
        )
    assert_allclose(fit.table["estimate"], rates, 1e-12)
    assert_allclose(fit.table.select(BY).lazy().cred.rate(fit).collect()["estimate"], rates, 1e-12)


@each_kind
def test_lazy_shuffled_updated_and_saved_fits_agree(options, tmp_path):
    rows = rich()
    fit = fit_of(rows, **options)
    lazy = rows.reverse().lazy().cred.crossed(BY, **XW, **options)
    assert lazy.collect_schema() == fit.table.schema
    assert_frame_equal(lazy.filter(a=1).collect(), fit.table.filter(a=1), rel_tol=1e-10)
    fit_of(rows.filter(pl.col("b") < 11), **options).save(tmp_path / "fit.cred")
    updated = pc.load(tmp_path / "fit.cred").update(rows.filter(b=11))
    assert_frame_equal(updated.table, fit.table, rel_tol=1e-10)


@each_kind
def test_an_update_can_keep_the_structure(options):
    rows = rich()
    fit = fit_of(rows, **options)
    assert_frame_equal(fit.update(rows.clear(), refit=False).table, fit.table, rel_tol=1e-8)
    updated = fit.update(rows.head(40).with_columns(a=9, x=pl.col("x") + 3), refit=False)
    assert_frame_equal(updated.structure, fit.structure, rel_tol=1e-12)
    assert updated.tables["a"]["effect"][-1] > updated.tables["a"]["effect"].median()


@pytest.mark.parametrize(
    ("form", "combine"), [("additive", np.add), ("multiplicative", np.multiply)]
)
def test_an_unseen_level_has_no_effect_and_an_unseen_cell_is_rated(form, combine):
    fit = fit_of(rich().remove(a=0, b=0), form=form)
    quotes = pl.DataFrame({"a": [0, 0, 99], "b": [0, 99, 99]})
    mean, a, b = fit.structure["collective"][0], *(fit.tables[n]["effect"][0] for n in BY)
    expected = [combine(combine(mean, a), b), combine(mean, a), mean]
    assert_allclose(quotes.cred.rate(fit)["estimate"], expected)
    assert quotes.cred.rate(fit, unseen="null")["estimate"].is_null().to_list() == [
        False,
        True,
        True,
    ]
    with pytest.raises(pc.CredError, match="never saw a = 99"):
        quotes.cred.rate(fit, unseen="error")


@pytest.mark.parametrize("form", ["additive", "multiplicative"])
def test_period_pools_rows(form):
    rows = rich().with_columns(year=pl.int_range(pl.len()) % 3)
    pooled = rows.group_by(*BY, "year").agg(pl.col("x").dot("w") / pl.sum("w"), pl.sum("w"))
    assert_frame_equal(
        fit_of(rows, period="year", form=form).table, fit_of(pooled, form=form).table
    )


@pytest.mark.parametrize("form", ["additive", "multiplicative"])
def test_a_factor_of_one_level_is_an_error(form):
    with pytest.raises(pc.CredError, match=r"only one 'a'.*between="):
        fit_of(rich().filter(a=1), form=form)


def test_the_multiplicative_form_needs_claims():
    with pytest.raises(pc.CredError, match="has no claims"):
        fit_of(rich().with_columns(x=0))
    with pytest.raises(pc.CredError, match='negative, which form="multiplicative" forbids'):
        fit_of(rich().with_columns(x=-1))


@pytest.mark.parametrize(
    ("by", "options", "message"),
    [
        (["a"], {}, "at least 2 columns"),
        (["a", "effect"], {}, "name of a column of the result"),
        (BY, {"estimator": "marginal"}, 'is for form="additive"'),
        (BY, {"interaction": "a"}, 'is for form="additive"'),
        (BY, {"form": "additive", "interaction": "c"}, "interaction= takes 'a', 'b'"),
        (BY, {"form": "additive", "power": 2}, 'is for form="multiplicative"'),
        (BY, {"form": "additive", "estimator": "likelihood"}, 'is for form="multiplicative"'),
        (BY, {"between": 1.0}, "takes a dict"),
        (BY, {"between": {"a:b": 1.0}}, "names 'a:b'"),
        (BY, {"collective": 0}, "above 0"),
    ],
)
def test_arguments_that_cannot_work_say_so_at_once(by, options, message):
    with pytest.raises(pc.CredError, match=message):
        pc.Crossed(by, **XW, **options)


@pytest.mark.parametrize("form", ["additive", "multiplicative"])
def test_uk_collision_severity_lies_between_the_mean_and_the_classical_fit(real_data, form):
    rows, by = real_data("ukautocoll.csv"), ["Age", "Vehicle_Use"]
    response = {"ratio": "Severity", "weight": "Claim_Count", "form": form}
    fit = rows.cred.fit(pc.Crossed(by, **response))
    classical = rows.cred.crossed(by, **response, between=dict.fromkeys(by, math.inf))
    table = fit.table
    assert table["estimate"].dot(table["weight"]) == pytest.approx(
        rows["Severity"].dot(rows["Claim_Count"])
    )
    assert 0.5 < table["estimate"].std() / classical["estimate"].std() < 1
    assert fit.tables["Vehicle_Use"].sort("effect")["Vehicle_Use"][-1] == "Business"


UNEVEN = pl.DataFrame(
    {
        "a": list("AAABBB"),
        "b": list("xyzxyz"),
        "x": [0.1, 0.8, 0.5, 1.5, 2.0, 0.9],
        "w": [100, 50, 30, 20, 100, 10],
    }
)
UNSEEN = pl.DataFrame({"a": ["new", "A", "A"], "b": ["x", "new", "x"]})
each_form = pytest.mark.parametrize("form", ["additive", "multiplicative"])


def unseen_rates(fit):
    return UNSEEN.cred.rate(fit)["estimate"]


def uneven_fit(by, between, **options):
    model = pc.Crossed(by, **XW, within=1, between=dict.fromkeys(by, between), **options)
    return UNEVEN.cred.fit(model)


@each_form
@pytest.mark.parametrize("collective", ["weighted", 0.2, 3.0])
@pytest.mark.parametrize("by", [BY, BY[::-1]], ids="".join)
def test_full_credibility_under_a_held_collective_is_the_limit(by, collective, form):
    full = uneven_fit(by, math.inf, form=form, collective=collective)
    large = uneven_fit(BY, 1e4, form=form, collective=collective)
    assert_allclose(unseen_rates(full), unseen_rates(large), rtol=1e-4)


@pytest.mark.parametrize("options", [{"form": "additive"}, {}, {"power": 2}], ids=str)
def test_the_same_rows_again_move_no_rate_of_full_credibility(options):
    fit = uneven_fit(BY, math.inf, **options)
    assert_allclose(unseen_rates(fit.update(UNEVEN, refit=False)), unseen_rates(fit), rtol=1e-7)
