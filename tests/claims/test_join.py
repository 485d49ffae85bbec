"""`join_claims` puts every claim on exactly one row, or says why it cannot."""

from datetime import date, datetime, timedelta
from decimal import Decimal

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import polars_cred as pc

POLICIES = pl.DataFrame({"policy": [3, 1, 4, 2], "exposure": [1.0, 0.5, 1.0, 0.25]})
CLAIMS = pl.DataFrame(
    {"policy": [1, 4, 1], "paid": [1200, -50, 90_000], "peril": ["glass", "glass", "fire"]}
)
YEARS = pl.DataFrame(
    {
        "policy": [1, 1],
        "from": [date(2023, 1, 1), date(2024, 1, 1)],
        "to": [date(2024, 1, 1), date(2025, 1, 1)],
    }
)
DATED = {"date": "day", "start": "from", "end": "to"}


def joined(policies=POLICIES, claims=CLAIMS, **options):
    return policies.cred.join_claims(claims, **{"on": "policy", "amount": "paid"} | options)


def on_days(*days):
    return pl.DataFrame({"policy": 1, "paid": 10.0, "day": days})


def test_rows_keep_their_order_and_each_claim_is_capped():
    expected = POLICIES.with_columns(
        claims=pl.Series([0, 2, 1, 0]),
        amount=pl.Series([0.0, 51_200, -50, 0]),
        excess=pl.Series([0.0, 40_000, 0, 0]),
    )
    assert_frame_equal(joined(cap=50_000), expected)
    lazy = joined(POLICIES.lazy(), CLAIMS.lazy(), cap=50_000)
    assert lazy.collect_schema() == expected.schema
    assert_frame_equal(lazy.collect(), expected)
    assert joined(claims=CLAIMS.lazy()).columns == ["policy", "exposure", "claims", "amount"]


def test_by_gives_each_level_its_columns():
    row = joined(by="peril", cap=1000).drop("policy", "exposure").row(1, named=True)
    fire = {"claims_fire": 1, "amount_fire": 1000, "excess_fire": 89_000}
    assert row == fire | {"claims_glass": 1, "amount_glass": 1000, "excess_glass": 200}
    perils = CLAIMS.cast({"peril": pl.Enum(["glass", "flood", "fire"])})
    assert joined(claims=perils, by="peril").row(1)[2:] == (1, 1200, 0, 0, 1, 90_000)


@given(
    st.lists(st.tuples(st.integers(0, 2), st.integers(0, 9), st.none() | st.integers(0, 9))),
    st.lists(st.tuples(st.integers(0, 3), st.integers(0, 9), st.integers(-5, 20)), max_size=4),
    st.sampled_from(["left", "right", "both", "none"]),
)
@pytest.mark.filterwarnings("ignore:No row of the policies")
def test_it_agrees_with_a_loop_over_claims(rows, claims, closed):
    expected, several = [[0, 0, 0] for _ in rows], False
    for policy, day, paid in claims:
        fits = [
            index
            for index, (key, start, end) in enumerate(rows)
            if key == policy
            and (start < day or (start == day and closed in ("left", "both")))
            and (end is None or day < end or (day == end and closed in ("right", "both")))
        ]
        several |= len(fits) > 1
        for index in fits:
            parts = 1, min(paid, 10), max(paid - 10, 0)
            expected[index] = [sum(pair) for pair in zip(expected[index], parts, strict=True)]
    frames = [
        pl.DataFrame(values, dict.fromkeys(names, pl.Int64), orient="row")
        for values, names in ((rows, ["policy", "from", "to"]), (claims, ["policy", "day", "paid"]))
    ]
    options = {"closed": closed, "cap": 10, "orphans": "drop", **DATED}
    if several:
        with pytest.raises(pc.CredError, match="Several rows"):
            joined(*frames, **options)
    else:
        assert [list(row[3:]) for row in joined(*frames, **options).rows()] == expected


