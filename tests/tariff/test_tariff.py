import pickle

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_cred as pc

QUOTES = pl.DataFrame({"zone": ["A", "B", "C"], "manual": 0.1, "cost": 1000.0, "years": [1, 2, 3]})


def relativity_fit(values, prior="manual", by="zone", collective=1.0):
    """A fit whose relativities are exactly these: with k = 0 every level is fully credible."""
    keys = [level if isinstance(level, tuple) else (level,) for level in values]
    rows = pl.DataFrame(keys, [by] if isinstance(by, str) else by, orient="row").with_columns(
        pl.lit(1.0).alias(prior), ratio=np.array(list(values.values()), float)
    )
    return rows.cred.fit(
        pc.BuhlmannStraub(by, ratio="ratio", prior=prior, k=0, collective=collective)
    )


@pytest.fixture(scope="module")
def tariff():
    frequency = relativity_fit({"A": 0.5, "B": 1.0, "C": 2.0})
    severity = relativity_fit({"A": 1.2, "B": 0.9}, prior="cost", collective=1.1)
    return pc.Tariff({"damage": [frequency, severity], "theft": relativity_fit({"A": 3, "B": 4})})


def rates(tariff, peril=None, quotes=QUOTES, **options):
    name = "estimate" if peril is None else f"estimate_{peril}"
    return pytest.approx(quotes.cred.rate(tariff, **options)[name].to_list(), rel=1e-12)


def moves(tariff):
    changes = tariff.tables["changes"].with_columns(pl.col("before", "after").round(10))
    return changes.select("step", "change", "peril", "level", "before", "after").rows()


def test_fits_multiply_within_a_peril_and_perils_add(tariff):
    rated = QUOTES.cred.rate(tariff, name="pure")
    assert rated.columns == [*QUOTES.columns, "pure_damage", "pure_theft", "pure"]
    assert rates(tariff, "damage") == [60, 90, 220]
    assert rates(tariff) == [60.3, 90.4, 220.1]
    lazy = QUOTES.lazy().cred.rate(tariff, name="pure")
    assert_frame_equal(lazy.collect(engine="streaming"), rated)
    assert_frame_equal(QUOTES.clear().cred.rate(tariff, name="pure"), rated.clear())


def test_a_null_in_one_peril_makes_the_total_null(tariff):
    rated = QUOTES.with_columns(cost=pl.Series([None, 1000, 1000])).cred.rate(tariff)
    assert rated.row(0)[-3:] == (None, pytest.approx(0.3), None)
    assert rated["estimate"].null_count() == 1


def test_the_table_holds_the_product_with_the_complement_of_a_fit_that_lacks_a_level(tariff):
    table = tariff.tables["zone"]
    assert table.columns == ["peril", "zone", "fitted", "adjustment", "relativity"]
    assert table["relativity"].to_list() == pytest.approx([0.6, 0.9, 2.2, 3, 4])
    assert tariff.tables["changes"].is_empty()


def test_an_override_sets_the_product_once_and_leaves_the_rest(tariff):
    changed = tariff.override("zone", {"C": 1.5, "A": 0.8}, peril="damage", reason="market")
    assert rates(changed, "damage") == [80, 90, 150]
    assert rates(changed, "theft") == [0.3, 0.4, 0.1]
    assert moves(changed) == [
        (1, "override", "damage", "A", 0.6, 0.8),
        (1, "override", "damage", "C", 2.2, 1.5),
    ]
    assert changed.tables["changes"]["reason"].to_list() == ["market", "market"]
    shown = changed.tables["zone"].row(0)
    assert shown == ("damage", "A", pytest.approx(0.6), pytest.approx(0.8 / 0.6), 0.8)
    assert changed.perils == tariff.perils
    assert rates(tariff, "damage") == [60, 90, 220]


def test_without_a_peril_every_peril_with_the_factor_changes(tariff):
    changed = tariff.override("zone", {"B": 2})
    assert rates(changed) == [60.3, 200.2, 220.1]
    with pytest.raises(pc.CredError, match="no level 'C' of 'zone' in peril 'theft'"):
        tariff.override("zone", {"C": 2})


def test_each_change_starts_from_the_last(tariff):
    changed = tariff.override("zone", {"A": 5}, peril="damage").cap("zone", upper=2, peril="damage")
    changed = changed.override("zone", {"A": 3}, peril=["damage"])
    assert rates(changed, "damage") == [300, 90, 200]
    assert [row[3:] for row in moves(changed)] == [
        ("A", 0.6, 5),
        ("A", 5, 2),
        ("C", 2.2, 2),
        ("A", 2, 3),
    ]
    assert changed.tables["changes"]["step"].to_list() == [1, 2, 2, 3]


