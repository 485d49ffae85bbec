"""The committee's pages of a tariff's workbook. test_quote_sheet.py works out its formulas."""

import html
import re
import zipfile
from functools import cache

import openpyxl
import polars as pl
import pytest

import polars_cred as pc
from tests.spreadsheet import section

COUNTS = {"total": "claims", "weight": "exposure"}
PAGES = ["Overview", "Impact", "By use", "By age", "By model", "Numeric terms", "Decisions"]


@cache
def policies():
    current = pl.when(pl.col("policy") % 5 > 0).then(150.0 + pl.col("age"))
    return pc.datasets.motor(5000).with_columns(held=pl.col("policy") % 2 == 0, now=current)


@cache
def tariff():
    models = [
        pc.GLM(["use", pc.Band("age", [30, 60])], credibility="model", between=0.05, **COUNTS),
        pc.GLM(["use", pc.Band("age", [45])], numeric="bonus", **COUNTS),
    ]
    first, second = map(policies().cred.fit, models)
    perils = {"fire": {"frequency": first, "average claim": 2000}, "theft": [second, 500]}
    changed = pc.Tariff(perils, covers={"theft": "held"}).rebase()
    changed = changed.override("use", {"business": 1.5}, peril="fire", reason="Market rate")
    return changed.gross_up(fixed=25, share=0.12).limit_change("now", down=0.1, up=0.15)


@pytest.fixture
def written(tmp_path):
    def write(tariff, **options):
        tariff.write_excel(tmp_path / "book.xlsx", **options)
        return openpyxl.load_workbook(tmp_path / "book.xlsx")

    return write


def table(sheet, first, which=0):
    """The rows under a header that starts with `first`, by their first cell."""
    rows = list(sheet.values)
    start = [at for at, row in enumerate(rows) if row[0] == first and row[1]][which]
    end = next((at for at in range(start, len(rows)) if rows[at][0] is None), len(rows))
    return {row[0]: dict(zip(rows[start], row, strict=True)) for row in rows[start + 1 : end]}


def words(sheet):
    return " ".join(str(value) for row in sheet.values for value in row if value is not None)


def test_the_committees_pages_come_first_and_may_stand_alone(written):
    front = [*PAGES, "Quote", "Card", "Lists"]
    assert written(tariff(), book=policies(), details=False).sheetnames == front
    names = written(tariff(), book=policies()).sheetnames
    assert names[: len(front) + 4] == [*front, "Summary", "Perils", "Changes", "use"]
    assert {"fire frequency use", "theft 1 use"} <= set(names)


def test_the_overview_is_in_words(written):
    sheet = written(tariff(), book=policies(), weight="exposure", title="Motor")["Overview"]
    rated = policies().cred.rate(tariff())
    for phrase in (
        "Motor",
        f"would pay {rated['estimate'].dot(rated['exposure']):,.0f}.",
        "12% of the premium goes to costs",
        "falls by at most 10% and rises by at most 15%",
        "Frequency: claims per unit of exposure, by use, age and model.",
        "Set the relativity for use in fire: business to 1.5. Reason: Market rate",
    ):
        assert phrase in words(sheet)
    assert not re.search(r"GLM|gross_up|=|None", words(sheet))
    for peril, base_rate in tariff().tables["perils"].select("peril", "base_rate").rows():
        row = table(sheet, "Peril")[peril]
        assert row["With loadings"] == pytest.approx(base_rate)
        assert row["On the book"] == pytest.approx(
            rated[f"estimate_{peril}"].dot(rated["exposure"])
        )


@pytest.mark.parametrize("given", ["raw", "lazy", "rated"])
def test_the_impact_is_that_of_impact(given, written):
    rated = policies().cred.rate(tariff(), name="premium")
    options = {
        "raw": {"book": rated.with_columns(premium=0)},
        "lazy": {"book": policies().lazy()},
        "rated": {"book": rated.select("premium", "now", "exposure", "use"), "proposed": "premium"},
    }
    book = written(tariff(), weight="exposure", details=False, **options[given])
    bands, levels = table(book["Impact"], "Change in premium"), table(book["By use"], "use")
    for band in rated.cred.impact("premium", "now", weight="exposure").to_dicts():
        row = bands[band["band"].replace("new b", "New b")]
        assert (row["Policies"], row["Proposed"]) == pytest.approx((band["n"], band["proposed"]))
    by_use = rated.cred.impact("premium", "now", weight="exposure", by="use").drop_nulls()
    for use, change in by_use.select("use", "change").rows():
        assert levels[use]["Premium change"] == pytest.approx(change)


def test_perils_with_different_bands_stand_side_by_side(written):
    rows = table(written(tariff(), book=policies(), weight="exposure")["By age"], "age")
    assert list(rows) == ["< 30", "30 to < 45", "45 to < 60", ">= 60"]
    for row, (low, high) in zip(
        rows.values(), [(0, 29), (30, 44), (45, 59), (60, 200)], strict=True
    ):
        held = policies().filter(pl.col("age").is_between(low, high))
        assert row["exposure"] == pytest.approx(held["exposure"].sum())
        steps = held.filter("held").head(1).cred.explain(tariff()).filter(term="age")
        assert [row["fire"], row["theft"]] == pytest.approx(steps["multiplier"].to_list())


