import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_cred as pc

COLUMNS = {"total": "amount", "weight": "exposure", "claims": "claims"}
each_complement = pytest.mark.parametrize("complement", [None, 150, "true_severity"])

# With a standard of 400 claims, z is 1, 0.5, 0 and 0. The weighted mean is 90.
FLEETS = pl.DataFrame(
    [
        ("A", 600.0, 500, 48_000.0, 70.0),
        ("B", 100.0, 40, 12_000.0, 80.0),
        ("B", 200.0, 60, 30_000.0, 110.0),
        ("C", 100.0, 0, 0.0, 60.0),
        ("D", 0.0, 0, 0.0, 55.0),
    ],
    schema=["fleet", "exposure", "claims", "amount", "manual"],
    orient="row",
)


def close(left, right):
    assert_frame_equal(left, right, rel_tol=1e-10, abs_tol=1e-12)


def model(**options):
    return pc.LimitedFluctuation("fleet", **COLUMNS | {"standard": 400} | options)


@pytest.fixture(scope="module")
def policies():
    return pc.datasets.simulate(20_000, fleets=30)


@pytest.mark.parametrize(
    ("complement", "complements", "estimates", "collective"),
    [
        (None, [90, 90, 90, 90], [80, 115, 90, 90], 90),
        (50, [50, 50, 50, 50], [80, 95, 50, 50], 50),
        ("manual", [70, 100, 60, 55], [80, 120, 60, 55], 78),
    ],
)
def test_a_worked_example(complement, complements, estimates, collective):
    fit = FLEETS.cred.fit(model(complement=complement))
    assert fit.table.to_dict(as_series=False) == {
        "fleet": ["A", "B", "C", "D"],
        "n": [1, 2, 1, 0],
        "weight": [600, 300, 100, 0],
        "observed": [80, 140, 0, None],
        "z": [1, 0.5, 0, 0],
        "complement": complements,
        "estimate": estimates,
        "std_error": [None] * 4,
    }
    assert fit.structure.rows() == [("fleet", collective, None, None, None, 400)]
    assert fit.tables["claims"].rows() == [("A", 500), ("B", 100), ("C", 0), ("D", 0)]


def test_the_standard_follows_probability_tolerance_and_cv():
    fit = FLEETS.cred.fit(model(standard=None, probability=0.95, tolerance=0.1, cv=2))
    standard = (1.959963984540054 / 0.1) ** 2 * 5
    assert fit.structure["standard"].item() == pytest.approx(standard)
    assert fit.table["z"][1] == pytest.approx((100 / standard) ** 0.5)


def test_claims_may_be_the_total_or_the_weight():
    frequency = FLEETS.cred.fit(model(total="claims")).table
    assert frequency["estimate"][1] == pytest.approx((100 / 300 + 0.6) / 2)
    severity = FLEETS.cred.fit(model(weight="claims")).table
    assert severity["estimate"].to_list() == [96, (420 + 150) / 2, 150, 150]


@each_complement
def test_lazy_update_and_load_all_give_the_same_fit(policies, complement, tmp_path):
    options = {"complement": complement, "over": "fuel", "standard": 50}
    whole = policies.cred.fit(model(**options))
    plan = policies.lazy().cred.limited_fluctuation("fleet", **COLUMNS, **options)
    assert plan.collect_schema() == whole.table.schema
    close(plan.collect(engine="streaming"), whole.table)
    close(plan.filter(fleet=3).collect(), whole.table.filter(fleet=3))
    policies.filter(pl.col("year") < 2024).cred.fit(whole.model).save(tmp_path / "fit.cred")
    updated = pc.load(tmp_path / "fit.cred").update(policies.filter(year=2024))
    close(updated.table, whole.table)
    close(updated.structure, whole.structure)
    close(updated.tables["claims"], whole.tables["claims"])
    close(policies.lazy().cred.rate(updated).collect(), policies.cred.rate(whole))


@each_complement
def test_over_equals_separate_fits(policies, complement):
    table = policies.cred.fit(model(complement=complement, over="fuel")).table
    for (fuel,), rows in policies.group_by("fuel"):
        alone = rows.cred.fit(model(complement=complement))
        close(table.filter(fuel=fuel).drop("fuel"), alone.table)


