"""Bands, groups, maps and numeric terms far from zero, in a tariff's tables and changes."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import polars_cred as pc
from polars_cred.fit import fit_of as public_fit
from polars_cred.fit import solved_of
from tests.plot.charts import texts
from tests.tariff.agreement import (
    assert_charges,
    assert_quotes_and_steps,
    by_the_card,
    rated_one_by_one,
)
from tests.tariff.tariffs import book, fit_of

AGES = pl.DataFrame({"age": [20, 30, 40, 50], "years": [1.0, 2, 4, 1]})


def fit(term, costs):
    rows = AGES.with_columns(cost=pl.Series(costs, dtype=pl.Float64))
    return rows.cred.fit(pc.GLM([term], ratio="cost", weight="years"))


BANDS = fit(pc.Band("age", [35]), [2, 2, 1, 1])
FINER = fit(pc.Band("age", [25, 45]), [30, 10, 10, 50])
PLAIN = fit("age", [3, 5, 1, 7])
GROUPS = fit(pc.Group("age", {"young": [20, 30]}, min_weight=2), [6, 6, 2, 8])


def table(tariff):
    return [(age, r and round(r, 6)) for age, r in tariff.tables["age"]["age", "relativity"].rows()]


def charged(tariff, ages=AGES["age"]):
    rated = pl.DataFrame({"age": ages}).cred.rate(tariff)
    return pytest.approx(rated["estimate"].to_list(), rel=1e-7)


def test_bands_that_differ_make_one_table_with_all_their_edges():
    tariff = pc.Tariff({"all": [BANDS, FINER]})
    assert table(tariff) == [("< 25", 6), ("25 to < 35", 2), ("35 to < 45", 1), (">= 45", 5)]
    assert charged(tariff.override("age", {"25 to < 35": 3, 44.9: 2})) == [60, 30, 20, 50]
    assert charged(tariff.override("age", {"< 35": 4})) == [40, 40, 10, 50]
    assert charged(tariff.cap("age", upper=4), [-99, 25, 35, 45]) == [40, 20, 10, 40]
    assert [r for _, r in table(tariff.rebase({"age": 25}))] == [3, 1, 0.5, 2.5]


def test_perils_with_different_bands_share_a_base_value():
    tariff = pc.Tariff({"a": BANDS, "b": FINER, "c": PLAIN, "d": GROUPS})
    for base in 20, "< 25", "young":
        assert [r for _, r in table(tariff.rebase({"age": base}))][:7] == pytest.approx(
            [1, 0.5, 1, 1 / 3, 5 / 3, 1, 5 / 3], abs=1e-6
        )
    assert tariff.rebase().tables["perils"]["base_rate"].to_list() == pytest.approx([1, 10, 1, 2])


def test_a_column_that_one_fit_bands_and_another_takes_plain():
    tariff = pc.Tariff({"all": [BANDS, PLAIN]})
    assert table(tariff) == [
        ("< 35", None),
        (">= 35", None),
        ("20", 6),
        ("30", 10),
        ("40", 1),
        ("50", 7),
    ]
    assert charged(tariff.override("age", {30: 4, ">= 35": 2})) == [6, 4, 2, 2]
    with pytest.raises(pc.CredError, match=r"fit 2.*age = 31"):
        tariff.quote({"age": 31})


def test_a_group_is_changed_by_its_name():
    tariff = pc.Tariff({"all": GROUPS})
    assert dict(table(tariff)) == {"young": 3, "40": 1, "other": 4}
    changed = tariff.override("age", {"young": 2, 40: 1.5, "other": 5})
    assert charged(changed, [20, 30, 40, 50, 99]) == [4, 4, 3, 10, 10]
    mixed = pc.Tariff({"all": [GROUPS, BANDS]}).override("age", {"young": 2, "other": 5})
    assert charged(mixed, [20, 30, 40, 50, 99, 1]) == [4, 4, 2, 10, 10, 10]
    for unseen in "null", "error":
        assert_quotes_and_steps(changed, pl.DataFrame({"age": [50, 99]}), unseen)
    assert changed.quote({"age": 99}, unseen="null")["estimate"] is None


@pytest.mark.parametrize(
    ("each", "values", "message"),
    [
        (BANDS, {"<35": 1}, "no level '<35'.* '< 35', '>= 35'"),
        (BANDS, {float("nan"): 1}, "no level nan"),
        (BANDS, {None: 1}, "no level None"),
        (BANDS, {20: 1, 21: 2}, "two relativities"),
        (GROUPS, {20: 1}, "rated with the group 'young'"),
        (GROUPS, {"yung": 1}, "no level 'yung'.*'young'"),
    ],
)
def test_mistakes_are_named(each, values, message):
    with pytest.raises(pc.CredError, match=message):
        pc.Tariff({"all": each}).override("age", values)


NEW = pl.DataFrame(
    {"postcode": ["new", "newer"], "lon": [6.5, 7.5], "lat": [46.5, 47.5], "age": 40}
)


def test_listed_places_are_rated_by_the_map_without_coordinates(database):
    fits = [fit_of("map"), fit_of("map of amounts")]
    tariff = pc.Tariff({"all": fits})
    rows = pl.concat([book().select(NEW.columns).unique("postcode"), NEW], how="vertical_relaxed")
    expected = np.prod([rows.cred.rate(each)["estimate"] for each in fits], axis=0)
    assert rows.lazy().cred.rate(tariff).collect()["estimate"].to_list() == pytest.approx(expected)
    assert [row["estimate"] for row in database(tariff, NEW)] == [None, None]
    listed, bare = tariff.with_places(rows.lazy()), rows.drop("lon", "lat")
    assert_charges(database(listed, bare), [{"estimate": rate} for rate in expected])
    assert bare.cred.rate(listed, unseen="error")["estimate"].to_list() == pytest.approx(expected)


def test_caps_bind_the_map_whether_places_are_listed_before_or_after():
    tariff = pc.Tariff({"all": fit_of("map")})
    base = tariff.tables["perils"]["base_rate"][0]
    capped = tariff.cap("postcode", lower=3)
    for each in capped, capped.with_places(NEW), tariff.with_places(NEW).cap("postcode", lower=3):
        assert NEW.cred.rate(each)["estimate"].to_list() == pytest.approx([3 * base] * 2)
    with pytest.raises(pc.CredError, match="with_places"):
        tariff.override("postcode", {"new": 2})
    changed = tariff.with_places(NEW[:1]).override("postcode", {"new": 2}).with_places(NEW)
    assert changed.quote({"postcode": "new"})["estimate"] == pytest.approx(2 * base)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (NEW.with_columns(postcode=pl.lit("new")), "more than one position, such as 'new'"),
        (NEW.with_columns(lat=91), "off the globe"),
        (NEW.with_columns(lat=float("nan")), "off the globe"),
        (NEW.drop("lon"), "no column 'lon'"),
        (NEW.with_columns(postcode=1), "cannot be matched"),
    ],
)
def test_faulty_places_are_refused(rows, message):
    with pytest.raises(pc.CredError, match=message):
        pc.Tariff({"all": fit_of("map")}).with_places(rows)


def trending(start, powers):
    """Zone B is twice A in the middle of 13 periods, and grows faster."""
    rows = pl.DataFrame({"step": range(-6, 7)}).join(
        pl.DataFrame({"zone": ["A", "B"]}), how="cross"
    )
    step, is_b = pl.col("step"), pl.col("zone") == "B"
    log = 0.05 * step + 0.004 * step**2 * (powers > 1) + is_b * (np.log(2) + 0.03 * step)
    rows = rows.with_columns(n=0.1 * log.exp(), t=step + start + 6.0).with_columns(
        t2=pl.col("t") ** 2
    )
    numeric = ["t", "t2"][:powers]
    model = pc.GLM(
        ["zone"], numeric=numeric, interactions=[("zone", "t")], base={"zone": "A"}, ratio="n"
    )
    return rows, rows.cred.fit(model)


far_from_zero = pytest.mark.parametrize(
    ("start", "powers"), [(2010, 1), (2010, 2), (202400, 1), (202400, 2)]
)


@far_from_zero
def test_a_year_is_measured_from_a_typical_value(start, powers, database):
    rows, each = trending(start, powers)
    tariff = pc.Tariff({"all": each})
    assert tariff.tables["perils"]["base_rate"][0] == pytest.approx(0.1, rel=1e-5)
    assert tariff.tables["perils"]["at"][0].startswith(f"t = {start + 6}")
    assert tariff.tables["zone"]["relativity"].to_list() == pytest.approx([1, 2], rel=1e-5)
    with pytest.warns(pc.CredWarning, match=f"hold at t = {start + 6}"):
        tariff = tariff.cap("zone", upper=1.5)
    expected = rated_one_by_one(tariff, rows)
    truth = rows["n"] * np.where(rows["zone"] == "B", 0.75, 1)
    assert [row["estimate"] for row in expected] == pytest.approx(truth.to_list(), rel=1e-5)
    assert_charges(database(tariff, rows), expected)
    assert_charges(by_the_card(tariff, rows), expected)
    assert_quotes_and_steps(tariff, rows[:4])


def as_first_saved(fit):
    solved = solved_of(fit)
    state = {name: part for name, part in solved.solution.state.items() if name != "numerics"}
    return public_fit(replace(solved, solution=replace(solved.solution, state=state)))


@pytest.mark.parametrize("start", [2010, 202400])
def test_a_plain_trend_has_its_base_rate_at_0_if_a_number_can_hold_it(start):
    rows, _ = trending(start, 1)
    fit = rows.cred.fit(pc.GLM(["zone"], numeric="t", ratio="n"))
    tariff, (intercept, *_, slope) = pc.Tariff({"all": fit}), fit.table["coefficient"]
    perils, at = tariff.tables["perils"], 0 if start == 2010 else start + 6
    assert ("at" in perils.columns) == bool(at)
    assert np.log(perils["base_rate"][0]) == pytest.approx(intercept + slope * at)
    if not at:
        old = pc.Tariff({"all": as_first_saved(fit)}).tables["perils"]
        assert np.log(old["base_rate"][0]) == pytest.approx(intercept)


@pytest.mark.parametrize(("start", "powers"), [(2010, 2), (202400, 1)])
def test_a_fit_that_knows_no_typical_values_has_no_base_rate(start, powers, database):
    rows, each = trending(start, powers)
    tariff = pc.Tariff({"all": as_first_saved(each)}).rebase()
    with pytest.warns(pc.CredWarning, match=r"'zone' and no base_rate.*\('t'.*Subtract"):
        tables = tariff.tables
    assert tables["perils"]["base_rate"][0] is None
    assert tables["zone"]["relativity"].to_list() == [None, None]
    with pytest.warns(pc.CredWarning, match="no relativities of 'zone'"):
        assert "Relativities: zone" in texts(tariff.plot.relativities())
    with pytest.raises(pc.CredError, match=r"vary with 't'.*misrate"):
        tariff.cap("zone", upper=1.5)
    expected = rated_one_by_one(tariff, rows)
    assert [row["estimate"] for row in expected] == pytest.approx(rows["n"].to_list(), rel=1e-5)
    assert_charges(database(tariff, rows), expected)
    assert_charges(by_the_card(tariff, rows), expected)
    assert_quotes_and_steps(tariff, rows[:4])


def test_an_ordinary_number_is_still_measured_from_zero():
    each = book().cred.fit(pc.GLM(numeric=["age", "vehicle_value"], total="claims"))
    perils = pc.Tariff({"all": each}).tables["perils"]
    assert perils.rows() == [("all", 1, pytest.approx(each.table["relativity"][0]))]


AGES = pl.DataFrame({"age": [18, 30, None], "cost": [4.0, 2.0, 3.0]})


def by_age(term):
    return AGES.cred.fit(pc.GLM([term], ratio="cost"))


@pytest.mark.filterwarnings("ignore::polars_cred.CredWarning")
def test_whole_numbers_stay_whole_on_the_card_beside_bands_with_a_null():
    tariff = pc.Tariff({"own": [by_age(pc.Band("age", [25])), by_age("age")]})
    assert tariff.card["key_1"].drop_nulls().to_list() == ["18", "30"]


@pytest.mark.filterwarnings("ignore::polars_cred.CredWarning")
def test_a_level_can_be_overridden_as_the_tables_spell_it():
    tariff = pc.Tariff({"own": by_age("age"), "theft": by_age(pc.Band("age", [25]))})
    level = tariff.rebase({"age": 30}).tables["age"]["age"][0]
    changed = tariff.rebase({"age": 30}).override("age", {level: 1.5}, peril="own")
    assert level == "18"
    assert AGES.cred.rate(changed)["estimate_own"].to_list() == pytest.approx([3, 2, 3])
