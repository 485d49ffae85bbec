"""Which rows are skipped, refused or dropped."""

from math import inf, nan

import polars as pl
import pytest

import polars_cred as pc
from tests.portfolio import BUHLMANN, CASES, ROWS, Case, assert_same, clean_fit, rates_of, with_rows

every_case = pytest.mark.parametrize("case", CASES, ids=str)
buhlmann = pytest.mark.parametrize("case", BUHLMANN, ids=str)
with_period = pytest.mark.parametrize("case", [each for each in CASES if each.period], ids=str)
with_prior = pytest.mark.parametrize(
    "case", [*BUHLMANN, Case("hierarchical"), Case("glm")], ids=str
)

EMPTY = [
    *({"exposure": w, "claims": x} for w in (0.0, None) for x in (0.0, None, nan)),
    dict.fromkeys(ROWS.columns),
]
INVALID = {
    "'claims' is null on rows that have weight": {"claims": None},
    "'claims' is NaN": {"claims": nan},
    "'claims' is infinite": {"claims": inf, "exposure": 0.0},
    "'exposure' is NaN": {"exposure": nan},
    "'exposure' is infinite": {"exposure": inf, "claims": 2.0},
    "'claims' is not zero where the weight 'exposure' is": {"exposure": None, "claims": 3.0},
}
# In a year of their own, so that pooling cannot mend them.
INVALID_WEIGHTS = {
    "'exposure' is negative": {"exposure": -1.0, "year": 2030},
    "'claims' is not zero where": {"exposure": 0.0, "claims": 4.0, "year": 2031},
}


@every_case
def test_empty_rows_are_skipped_and_counted(case):
    fit = case.fit(with_rows(*EMPTY))
    assert_same(fit.table, clean_fit(case).table)
    counts = [fit.statistics[name] for name in ("rows", "rows_empty", "rows_dropped")]
    assert counts == [ROWS.height + 7, 7, 0]


@buhlmann
def test_a_ratio_is_empty_on_weight_zero_but_not_on_an_unknown_weight(case):
    rows = ROWS.with_columns(pl.col("claims") / pl.col("exposure"))
    ratio = {"total": None, "ratio": "claims"}
    empty = with_rows(*EMPTY, {"exposure": 0.0, "claims": 0.7}, to=rows)
    assert_same(case.table(empty, **ratio), clean_fit(case).table)
    with pytest.raises(pc.CredError, match=r"weight 'exposure' is .*null: 1 row"):
        case.table(with_rows({"exposure": None, "claims": 0.7}, to=rows), **ratio)


@buhlmann
def test_without_a_weight_only_a_blank_row_is_empty(case):
    blank = with_rows(dict.fromkeys(ROWS.columns))
    assert_same(case.table(blank, weight=None), case.table(ROWS, weight=None))
    with pytest.raises(pc.CredError, match="'claims' is null"):
        case.table(with_rows({"claims": None}), weight=None)


def test_a_nan_count_without_weight_is_empty():
    rows = with_rows({"exposure": 0.0, "claims": nan})
    assert Case("limited_fluctuation").fit(rows, claims="claims").statistics["rows_empty"] == 1


@buhlmann
def test_a_group_without_weight_is_listed(case):
    row = case.table(with_rows({"fleet": "Z", "exposure": 0.0})).row(-1, named=True)
    assert (row["fleet"], row["n"], row["observed"], row["z"]) == ("Z", 0, None, 0)
    assert row["estimate"] == pytest.approx(clean_fit(case).structure["collective"].item())


@every_case
def test_each_kind_of_invalid_row_is_named_with_its_count_and_an_example(case):
    with pytest.raises(pc.CredError) as raised:
        case.table(with_rows(*INVALID.values(), *INVALID.values()))
    lines = str(raised.value).splitlines()
    for problem in INVALID:
        (line,) = (each for each in lines if problem in each)
        assert "2 rows, such as" in line
        assert "fleet = 'A'" in line
        assert 'invalid="drop"' in line


@buhlmann
@pytest.mark.parametrize("problem", INVALID)
def test_one_invalid_row_is_enough(case, problem):
    with pytest.raises(pc.CredError, match=f"{problem}.*: 1 row,"):
        case.table(with_rows(INVALID[problem]))


def test_an_example_shows_values_as_the_user_has_them():
    rows = with_rows({"fleet": "Lloyd's", "claims": 2.0, "exposure": -0.5})
    with pytest.raises(pc.CredError, match='fleet = "Lloyd\'s", claims = 2, exposure = -0'):
        Case("buhlmann_straub").table(rows.cast({"claims": pl.Int32}))


@buhlmann
def test_a_null_total_names_both_fixes(case):
    with pytest.raises(pc.CredError, match=r"fill_null\(0\).*drop_nulls"):
        case.table(with_rows({"claims": None}))


