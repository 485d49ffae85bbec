import warnings
from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.special import xlogy

import polars_cred as pc
from polars_cred.validation.folds import deal

RESPONSE = {"total": "claims", "weight": "exposure"}
FLEET = pc.BuhlmannStraub("fleet", **RESPONSE)
TARIFF = pc.GLM(["zone"], credibility=["fleet"], **RESPONSE)
MODELS = {
    "fleet": FLEET,
    "pooled": replace(FLEET, period="year", prior="manual"),
    "nested": pc.Hierarchical(["region", "fleet"], **RESPONSE),
    "bayes": pc.Bayes("fleet", likelihood="poisson", **RESPONSE),
    "tariff": TARIFF,
    "numeric": pc.GLM(["zone"], numeric=["manual"], **RESPONSE),
}
SCORES = ["n", "weight", "deviance", "mse", "gini", "balance"]
DEVIANCES = {
    0: lambda y, m: (y - m) ** 2,
    1: lambda y, m: 2 * (xlogy(y, y / m) - y + m),
    1.5: lambda y, m: 4 * (np.sqrt(y) - np.sqrt(m)) ** 2 / np.sqrt(m),
    2: lambda y, m: 2 * (y / m - 1 - np.log(y / m)),
    "binomial": lambda y, m: 2 * (xlogy(y, y / m) + xlogy(1 - y, (1 - y) / (1 - m))),
}


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(3)
    fleet, zone = rng.integers(0, 24, 900), rng.integers(0, 3, 900)
    manual, exposure = rng.uniform(0.8, 1.2, 900), rng.uniform(0.5, 2, 900)
    rate = rng.gamma(4, 0.25, 24)[fleet] * (1 + fleet % 3) * (1 + zone / 2) * manual
    return pl.DataFrame(
        {
            "fleet": [f"F{each}" for each in fleet],
            "region": fleet % 3,
            "zone": pl.Series(np.array(["a", "b", "c"])[zone]).cast(pl.Categorical),
            "year": rng.integers(8, 12, 900),
            "manual": manual,
            "exposure": exposure,
            "claims": rng.poisson(rate * exposure),
        }
    )


def by_hand(model, train, test, power=1):
    """The scores from a separate fit, with the Gini as a count of pairs."""
    rated = test.cred.rate(train.cred.fit(model), unseen="base")
    m, w, total = rated.select("estimate", "exposure", "claims").to_numpy().T
    y = total / w
    gini = total @ np.sign(m[:, None] - m) @ w / (total.sum() * w.sum())
    mse = np.average((y - m) ** 2, weights=w)
    return len(y), w.sum(), w @ DEVIANCES[power](y, m), mse, gini, w @ m / total.sum()


