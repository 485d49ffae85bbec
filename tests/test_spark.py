"""Both kinds of session share their code, so most tests run through Spark Connect alone."""

import doctest
import re
import sys
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_cred as pc
import polars_cred.spark
from polars_cred.spark import columns
from polars_cred.spark.source import SparkSource
from tests.spark_cluster import cluster, connected

pytestmark = [
    pytest.mark.spark,
    pytest.mark.filterwarnings("ignore:PySpark does not yet fully support pandas"),
    pytest.mark.filterwarnings("ignore:unclosed <socket:ResourceWarning"),
]

COUNTS = {"total": "claims", "weight": "exposure"}
PLAIN = pc.BuhlmannStraub("make", **COUNTS)
CACHED = pc.GLM(["fuel"], numeric=["mileage"], **COUNTS)
MAP = pc.Spatial("postcode", longitude="lon", latitude="lat", knots=8)
BANDED = [
    pc.Smooth("mileage", monotone="up"),
    pc.Band("year", [2021]),
    pc.Group("age_band", min_weight=1500),
]
MODELS = {
    "buhlmann_straub": PLAIN,
    "period_over_prior": pc.BuhlmannStraub(
        "make", period="year", over="fuel", prior="true_frequency", **COUNTS
    ),
    "decay": pc.BuhlmannStraub("make", period="year", decay=0.9, **COUNTS),
    "estimated_decay": pc.BuhlmannStraub("model", period="year", decay="estimate", **COUNTS),
    "hierarchical": pc.Hierarchical(["make", "model"], period="year", **COUNTS),
    "crossed": pc.Crossed(["make", "postcode"], **COUNTS),
    "multivariate": pc.Multivariate("make", total=["claims", "amount"], weight="exposure"),
    "regression": pc.Regression("make", ["year", "mileage"], **COUNTS),
    "bayes": pc.Bayes("make", likelihood="poisson", over="fuel", **COUNTS),
    "limited_fluctuation": pc.LimitedFluctuation(
        "make", claims="claims", complement="true_frequency", **COUNTS
    ),
    "bayes_prior": pc.Bayes("make", prior="manual", **COUNTS),
    "bayes_lognormal": pc.Bayes("make", ratio="true_severity", likelihood="lognormal"),
    "limited_prior": pc.LimitedFluctuation("make", claims="claims", prior="manual", **COUNTS),
    "multivariate_prior": pc.Multivariate("make", prior="manual", std_dev="mileage", **COUNTS),
    "glm": pc.GLM(["age_band", "fuel"], credibility=["postcode"], prior="manual", **COUNTS),
    "glm_intercept": pc.GLM(**COUNTS),
    "glm_summed_terms": pc.GLM([*BANDED, "fuel"], credibility=[MAP], **COUNTS),
    "glm_every_term": pc.GLM(
        [*BANDED, pc.Smooth("start", df=2), "fuel"],
        numeric=["fleet"],
        credibility=[MAP, "make"],
        interactions=[pc.Shrunk("fuel", "year"), "auto"],
        **COUNTS,
    ),
    "glm_power": pc.GLM(
        ["fuel"], family="tweedie", power="estimate", total="amount", prior="manual"
    ),
    "glm_two_factors": pc.GLM(
        ["fuel"], credibility=[pc.Nested("make", "model"), "postcode"], estimator="reml", **COUNTS
    ),
}


on_both = pytest.mark.parametrize("session", ["classic", "connect"], indirect=True)
on_classic = pytest.mark.parametrize("session", ["classic"], indirect=True)


@pytest.fixture(scope="module")
def sessions(tmp_path_factory):
    folder = tmp_path_factory.mktemp("spark")
    with cluster(folder, serves_connect=True) as classic, connected(classic) as remote:
        yield {"classic": classic, "connect": remote}
        policies_on.cache_clear()


@pytest.fixture
def session(request, sessions, monkeypatch):
    kind = getattr(request, "param", "connect")
    if kind == "connect":
        # As `builder.remote` sets it. PySpark's functions then make columns of that kind.
        monkeypatch.setenv("SPARK_CONNECT_MODE_ENABLED", "1")
    return sessions[kind]


@pytest.fixture
def no_cache_left(sessions, portfolio):
    yield
    assert sessions["classic"]._jsparkSession.sharedState().cacheManager().isEmpty()