def test_a_cap_binds_unseen_levels_and_later_caps_win(tariff):
    new = QUOTES.head(1).with_columns(zone=pl.lit("new"))
    assert rates(tariff, "damage", new) == [110]
    capped = tariff.cap("zone", upper=1.05)
    assert rates(capped, "damage", new) == [105]
    assert rates(capped.cap("zone", upper=9), "damage", new) == [105]
    assert rates(capped.cap("zone", lower=1.5), "damage", new) == [150]
    assert new.cred.rate(capped, unseen="null")["estimate"].to_list() == [None]


def test_a_cap_that_moves_nothing_is_still_on_record(tariff):
    capped = tariff.cap("zone", lower=0.1, upper=9, peril="theft")
    assert moves(capped) == [(1, "cap", "theft", None, None, None)]
    assert capped.tables["changes"]["detail"].item() == "at least 0.1, at most 9"


def test_a_new_model_of_a_dear_make_does_not_escape_the_cap():
    rows = pl.DataFrame({"make": list("xxyy"), "model": list("abab"), "r": [3.0, 3.2, 1.0, 0.8]})
    between = {"make": 1.0, "model": 1.0}
    model = pc.Hierarchical(["make", "model"], ratio="r", prior="p", within=0.1, between=between)
    tariff = pc.Tariff({"all": rows.with_columns(p=1.0).cred.fit(model)})
    quote = pl.DataFrame({"make": ["x", "y"], "model": ["new", "b"], "p": 10.0})
    assert quote.cred.rate(tariff)["estimate"][0] > 25
    changed = tariff.cap("model", upper=2).override("model", {("y", "b"): 0.5})
    assert rates(changed, quotes=quote) == [20, 5]
    assert changed.tables["changes"]["level"].to_list() == ["x:a", "x:b", "y:b"]
    with pytest.raises(pc.CredError, match="a tuple of 'make', 'model'"):
        tariff.override("model", {"a": 1})


def test_keys_in_another_order_or_dtype_are_the_same_factor():
    first = relativity_fit({(1, "x"): 2, (2, "x"): 1}, by=["a", "b"])
    rows = pl.DataFrame({"b": ["x"], "a": [1], "r": 3.0, "cost": 1.0})
    rows = rows.cast({"a": pl.UInt8, "b": pl.Enum(["x"])})
    second = rows.cred.fit(
        pc.BuhlmannStraub(["b", "a"], ratio="r", prior="cost", k=0, collective=1)
    )
    tariff = pc.Tariff({"one": [first, second], "two": second})
    assert tariff.tables["a:b"]["relativity"].to_list() == [6, 1, 3]
    quote = rows.with_columns(manual=1.0)
    assert rates(tariff.override("a:b", {(1, "x"): 4}), quotes=quote) == [8]


def test_a_null_level_can_be_overridden():
    with pytest.warns(pc.CredWarning, match="null"):
        tariff = pc.Tariff({"all": relativity_fit({"A": 2, None: 3})})
    quotes = pl.DataFrame({"zone": [None, "A"], "manual": 1.0})
    assert rates(tariff.override("zone", {None: 1.5}), quotes=quotes) == [1.5, 2]


def test_a_relativity_of_zero_is_not_passed_off_as_raised():
    tariff = pc.Tariff({"all": relativity_fit({"A": 0, "B": 2, "C": 1})})
    with pytest.raises(pc.CredError, match=r"zone = 'A'.*no multiplier"):
        tariff.cap("zone", lower=0.5)
    assert rates(tariff.cap("zone", upper=1.5)) == [0, 0.15, 0.1]


def test_rebalancing_meets_the_target_and_keeps_the_relativities(tariff):
    balanced = tariff.rebalance(QUOTES.cred.rate(tariff).lazy(), 1802.8, weight="years")
    assert rates(balanced) == [120.6, 180.8, 440.2]
    assert moves(balanced) == [
        (1, "rebalance", "damage", None, 900, 1800),
        (1, "rebalance", "theft", None, 1.4, 2.8),
    ]
    assert balanced.tables["perils"]["scale"].to_list() == pytest.approx([2, 2])
    assert_frame_equal(balanced.tables["zone"], tariff.tables["zone"])
    again = balanced.rebalance(QUOTES.drop("cost"), {"theft": 8})
    assert rates(again) == [123, 184, 441]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (QUOTES.clear(), "add up to 0"),
        (QUOTES.with_columns(years=pl.Series([1, None, 1])), "'years'.* 1 row, such as null"),
        (QUOTES.with_columns(years=-1), "'years'.* 3 rows, such as -1"),
        (QUOTES.with_columns(years=float("nan")), "such as nan"),
        (QUOTES.with_columns(cost=pl.Series([1, None, 1])), "'damage' has no rate for at least 1"),
        (QUOTES.drop("zone"), "no column 'zone'"),
    ],
)
def test_rebalancing_refuses_a_total_that_it_cannot_know(tariff, rows, message):
    with pytest.raises(pc.CredError, match=message):
        tariff.rebalance(rows, 100, weight="years")


