"""A key that a file has respelled is pointed out with its pair, and a new key is not."""

import itertools
import re
import string
from datetime import date, timedelta

import hypothesis
import numpy as np
import polars as pl
import pytest
from hypothesis import strategies as st

import polars_cred as pc
from polars_cred.errors import held_warnings
from polars_cred.inputs.spelling import dates, pairs
from polars_cred.rating.causes import QUERIES_MAY_NEST
from tests.portfolio import MODELS, ROWS, Case, clean_fit, rates_of, with_rows

MODEL = pc.BuhlmannStraub("key", total="claims", k=1.0)


def misread(text, written, read):
    return text, text.encode(written).decode(read, "replace")


RESPELLED = {
    "case, spaces": [
        ("South", "south "),
        ("Van Dam", "Van  Dam"),
        ("Van Dam", "Van\u00a0Dam"),
        ("Van Dam", "Van\r\nDam"),
        ("Van\r\nDam", "Van_x000D_\nDam"),
        ("Elm", "\ufeffElm"),
        ("Elm", '"Elm"'),
        ("Elm", "'Elm'"),
        ("01067", "'01067"),
        ("01067", '="01067"'),
        ('15" rim', '"15"" rim"'),
        ("O'Neil", "O\u2019Neil"),
        ("18-25", "18\u201325"),
        ("A&B", "A&amp;B"),
        ("Müller", "Mu\u0308ller"),
        ("true", "TRUE"),
    ],
    "leading zeros": [("01067", "1067"), ("007", "07"), ("000", "0")],
    "wrong encoding": [
        misread("Müller", "utf-8", "cp1252"),
        misread("Città", "utf-8", "cp1252"),
        misread("Île", "utf-8", "latin-1"),
        misread("Łódź", "utf-8", "latin-1"),
        misread("Москва", "utf-8", "cp1251"),
        misread("東京", "utf-8", "latin-1"),
        misread("Müller", "utf-8", "mac-roman"),
        misread("Müller", "utf-8", "cp850"),
        misread("Müller", "mac-roman", "cp1252"),
        misread("Möller", "cp850", "cp1252"),
        misread("Elm", "utf-8-sig", "cp1252"),
        ("Müller", "MÃƒÂ¼ller"),
    ],
    "lost in decoding": [
        misread("Müller", "cp1252", "utf-8"),
        misread("Müller", "utf-8", "ascii"),
        ("Łódź", "?ód?"),
        ("Müller", "M?ller"),
    ],
    "one number": [
        *(("1067", each) for each in ["1067.0", "1067,00", "1,067", "1.067", "1 067", "1'067"]),
        ("01067", "1067.0"),
        ("1234567", "12,34,567"),
        ("1234.5", "1.234,50"),
        ("1.5", "1,5"),
        ("2.50", "2.5"),
        ("0.5", ".5"),
        ("+4420", "4420"),
        ("100000", "1e+05"),
        ("0.00001", "1E-05"),
        ("0.05", "5%"),
        ("5%", "5.00%"),
        ("$500", "$500.00"),
        ("-007", "-7"),
        ("1000", "$1,000.00"),
        ("(7)", "-7"),
        ("1 1/2", "1,5"),
        ("1 1/3", "1.33333333333333"),
    ],
    "taken for a number": [("1E5", "100000"), ("03E2", "300"), ("65+", "65"), ("65-", "-65")],
    "takes for a formula": [("=A", "#NAME?"), ("-B", "#NOM?")],
    "thousands separator": [(1.6, 1600.0)],
    "scientific": [
        ("123456789012", "1.23457E+11"),
        ("1234567890123456", "1,23E+15"),
        ("1234567890123456789", "1.23456789012346E+018"),
        ("12E3", "1.20E+04"),
    ],
    "rounded": [
        ("1234567890123456", "1234567890123450"),
        ("123456789012345678", "123456789012346000"),
        ("123456789012345678", "123456789012345680"),
        ("12345678901234567891", "12345678901234599936"),
        ("1234567890123", "1234570000000"),
        (1234567890123456, 1234567890123450),
    ],
    "precision": [
        ("0.3", "0.30000000000000004"),
        (0.3, 0.1 + 0.2),
        (1 / 3, 0.333333333333333),
        (1 / 3, 0.333333333),
        (0.1, float(np.float32(0.1))),
    ],
    "one date": [
        *(
            ("2021-03-02", each)
            for each in [
                *("02/03/2021", "3/2/2021", "3/2/21", "02.03.2021", "2021/3/2", "20210302"),
                *("2-Mar-21", "02MAR2021", "March 2, 2021", "2. März 2021", "44257", "44257.0"),
                *("2021-03-02 00:00:00", "2021-03-02T00:00:00.000", "3/2/2021 12:00:00 AM"),
            ]
        ),
        ("02/03/2021", "2/3/21"),
        ("02/03/2021", "44257"),
        ("25/03/2021", "03/25/2021"),
    ],
    "turned into a date": [
        ("1-4", "04-Jan"),
        ("1-4", "01/04/2024"),
        ("3/4", "2024-03-04"),
        ("10-20", "Oct-20"),
        ("1.2", "01. Feb"),
        ("2021-03", "Mar-21"),
        ("2021-03", "2021-03-01"),
        ("SEPT2", "2-Sep"),
        ("MAY-5", "05/05/26"),
        ("MAY-5", "2005-05-01 00:00:00"),
        ("1MAR", "01-Mar"),
        ("Mar-21", "21-Mar"),
        ("1.2.3", "01.02.03"),
        ("1/2/3", "2003-01-02 00:00:00"),
        ("10-11-12", "10/11/2012"),
    ],
    "full stop": [("North", "North.")],
    "one time": [
        ("08:30", "8:30:00"),
        ("20:30", "08:30:00 PM"),
        ("1:2", "01:02:00 AM"),
        ("9 AM", "09:00:00"),
        ("12:30:15", "1899-12-31 12:30:15"),
        ("12:30", "0.520833333333333"),
        *(
            ("2021-03-02T12:30:00", each)
            for each in ["2021-03-02 12:30", "3/2/21 12:30 PM", "2 Mar 2021 12:30", "44257.5208333"]
        ),
    ],
    "one Boolean": [("true", "WAHR"), ("False", "0")],
}
PAIRS = [(cause, *pair) for cause, pairs in RESPELLED.items() for pair in pairs]


