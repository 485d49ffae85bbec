import threading
from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pytest

import polars_cred as pc
from tests.portfolio import MODELS, ROWS, Case, assert_same, clean_fit, rates_of, with_rows

every_model = pytest.mark.parametrize("case", MODELS, ids=str)
PLAIN, GLM = Case("buhlmann_straub"), Case("glm")
NEW_FLEET = with_rows({"fleet": "new"}).tail(1)


@pytest.fixture(params=["eager", "lazy"])
def given(request):
    return pl.DataFrame.lazy if request.param == "lazy" else pl.DataFrame.clone


def complement_for_a_new_fleet(case):
    """What the first row would be charged in a fleet that has no experience."""
    fit = clean_fit(case)
    if case.method == "hierarchical":
        return fit.tables["region"].filter(region="north")["estimate"].item()
    if case.method == "regression":
        return fit.structure["collective"].dot(pl.Series([1.0, 2020.0]))
    if case.method == "crossed":
        rural = fit.tables["zone"].filter(zone="rural")["effect"].item()
        collective = fit.structure["collective"][0]
        return collective * rural if fit.model.form == "multiplicative" else collective + rural
    if case.method == "glm":
        tariff = fit.table.filter((pl.col("term") == "intercept") | (pl.col("level") == "rural"))
        return tariff["relativity"].product()
    return fit.structure["collective"][0]


@every_model
def test_an_unseen_credibility_level(case, given):
    fit, rows = clean_fit(case), given(pl.concat([ROWS.head(1), NEW_FLEET]))
    (known,) = rates_of(ROWS.head(1), fit, unseen="error")
    expected = pytest.approx([known, complement_for_a_new_fleet(case)])
    assert rates_of(rows, fit) == expected
    assert rates_of(rows, fit, unseen="base") == expected
    assert rates_of(rows, fit, unseen="null") == [pytest.approx(known), None]
    with pytest.raises(pc.CredError, match=r"never saw .*fleet = 'new'"):
        rates_of(rows, fit, unseen="error")


@pytest.mark.parametrize("zone", ["unseen", "claim-free"])
def test_a_level_of_a_glm_factor_that_has_no_rate(given, zone):
    with pytest.warns(pc.CredWarning, match="claim-free"):
        fit = GLM.fit(with_rows({"zone": "claim-free"}), base={"zone": "rural"})
    rows = given(with_rows({"zone": zone}).tail(1))
    for unseen in "complement", "error":
        with pytest.raises(pc.CredError, match=f"no rate for zone = '{zone}'"):
            rates_of(rows, fit, unseen=unseen)
    assert rates_of(rows, fit, unseen="base") == pytest.approx(rates_of(ROWS.head(1), fit))
    assert rates_of(rows, fit, unseen="null") == [None]


@pytest.mark.parametrize("method", ["buhlmann_straub", "hierarchical", "bayes"])
def test_an_unseen_portfolio_has_no_rate(method, given):
    fit = Case(method).fit(ROWS, over="zone")
    rows = given(with_rows({"zone": "island"}).tail(1))
    for unseen in "complement", "base", "error":
        with pytest.raises(pc.CredError, match="never saw the portfolio zone = 'island'"):
            rates_of(rows, fit, unseen=unseen)
    assert rates_of(rows, fit, unseen="null") == [None]


def test_an_unseen_group_gets_its_own_portfolios_collective(given):
    fit = PLAIN.fit(ROWS, over="zone")
    rows = pl.DataFrame({"zone": ["rural", "urban"], "fleet": "new"})
    assert rates_of(given(rows), fit) == fit.structure["collective"].to_list()


def test_a_null_key_that_the_fit_never_saw_is_unseen(given):
    fit = clean_fit(PLAIN)
    for dtype in pl.String, pl.Null:
        rows = given(pl.DataFrame({"fleet": [None]}, {"fleet": dtype}))
        assert rates_of(rows, fit) == fit.structure["collective"].to_list()
        with pytest.raises(pc.CredError, match="fleet = null"):
            rates_of(rows, fit, unseen="error")


def test_an_unseen_key_that_looks_like_a_known_one_is_pointed_out(given):
    with pytest.warns(pc.CredWarning, match="'a ', which is rated as unseen .* knows 'A'"):
        rates_of(given(pl.DataFrame({"fleet": ["new", "a "]})), clean_fit(PLAIN))


def test_rates_are_the_tables_estimates_in_the_rows_own_order(given):
    fit, rows = clean_fit(PLAIN), ROWS.sample(500, with_replacement=True, seed=1)
    estimates = fit.table.select("fleet", "estimate")
    rated = given(rows).cred.rate(fit)
    assert type(rated) is type(given(rows))
    assert rated.lazy().collect().equals(rows.join(estimates, "fleet", maintain_order="left"))


@every_model
def test_rating_streams_into_a_file(case, tmp_path):
    rows = ROWS.sample(3000, with_replacement=True, seed=2).with_row_index()
    rows.write_parquet(tmp_path / "quotes.parquet", row_group_size=250)
    plan = pl.scan_parquet(tmp_path / "quotes.parquet").cred.rate(clean_fit(case))
    plan.sink_parquet(tmp_path / "rated.parquet")
    assert_same(pl.read_parquet(tmp_path / "rated.parquet"), rows.cred.rate(clean_fit(case)))