def test_changes_survive_saving_and_pickling(tariff, tmp_path):
    changed = tariff.override("zone", {"A": 0.7}).cap("zone", upper=1.05).rebalance(QUOTES, 500)
    changed.save(tmp_path / "motor.cred", updatable=False)
    quotes = pl.concat([QUOTES, QUOTES.with_columns(zone=pl.lit("new"))])
    for copy in (
        pc.load(tmp_path / "motor.cred", kind=pc.Tariff),
        pickle.loads(pickle.dumps(changed)),
    ):
        assert_frame_equal(quotes.cred.rate(copy), quotes.cred.rate(changed), check_exact=True)
        assert list(copy.tables) == ["perils", "zone", "changes"]
        for name, table in changed.tables.items():
            assert_frame_equal(copy.tables[name], table, check_exact=True)
        assert moves(copy.override("zone", {"B": 1}))[-1][0] == 4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: pc.Tariff({}), "dict of perils"),
        (lambda t: pc.Tariff({"a": []}), "has no fit"),
        (lambda t: pc.Tariff({1: t.perils["theft"]}), "must be text"),
        (lambda t: pc.Tariff({"a": [t]}), "takes fits, not Tariff"),
        (lambda t: pc.Tariff({"a": relativity_fit({"x": 1}, by="peril")}), "Rename it"),
        (lambda t: pc.Tariff({"a": relativity_fit({"x": 1}, by="changes")}), "Rename it"),
        (lambda t: pc.Tariff({"a": t.perils["theft"], "b": relativity_fit({1: 1})}), "Cast it"),
        (lambda t: t.override("zones", {"A": 1}), "Did you mean 'zone'"),
        (lambda t: t.override("zone", {}), "dict of relativities"),
        (lambda t: t.override("zone", {"A": -1}), "at least 0"),
        (lambda t: t.override("zone", {"A": float("nan")}), "finite"),
        (lambda t: t.override("zone", {1: 1}), "cannot be matched"),
        (lambda t: t.override("zone", {"A": 1, 2: 1}), "one type"),
        (lambda t: t.override("zone", {"A": 1}, peril="thief"), "Did you mean 'theft'"),
        (lambda t: t.override("zone", {"A": 1}, peril=[]), "names no peril"),
        (lambda t: t.override("zone", {"A": 1}, reason=1), "takes text"),
        (lambda t: t.cap("zone"), "lower=, upper= or both"),
        (lambda t: t.cap("zone", lower=2, upper=1), "at least 2"),
        (lambda t: t.rebalance(QUOTES, 0), "above 0"),
        (lambda t: t.rebalance(QUOTES, {"fire": 1}), "not 'fire'"),
        (lambda t: QUOTES.with_columns(estimate_theft=1).cred.rate(t), "name="),
    ],
)
def test_mistakes_are_named(tariff, call, message):
    with pytest.raises(pc.CredError, match=message):
        call(tariff)


def test_fits_that_are_not_products_rate_but_have_nothing_to_override():
    rows = pc.datasets.hachemeister()
    fit = rows.cred.fit(pc.BuhlmannStraub("state", ratio="severity", weight="claims"))
    tariff = pc.Tariff({"injury": fit})
    assert rates(tariff, quotes=rows) == rows.cred.rate(fit)["estimate"].to_list()
    assert tariff.tables["perils"].rows() == [("injury", 1, None)]
    with pytest.raises(pc.CredError, match="no relativities"):
        tariff.cap("state", upper=2)


def test_a_prior_counted_twice_is_warned_of(tariff):
    with pytest.warns(pc.CredWarning, match="'manual'.* 2 times"):
        pc.Tariff({"theft": tariff.perils["theft"] * 2})


def test_it_cannot_be_changed(tariff):
    with pytest.raises(AttributeError):
        tariff.perils = {}
    tariff.tables["changes"].drop_in_place("step")
    assert "step" in tariff.tables["changes"].columns


def test_the_summary_lists_changes_and_escapes_text(tariff):
    changed = tariff.override("zone", {"A": 0.8}, reason="<script>x</script>")
    assert "override  damage  zone    A         0.6    0.8" in repr(changed)
    assert "&lt;script&gt;x" in changed._repr_html_()
    assert "<script" not in changed._repr_html_()