def test_without_refit_the_weighted_mean_stays(policies):
    first = policies.filter(pl.col("year") < 2024).cred.fit(model())
    updated = first.update(policies.filter(year=2024), refit=False)
    close(updated.structure, first.structure)
    kept = model(complement=first.structure["collective"].item())
    close(updated.table, policies.cred.fit(kept).table)


def test_a_portfolio_without_a_mean_gets_nulls():
    rows = FLEETS.with_columns(book="fleet")
    with pytest.warns(pc.CredWarning, match="book = 'D': there is no weight"):
        assert rows.cred.fit(model(over="book")).table["estimate"].to_list() == [80, 140, 0, None]
    fit = rows.tail(-1).head(-1).cred.fit(model(over="book"))
    with pytest.warns(pc.CredWarning, match="book = 'A': there is no collective to keep"):
        assert fit.update(rows.head(1), refit=False).table["estimate"].to_list() == [None, 140, 0]


@pytest.mark.parametrize(("complement", "seen", "new"), [(None, 115, 90), ("manual", 170, 30)])
def test_rate_with_each_unseen(complement, seen, new):
    fit = FLEETS.cred.fit(model(complement=complement))
    quotes = pl.DataFrame({"fleet": ["new", "B"], "manual": [30, 200]})
    for unseen, rate in {"complement": new, "base": new, "null": None}.items():
        assert quotes.cred.rate(fit, unseen=unseen)["estimate"].to_list() == [rate, seen]
    with pytest.raises(pc.CredError, match="never saw fleet = 'new'"):
        quotes.cred.rate(fit, unseen="error")


def test_rates_from_a_column_average_to_the_table(policies):
    fit = policies.cred.fit(model(complement="true_severity"))
    mean = pl.col("estimate").dot("exposure") / pl.col("exposure").sum()
    charged = policies.cred.rate(fit).group_by("fleet").agg(mean).sort("fleet")
    close(charged, fit.table.select("fleet", "estimate"))


def test_rating_from_a_column_needs_it():
    fit = FLEETS.with_columns(book=1).cred.fit(model(complement="manual", over="book"))
    quotes = pl.DataFrame({"book": 1, "fleet": ["A", "B", "D"], "manual": [None, None, 9.0]})
    assert quotes.cred.rate(fit)["estimate"].to_list() == [80, None, 9]
    with pytest.raises(pc.CredError, match="no column 'manual'"):
        quotes.drop("manual").cred.rate(fit)
    with pytest.raises(pc.CredError, match="never saw the portfolio book = 2"):
        quotes.with_columns(book=2).cred.rate(fit)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"claims": -1}, "'claims' is negative"),
        ({"claims": None}, "'claims' is null"),
        ({"exposure": 0.0, "amount": 0.0}, "'claims' has a value on rows without weight"),
        ({"manual": None}, "'manual' is null"),
        ({"manual": float("nan")}, "'manual' is NaN"),
    ],
)
def test_invalid_rows_stop_the_fit_or_count_for_nothing(change, message):
    rows = pl.concat([FLEETS, FLEETS[1].with_columns(**change)], how="vertical_relaxed")
    with pytest.raises(pc.CredError, match=message):
        rows.cred.fit(model(complement="manual"))
    with pytest.warns(pc.CredWarning, match=message):
        dropped = rows.cred.fit(model(complement="manual", invalid="drop"))
    close(dropped.table, FLEETS.cred.fit(model(complement="manual")).table)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"claims": None}, "Name the column of claim counts"),
        ({"standard": 0}, "standard= takes a finite number above 0"),
        ({"cv": 2}, "standard= cannot be combined with cv="),
        ({"standard": None, "probability": 90}, "probability="),
        ({"complement": pl.col("manual")}, "holds no expressions"),
        ({"complement": float("nan")}, "complement= takes a finite number"),
        ({"over": "standard"}, "name of a column of the result"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(pc.CredError, match=message):
        model(**arguments)


def test_refit_false_keeps_the_collective_of_a_complement_column():
    rows = pl.DataFrame({"fleet": ["A", "B"], "claims": [3, 5], "manual": [2.0, 4.0]})
    model = pc.LimitedFluctuation("fleet", total="claims", claims="claims", complement="manual")
    fit, new = rows.cred.fit(model), rows.with_columns(manual=9.0)
    assert fit.update(new, refit=False).structure["collective"].item() == 3
    assert fit.update(new).structure["collective"].item() == 6