def warned(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    assert all(each.category is pc.CredWarning and each.filename == __file__ for each in caught)
    return result, [str(each.message) for each in caught]


def test_each_fold_scores_as_a_separate_fit_does(rows):
    table = rows.lazy().cred.cross_validate(MODELS, folds=3, seed=4)
    assert table.columns == ["model", "fold", *SCORES]
    assert table[:, :2].rows() == [(name, fold) for name in MODELS for fold in (1, 2, 3)]
    for name, fold, *scores in table.rows():
        held = pl.Series(deal(0, rows.height, 3, 4) + 1 == fold)
        expected = by_hand(MODELS[name], rows.filter(~held), rows.filter(held))
        assert scores == pytest.approx(expected, rel=1e-7)


def test_backtest_scores_as_fits_to_the_past_do(rows):
    table = rows.cred.backtest(MODELS, "year", start=10)
    assert table[:, :2].rows() == [(name, year) for name in MODELS for year in (10, 11)]
    for name, year, *scores in table.rows():
        past, present = rows.filter(pl.col("year") < year), rows.filter(year=year)
        assert scores == pytest.approx(by_hand(MODELS[name], past, present), rel=1e-7)


@pytest.mark.parametrize("spool_bytes", [8000, 10**9])
def test_a_model_that_chooses_from_its_rows_sees_the_training_rows_alone(rows, limits, spool_bytes):
    seen = []

    class Choosing(pc.GLM):
        def _sums_by_fold(self):
            return False

        def _summarise(self, source, split=None):
            seen.append(source.frame.collect()["claims"].sum())
            return super()._summarise(source, split)

    limits(spool_bytes=spool_bytes)
    model = Choosing(["zone"], credibility=["fleet"], **RESPONSE)
    table = rows.cred.backtest({"tariff": model}, "year")
    assert seen == [rows.filter(pl.col("year") < year)["claims"].sum() for year in (9, 10, 11)]
    assert_frame_equal(table, rows.cred.backtest({"tariff": TARIFF}, "year"), rel_tol=1e-7)


@pytest.mark.parametrize("method", ["cross_validate", "backtest"])
def test_no_held_out_row_reaches_its_fit(rows, method):
    def charged(frame):
        if method == "backtest":
            table = frame.cred.backtest(MODELS, "year", start=10).rename({"year": "fold"})
        else:
            table = frame.cred.cross_validate(MODELS, folds="year").filter(pl.col("fold") >= 10)
        totals = frame.group_by(fold="year").agg(pl.col("claims").sum())
        table = table.join(totals, on="fold").sort("fold", "model")
        return (table["balance"] * table["claims"]).to_numpy().reshape(2, -1)

    one_row = pl.int_range(pl.len()) == rows["year"].index_of(10)
    before, after = charged(rows), charged(rows.with_columns(pl.col("claims") + 5 * one_row))
    np.testing.assert_allclose(after[0], before[0], rtol=1e-8)
    assert (abs(after[1] / before[1] - 1) > 1e-4).all()


def test_groups_that_are_kept_together_never_rate_themselves(rows):
    table = rows.cred.cross_validate(FLEET, keep_together="fleet")
    np.testing.assert_allclose(table["gini"], 0, atol=1e-14)
    assert (rows.cred.cross_validate(FLEET)["gini"] > 0.2).all()
    assert_frame_equal(rows.reverse().cred.cross_validate(FLEET, keep_together="fleet"), table)
    assert not rows.cred.cross_validate(FLEET, keep_together="fleet", seed=1).equals(table)


@pytest.mark.parametrize("options", [{}, {"folds": "year"}, {"keep_together": ["fleet", "zone"]}])
def test_one_scan_in_small_batches_through_disk_changes_nothing(rows, options, limits):
    models = {"fleet": FLEET, "tariff": TARIFF}
    expected = rows.cred.cross_validate(models, **options)
    limits(batch_rows=211)
    limits(spool_bytes=8000)
    read = []

    def counted(values):
        read.append(len(values))
        return values

    claims = pl.col("claims").map_batches(counted, pl.Int64, is_elementwise=True)
    got = rows.lazy().with_columns(claims).cred.cross_validate(models, **options)
    assert_frame_equal(got, expected, rel_tol=1e-8)
    assert sum(read) == rows.height


@pytest.mark.parametrize(
    ("families", "power", "expected"),
    [
        ([{"family": "gamma"}], None, 2),
        ([{"family": "tweedie", "power": 1.5}], None, 1.5),
        ([{"family": "binomial"}], None, "binomial"),
        ([{"family": "gamma"}, {"family": "tweedie", "power": 1.5}], None, 1),
        ([{"family": "gamma"}], 0, 0),
        ([], 1.5, 1.5),
    ],
)
def test_all_models_are_scored_by_one_deviance(rows, families, power, expected):
    rows = rows.with_columns(pl.col("claims") + 1, pl.col("exposure") + 50)
    models = {str(each): pc.GLM(["zone"], **each, **RESPONSE) for each in families}
    models["fleet"] = FLEET
    table = rows.cred.backtest(models, "year", start=11, power=power)
    past, present = rows.filter(pl.col("year") < 11), rows.filter(year=11)
    deviances = [by_hand(model, past, present, expected)[2] for model in models.values()]
    assert table["deviance"].to_list() == pytest.approx(deviances, rel=1e-7)


def test_negative_totals_are_scored_by_squared_error(rows):
    rows = rows.with_columns(pl.col("claims") - 1)
    with pytest.warns(pc.CredWarning, match="weighted squared error"):
        table = rows.cred.cross_validate(FLEET)
    np.testing.assert_allclose(table["deviance"], table["mse"] * table["weight"], rtol=1e-12)
    with pytest.raises(pc.CredError, match="no deviance of power=1"):
        rows.cred.cross_validate(FLEET, power=1)


def test_a_zero_rate_costs_nothing_until_it_meets_a_claim():
    rows = pl.DataFrame({"fleet": [1, 2] * 3, "year": [1, 1, 2, 2, 3, 3], "y": [0, 1, 0, 1, 1, 1]})
    with pytest.warns(pc.CredWarning, match="year 3: The deviance is null"):
        table = rows.cred.backtest(pc.BuhlmannStraub("fleet", total="y", k=0), "year")
    assert table.select("deviance", "mse").rows() == [(0, 0), (None, 0.5)]


def test_a_fold_without_claims_has_null_shares(rows):
    rows = rows.with_columns(pl.col("claims") * (pl.col("year") < 11))
    table = rows.cred.backtest(FLEET, "year", start=11)
    assert table.select("gini", "balance").row(0) == (None, None)


def test_a_level_without_a_rate_takes_the_base_with_one_warning(rows):
    rare = pl.when(pl.col("exposure") > 1.9).then(pl.format("only in {}", "year"))
    rows = rows.with_columns(zone=rare.otherwise(pl.col("zone").cast(pl.String)))
    table, messages = warned(lambda: rows.cred.cross_validate({"tariff": TARIFF}, folds="year"))
    assert len(messages) == 1
    assert "'tariff', folds 8, 9, 10, 11" in messages[0] and "zone = 'only in 8'" in messages[0]
    expected = by_hand(TARIFF, rows.filter(pl.col("year") > 8), rows.filter(year=8))
    assert table.select(SCORES).row(0) == pytest.approx(expected, rel=1e-7)


def test_a_fits_warning_is_given_once_for_each_column(rows):
    null_in = [pl.when(pl.col("exposure") < 1.8).then(name) for name in ("fleet", "region")]
    model = pc.BuhlmannStraub(["fleet", "region"], **RESPONSE)
    _, messages = warned(lambda: rows.with_columns(null_in).cred.cross_validate(model))
    assert ["'fleet' is null" in messages[0], "'region' is null" in messages[1]] == [True, True]
    assert len(messages) == 2


def test_rows_that_one_model_cannot_rate_are_scored_for_none(rows):
    new = (pl.col("year") == 11) & (pl.col("region") == 0)
    rows = rows.with_columns(book=new)
    models = {"fleet": FLEET, "books": replace(FLEET, over="book")}
    with pytest.warns(pc.CredWarning, match="'books', year 11: There is no rate for book = True"):
        table = rows.cred.backtest(models, "year", start=11)
    expected = by_hand(FLEET, rows.filter(pl.col("year") < 11), rows.filter(~new, year=11))
    for scores in table.select(SCORES).rows():
        assert scores == pytest.approx(expected, rel=1e-10)


def test_rows_that_one_model_drops_are_scored_for_none(rows):
    rows = rows.with_columns(pl.col("manual") * (pl.col("exposure") < 1.9))
    models = {"fleet": FLEET, "prior": replace(FLEET, prior="manual")}
    with pytest.raises(pc.CredError, match="'manual' is not positive"):
        rows.cred.cross_validate(models)
    models["prior"] = replace(models["prior"], invalid="drop")
    table, messages = warned(lambda: rows.cred.backtest(models, "year", start=11))
    assert f"No model is scored on {(rows['manual'] == 0).sum()} rows" in messages[0]
    past, present = rows.filter(pl.col("year") < 11), rows.filter(pl.col("manual") > 0, year=11)
    assert table.select(SCORES).row(0) == pytest.approx(by_hand(FLEET, past, present), rel=1e-10)
    assert table["n"].to_list() == [present.height] * 2


def test_a_row_without_a_fold_is_invalid_unless_it_is_empty(rows):
    expected = rows.cred.backtest(FLEET, "year")
    assert_frame_equal(pl.concat([rows.clear(2), rows]).cred.backtest(FLEET, "year"), expected)
    stray = pl.concat([rows, rows.head(3).with_columns(year=None)])
    with pytest.raises(pc.CredError, match="'year' is null or NaN in 3 rows"):
        stray.cred.backtest(FLEET, "year")
    with pytest.warns(pc.CredWarning, match="3 rows, which are in no fold and were left out"):
        assert_frame_equal(stray.cred.backtest(replace(FLEET, invalid="drop"), "year"), expected)


def test_cancellations_must_be_netted_first(rows):
    rows = pl.concat([rows, rows.head(1).with_columns(-pl.col("exposure", "claims"))])
    with pytest.raises(pc.CredError, match=r"'exposure' is negative.*\n.*use group_by first"):
        rows.cred.cross_validate(MODELS["pooled"])


@pytest.mark.parametrize(
    "period",
    [
        pl.col("year").cast(pl.String).cast(pl.Enum(["8", "9", "10", "11"])),
        pl.date(2000 + pl.col("year"), 1, 1),
        pl.col("year") / 4,
    ],
)
def test_backtest_follows_the_periods_own_order(rows, period):
    table = rows.with_columns(year=period).cred.backtest(FLEET, "year")
    assert_frame_equal(table.drop("year"), rows.cred.backtest(FLEET, "year").drop("year"))
    assert table["year"].equals(pl.DataFrame({"year": [9, 10, 11]}).select(period).to_series())


def test_backtest_starts_once_every_model_can_be_fitted(rows):
    models = {"fleet": FLEET, "pooled": MODELS["pooled"]}
    with pytest.warns(pc.CredWarning, match="Scores begin at year 10.*'pooled' could not"):
        table = rows.cred.backtest(models, "year")
    assert_frame_equal(table, rows.cred.backtest(models, "year", start=10))
    for frame, start in (rows, 9), (rows.filter(pl.col("year") < 10), None):
        with pytest.raises(pc.CredError, match="'pooled' could not be fitted to score year 9"):
            frame.cred.backtest(models, "year", start=start)


def test_columns_may_be_named_like_working_ones(rows):
    renamed = rows.rename({"fleet": "fold", "claims": "scored", "exposure": "^w.*$"})
    model = pc.BuhlmannStraub("fold", total="scored", weight="^w.*$")
    assert_frame_equal(renamed.cred.cross_validate(model), rows.cred.cross_validate(FLEET))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda rows: rows.cred.cross_validate([FLEET]), "a dict such as"),
        (lambda rows: rows.cred.cross_validate({"a": rows.cred.fit(FLEET)}), "give its .model"),
        (
            lambda rows: rows.cred.cross_validate({"a": FLEET, "b": replace(FLEET, weight=None)}),
            "could not be compared",
        ),
        (lambda rows: rows.cred.cross_validate(FLEET, folds=1), "from 2 to"),
        (lambda rows: rows.cred.cross_validate(FLEET, folds="Year"), "Did you mean 'year'"),
        (lambda rows: rows.filter(year=9).cred.cross_validate(FLEET, folds="year"), "has 1 value"),
        (lambda rows: rows.cred.cross_validate(FLEET, seed=None), "whole number"),
        (lambda rows: rows.cred.cross_validate(FLEET, power=0.5), "at least 1"),
        (lambda rows: rows.cred.cross_validate(FLEET, power=2), "no deviance of power=2"),
        (lambda rows: rows.cred.cross_validate(FLEET, keep_together="zone"), "made of 3 keep"),
        (
            lambda rows: rows.cred.cross_validate(FLEET, folds="year", keep_together="fleet"),
            "cannot be combined",
        ),
        (lambda rows: rows.head(3).cred.cross_validate(FLEET), "made of 3 rows"),
        (lambda rows: rows.clear().cred.cross_validate(FLEET), "frame is empty"),
        (lambda rows: rows.clear().cred.backtest(FLEET, "year"), "frame is empty"),
        (lambda rows: rows.cred.backtest(FLEET, "zone"), "is text"),
        (lambda rows: rows.cred.backtest(FLEET, "year", start=date(2010, 1, 1)), "9, 10, 11"),
        (lambda rows: rows.rename({"year": "n"}).cred.backtest(FLEET, "n"), "Rename it"),
    ],
)
def test_refusals(rows, call, message):
    with pytest.raises(pc.CredError, match=message):
        call(rows)