def test_the_french_files(real_data):
    policies, claims = real_data("pg17trainpol.parquet"), real_data("pg17trainclaim.parquet")
    keys = ["id_client", "id_vehicle"]
    rows = joined(policies.lazy(), claims, on=keys, amount="claim_amount", cap=10_000).collect()
    assert_frame_equal(rows.select(policies.columns), policies)
    assert rows["claims"].sum() == claims.height == 14_243
    plain = claims.group_by(keys).agg(pl.col("claim_amount").sum())
    whole = policies.join(plain, on=keys, how="left", maintain_order="left")["claim_amount"]
    assert (rows["amount"] + rows["excess"] - whole.fill_null(0)).abs().max() < 1e-9
    with pytest.raises(pc.CredError, match=r"Several rows .* such as id_client = 'A000"):
        joined(policies, claims, on="id_client", amount="claim_amount")


LATER = {
    "head": lambda rows: rows.head(2),
    "filter": lambda rows: rows.filter(pl.col("policy") < 4),
    "both": lambda rows: rows.filter(pl.col("claims") > 0).head(1),
    "select": lambda rows: rows.select("amount").tail(2),
}


@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
@pytest.mark.parametrize("later", LATER.values(), ids=LATER)
def test_later_steps_neither_make_a_fault_nor_hide_one(later, engine):
    assert_frame_equal(later(joined(POLICIES.lazy())).collect(engine=engine), later(joined()))
    for faulty, problem in (POLICIES.head(2), "No row"), (POLICIES[[0, 1, 2, 3, 2]], "Several"):
        with pytest.raises(pc.CredError, match=problem):
            later(joined(faulty.lazy())).collect(engine=engine)


def test_nothing_is_read_until_it_is_collected_and_a_plan_runs_twice(tmp_path):
    def scan(name, like):
        return pl.scan_parquet(tmp_path / name, schema=like.schema)

    rows = joined(scan("policies", POLICIES), scan("claims", CLAIMS))
    POLICIES.write_parquet(tmp_path / "policies")
    for claims in CLAIMS, CLAIMS.head(1):
        claims.write_parquet(tmp_path / "claims")
        rows.sink_parquet(tmp_path / "rows")
        assert_frame_equal(pl.read_parquet(tmp_path / "rows"), joined(claims=claims))


def test_a_model_reads_the_lazy_result():
    model = pc.BuhlmannStraub("policy", total="claims", weight="exposure", k=1)
    assert_frame_equal(
        joined(POLICIES.lazy()).cred.fit(model).table, joined().cred.fit(model).table
    )


def test_repeated_keys_matter_only_where_they_have_claims(limits):
    assert joined(POLICIES[[0, 0, 1, 2]])["claims"].to_list() == [0, 0, 2, 1]
    with pytest.raises(pc.CredError, match=r"fit 2 claims of 91,200.00 in all, such as policy = 1"):
        joined(POLICIES[[1, 1]])  # The repeat and the orphan do not cancel.
    limits(spare_claim_pairs=1)
    with pytest.raises(pc.CredError, match="fit at least 2 claims"):
        joined(POLICIES[[1] * 9])


def test_orphans_stop_the_join_or_are_dropped_aloud():
    found = "No row of the policies fits 1 claim of -50.00 in all, such as policy = 4"
    with pytest.raises(pc.CredError, match=f'{found}.*orphans="drop"'):
        joined(POLICIES.head(2))
    with pytest.warns(pc.CredWarning, match=f"{found}.*left out"):
        assert joined(POLICIES.head(2), orphans="drop")["claims"].to_list() == [0, 2]