def rows_of(keys):
    return pl.DataFrame({"key": keys}).with_columns(claims=pl.int_range(pl.len()) % 7)


def fit_of(keys):
    with held_warnings():
        return rows_of(keys).cred.fit(MODEL)


def said(action):
    with held_warnings() as messages:
        action()
    return messages


def with_others(key):
    return [key, *{str: ["Oak", "55"], int: [5, 6], float: [5.0, 6.5]}[type(key)]]


@pytest.mark.parametrize(("cause", "one", "other"), PAIRS)
def test_a_respelling_is_shown_either_way_at_rate_and_at_update(cause, one, other):
    for known, given in (one, other), (other, one):
        fit, rows = fit_of(with_others(known)), rows_of(with_others(given))
        for (message,) in said(lambda: rows.cred.rate(fit)), said(lambda: fit.update(rows)):  # noqa: B023
            assert cause in message
            assert all(repr(each) in message or ascii(each) in message for each in (known, given))


@pytest.mark.parametrize(("one", "other"), [("NA", None), ("", None), ("N/A", ""), ("NULL", None)])
def test_a_missing_value_in_another_spelling(one, other):
    for known, given in (one, other), (other, one):
        with pytest.warns(pc.CredWarning, match="missing value in both ways"):
            rows_of([given, "Oak"]).cred.rate(fit_of([known, "Oak"]))


@pytest.mark.parametrize(
    ("known", "given", "cause"),
    [(1067, 1.067, "thousands separator"), (1234567890123, 1.23457e12, "rounded")],
)
def test_whole_numbers_that_come_back_as_floats(known, given, cause):
    with pytest.warns(pc.CredWarning, match=f"has {given}.*knows {known}.*{cause}"):
        rows_of([given, 5.0]).cred.rate(fit_of([known, 5]))


@pytest.mark.parametrize(
    ("known", "given"),
    [
        (["250", "1,000"], ["250", "1"]),
        (["250", "1"], ["250", "1,000"]),
        ([0, 250, 1000], [250.0, 1.0]),
        (["1", "2", "3+"], ["1", "3"]),
    ],
)
def test_a_respelling_that_only_the_other_keys_give_away(known, given):
    with pytest.warns(
        pc.CredWarning, match=f"has '?{given[-1]}.*knows '?{re.escape(str(known[-1]))}"
    ):
        rows_of(given).cred.rate(fit_of(known))


@pytest.mark.parametrize(
    "keys",
    [
        ["1", "2", "3", "3+"],
        ["1+", "1", "1-", "2+", "2"],
        ["-25", "25-"],
        ["5", "50", "5,000", "50,000"],
        [1.5, 50.0, 1500.0],
    ],
)
def test_one_file_may_have_both_a_code_and_its_number(keys):
    assert said(lambda: rows_of(keys).cred.fit(MODEL)) == []


