"""SQL on awkward keys, names and sizes. The random tariffs are in test_agreement.py."""

import datetime as dt
from decimal import Decimal
from functools import cache, partial

import numpy as np
import polars as pl
import pytest

import polars_cred as pc
from tests.spark_cluster import cluster
from tests.tariff import databases
from tests.tariff.agreement import (
    assert_charges,
    assert_quotes_and_steps,
    by_the_card,
    rated_one_by_one,
    without_the_map,
)
from tests.tariff.tariffs import SEEDS, awkward_rows, random_tariff

pytestmark = pytest.mark.filterwarnings("ignore::polars_cred.CredWarning")

TEXTS = ["a", "A", "a ", " a", "", "O'Neil", "''", '"', "`", "a\\", "\\'", "\\n", "a\nb", "a\r\n"]
TEXTS += ["-- no", "/* no */", "'); select 1; --", "%s", "?", ":a", "$1", "$$", "${a}", "{a}"]
TEXTS += ["é", "e\u0301", "😀", "007", "7", "null", "NULL", "(other)", "__SQLGLOT__LB__", "new"]
NAMES = [
    'a"b',
    "a'b",
    "a`b",
    "a\\",
    "a b",
    "a.b",
    "-- a",
    "/* a",
    "a\nb",
    "select",
    "value",
    "^a$",
    "*",
]
MOMENTS = [dt.datetime(2024, 3, 31, hour, 30, 0, 5000) for hour in (0, 1, 4)]
# The last value of each is one that the fit does not see.
KEYS = {
    "text": pl.Series(TEXTS),
    "enum": pl.Series(["b", "a", "A"], dtype=pl.Enum(["b", "A", "a"])),
    "categorical": pl.Series(["b", "a", "A"], dtype=pl.Categorical),
    "int8": pl.Series([-128, 0, 1], dtype=pl.Int8),
    "int64": pl.Series([-(2**63), 2**62, 2**62 + 1]),
    "uint64": pl.Series([0, 2**62, 2**62 + 1], dtype=pl.UInt64),
    "boolean": pl.Series([True, False]),
    "float32": pl.Series([0.1, 0.7, 3, 0.2], dtype=pl.Float32),
    "float64": pl.Series([0.1 + 0.2, 0.0, -1e-7, 1e300, float("inf"), 0.3]),
    "decimal": pl.Series([Decimal("0.10"), Decimal("-2.00"), Decimal("0.11")]),
    "date": pl.Series([dt.date(1969, 12, 31), dt.date(2024, 2, 29), dt.date(2024, 3, 1)]),
    "datetime": pl.Series(MOMENTS),
    "nanoseconds": pl.Series(MOMENTS, dtype=pl.Datetime("ns")),
    "zoned": pl.Series(MOMENTS).dt.replace_time_zone("UTC").dt.convert_time_zone("Europe/Paris"),
    "time": pl.Series([each.time() for each in MOMENTS]),
    "duration": pl.Series([dt.timedelta(days=30), dt.timedelta(microseconds=-1), dt.timedelta(0)]),
}

# The second value and the fourth are edges.
BANDED = {
    "int64": pl.Series([-1, 0, 2**40 - 1, 2**40]),
    "float32": pl.Series([0.0999, 0.1, 0.6999, 0.7], dtype=pl.Float32),
    "float64": pl.Series([np.nextafter(0.1, 0), 0.1, np.nextafter(0.7, 0), 0.7]),
    "decimal": pl.Series([Decimal(text) for text in ("0.09", "0.10", "0.69", "0.70")]),
    "date": pl.Series([dt.date(2023, 12, 31), *(dt.date(2024, 1, day) for day in (1, 2, 3))]),
    "datetime": pl.Series([MOMENTS[0] + dt.timedelta(milliseconds=n) for n in range(4)]),
}
BANDED["zoned"] = BANDED["datetime"].dt.replace_time_zone("Asia/Kolkata")


def banded(values):
    rows = pl.DataFrame({"key": values, "cost": [2.0, 3, 3, 5]})
    edges = [0.1, 0.7] if values.dtype == pl.Float32 else values[1::2].to_list()
    return pc.Tariff({"all": rows.cred.fit(pc.GLM([pc.Band("key", edges)], ratio="cost"))}), rows


def check_edges(database, values):
    assert [row["estimate"] for row in database(*banded(values))] == pytest.approx([2, 3, 3, 5])


def keyed(values, name="key"):
    """A tariff that charges each value but the last its own rate, and rows with them and a null."""
    rows = values.alias(name).to_frame().with_columns(cost=np.arange(len(values)) + 2.0)
    fit = rows[:-1].cred.fit(pc.BuhlmannStraub(name, ratio="cost", k=0, collective=1))
    return pc.Tariff({"all": fit}), pl.concat([rows, rows.clear(1)])


def check_keys(database, values, **options):
    tariff, rows = keyed(values)
    expected = [{"estimate": rate} for rate in [*rows["cost"][:-2], 1, 1]]
    assert_charges(database(tariff, rows, **options), expected)


def check_names(database, names=NAMES):
    rows = pl.DataFrame({name: ["x", "y"] for name in names}).with_columns(cost=np.array([2.0, 3]))
    fits = {n: rows.cred.fit(pc.BuhlmannStraub(n, ratio="cost", k=0, collective=1)) for n in names}
    tariff = pc.Tariff(fits)
    assert_charges(database(tariff, rows), rated_one_by_one(tariff, rows))


@cache
def many_levels():
    return keyed(pl.Series([f"{number:05}" for number in range(35_001)]))


def check_many_levels(database):
    tariff, rows = many_levels()
    found = pl.DataFrame(database(tariff, rows))["estimate"]
    np.testing.assert_allclose(found, rows.cred.rate(tariff)["estimate"], rtol=1e-12)