@every_case
def test_a_negative_weight_and_claims_without_weight_are_errors(case):
    with pytest.raises(pc.CredError) as raised:
        case.table(with_rows(*INVALID_WEIGHTS.values()))
    assert all(problem in str(raised.value) for problem in INVALID_WEIGHTS)


@every_case
def test_drop_leaves_out_invalid_rows_and_says_what_was_lost(case):
    with pytest.warns(pc.CredWarning, match="Left out 6 rows .* total of 5 of 'claims'"):
        fit = case.fit(with_rows(*INVALID.values()), invalid="drop")
    assert_same(fit.table, clean_fit(case).table)
    assert (fit.statistics["rows_dropped"], fit.statistics["rows_empty"]) == (6, 0)


@every_case
def test_drop_leaves_out_invalid_weights(case):
    with pytest.warns(pc.CredWarning, match="Left out 2 rows .* total of 4 of 'claims'"):
        table = case.table(with_rows(*INVALID_WEIGHTS.values()), invalid="drop")
    assert_same(table, clean_fit(case).table)


@with_period
def test_cancellations_net_out_within_a_period(case):
    # 0.1 + 0.2 - 0.3 is not 0 in floating point.
    cancelled = [{"exposure": w, "claims": w, "year": 2030} for w in (0.1, 0.2, -0.3)]
    late = [{"exposure": 0.0, "claims": 2.0}, {"exposure": 5.0}, {"exposure": -5.0, "claims": -2.0}]
    fit = case.fit(with_rows(*cancelled, *late))
    assert_same(fit.table, clean_fit(case).table)
    assert fit.statistics["rows_empty"] == 3


@pytest.mark.parametrize("nothing", [0.0, None, nan])
def test_a_late_claim_may_come_for_one_component_only(nothing):
    case, late = Case("multivariate", period=True), {"exposure": 0.0, "large": nothing}
    rows = with_rows(late | {"claims": 2.0}, late | {"claims": -2.0})
    assert_same(case.table(rows), clean_fit(case).table)


@with_period
def test_a_null_period_is_an_error(case):
    with pytest.raises(pc.CredError, match="'year' is null: 1 row"):
        case.table(with_rows({"year": None}))


def test_a_period_pools_its_rows_into_one_observation():
    pooled = ROWS.group_by("fleet", "year").agg(pl.col("claims", "exposure").sum())
    by_period = Case("buhlmann_straub", period=True)
    assert_same(clean_fit(by_period).table, Case("buhlmann_straub").table(pooled))


@with_prior
def test_a_prior_must_be_positive_on_rows_with_weight(case):
    rows = with_rows(*({"manual": each} for each in (None, 0.0, -1.0, nan, inf)))
    with pytest.raises(pc.CredError) as raised:
        case.table(rows, prior="manual")
    for problem in "null: 1 row", "not positive: 2 rows", "NaN: 1 row", "infinite: 1 row":
        assert f"'manual' is {problem}" in str(raised.value)
    unused = with_rows({"manual": None, "exposure": 0.0})
    assert_same(case.table(unused, prior="manual"), case.table(ROWS, prior="manual"))


@every_case
def test_recoveries_count_in_linear_models_and_are_refused_in_others(case):
    rows = with_rows({"claims": -3.0})
    if case.method in ("bayes", "glm") or (case.method == "crossed" and not case.period):
        with pytest.raises(pc.CredError, match=r"'claims' .*: 1 row"):
            case.table(rows)
        return
    recovered, ignored = (rates_of(ROWS, case.fit(each))[0] for each in (rows, with_rows({})))
    assert recovered < ignored


@buhlmann
@pytest.mark.parametrize("option", [{"within": "poisson"}, {"transform": "log"}], ids=str)
def test_an_option_may_forbid_recoveries(case, option):
    with pytest.raises(pc.CredError, match=r"'claims' .*negative.*1 row"):
        case.table(with_rows({"claims": -3.0, "year": 2030}), **option)


def test_a_recovery_that_outweighs_its_claim_under_a_prior_is_refused_by_the_log():
    claim = {"claims": 5.0, "manual": 2.0, "year": 2030}
    rows = with_rows(claim, claim | {"claims": -4.0, "manual": 0.1})
    with pytest.raises(pc.CredError, match="year = 2030"):
        Case("buhlmann_straub", period=True).table(rows, prior="manual", power=2, transform="log")


@buhlmann
def test_sums_that_overflow_are_an_error(case):
    with pytest.raises(pc.CredError, match="overflow"):
        case.table(with_rows({"claims": 1e308}, {"claims": 1e308}))


@every_case
def test_no_rows_is_an_error(case):
    with pytest.raises(pc.CredError, match=r"no rows to fit.*empty"):
        case.table(ROWS.clear())
    with pytest.raises(pc.CredError, match=r"no rows to fit.*none of the 90"):
        case.table(ROWS.with_columns(exposure=0, claims=0, large=0, count=0))