def test_a_new_small_number_among_small_numbers_is_new():
    assert said(lambda: rows_of([3.0, 1.0]).cred.rate(fit_of([1, 2, 3000]))) == []
    assert said(lambda: rows_of(["5", "25"]).cred.rate(fit_of(["25", "5,000"]))) == []


def test_a_run_of_long_ids_that_a_spreadsheet_has_cut():
    ids = [str(4 * 10**15 + each) for each in range(1, 500) if each % 10]
    with pytest.warns(pc.CredWarning, match="rounded"):
        rows_of([each[:15] + "0" for each in ids[:60]]).cred.rate(fit_of(ids))


def test_ids_in_scientific_notation_are_pointed_out_without_a_pair():
    with pytest.warns(pc.CredWarning, match=r"digits lost.*'1.23457E\+15'"):
        rows_of(["1.23457E+15", "1.23457E+15", "A7"]).cred.fit(MODEL)


def test_the_advised_cleaning_makes_keys_meet():
    keys = ["van dam", "'Van\u00a0 Dam ", '="VAN DAM"', "\ufeffVan\tDam"]
    (message,) = said(lambda: rows_of(keys).cred.fit(MODEL))
    cleaning = message[message.index(".str.") : -1]
    assert eval(f"pl.Series(keys){cleaning}").to_list() == ["VAN DAM"] * 4


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical])
@pytest.mark.parametrize("case", MODELS, ids=str)
def test_every_model_warns_at_fit_update_and_rate(case, dtype):
    def named(name):
        return ROWS.with_columns(pl.col("fleet").replace("A", name).cast(dtype))

    fit, new = case.fit(named("01067")), named("1067").with_columns(pl.col("year") + 10)
    for action in (
        lambda: case.fit(pl.concat([named("01067"), new])),
        lambda: fit.update(new),
        lambda: new.cred.rate(fit),
        lambda: new.lazy().cred.rate(fit).collect(),
    ):
        assert sum("'1067'" in each and "'01067'" in each for each in said(action)) == 1


def test_a_tariff_warns_once():
    fit = Case("glm").fit(ROWS)
    tariff = pc.Tariff({"fire": fit, "theft": Case("glm").fit(ROWS)})
    (message,) = said(lambda: with_rows({"fleet": "'A"}).cred.rate(tariff))
    assert "knows 'A'" in message


DAYS = [date(2020, 1, 1) + timedelta(each) for each in range(400)]
RANDOM = np.random.default_rng(0)
DISTINCT = {
    "a run": [str(each) for each in range(3000)],
    "a padded run": [f"{each:05}" for each in range(3000)],
    "a run with commas": [f"{each:,}" for each in range(3000)],
    "a run of 12 digits": [10**11 + each for each in range(3000)],
    "a run of 16 digits": [str(4 * 10**15 + each) for each in range(3000)],
    "a run of 18 digits": [10**17 + each for each in range(3000)],
    "long ids": RANDOM.integers(10**17, 10**18, 3000).tolist(),
    "hexadecimal": [f"{each:04X}" for each in range(0x2000)],
    "hexadecimal, unpadded": [f"{each:X}" for each in range(0x2000)],
    "base 36": ["".join(each) for each in itertools.product(string.digits + "ADEMR", repeat=3)],
    "floats": RANDOM.random(3000).tolist(),
    "coordinates": [str(round(51 + each * 1e-7, 7)) for each in range(3000)],
    "decimals": [str(each / 100) for each in range(3000)],
    "sections": [f"{a}.{b}" for a in range(1, 30) for b in range(1, 10)] + ["3.10", "3.11"],
    "bands": [f"{a}-{b}" for a in range(40) for b in range(40)],
    "sort codes": [f"{a:02}-{b:02}-21" for a in range(40) for b in range(40)],
    **{
        form: [f"{day:{form}}" for day in DAYS]
        for form in ("%F", "%d/%m/%Y", "%m/%d/%y", "%d-%b-%y")
    },
    "branches": [f"{a}-{b}" for a in ("MAG", "MAY", "MAR", "GEN", "JAN") for b in range(2100)],
    "ratios": [f"{a}:{b}" for a in range(1, 20) for b in range(1, 100)],
    "stamps": [f"{day} {hour:02}:30:00" for day in DAYS[:60] for hour in range(24)],
    "tenths": [each / 10 for each in range(20_000)],
    "months": list(dict.fromkeys(f"{day:%b-%y}" for day in DAYS)),
    "names": ["Müller", "Möller", "Muller", "Habo", "Håbo", "?", "東京", "大阪", "Škoda", "Skoda"],
    "answers": ["None", "N/A", "Yes", "No", "T", "F", "1", "0", "$500", "€500", '15"', "15"],
    "models": ["C3", "C-3", "C 3", "3", "300", "3008", "9-3", "9-5", "1.6", "1.6i", "16", "A1"],
}