def test_belgian_hold_out_deviances(real_data):
    policies = real_data("beMTPL97.parquet").with_columns(
        age=sum(pl.col("ageph") > cut for cut in (25, 30, 35, 45, 55, 65, 75)),
        bonus=sum(pl.col("bm") > cut for cut in (0, 1, 3, 6, 10)),
        fold=pl.int_range(pl.len()) % 5,
    )
    plain = pc.GLM(["age", "bonus", "coverage", "fuel"], total="nclaims", weight="expo")
    models = {"plain": plain, "postcode": replace(plain, credibility=["postcode"])}
    table = policies.cred.cross_validate(models, folds="fold")
    deviances = table.group_by("model", maintain_order=True).sum()["deviance"]
    assert deviances.to_list() == pytest.approx([87_389.3, 86_950.8], abs=0.05)


def test_a_held_out_level_that_is_respelled_is_shown_with_its_pair():
    rows = pl.DataFrame({"zone": ["a", "b", "a", "B "], "year": [1, 1, 2, 2], "n": [1, 2, 3, 4]})
    with pytest.warns(pc.CredWarning) as caught:
        rows.cred.backtest({"zones": pc.GLM(["zone"], total="n")}, period="year")
    assert any("'B ', which is rated as unseen" in str(each.message) for each in caught)