def test_a_null_key_matches_nothing_and_a_blank_row_is_no_claim():
    policies = pl.DataFrame({"policy": [None, 1, 4]})
    blank = pl.concat([CLAIMS, CLAIMS.clear(1)])
    assert joined(policies, blank)["claims"].to_list() == [0, 2, 1]
    with pytest.raises(pc.CredError, match=r"policy = null\. A null matches nothing"):
        joined(policies, blank.with_columns(paid=1))
    with pytest.raises(pc.CredError, match=r"day = null\. A null matches nothing"):
        joined(YEARS, on_days(date(2023, 5, 1), None), **DATED)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (pl.UInt8, pl.Int64),
        (pl.Int32, pl.Float64),
        (pl.Float64, pl.UInt64),
        (pl.Decimal(9, 0), pl.Int64),
        (pl.Categorical, pl.String),
        (pl.Categorical, pl.Categorical),
        (pl.String, pl.Enum(["4", "1"])),
        (pl.Enum(["1", "2", "3", "4"]), pl.Enum(["4", "1"])),
    ],
    ids=str,
)
def test_keys_of_one_kind_match_and_keep_their_dtype(ours, theirs):
    key = pl.col("policy").cast(pl.String)
    policies = POLICIES.with_columns(key.cast(ours))
    rows = joined(policies, CLAIMS.with_columns(key.cast(theirs)))
    assert_frame_equal(rows.select(policies.columns), policies)
    assert rows["claims"].to_list() == [0, 2, 1, 0]


@pytest.mark.parametrize("key", [257, 1.5])
def test_a_key_is_not_cut_to_fit(key):
    with pytest.raises(pc.CredError, match=f"No row .* policy = {key}"):
        joined(POLICIES.cast({"policy": pl.UInt8}), pl.DataFrame({"policy": [key], "paid": [1]}))


@pytest.mark.parametrize("spelling", ["ab1", " AB1\u200b", "00AB1"])
def test_another_spelling_is_shown(spelling):
    claims = pl.DataFrame({"policy": ["AA", spelling], "paid": 1})
    with pytest.raises(pc.CredError, match="The policies have policy = 'AB1': spell both alike"):
        joined(pl.DataFrame({"policy": ["AB1"]}), claims)


def test_the_day_of_renewal_and_the_last_day():
    renewal, last = on_days(date(2024, 1, 1)), on_days(date(2025, 1, 1))
    assert joined(YEARS, renewal, **DATED)["claims"].to_list() == [0, 1]
    assert joined(YEARS, renewal, closed="right", **DATED)["claims"].to_list() == [1, 0]
    with pytest.raises(
        pc.CredError, match=r'both from 2023-01-01 to 2024-01-01 and.*closed="left"'
    ):
        joined(YEARS, renewal, closed="both", **DATED)
    with pytest.raises(pc.CredError, match=r'day = 2025-01-01, the last day.*closed="both"'):
        joined(YEARS, last, **DATED)
    with pytest.raises(pc.CredError, match="not in force then, but from 2023-01-01"):
        joined(YEARS, on_days(date(2022, 1, 1)), **DATED)
    overlapping = YEARS.with_columns(to=pl.col("to") + timedelta(9))
    with pytest.raises(pc.CredError, match="End each row where the next starts"):
        joined(overlapping, renewal, **DATED)


def test_times_of_day_and_zones():
    evening = on_days(datetime(2025, 1, 1, 23, 30))
    assert joined(YEARS, evening, closed="right", **DATED)["claims"].to_list() == [0, 1]
    bounds = pl.col("from", "to").cast(pl.Datetime("ms"))
    paris = YEARS.with_columns(bounds.dt.replace_time_zone("Europe/Paris"))
    late = on_days(datetime(2023, 12, 31, 23, 30))
    assert joined(YEARS.with_columns(bounds), late, **DATED)["claims"].to_list() == [1, 0]
    in_utc = late.with_columns(pl.col("day").dt.replace_time_zone("UTC"))
    assert joined(paris, in_utc, **DATED)["claims"].to_list() == [0, 1]
    for claims in late, on_days(date(2024, 1, 1)):
        with pytest.raises(pc.CredError, match="cannot be compared"):
            joined(paris, claims, **DATED)