def test_rating_passes_batches_on_as_they_come(tmp_path):
    ROWS.write_parquet(tmp_path / "quotes.parquet", row_group_size=10)
    sizes = []

    def note(rates):
        sizes.append(len(rates))
        return rates

    plan = pl.scan_parquet(tmp_path / "quotes.parquet").cred.rate(clean_fit(PLAIN))
    noted = pl.col("estimate").map_batches(note, pl.Float64, is_elementwise=True)
    plan.with_columns(noted).sink_parquet(tmp_path / "rated.parquet")
    assert sum(sizes) == ROWS.height
    assert max(sizes) <= 10


@every_model
def test_an_empty_frame_gets_an_empty_column(case, given):
    rated = given(ROWS.clear()).cred.rate(clean_fit(case)).lazy().collect()
    assert rated.equals(ROWS.cred.rate(clean_fit(case)).clear())
    assert rated.dtypes[-1] == pl.Float64


def test_an_existing_column_is_never_overwritten(given):
    rated = given(ROWS).cred.rate(clean_fit(PLAIN))
    with pytest.raises(pc.CredError, match=r"already has a column 'estimate'.*name="):
        rated.cred.rate(clean_fit(PLAIN))
    again = rated.cred.rate(clean_fit(PLAIN), name="again").lazy().collect()
    assert again["again"].equals(again["estimate"])


def test_each_component_gets_a_column(given):
    fit = clean_fit(Case("multivariate"))
    rated = given(ROWS).cred.rate(fit, name="f").lazy().collect()
    assert rated.columns == [*ROWS.columns, "f_claims", "f_large"]
    assert list(rated.row(0)[-2:]) == fit.table.filter(fleet="A")["estimate"].to_list()
    with pytest.raises(pc.CredError, match="'f_large'"):
        given(rated.drop("f_claims")).cred.rate(fit, name="f")


@pytest.mark.parametrize("method", ["buhlmann_straub", "hierarchical", "glm"])
def test_a_prior_multiplies_the_rate_and_a_null_one_gives_null(method, given):
    fit = Case(method).fit(ROWS, prior="manual")
    rows = with_rows({"manual": 1.0}, {"manual": 3.0}, {"manual": None}).tail(3)
    one, three, null = rates_of(given(rows), fit)
    assert (three, null) == (pytest.approx(3 * one), None)
    for wrong in 0.0, float("nan"), float("inf"):
        with pytest.raises(pc.CredError, match=f"'manual' must be a finite positive.* {wrong}"):
            rates_of(given(with_rows({"manual": wrong})), fit)


def test_a_null_regressor_gives_null(given):
    rates = rates_of(given(with_rows({"year": None})), clean_fit(Case("regression")))
    assert [each is None for each in rates] == [False] * ROWS.height + [True]


@pytest.mark.parametrize("name", ["*", "^a$", "^.*$", "key:fleet"])
@pytest.mark.parametrize("role", ["fleet", "manual", "zone", "large", "estimate"])
def test_columns_may_have_any_name(name, role, given):
    def rated(rename):
        by, prior, over = map(rename, ["fleet", "manual", "zone"])
        fit = PLAIN.fit(ROWS.rename(rename), by=by, prior=prior, over=over)
        rows = given(pl.concat([ROWS, NEW_FLEET]).rename(rename))
        return rows.cred.rate(fit, name=rename("estimate")).lazy().collect()

    assert_same(rated(lambda each: name if each == role else each).rename({name: role}), rated(str))


@every_model
def test_one_fit_rates_from_several_threads_at_once(case):
    # A new fit, so that the threads also race to prepare it.
    fit, rows, start = case.fit(ROWS), pl.concat([ROWS, NEW_FLEET]), threading.Barrier(4)

    def rate(seed):
        mine = rows.sample(2000, with_replacement=True, seed=seed)
        start.wait(timeout=60)
        return mine, rates_of(mine.lazy() if seed % 2 else mine, fit)

    with ThreadPoolExecutor(4) as pool:
        for mine, rates in pool.map(rate, range(4)):
            assert rates == pytest.approx(rates_of(mine, fit), rel=1e-12)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (ROWS, {"unseen": "zero"}, "unseen= takes"),
        (ROWS, {"name": None}, "name= takes"),
        (ROWS, {"name": ""}, "name= takes"),
        (ROWS.rename({"fleet": "Fleet"}), {}, "Did you mean 'Fleet'"),
        (ROWS.cast({"manual": pl.String}), {}, "'manual' must hold numbers"),
    ],
)
def test_mistakes_raise_before_collect(rows, options, message):
    with pytest.raises(pc.CredError, match=message):
        rows.lazy().cred.rate(PLAIN.fit(ROWS, prior="manual"), **options)


def test_a_model_is_not_a_fit():
    with pytest.raises(pc.CredError, match=r"cred\.fit"):
        ROWS.cred.rate(PLAIN.model())