@cache
def policies():
    rows = pc.datasets.simulate(12_000, makes=6, models=30, postcodes=12, fleets=5)
    place, days = pl.col("postcode").rank("dense"), pl.int_range(pl.len()) % 20 * 9
    return rows.with_columns(
        manual=pl.col("mileage").sqrt(),
        lon=4 + place % 4 * 0.3,
        lat=50 + place // 4 * 0.2,
        start=pl.date("year", 1, 1) + pl.duration(days=days),
    )


def spread(session, rows, partition=None):
    """By default every group and period is in partitions 0 and 2, and partition 1 is empty."""
    partition = pl.int_range(pl.len()) % 2 * 2 if partition is None else partition
    frame = session.createDataFrame(rows.with_columns(at=partition.cast(pl.Int64)).to_arrow())
    partitions = session.range(0, 3, 1, 3).toDF("at")
    return partitions.join(frame.hint("broadcast"), "at").drop("at").localCheckpoint()


@cache
def policies_on(session):
    return spread(session, policies())


@pytest.fixture
def portfolio(session):
    return policies_on(session)


def outcome(function, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pc.CredWarning)
        result = function(*arguments)
    return result, [str(each.message) for each in caught if each.category is pc.CredWarning]


def assert_close(found, expected, within=1e-9):
    assert_frame_equal(found, expected, rel_tol=within, abs_tol=1e-13)


def numbers_of(fit):
    """Rounding may end an iteration one round sooner."""
    return {n: each for n, each in fit.statistics.items() if each is not None and n != "iterations"}


def assert_fits_alike(frame, rows, model):
    found, said = outcome(pc.spark.fit, frame, model)
    expected, to_say = outcome(rows.cred.fit, model)
    assert said == to_say
    # That search ends at a slope of 1e-7, and on one machine too it moves with the rows' order.
    within = 1e-7 if getattr(model, "decay", None) == "estimate" else 1e-9
    assert_close(found.table, expected.table, within)
    assert_close(found.structure, expected.structure, within)
    assert found.tables.keys() == expected.tables.keys()
    for name, table in expected.tables.items():
        assert_close(found.tables[name], table, within)
    assert numbers_of(found) == pytest.approx(numbers_of(expected), rel=within)
    return found, said


def assert_fails_alike(frame, rows, model, match):
    with pytest.raises(pc.CredError, match=match) as expected:
        rows.cred.fit(model)
    with pytest.raises(pc.CredError) as found:
        pc.spark.fit(frame, model)
    assert str(found.value) == str(expected.value)


def collected(frame):
    return pl.DataFrame(frame.toArrow())


@on_both
def test_groups_span_partitions_and_one_is_empty(request, session, portfolio):
    assert ("connect" in type(portfolio).__module__) == ("connect" in request.node.name)
    makes = collected(portfolio.selectExpr("spark_partition_id() AS at", "make").distinct())
    assert dict(makes["at"].value_counts().rows()) == {0: 6, 2: 6}


@pytest.mark.parametrize(
    ("session", "name"),
    [("connect", name) for name in MODELS]
    + [("classic", name) for name in ("decay", "regression", "glm", "glm_every_term")],
    indirect=["session"],
)
def test_a_model_equals_the_local_fit(portfolio, name, no_cache_left):
    assert_fits_alike(portfolio, policies(), MODELS[name])


def test_a_fit_is_saved_and_updated_as_usual(portfolio, tmp_path):
    model, new = MODELS["glm"], policies().head(2000)
    pc.spark.fit(portfolio, model).save(tmp_path / "fit.cred")
    whole = pl.concat([policies(), new]).cred.fit(model)
    assert_close(pc.load(tmp_path / "fit.cred").update(new).table, whole.table)


