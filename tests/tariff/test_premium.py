"""Loadings, covers, priors, the last steps and rebalancing, against figures worked out by hand."""

import errno
import io
import json
import tempfile
import zipfile

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_cred as pc
from polars_cred.rating.causes import QUERIES_MAY_NEST
from tests.tariff.agreement import assert_quotes_and_steps
from tests.tariff.tariffs import COUNTS, book, fit_of

COSTS = pl.DataFrame({"zone": ["A", "B", "C"], "cost": [300.0, 400.0, 400.0], "years": [3, 2, 1]})
ROWS = COSTS.with_columns(held=pl.Series([True, False, True]), now=pl.Series([200, None, 100]))
FIT = COSTS.cred.fit(pc.GLM(["zone"], total="cost", weight="years"))  # 100, 200 and 400.
TARIFF = pc.Tariff(
    {"own": {"cost": FIT, "large": 1.5}, "theft": [0.1, FIT]}, covers={"theft": "held"}
)


def charged(tariff, rows=ROWS, name="estimate"):
    return pytest.approx(rows.cred.rate(tariff)[name].to_list(), rel=1e-10)


def test_loadings_and_covers_multiply():
    assert charged(TARIFF, name="estimate_own") == [150, 300, 600]
    assert charged(TARIFF) == [160, 300, 640]
    assert charged(TARIFF, ROWS.with_columns(held=pl.Series([0.5, 2, 0]))) == [155, 340, 600]
    assert TARIFF.tables["perils"].rows() == [
        ("own", 1, pytest.approx(150), 1.5, None),
        ("theft", 1, pytest.approx(10), 0.1, "held"),
    ]
    assert_frame_equal(ROWS.lazy().cred.rate(TARIFF).collect(), ROWS.cred.rate(TARIFF))


def test_a_peril_may_be_a_flat_amount(database):
    tariff = pc.Tariff({"assistance": 12})
    assert charged(tariff) == [12] * 3
    assert ROWS.lazy().cred.rate(tariff).collect()["estimate"].to_list() == [12] * 3
    assert [row["estimate"] for row in database(tariff, ROWS)] == [12] * 3
    assert_quotes_and_steps(tariff, ROWS)


def test_a_peril_that_is_not_held_is_not_looked_up():
    tariff = pc.Tariff({"fee": 5, "theft": FIT}, covers={"theft": "held"})
    rows = pl.DataFrame({"zone": ["a ", None, "B"], "held": [False, False, True]})
    assert rows.cred.rate(tariff, unseen="error")["estimate"].round(6).to_list() == [5, 5, 205]
    assert tariff.quote({"held": False}) == {"estimate_fee": 5, "estimate_theft": 0, "estimate": 5}
    with pytest.warns(pc.CredWarning, match="'now' is 0"):
        assert tariff.limit_change("now", up=1).quote({"held": False, "now": 0})["estimate"] == 0


def test_a_limit_given_as_a_percentage_is_pointed_out():
    with pytest.warns(pc.CredWarning, match=r"rise of 1,500%. For 15%, give 0.15\."):
        TARIFF.limit_change("now", up=15)


def test_a_cover_of_words_is_not_taken_for_missing_values():
    tariff = pc.Tariff({"fee": 5}, covers={"fee": "held"})
    with pytest.raises(pc.CredError, match=r"'Yes', 'No'.*Boolean.*'held'\).is_in"):
        pl.DataFrame({"held": ["Yes", "No"]}).cred.rate(tariff)