@pytest.mark.parametrize("kind", KEYS)
def test_every_key_dtype_in_sql(kind, database):
    if database.dialect == "sqlite" and kind in ("time", "duration"):
        with pytest.raises(pc.CredError, match=r"sqlite has no type.*'key'"):
            keyed(KEYS[kind])[0].to_sql("quotes", dialect="sqlite")
    else:
        check_keys(database, KEYS[kind])


@pytest.mark.parametrize("kind", BANDED)
def test_values_on_the_edges_of_bands(kind, database):
    check_edges(database, BANDED[kind])


@pytest.mark.parametrize("kind", BANDED)
def test_quotes_on_the_edges_of_bands(kind):
    tariff, rows = banded(BANDED[kind])
    for values in rows["key"], rows["key"].to_numpy() if kind == "float32" else rows["key"]:
        quotes = [tariff.quote({"key": value}) for value in values]
        assert [each["estimate"] for each in quotes] == pytest.approx([2, 3, 3, 5])


@pytest.mark.parametrize("kind", KEYS)
def test_every_key_dtype_on_the_card(kind):
    tariff, rows = keyed(KEYS[kind])
    assert_charges(by_the_card(tariff, rows), rated_one_by_one(tariff, rows))
    assert_quotes_and_steps(tariff, rows)


@pytest.mark.parametrize(
    ("dialect", "text"),
    [
        ("sqlite", "text collate nocase"),
        ("sqlite", "text collate rtrim"),
        ("duckdb", "text collate nocase.noaccent"),
    ],
)
def test_a_loose_collation_does_not_merge_levels(dialect, text):
    check_keys(getattr(databases, f"on_{dialect}"), pl.Series(["a\0b", *TEXTS]), text=text)


def test_nor_does_it_in_postgres(postgres):
    run = partial(databases.on_postgres, postgres)
    with postgres.transaction(force_rollback=True):
        postgres.execute("create extension citext")
        check_keys(run, KEYS["text"], text="citext")
        check_keys(run, pl.Series(["a", "A", "bb", "b"]), text="char(5)")
        postgres.execute("set local standard_conforming_strings = off")
        check_keys(run, KEYS["text"])


def test_names_stay_names(database):
    check_names(database)
    for table in "card_1", 'a"; --.b':
        check_keys(database, KEYS["int8"], table=table)


def test_a_factor_of_35_000_levels(database):
    check_many_levels(database)


def test_more_lookups_than_sqlite_can_join():
    check_names(databases.on_sqlite, [f"key {number}" for number in range(70)])


def test_sqlite_gives_no_rate_for_a_value_of_the_wrong_type():
    for fitted, given in (["007", "8"], [7]), ([7, 8], ["7"]), (KEYS["date"], ["29/02/2024"]):
        tariff, _ = keyed(pl.Series(fitted))
        assert databases.on_sqlite(tariff, pl.DataFrame({"key": given}))[0]["estimate"] is None


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ("quotes", {"dialect": "postgresql"}, "Did you mean 'postgres'"),
        (None, {"dialect": "duckdb"}, "takes a table's name"),
        ("a..b", {"dialect": "duckdb"}, "cannot take '' as a name"),
        ("quotes", {"dialect": "duckdb", "name": "key"}, "reads a column 'key'"),
        ("quotes", {"dialect": "duckdb", "name": "KEY"}, "'key' and 'KEY' apart"),
        ("quotes", {"dialect": "postgres", "name": "é" * 30}, "shorter"),
    ],
)
def test_mistakes_are_named(table, options, message):
    with pytest.raises(pc.CredError, match=message):
        keyed(KEYS["int8"])[0].to_sql(table, **options)


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    with cluster(tmp_path_factory.mktemp("spark")) as session:
        yield partial(databases.on_spark, session)


@pytest.mark.spark
@pytest.mark.parametrize("seed", SEEDS[::2])
def test_random_tariffs_on_spark(seed, spark):
    tariff, rows = random_tariff(seed), awkward_rows(seed)
    assert_charges(
        spark(tariff, rows), without_the_map(tariff, rows, rated_one_by_one(tariff, rows))
    )


@pytest.mark.spark
def test_keys_names_and_sizes_on_spark(spark):
    for kind in sorted(set(KEYS) - {"time", "duration", "nanoseconds", "enum", "categorical"}):
        check_keys(spark, KEYS[kind])
    check_keys(spark, KEYS["text"], text="string collate UTF8_LCASE_RTRIM")
    for values in BANDED.values():
        check_edges(spark, values)
    check_names(spark)
    check_many_levels(spark)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("dtype", [pl.Float32, pl.Float64])
def test_fits_of_single_and_double_precision_keep_their_own_edges(database, order, dtype):
    single = pl.DataFrame({"x": pl.Series([0.5, 0.7, 0.9], dtype=pl.Float32), "n": [1, 5, 7]})
    model = pc.GLM([pc.Band("x", [0.7])], total="n")
    fits = [single.cast({"x": each}).cred.fit(model) for each in (pl.Float32, pl.Float64)][::order]
    rows = single.cast({"x": pl.Float64 if database.dialect == "sqlite" else dtype})
    a, b = (rows.cred.rate(fit)["estimate"] for fit in fits)
    for perils, premiums in ({"a": fits[0], "b": fits[1]}, a + b), ({"both": fits}, a * b):
        tariff, expected = pc.Tariff(perils), [{"estimate": each} for each in premiums]
        assert_charges(rows.cred.rate(tariff).to_dicts(), expected)
        assert_charges(database(tariff, rows), expected)
        assert_quotes_and_steps(tariff, rows.cast({"x": pl.Float64}))