def test_a_mean_that_dwarfs_the_spread_with_partitions_at_different_levels(session):
    random, group = np.random.default_rng(0), np.arange(1200) % 6
    rows = pl.DataFrame({"group": group, "x": 1e7 * (1 + group) + random.normal(size=1200)})
    rows = rows.with_columns(day=1e6 + pl.int_range(pl.len()) * 1.0)
    rows = rows.with_columns(y=pl.col("day") * (1 + group) / 1e3 + random.normal(size=1200))
    fit, _ = assert_fits_alike(
        spread(session, rows, pl.col("group") // 2), rows, pc.BuhlmannStraub("group", ratio="x")
    )
    variances = [np.var(rows["x"].to_numpy()[group == each], ddof=1) for each in range(6)]
    assert fit.structure["within"].item() == pytest.approx(np.mean(variances), rel=1e-9)
    by_day = spread(session, rows, pl.int_range(pl.len()) // 400)
    assert_fits_alike(by_day, rows, pc.Regression("group", ["day"], ratio="y"))


def test_a_cancellation_nets_out_across_partitions(session):
    rows = policies().head(600)
    cancelled = rows.head(40).with_columns(-pl.col("exposure"), claims=pl.col("claims") * 0)
    both = pl.concat([rows.with_columns(pl.col("exposure") * 2), cancelled])
    frame = spread(session, both, pl.col("exposure") < 0)
    assert_fits_alike(frame, both, pc.BuhlmannStraub("make", period="year", **COUNTS))


@on_both
@pytest.mark.parametrize("model", [PLAIN, CACHED], ids=["sums", "cached"])
def test_a_task_that_fails_once_changes_nothing(portfolio, tmp_path, model):
    def flaky(batches):
        from pyspark import TaskContext

        task = TaskContext.get()
        for batch in batches:
            yield batch
            if task.attemptNumber() == 0:
                (tmp_path / f"failed {task.stageId()} {task.partitionId()}").touch()
                raise RuntimeError("this task fails after it has sent some rows")

    assert_fits_alike(portfolio.mapInArrow(flaky, portfolio.schema), policies(), model)
    # Both partitions with rows, in each scan; the cached GLM makes two.
    assert len(list(tmp_path.glob("failed *"))) == (2 if model is PLAIN else 4)


@pytest.fixture
def forbid_caching(portfolio, monkeypatch):
    from pyspark.errors import AnalysisException

    def refuse(*arguments, **options):
        raise AnalysisException("PERSIST TABLE is not supported on this cluster.")

    for method in "persist", "cache", "unpersist", "localCheckpoint", "checkpoint":
        monkeypatch.setattr(type(portfolio), method, refuse)


def test_a_glm_is_fitted_where_caching_is_forbidden(portfolio, forbid_caching):
    assert_fits_alike(portfolio, policies(), CACHED)


def test_many_partitions_are_added_as_a_tree_and_large_totals_come_in_pieces(session, limits):
    limits(spark_partition_rows=500, spark_collected_partitions=2, spark_message_bytes=200)
    # A level without claims makes the fit leave its rows out of each pass.
    rows = policies()[:2000].with_columns(pl.col("claims") * (pl.col("fuel") != "diesel"))
    _, said = assert_fits_alike(spread(session, rows, pl.col("year") % 3), rows, CACHED)
    assert any("diesel" in each for each in said)


def changing(frame, folder, scans, column, value):
    """After so many scans, the column holds that value."""

    def scan(batches):
        from pyspark import TaskContext

        with (folder / str(TaskContext.get().stageId())).open("a"):
            is_late = len(list(folder.iterdir())) > scans
        for batch in batches:
            rows = pl.DataFrame(batch).with_columns(pl.lit(value).alias(column))
            yield from rows.to_arrow().cast(batch.schema).to_batches() if is_late else [batch]

    return frame.mapInArrow(scan, frame.schema)


@pytest.mark.parametrize(("column", "value"), [("fuel", "steam"), ("exposure", 0.0)])
def test_a_frame_that_changes_between_scans_is_refused(
    portfolio, tmp_path, column, value, no_cache_left
):
    with pytest.raises(pc.CredError, match="different rows when it was read again"):
        pc.spark.fit(changing(portfolio, tmp_path, 1, column, value), CACHED)


def test_without_a_cache_every_pass_must_see_the_same_numbers(portfolio, tmp_path, forbid_caching):
    with pytest.raises(pc.CredError, match="different rows when it was read again"):
        pc.spark.fit(changing(portfolio, tmp_path, 3, "mileage", 1.0), CACHED)


def test_pilots_come_from_columns_that_are_sorted_apart(portfolio):
    head = SparkSource(portfolio, ()).head(["mileage", "exposure"], 50)
    assert head.height == 50
    assert all(each.is_sorted() for each in head)


@cache
def faulty():
    row = pl.int_range(pl.len())
    return policies().with_columns(
        claims=pl.when(row % 1000 == 1).then(np.nan).when(row % 1000 != 2).then("claims"),
        make=pl.when(row % 50 != 7).then("make"),
    )


def test_faults_in_the_data_give_the_usual_errors(session, no_cache_left):
    frame = spread(session, faulty())
    for model in PLAIN, CACHED:
        assert_fails_alike(frame, faulty(), model, "(?s)is NaN: 12 rows.*is null on rows.*12 rows")


def test_dropped_rows_and_null_keys_give_the_usual_warnings(session):
    # The invalid rows have a partition to themselves, which leaves a GLM a chunk without entries.
    frame = spread(session, faulty(), pl.col("claims").fill_nan(None).is_null() * 2)
    for model in (
        pc.BuhlmannStraub("make", invalid="drop", **COUNTS),
        pc.GLM(["make"], numeric=["mileage"], invalid="drop", **COUNTS),
    ):
        fit, said = assert_fits_alike(frame, faulty(), model)
        assert fit.statistics["rows_dropped"] == 24
        assert any("'make' is null" in each for each in said)


@pytest.mark.parametrize("name", ["regression", "glm_intercept", "glm_every_term"])
def test_an_empty_frame(portfolio, name):
    assert_fails_alike(portfolio.limit(0), policies().clear(), MODELS[name], "the frame is empty")


def test_mistakes_in_names_and_types(session, portfolio):
    assert_fails_alike(portfolio, policies(), pc.BuhlmannStraub("Make", **COUNTS), "mean 'make'")
    text = pl.DataFrame({"make": ["a", "b"], "claims": ["1,5", "2"], "exposure": 1.0})
    assert_fails_alike(session.createDataFrame(text.to_arrow()), text, PLAIN, "decimal comma")
    with pytest.raises(pc.CredError, match="2 columns named 'make'"):
        pc.spark.fit(portfolio.select("make", "make", "claims", "exposure"), PLAIN)
    with pytest.raises(pc.CredError, match=r"'make' is .*cannot be a key"):
        pc.spark.fit(portfolio.selectExpr("array(make) AS make", "claims", "exposure"), PLAIN)
    with pytest.raises(pc.CredError, match="fit takes a model"):
        pc.spark.fit(portfolio, "make")
    with pytest.raises(pc.CredError, match=r"has frame\.cred\.fit"):
        pc.spark.fit(policies(), PLAIN)
    with pytest.raises(pc.CredError, match="A stream has no end"):
        pc.spark.fit(session.readStream.format("rate").load(), PLAIN)


AWKWARD = {
    "a.b": "CAST(id % 3 AS DECIMAL(5, 2))",
    "key:`x`": "DATE'2024-02-28' + CAST(id % 2 AS INT)",
    "c1": "timestamp_seconds(id % 2)",
    "C1": "TIMESTAMP_NTZ'2024-03-31 02:30:00'",
    "^.*$": "NULL",
    "set": "CASE id % 5 WHEN 0 THEN double('NaN') WHEN 1 THEN NULL ELSE 0.5D END",
    "zero": "IF(id % 7 = 0, -0.0F, 0.0F)",
    "span": "INTERVAL '2' DAY",
    "long": "IF(id % 3 = 0, NULL, 9007199254740992 + id % 3)",
    "never": "IF(id % 2 = 0, NULL, TIMESTAMP_NTZ'9999-12-31 23:59:59.999999')",
    "flag": "id % 2 = 0",
    "rates": "CASE WHEN id % 4 < 2 THEN 'a' ELSE 'A' END COLLATE UTF8_LCASE",
    "claims": "CAST(100 + id % 7 + id % 3 * 4 AS TINYINT)",
    "Claims": "CAST(1 + id % 11 / 4 AS DECIMAL(9, 2))",
}
UNUSED = {
    "map": "map(id, array(id))",
    "variant": "parse_json('{\"a\": 1}')",
    "months": "INTERVAL '1-2' YEAR TO MONTH",
    "interval": "make_interval(1, 2, 3)",
    "twins": "named_struct('x', id, 'x', id)",
    "twice": "id",
}


@pytest.fixture
def awkward(session):
    every = AWKWARD | UNUSED
    frame = session.range(0, 600, 1, 2).selectExpr(*every.values(), "id").toDF(*every, "twice")
    plain = session.range(600).selectExpr(*AWKWARD.values())
    rows = pl.DataFrame(plain.toArrow().rename_columns(list(AWKWARD)))
    return frame.withMetadata("months", {"comment": "kept"}), rows


@on_both
def test_any_names_and_types_are_fitted_and_rated(awkward, monkeypatch):
    frame, rows = awkward
    model = pc.BuhlmannStraub(list(AWKWARD)[:-2], total="claims", weight="Claims")
    fit, _ = assert_fits_alike(frame, rows, model)
    for _ in "through Arrow", "through pandas, as on Spark 4.0":
        rated = pc.spark.rate(frame, fit, name="a.`rate`", unseen="error")
        assert rated.schema.fields[:-1] == frame.schema.fields
        last = collected(rated.select("`a.``rate```"))
        assert_close(last, rows.cred.rate(fit, name="a.`rate`").select("a.`rate`"))
        monkeypatch.delattr("pyspark.sql.functions.arrow_udf", raising=False)


def test_any_names_and_types_in_a_cached_glm(awkward):
    factors = ["a.b", "key:`x`", "C1", "^.*$", "set"]
    assert_fits_alike(*awkward, pc.GLM(factors, numeric=["Claims"], total="claims"))


@cache
def local_fit(name):
    return outcome(policies().cred.fit, MODELS[name])[0]


@cache
def quotes():
    """With nulls, and with places that no fit saw, some of them without a position."""
    row = pl.int_range(pl.len())
    return policies()[:1200].with_columns(
        make=pl.when(row % 9 > 0).then("make"),
        mileage=pl.when(row % 7 > 0).then("mileage"),
        postcode=pl.when(row % 5 > 0).then("postcode").otherwise(pl.lit("new town")),
        lon=pl.when(row % 10 > 0).then("lon"),
        has_theft=row % 3 > 0,
        current=pl.when(row % 4 > 0).then(pl.col("true_frequency") * 2000),
    )


def assert_rates_alike(session, rows, fit, **options):
    rated = pc.spark.rate(session.createDataFrame(rows.to_arrow()), fit, **options)
    expected = rows.cred.rate(fit, **options)
    assert_frame_equal(collected(rated), expected, rel_tol=1e-12, abs_tol=0)
    return expected.to_series(-1)


@pytest.mark.parametrize("name", [name for name in MODELS if "_terms" not in name])
def test_rates_equal_the_local_ones(session, name):
    rates = assert_rates_alike(session, quotes(), local_fit(name), unseen="base")
    assert rates.null_count() < len(rates) / 2


@cache
def on_a_slope():
    """A fit whose map is far from flat."""
    rows = policies().with_columns(claims=pl.col("claims") * (pl.col("lat") * 10 - 499).round())
    return outcome(rows.cred.fit, pc.GLM(["fuel"], credibility=[MAP], **COUNTS))[0]


def test_a_new_place_is_rated_from_its_coordinates_if_it_has_them(session):
    mapped = assert_rates_alike(session, quotes(), on_a_slope())
    plain = assert_rates_alike(session, quotes().drop("lon", "lat"), on_a_slope())
    assert ((mapped / plain - 1).abs() > 0.01).sum() > 50


@on_both
def test_a_whole_tariff(session):
    perils = {"own": [on_a_slope(), 400], "theft": {"rate": local_fit("glm"), "loading": 300}}
    tariff = (
        pc.Tariff(perils, covers={"theft": "has_theft"}, priors={"manual": local_fit("decay")})
        .cap("postcode", upper=1.2)
        .gross_up(fixed=25, share=0.12, minimum=90)
        .limit_change("current", down=0.3, up=0.5)
    )
    assert assert_rates_alike(session, quotes().drop("manual"), tariff).null_count() == 0


def test_rates_can_be_the_prior_of_a_cached_fit(portfolio, no_cache_left):
    manual, model = local_fit("buhlmann_straub"), replace(CACHED, prior="estimate")
    assert_fits_alike(pc.spark.rate(portfolio, manual), policies().cred.rate(manual), model)


def respelled(session):
    frame = session.range(0, 2000, 1, 2).selectExpr("'MAKE-1' AS make")
    return pc.spark.rate(frame, local_fit("buhlmann_straub"))


@on_both
def test_a_warning_that_is_to_be_an_error_fails_the_action(session):
    from pyspark.errors import PythonException

    with pytest.raises(PythonException, match="CredWarning: Key 'make' has 'MAKE-1'"):
        respelled(session).collect()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Key 'make'", pc.CredWarning)
        assert len(respelled(session).collect()) == 2000


@on_classic
def test_a_classic_session_gives_each_warning_once_on_the_driver(session):
    _, said = outcome(lambda: respelled(session).collect())
    rows = pl.DataFrame({"make": ["MAKE-1"]})
    assert said == outcome(rows.cred.rate, local_fit("buhlmann_straub"))[1] != []


def test_rate_checks_names_and_types_at_once(portfolio):
    fit = local_fit("buhlmann_straub")
    for frame, options, message in (
        (portfolio.drop("make"), {}, "no column 'make'"),
        (portfolio.selectExpr("current_date() AS make"), {}, "cannot be matched"),
        (portfolio, {"name": "claims"}, "already has a column 'claims'"),
        (portfolio, {"name": "CLAIMS"}, "cannot tell from 'CLAIMS'"),
        (portfolio, {"unseen": "skip"}, "unseen= takes"),
    ):
        with pytest.raises(pc.CredError, match=message):
            pc.spark.rate(frame, fit, **options)
    with pytest.raises(pc.CredError, match="takes a Fit or a Tariff"):
        pc.spark.rate(portfolio, PLAIN)


@on_both
def test_an_unseen_key_fails_the_action_unless_its_row_was_left_out(session):
    from pyspark.errors import PythonException

    model = pc.BuhlmannStraub("state", ratio="severity", weight="claims")
    fit, states = pc.datasets.hachemeister().cred.fit(model), session.range(4, 7).toDF("state")
    rated = pc.spark.rate(states, fit, unseen="error")
    with pytest.raises(PythonException, match="CredError: The fit never saw state = 6"):
        rated.collect()
    nulls = pc.spark.rate(states, fit, unseen="null").collect()
    assert [row.estimate is None for row in nulls] == [False, False, True]
    known = states.join(session.createDataFrame([(4,), (5,)], "state long"), "state", "semi")
    assert pc.spark.rate(known, fit, unseen="error").filter("estimate > 1500").count() == 1
    assert pc.spark.rate(states.limit(0), fit).collect() == []


@on_both
def test_a_stream_is_rated(session, tmp_path):
    rows, fit = policies()[:50].select("make"), local_fit("buhlmann_straub")
    rows.write_parquet(tmp_path / "quotes.parquet")
    stream = session.readStream.schema("make string").parquet(str(tmp_path))
    sink = pc.spark.rate(stream, fit).writeStream.format("memory").queryName("rated")
    sink.trigger(availableNow=True).start().awaitTermination()
    assert_close(collected(session.table("rated")), rows.cred.rate(fit))


def test_the_docstring_examples(session):
    for function in pc.spark.fit, pc.spark.rate:
        text = function.__doc__.replace("# doctest: +SKIP", "")
        names = {"pc": pc, "pl": pl, "session": session}
        test = doctest.DocTestParser().get_doctest(text, names, function.__name__, None, 0)
        assert tuple(doctest.DocTestRunner().run(test)) == (0, text.count(">>>"))


@on_classic
def test_the_page(session, tmp_path, monkeypatch, capsys):
    page = (Path(__file__).parents[1] / "docs" / "spark.md").read_text(encoding="utf-8")
    blocks = re.findall(r"```python spark\n(.*?)```\n(?:\n```text\n(.*?)```)?", page, re.DOTALL)
    assert len(blocks) == page.count("```python") > 0
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, printed in blocks:
        exec(code, names)
        assert capsys.readouterr().out == printed


def test_without_pyspark_the_error_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyspark", None)
    for function in pc.spark.fit, pc.spark.rate:
        with pytest.raises(ImportError, match=re.escape('pip install "pyspark[connect]>=')):
            function(None, None)


def test_an_old_pyspark_is_refused(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyspark", SimpleNamespace(__version__="3.5.1"))
    with pytest.raises(pc.CredError, match=r"4\.0 or later, not 3\.5\.1"):
        pc.spark.fit(None, PLAIN)


def test_small_batches_are_gathered_into_large_frames(limits):
    limits(spark_batch_rows=250)
    rows = policies()[:700]
    batches = rows.rechunk().to_arrow().to_batches(100)
    frames = list(columns.gathered(batches, rows.schema))
    assert [each.height for each in frames] == [300, 300, 100]
    assert_frame_equal(pl.concat(frames), rows)
