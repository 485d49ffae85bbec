import warnings

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_cred as pc
from tests.tariff.tariffs import COUNTS, SEEDS, awkward_rows, book, random_tariff

ROWS = pl.DataFrame({"zone": list("ABC"), "claims": [10, 60, 40], "exposure": [100, 300, 100]})


def fit_on(base, rows=ROWS):
    return rows.cred.fit(pc.GLM(["zone"], base={"zone": base}, **COUNTS))


TARIFF = pc.Tariff({"own": fit_on("A"), "theft": fit_on("C")})


def relativities(tariff):
    return pytest.approx(tariff.tables["zone"]["relativity"].to_list())


def test_the_base_is_the_heaviest_level_or_the_one_named():
    assert relativities(TARIFF) == [1, 2, 4, 0.25, 0.5, 1]
    assert relativities(TARIFF.rebase()) == [0.5, 1, 2] * 2
    assert TARIFF.rebase().tables["perils"]["base_rate"].to_list() == pytest.approx([0.2, 0.2])
    assert relativities(TARIFF.rebase().rebase({"zone": "A"})) == [1, 2, 4] * 2
    changes = TARIFF.rebase().tables["changes"].select("peril", "level", "before", "after")
    assert changes.rows() == [
        ("own", "B", pytest.approx(2), 1),
        ("theft", "B", pytest.approx(0.5), 1),
    ]


def test_the_base_is_a_level_that_every_peril_rates():
    tariff = pc.Tariff(
        {"own": fit_on("A"), "theft": fit_on("C", ROWS.filter(pl.col("zone") != "B"))}
    )
    assert relativities(tariff.rebase()) == [1, 2, 4, 1, 4]
    with pytest.raises(pc.CredError, match="no level 'B' of 'zone' in peril 'theft'"):
        tariff.rebase({"zone": "B"})
    with pytest.raises(pc.CredError, match="cannot be the base"):
        tariff.override("zone", {"A": 0}, peril="own").rebase({"zone": "A"})
    with pytest.raises(pc.CredError, match="Did you mean 'zone'"):
        tariff.rebase({"zones": "A"})


def test_a_change_to_perils_with_different_bases_is_warned_of():
    for change in lambda t: t.override("zone", {"B": 1.5}), lambda t: t.cap("zone", upper=1.5):
        with pytest.warns(pc.CredWarning, match=r"'A' in 'own', 'C' in 'theft'.*rebase\(\)"):
            change(TARIFF)
        change(change(TARIFF.rebase()))
        change(pc.Tariff({"own": fit_on("A"), "theft": fit_on("A")}))
    TARIFF.cap("zone", upper=1.5, peril="own")


def test_the_base_rate_is_the_rate_of_the_base_policy_despite_an_interaction():
    model = pc.GLM(["cover", "use"], interactions=[("cover", "use")], **COUNTS)
    tariff = pc.Tariff({"all": book().cred.fit(model)})
    base = dict(book().group_by("cover", "use").len().sort("len").drop("len").row(0, named=True))
    refitted = pc.GLM(["cover", "use"], interactions=[("cover", "use")], base=base, **COUNTS)
    expected, found = (
        pc.Tariff({"all": book().cred.fit(refitted)}).tables,
        tariff.rebase(base).tables,
    )
    for name in "perils", "cover", "use", "cover:use":
        assert_frame_equal(found[name], expected[name], rel_tol=1e-7)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_rate_moves(seed):
    tariff, unseen = random_tariff(seed), ["base", "null"][seed % 2]
    rows = awkward_rows(seed).with_columns(held=True, share=1, current=None, manual=0.1)
    rows = rows.filter(pl.col("mileage").is_finite().fill_null(True))
    rows = rows.filter(pl.col("fuel", "use").ne_missing("?!"), pl.col("use").is_not_null())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The tables give no")
        make = tariff.tables.get("make")
    levels = {} if make is None or make.width > 5 else {"make": make["make"][0]}
    before, after = (rows.cred.rate(t, unseen=unseen) for t in (tariff, tariff.rebase(levels)))
    assert_frame_equal(after, before, rel_tol=1e-13, abs_tol=0)


def test_a_base_that_stays_is_not_listed_as_a_change():
    changes = TARIFF.rebase({"zone": "A"}).rebase({"zone": ["A"]}).tables["changes"]
    assert changes.select("step", "peril", "level").rows() == [(1, "theft", "A"), (2, None, None)]


@pytest.mark.filterwarnings("ignore::polars_cred.CredWarning")
@pytest.mark.parametrize("factors", [[pc.Smooth("age")], pc.Smooth("age")])
def test_the_base_of_a_curve_is_never_the_null(factors):
    rows = pl.DataFrame({"age": [20, 30, 40, 50, None], "claims": [9, 8, 9, 3, 20]})
    rows = rows.with_columns(exposure=pl.Series([20, 20, 30, 20, 40]))
    tariff = pc.Tariff({"own": rows.cred.fit(pc.GLM(factors, **COUNTS))}).rebase()
    assert tariff.tables["perils"]["base_rate"][0] == pytest.approx(
        tariff.quote({"age": 40})["estimate"]
    )