def test_without_a_book_the_weights_are_the_fits_and_changes_are_marked(written):
    book = written(tariff())
    rows, fitted = table(book["By use"], "use"), tariff().tables["use"].filter(peril="fire")
    for use, exposure in policies().group_by("use").agg(pl.sum("exposure")).rows():
        assert rows[use]["exposure"] == pytest.approx(exposure)
        assert rows[use]["fire (fitted)"] == pytest.approx(fitted.filter(use=use)["fitted"][0])
    assert rows["Any other level"]["fire"] == "no rate"
    cells = (cell for row in book["By use"] for cell in row)
    assert [cell.value for cell in cells if cell.fill.fgColor.rgb == "FFFFF2CC"] == [1.5]
    ages = table(book["By age"], "age").values()
    assert sum(row["exposure"] for row in ages) == pytest.approx(policies()["exposure"].sum())
    assert "Impact" not in book.sheetnames


def test_a_long_factor_prints_its_largest_levels_and_holds_all(written):
    sheet = written(tariff(), details=False)["By model"]
    extract, whole = table(sheet, "model"), table(sheet, "model", 1)
    counts = {name: row["Rows"] for name, row in whole.items() if row["Rows"]}
    assert counts == dict(policies()["model"].value_counts().rows())
    assert len(whole) == policies()["model"].n_unique() + 1
    assert next(iter(extract)) == max(counts, key=counts.get)
    assert int(sheet.print_area.rpartition("$")[2]) < 55


def test_the_card_is_there_whole(written):
    card, (header, *rows) = tariff().card, written(tariff())["Card"].values
    assert list(header[: card.width]) == card.columns
    for row, expected in zip(rows, card.rows(), strict=True):
        assert row[: card.width] == tuple(
            pytest.approx(x, rel=1e-14) if isinstance(x, float) else x for x in expected
        )


@pytest.mark.parametrize("name", ["=A1", "Sheet1!A1", "it's, &P", "Card", "<r>x</r>"])
def test_users_text_reaches_no_formula(name, written, tmp_path):
    levels = ["=evil()", "evil,1", 'evil"&']
    rows = pl.DataFrame({name: levels, "cost": [1.0, 2, 3], "=evil": 1.0})
    fit = rows.cred.fit(pc.GLM([name], ratio="cost", weight="=evil"))
    made = pc.Tariff({"=evil!A1": {"=evil": fit, "+evil": 2}}, covers={"=evil!A1": "=evil"})
    book = written(
        made.cap(name, upper=2, reason="=evil"), book=rows, current="cost", title="=evil"
    )
    with zipfile.ZipFile(tmp_path / "book.xlsx") as parts:
        xml = "".join(parts.read(each).decode() for each in parts.namelist())
    live = re.findall(r"<(f|c:f|formula1?|definedName|oddFooter)\b[^>]*>(.*?)</\1>", xml)
    assert {tag for tag, _ in live} >= {"f", "c:f", "formula1", "definedName", "oddFooter"}
    # The sheets of the fits are named after the peril, and those names are quoted.
    assert not [text for _, text in live if "evil" in re.sub("'.*?'!", "", text)]
    charted = {
        html.unescape(text).rpartition("!")[0].strip("'") for tag, text in live if tag == "c:f"
    }
    assert charted == {"Impact", book.sheetnames[2]}
    assert section(book["Quote"], "The policy")[1][0].value == name
    assert sorted(cell.value for cell in book["Lists"]["A"]) == sorted(levels)


def test_a_tariff_that_no_card_holds_has_no_quote_sheet_and_says_why(written):
    rows = pc.datasets.hachemeister()
    trend = rows.cred.fit(pc.Regression("state", "quarter", ratio="severity", weight="claims"))
    book = written(pc.Tariff({"injury": trend, "fee": 10}), book=rows)
    assert book.sheetnames[:3] == ["Overview", "Summary", "Perils"]
    assert "There is no quote sheet. No card can hold fit 1 of peril 'injury'" in words(
        book["Overview"]
    )


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (None, {"weight": "exposure"}, "Give them as book="),
        (None, {"details": "no"}, "details"),
        (None, {"title": 2027}, "title= takes text"),
        (lambda rows: rows.clear(), {}, "no premiums|no policies"),
        (lambda rows: rows.drop("use"), {}, "'use'"),
        (lambda rows: rows.with_columns(now=-1), {}, "'now'"),
        (lambda rows: rows.with_columns(exposure=-1), {"weight": "exposure"}, "'exposure'"),
        (lambda rows: rows, {"proposed": "estimate"}, "'estimate'"),
    ],
)
def test_bad_arguments_spare_the_old_file(change, options, message, tmp_path):
    (path := tmp_path / "book.xlsx").write_text("old")
    with pytest.raises(pc.CredError, match=message):
        tariff().write_excel(path, book=change and change(policies()), **options)
    assert path.read_text() == "old"