@pytest.mark.parametrize("kind", DISTINCT)
def test_keys_that_only_resemble_each_other_bring_no_warning(kind):
    keys = DISTINCT[kind]
    rows = rows_of(keys)
    assert said(lambda: rows.cred.fit(MODEL)) == []
    for known in keys[: len(keys) // 2], keys[::2], keys[1::2]:
        fit = fit_of(known)
        if kind != "sections" or "3.9" in known or "3.10" in known:
            assert said(lambda: rows.cred.rate(fit)) == []  # noqa: B023


@pytest.mark.parametrize("first", [10**11, 4 * 10**15, 10**17])
def test_the_next_id_of_a_run_is_new(first):
    for size in range(8, 22):
        fit = fit_of([first + each for each in range(size)])
        assert said(lambda: rows_of([first + size]).cred.rate(fit)) == []  # noqa: B023


@pytest.mark.parametrize("name", ["pg17trainpol.parquet", "beMTPL97.parquet"])
def test_real_keys_bring_no_warning(real_data, name):
    for values in real_data(name).select(pl.all().cast(pl.String)):
        keys = values.drop_nulls().unique().sort().shuffle(0).head(20_000).alias("key")
        fit = fit_of(keys[: len(keys) // 2 + 1])
        found = said(lambda: rows_of(keys).cred.rate(fit))  # noqa: B023
        assert found == [], values.name


NO_MATCH = re.escape("No row matches the fit in key 'fleet'")


@pytest.mark.parametrize("case", MODELS, ids=str)
def test_a_sizeable_frame_in_which_no_row_matches(case):
    rows = pl.concat([ROWS] * 5).with_columns(fleet="F-" + pl.col("fleet"))
    for given in rows, rows.lazy() if QUERIES_MAY_NEST else rows:
        with pytest.warns(pc.CredWarning, match=f"{NO_MATCH}.*'F-A'.*knows 'A'"):
            rates_of(given, clean_fit(case))
    assert said(lambda: rates_of(rows.head(20), clean_fit(case))) == []


@pytest.mark.parametrize("dtype", [pl.String, pl.Null])
def test_a_key_column_that_is_empty(dtype):
    with pytest.warns(pc.CredWarning, match=f"{NO_MATCH}.*it is empty"):
        pl.DataFrame({"fleet": [None] * 2}, {"fleet": dtype}).cred.rate(clean_fit(MODELS[0]))


@pytest.mark.skipif(not QUERIES_MAY_NEST, reason="a lazy frame is judged from Polars 2 on")
@pytest.mark.parametrize("batch", [10, 200])
def test_a_file_in_batches_is_judged_as_a_whole(tmp_path, batch):
    def said_of(keys):
        pl.DataFrame({"fleet": keys}).write_parquet(tmp_path / "in", row_group_size=batch)
        plan = pl.scan_parquet(tmp_path / "in").cred.rate(clean_fit(MODELS[0]))
        return said(lambda: plan.sink_parquet(tmp_path / "out"))

    new = [f"new {each}" for each in range(30 * batch)]
    assert said_of([*new, "A"]) == said_of(["A", *new]) == []
    (message,) = said_of(new)
    assert re.match(NO_MATCH, message)


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical])
def test_one_new_fleet_is_no_mismatch_but_a_sorted_file_of_several_is(dtype):
    rows = pl.DataFrame({"fleet": ["new"] * 150 + ["newer"]}, {"fleet": dtype})
    assert said(lambda: rows.head(150).cred.rate(clean_fit(MODELS[0]))) == []
    with pytest.warns(pc.CredWarning, match=NO_MATCH):
        rows.cred.rate(clean_fit(MODELS[0]))


@pytest.mark.parametrize("marks", [each for each in pairs._MARKS if dates.MONTH in each], ids=len)
@hypothesis.given(data=st.data())
def test_the_quick_look_misses_no_date(marks, data):
    assert re.search(dates.SIGN, data.draw(st.from_regex(marks, fullmatch=True)))