def test_cover_without_an_end():
    rows = joined(YEARS.head(1).with_columns(to=None), on_days(date(2030, 1, 1)), **DATED)
    assert rows["claims"].to_list() == [1]


def test_amounts_of_any_dtype_add_up_and_any_name_serves():
    for paid in pl.Series([2**31 - 1] * 2, dtype=pl.Int32), pl.Series([Decimal("0.25")] * 2):
        claims = pl.DataFrame({"^a.*$": [1, 1], "amount": paid})
        rows = joined(pl.DataFrame({"^a.*$": [1], "index": 0}), claims, on="^a.*$", amount="amount")
        assert rows.row(0) == (1, 0, 2, 2 * float(paid[0]))


def test_empty_frames():
    for none in CLAIMS.clear(), pl.DataFrame({"policy": [], "paid": []}):
        assert joined(claims=none)["amount"].to_list() == [0] * 4
        assert joined(POLICIES.clear(), none).shape == (0, 4)
    with pytest.raises(pc.CredError, match="No row of the policies fits 3 claims"):
        joined(POLICIES.clear())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"paid": [1, None, 2]}, {}, r"'paid' is null in 1 claim, such as policy = 4.*fill_null"),
        ({"paid": [1.0, float("nan"), float("inf")]}, {"cap": 5}, "NaN or infinite in 2 claims"),
        ({"paid": ["1,5"] * 3}, {}, "In the claims: .*decimal comma"),
        ({"peril": ["a", None, "b"]}, {"by": "peril"}, "'peril' is null in 1 claim"),
        ({"policy": ["01"] * 3}, {}, r"Int64 \(such as 3\) in the policies but String.*'01'"),
        ({"day": ["1/2/24"] * 3}, {"date": "day", "start": "policy", "end": "policy"}, "to_date"),
        ({}, {"on": "peril"}, "In the policies: There is no column 'peril'"),
        ({}, {"date": "paid"}, "give all of date="),
        ({}, {"closed": "both"}, "give all of date="),
        ({}, {"cap": 0}, "cap= takes a number above 0"),
        ({}, {"orphans": "ignore"}, "orphans= takes"),
        ({}, {"amount": ["paid"]}, "amount= takes"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(pc.CredError, match=message):
        joined(claims=pl.DataFrame(CLAIMS.to_dict() | change), **options)


def test_columns_are_neither_replaced_nor_made_by_the_thousand():
    with pytest.raises(pc.CredError, match="already have a column 'claims'"):
        joined(joined())
    with pytest.raises(pc.CredError, match="by='paid' has 1,000 levels"):
        joined(claims=pl.DataFrame({"policy": 1, "paid": range(1000)}), by="paid")


def test_a_level_that_came_after_the_plan_is_not_lost(tmp_path):
    CLAIMS.head(2).write_ipc(path := tmp_path / "claims")
    later = pl.defer(lambda: pl.read_ipc(path.read_bytes()), schema=CLAIMS.schema)
    rows = joined(POLICIES.lazy(), later, by="peril")
    CLAIMS.write_ipc(path)
    with pytest.raises(pc.CredError, match=r"level that it lacked.*peril = 'fire'"):
        rows.collect()


def test_bounds_that_are_swapped_or_end_at_midnight_are_named():
    swapped = YEARS.rename({"from": "to", "to": "from"})
    with pytest.raises(pc.CredError, match="ends before it starts"):
        joined(swapped, on_days(date(2024, 1, 1)), **DATED)
    timed = YEARS.with_columns(pl.col("from", "to").cast(pl.Datetime("ms")))
    with pytest.raises(pc.CredError, match=r"on the last day.*dt\.date"):
        joined(timed, on_days(datetime(2025, 1, 1, 15)), closed="right", **DATED)