def test_the_last_steps_come_in_one_order_and_leave_the_perils():
    grossed = TARIFF.gross_up(fixed=99).gross_up(fixed=20, share=0.2, minimum=250)
    assert charged(grossed) == [250, 400, 825]
    limited = grossed.limit_change("now", down=0.1, up=0.15)
    assert charged(limited) == [230, 400, 115]
    first = TARIFF.limit_change("now", down=0.1, up=0.15)
    assert charged(first) == [180, 300, 115]
    assert charged(first.gross_up(fixed=20, share=0.2, minimum=250)) == [230, 400, 115]
    assert charged(TARIFF.limit_change("now", down=0)) == [200, 300, 640]
    assert charged(limited, name="estimate_theft") == [10, 0, 40]
    unrated = ROWS.with_columns(zone=pl.lit("new")).cred.rate(limited, unseen="null")
    assert unrated["estimate"].null_count() == 3
    assert (
        "Charged: the sum of the perils, plus 20, divided by 1 - 0.2, at least 250, then at most "
        "10% below and 15% above 'now'"
    ) in repr(limited)


@pytest.mark.parametrize("target", [900, 1500, 2500, 1e6])
def test_rebalancing_meets_its_target_in_what_is_charged(target):
    tariff = TARIFF.gross_up(fixed=20, share=0.2, minimum=50).limit_change("now", down=0.1, up=0.15)
    balanced = tariff.rebalance(ROWS, target, weight="years")
    assert ROWS.cred.rate(balanced)["estimate"].dot(ROWS["years"]) == pytest.approx(
        target, rel=1e-12
    )
    last = balanced.tables["changes"].select("peril", "before", "after").row(-1)
    assert last == (None, pytest.approx(3 * 225 + 2 * 400 + 115), target)


def test_rebalancing_streams(limits):
    limits(batch_rows=500, array_spool_bytes=10_000)
    tariff = pc.Tariff({"all": [fit_of("nested"), 10]}, covers={"all": "share"})
    tariff = tariff.gross_up(minimum=0.5).limit_change("current", down=0.5, up=2)
    balanced = tariff.rebalance(book().lazy(), 90_000, weight="exposure")
    total = book().cred.rate(balanced)["estimate"].dot(book()["exposure"])
    assert total == pytest.approx(90_000, rel=1e-12)


def test_a_batch_without_weight_may_wait_on_disk(limits):
    limits(batch_rows=1, least_batch_rows=1, array_spool_bytes=0)
    rows = ROWS.with_columns(years=pl.Series([3, 0, 1]))
    balanced = TARIFF.gross_up(fixed=7).rebalance(rows.lazy(), 1000, weight="years")
    assert rows.cred.rate(balanced)["estimate"].dot(rows["years"]) == pytest.approx(1000)


def test_a_full_disk_is_a_clear_error(limits, monkeypatch):
    class FullDisk(io.BytesIO):
        def write(self, content):
            raise OSError(errno.ENOSPC, "No space left on device")

    limits(array_spool_bytes=0)
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **options: FullDisk())
    with pytest.raises(pc.CredError, match=r"No space left on device.*TMPDIR"):
        TARIFF.gross_up(fixed=7).rebalance(ROWS, 1000)


@pytest.mark.parametrize("held", ["yes", "N", "true"])
def test_a_cover_of_one_word_is_to_be_made_boolean(held):
    advice = r"make it Boolean with pl.col\('held'\)"
    with pytest.raises(pc.CredError, match=advice):
        ROWS.with_columns(held=pl.lit(held)).cred.rate(TARIFF)
    with pytest.raises(pc.CredError, match=advice):
        TARIFF.quote({"zone": "A", "held": held})


def test_a_target_out_of_reach_says_what_is_in_reach():
    tariff, renewals = TARIFF.limit_change("now", down=0.1, up=0.15), ROWS.drop_nulls("now")
    for target in 629, 806:
        with pytest.raises(pc.CredError, match=r"between 630\.00 and 805\.00"):
            tariff.rebalance(renewals, target, weight="years")
    assert charged(tariff.rebalance(renewals, 805, weight="years"), renewals) == [230, 115]
    with pytest.raises(pc.CredError, match=r"must lie above 300\.00"):
        TARIFF.gross_up(minimum=100).rebalance(ROWS, 250)


def test_targets_by_peril_count_only_the_covers_held():
    balanced = TARIFF.gross_up(fixed=7).rebalance(ROWS, {"theft": 140}, weight="years")
    assert charged(balanced, name="estimate_theft") == [20, 0, 80]


