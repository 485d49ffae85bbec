"""The quote sheet's formulas, worked out by LibreOffice, give what `rate` gives."""

import datetime as dt
import warnings
from decimal import Decimal

import openpyxl
import polars as pl
import pytest

import polars_cred as pc
from tests.spreadsheet import fill_in, needs_office, premiums, recalculated, section
from tests.tariff.agreement import assert_charges, by_the_card, rated_one_by_one
from tests.tariff.tariffs import MODELS, awkward_rows, random_tariff

pytestmark = [needs_office, pytest.mark.filterwarnings("ignore::polars_cred.CredWarning")]

SEEDS = [list(MODELS).index(name) for name in ("slopes", "hierarchy", "bands")]
NOON = dt.datetime(2024, 5, 1, 12, 10, 1)
TEXTS = ["a", "A", "a*", "*", "?", "~a", "007", "7", "1e5", "TRUE", "=1+1", "a,b", 'a"b', " a"]
# The levels that a fit sees, and then some that it does not.
KEYS = {
    "=text": ([*TEXTS, "", "(blank)", "#N/A", ">5", None], ["ab", "a ", "07", "true", ".*"]),
    "whole": ([0, 7, -1, None], [8]),
    "long": ([10**17, 10**17 + 1], [10**17 + 2, None]),
    "float": ([0.1, 0.0, 2.5], [0.3, None]),
    "decimal": ([Decimal("1.10"), Decimal("2.25")], [Decimal("1.11")]),
    "flag": ([True, False], [None]),
    "day": ([dt.date(2020, 2, 29), dt.date(1960, 1, 1), None], [dt.date(2020, 3, 1)]),
    "time": ([NOON, NOON + dt.timedelta(seconds=1)], [NOON - dt.timedelta(seconds=1), None]),
}


def of_every_key():
    """A peril for each kind of key, in which each level has a rate of its own."""
    perils = {}
    for name, (seen, _) in KEYS.items():
        rows = pl.DataFrame({name: seen}).with_columns(cost=2.0 ** pl.int_range(pl.len()))
        perils[name] = rows.cred.fit(pc.BuhlmannStraub(name, ratio="cost", k=0.5))
    rows = pl.DataFrame({"time": KEYS["time"][0], "cost": [1.0, 5.0]})
    perils["band"] = rows.cred.fit(pc.GLM([pc.Band("time", [rows["time"][1]])], ratio="cost"))
    values = {name: [*seen, *new] for name, (seen, new) in KEYS.items()}
    height = max(map(len, values.values()))
    return pc.Tariff(perils), pl.DataFrame({n: (v * height)[:height] for n, v in values.items()})


def cases():
    yield "keys", *of_every_key()
    for seed in SEEDS:
        yield f"seed {seed}", random_tariff(seed), awkward_rows(seed, 24)


@pytest.fixture(scope="module")
def worked_out(tmp_path_factory):
    folder, given = tmp_path_factory.mktemp("quotes"), {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.CredWarning)
        for name, tariff, rows in cases():
            tariff.write_excel(path := folder / f"{name}.xlsx", details=False)
            fill_in(path, rows.to_dicts())
            given[name] = tariff, rows
        tariff.write_excel(folder / "untouched.xlsx")
        given["untouched"] = tariff, None
    books = recalculated([folder / f"{name}.xlsx" for name in given], folder)
    return {name: (*given[name], book) for name, book in zip(given, books, strict=True)}


@pytest.mark.parametrize("name", ["keys", *(f"seed {seed}" for seed in SEEDS)])
def test_each_policy_is_charged_its_rate_or_nothing(name, worked_out):
    tariff, rows, book = worked_out[name]
    expected = rated_one_by_one(tariff, rows)
    if "postcode" in tariff.tables:
        # `rate` reads a place that is not listed off the map, which no card holds.
        listed = tariff.tables["postcode"]["postcode"].to_list()
        for at in (at for at, place in enumerate(rows["postcode"]) if place not in listed):
            if by_the_card(tariff, rows[at])[0]["estimate"] is None:
                expected[at] = None
    assert sum(bool(each and each["estimate"]) for each in expected) >= rows.height / 4
    assert_charges([premiums(book[f"policy {at}"]) for at in range(rows.height)], expected)
    assert premiums(book["Quote"])["estimate"] > 0


def test_a_level_that_is_not_listed_is_pointed_out(worked_out):
    _, rows, book = worked_out["keys"]
    notes = [section(book[f"policy {at}"], "The policy")[1][2].value for at in range(rows.height)]
    seen, new = KEYS["=text"]
    assert [note.startswith("!") for note in notes] == [False] * len(seen) + [True] * len(new)


def test_the_file_as_written_opens_on_a_premium_and_without_errors(worked_out):
    tariff, _, book = worked_out["untouched"]
    policy = {row[0].value: row[1].value for row in section(book["Quote"], "The policy")[1:]}
    for name, value in policy.items():
        policy[name] = value.date() if isinstance(value, dt.datetime) else value
        policy[name] = {"yes": True, "(blank)": None}.get(value, policy[name])
    assert_charges([premiums(book["Quote"])], [tariff.quote(policy)])
    assert not any(cell.data_type == "e" for sheet in book for row in sheet for cell in row)


@pytest.mark.parametrize(
    ("low", "edge", "shown"), [(0.3, 0.51, 0.5), (18, 25, 24), (-3.0, -1.0, -2)]
)
def test_it_opens_just_under_the_first_edge_if_that_band_is_heaviest(low, edge, shown, tmp_path):
    rows = pl.DataFrame({"x": [low, low, low + 30, None, None, None], "cost": range(1, 7)})
    tariff = pc.Tariff({"all": rows.cred.fit(pc.GLM([pc.Band("x", [edge])], ratio="cost"))})
    tariff.write_excel(tmp_path / "tariff.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "tariff.xlsx")["Quote"]
    assert section(sheet, "The policy")[1][1].value == shown