def test_a_prior_is_filled_from_its_fit():
    manual, modifier = fit_of("nested"), fit_of("fleet")
    rows = book().drop("manual")
    tariff = pc.Tariff({"all": modifier}, priors={"manual": manual})
    expected = rows.cred.rate(manual, name="manual").cred.rate(modifier)["estimate"].to_list()
    assert charged(tariff, rows) == expected
    assert charged(tariff, book()) == expected
    assert rows.lazy().cred.rate(tariff).collect().columns[rows.width :] == [
        "estimate_all",
        "estimate",
    ]
    assert tariff.tables["perils"]["base_rate"][0] == pytest.approx(manual.table["relativity"][0])
    level, relativity = tariff.tables["cover"].select("cover", "relativity").row(0)
    doubled = np.where(rows["cover"] == level, 2, 1) * expected
    assert charged(tariff.override("cover", {level: 2 * relativity}), rows) == doubled.tolist()
    with pytest.raises(pc.CredError, match=r"Peril 'all', prior manual: .*cover = 'new'"):
        rows.with_columns(cover=pl.lit("new")).cred.rate(tariff)


def test_a_prior_that_is_listed_too_is_warned_of():
    manual, modifier = fit_of("nested"), fit_of("fleet")
    with pytest.warns(
        pc.CredWarning, match="'fit 2' multiplies by.* 'fit 1' looks like that prior"
    ):
        pc.Tariff({"all": [manual, modifier]})
    with pytest.warns(pc.CredWarning, match="count twice"):
        pc.Tariff({"all": [FIT, modifier]}, priors={"manual": FIT})
    pc.Tariff({"all": [modifier, fit_of("severity")], "other": manual})


def test_an_unseen_level_names_its_peril_and_fit():
    with pytest.raises(pc.CredError, match=r"^Peril 'own', cost: .*zone = 'D'"):
        ROWS.with_columns(zone=pl.lit("D")).cred.rate(TARIFF)


@pytest.mark.parametrize(
    ("tariff", "version"),
    [
        (pc.Tariff({"a": [FIT, FIT]}).cap("zone", upper=2).rebalance(ROWS, 9), 1),
        (pc.Tariff({"a": {"cost": FIT}}), 2),
        (pc.Tariff({"a": [FIT, 2]}), 2),
        (pc.Tariff({"a": FIT}, covers={"a": "held"}), 2),
        (pc.Tariff({"a": FIT}).gross_up(minimum=150), 2),
        (pc.Tariff({"a": FIT}).limit_change("now", up=0), 2),
        (pc.Tariff({"a": FIT}).rebase({"zone": "B"}), 2),
    ],
)
def test_only_what_is_new_needs_the_new_format(tariff, version, tmp_path):
    tariff.save(tmp_path / "a.cred")
    with zipfile.ZipFile(tmp_path / "a.cred") as archive:
        assert json.loads(archive.read("manifest.json"))["version"] == version
    assert_frame_equal(ROWS.cred.rate(pc.load(tmp_path / "a.cred")), ROWS.cred.rate(tariff))


def rate(tariff, **columns):
    return ROWS.with_columns(**columns).cred.rate(tariff)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TARIFF.gross_up(share=1), r"below 1, not 1\. For 12%, give 0\.12"),
        (lambda: TARIFF.gross_up(share=-0.1), "at least 0"),
        (lambda: TARIFF.gross_up(fixed=-1), "at least 0"),
        (lambda: TARIFF.gross_up(minimum=float("nan")), "finite"),
        (lambda: TARIFF.limit_change("now"), "down=, up= or both"),
        (lambda: TARIFF.limit_change("now", down=10), "at most 1"),
        (lambda: TARIFF.limit_change("now", down=-0.1), "at least 0"),
        (lambda: TARIFF.limit_change(pl.col("now"), up=1), "name of the current premium"),
        (lambda: pc.Tariff({"a": {"cost": FIT, "large": -1.2}}), "loading 'large' of peril 'a'"),
        (lambda: pc.Tariff({"a": [FIT, float("inf")]}), "must be a finite number"),
        (lambda: pc.Tariff({"a": [FIT, True]}), "not bool"),
        (lambda: pc.Tariff({"a": {1: FIT}}), "must be text"),
        (lambda: pc.Tariff({"theft": FIT}, covers={"thief": "held"}), "Did you mean 'theft'"),
        (lambda: pc.Tariff({"a": FIT}, covers="held"), "dict of columns"),
        (lambda: pc.Tariff({"a": fit_of("fleet")}, priors={"manuel": FIT}), "priors are 'manual'"),
        (lambda: pc.Tariff({"a": fit_of("fleet")}, priors={"manual": fit_of("fleet")}), "itself"),
        (lambda: pc.Tariff({"a": FIT}, priors={"manual": 2}), "takes fits"),
        (
            lambda: rate(TARIFF, held=pl.Series([True, None, True])),
            "'held' of peril 'theft' is null",
        ),
        (lambda: rate(TARIFF, held=-1), "cover of peril 'theft'.*such as -1"),
        (lambda: rate(TARIFF, held=pl.lit("yes")), "must hold numbers"),
        (lambda: rate(TARIFF.limit_change("now", up=1), now=-5), "current premium.*such as -5"),
        (lambda: rate(TARIFF.limit_change("then", up=1)), "no column 'then'"),
        (lambda: TARIFF.with_places(ROWS), "no map"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(pc.CredError, match=message):
        call()


@pytest.mark.parametrize(
    "model",
    [
        pc.GLM(["use"], link="identity", **COUNTS),
        pc.Crossed(["use", "make"], form="additive", between={"use": 1, "make": 1}, **COUNTS),
        pc.LimitedFluctuation("make", claims="claims", complement="manual", **COUNTS),
        pc.GLM(numeric="bonus", family="binomial", link="log", ratio="held"),
    ],
    ids=repr,
)
def test_a_fit_that_no_card_can_hold_is_named(model):
    tariff = pc.Tariff({"a": {"sound": fit_of("severity"), "odd": book().cred.fit(model)}})
    assert book().cred.rate(tariff)["estimate"].null_count() == 0
    for call in (
        lambda: tariff.card,
        lambda: tariff.quote(book().row(0, named=True)),
        lambda: tariff.to_sql("quotes", dialect="sqlite"),
        lambda: book().lazy().cred.explain(tariff),
    ):
        with pytest.raises(pc.CredError, match=f"odd of peril 'a', {type(model).__name__}"):
            call()


def test_a_peril_without_a_rate_suggests_its_cover():
    perils = {"own": FIT, "theft": ROWS.filter("held").cred.fit(FIT.model)}
    with pytest.raises(pc.CredError, match=r"no rate for zone = 'B'.*covers=\{'theft': column"):
        ROWS.cred.rate(pc.Tariff(perils))
    with pytest.raises(pc.CredError, match=r"no rate for zone = 'B'(?!.*covers)"):
        ROWS.cred.rate(pc.Tariff(perils, covers={"theft": "years"}))


@pytest.mark.skipif(not QUERIES_MAY_NEST, reason="rebalance reads every frame as a lazy one")
@pytest.mark.parametrize("lazy", [False, True])
def test_rebalance_and_explain_warn_if_no_key_matches(lazy):
    model = pc.BuhlmannStraub("zone", total="cost", weight="years", k=1)
    tariff = pc.Tariff({"own": COSTS.cred.fit(model)})
    rows = pl.DataFrame({"zone": [f"other {at}" for at in range(200)]})
    rows = rows.lazy() if lazy else rows
    with pytest.warns(pc.CredWarning, match="No row matches"):
        tariff.rebalance(rows, 100)
    with pytest.warns(pc.CredWarning, match="No row matches"):
        rows.cred.explain(tariff).lazy().collect()


def test_a_quote_refuses_a_number_that_no_column_holds():
    with pytest.raises(pc.CredError, match="value of 'held'"):
        TARIFF.quote({"zone": "A", "held": 10**400})
