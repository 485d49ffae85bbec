import datetime as dt
import gc
import sys
import tempfile
from contextlib import contextmanager
from decimal import Decimal

import openpyxl
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_cred as pc
from polars_cred.export import workbook
from polars_cred.export.workbook import Sheet, legal_names
from tests.fits import EVERY_MODEL, fit_of


@pytest.fixture
def path(tmp_path):
    return tmp_path / "book.xlsx"


def fit_by(levels, by="level", **options):
    rows = pl.DataFrame({by: levels}).with_columns(r=pl.int_range(pl.len()) + 1.0, manual=1.0)
    return rows.cred.fit(pc.BuhlmannStraub(by, ratio="r", k=1, **options))


def assert_holds(sheet, table):
    header, *rows = sheet.values
    assert list(header) == table.columns
    written = pl.DataFrame(rows, table.schema, orient="row")
    assert_frame_equal(written, table, rel_tol=1e-14, abs_tol=0)


@pytest.mark.parametrize("name", [name for name in EVERY_MODEL if "glm" not in name])
def test_every_table_of_a_fit_is_there_in_full_precision(name, path):
    fit = fit_of(name)
    fit.write_excel(path)
    book = openpyxl.load_workbook(path)
    assert_holds(book["model" if name == "hierarchical" else "Estimates"], fit.table)
    for title, table in {**fit.tables, "Structure": fit.structure}.items():
        assert_holds(book[title.replace(":", "_")], table)
    summary = list(book["Summary"].values)
    assert {("model", repr(fit.model)), ("rows", 30_000)} <= set(summary)
    assert [name for name, _ in summary[1 - len(book.sheetnames) :]] == book.sheetnames[1:]


def test_a_glm_has_a_sheet_per_factor(path):
    fit = fit_of("glm")
    fit.write_excel(path)
    book = openpyxl.load_workbook(path)
    assert book.sheetnames[:5] == ["Summary", "Base", "age_band", "fuel", "age_band_fuel"]
    assert [cell.value for cell in book["Base"]["A"]] == ["term", "intercept", "mileage"]
    assert_holds(book["fuel"], fit.table.filter(term="fuel").drop("term", "z"))
    assert_holds(book["model"], fit.table.filter(term="model").drop("term", "p_value"))
    assert_holds(book["model credibility"], fit.tables["model"])


def test_a_glm_of_curves_maps_and_pairs_has_every_table(path):
    terms = [pc.Smooth("age"), pc.Band("bonus", [5]), pc.Group("make", min_weight=150), "use"]
    place = pc.Spatial("postcode", longitude="lon", latitude="lat", knots=8)
    pairs, counts = [pc.Shrunk("age", "use")], {"total": "claims", "weight": "exposure"}
    model = pc.GLM(terms, credibility=[place], interactions=pairs, **counts)
    fit = pc.datasets.motor(4000, postcodes=20).cred.fit(model)
    fit.write_excel(path)
    book = openpyxl.load_workbook(path)
    for (term,), rows in fit.table.partition_by("term", as_dict=True).items():
        sheet = book["Base" if term == "intercept" else term.replace(":", "_")]
        assert_holds(sheet, rows.select(cell.value for cell in sheet[1]))
    further = {"age": "age bands", "bonus": "bonus bands", "postcode": "postcode credibility"}
    for name, title in further.items():
        assert_holds(book[title], fit.tables[name])
    assert not any(name.endswith("(2)") for name in book.sheetnames)
    assert_holds(book["Structure"], fit.structure)


def test_a_matrix_is_written_by_pair(path):
    fit = fit_of("regression")
    fit.write_excel(path)
    rows = list(openpyxl.load_workbook(path)["Between matrix"].values)
    assert rows[2] == ("intercept", "year", pytest.approx(fit.between_matrix[0, 1]))


def test_text_stays_text(path):
    levels = ["=1+1", "{=A1}", "+1", "@x", "007", "1e5", "TRUE", "http://example.com/", " a "]
    levels += ["mailto:a@example.com", "<r><t>x</t></r>", "a&b", "é😀", "2020-01-01", "#N/A"]
    with pytest.warns(pc.CredWarning, match="a spreadsheet's error in its place, such as '#N/A'"):
        fit_by(levels, by="=name").write_excel(path)
    cells = openpyxl.load_workbook(path)["Estimates"]["A"]
    assert [cell.value for cell in cells] == ["=name", *sorted(levels)]
    assert {(cell.data_type, cell.hyperlink) for cell in cells} == {("s", None)}
    assert {cell.number_format for cell in cells[1:]} == {"@"}


@pytest.mark.parametrize("name", ["^a$", "*", "key:a", "level", "before", ""])
def test_a_key_may_have_any_name(name, path):
    fit = fit_by(["a", "b"], by=name, prior="manual")
    tariff = pc.Tariff({"all": fit}).override(name, {"a": 3}).cap(name, upper=2)
    quotes = pl.DataFrame({name: ["a", "new"], "manual": 1.0})
    assert quotes.cred.rate(tariff)["estimate"].to_list() == pytest.approx([2, 1.5])
    tariff.write_excel(path)
    book = openpyxl.load_workbook(path)
    cells = book.worksheets[book.sheetnames.index("Changes") + 1]["B"]
    assert [cell.value for cell in cells] == [name, "a", "b"]


def test_control_characters_come_back(path):
    levels = ["_x0041_", "a\x01b", "line\nbreak"]
    fit_by(levels).write_excel(path)
    assert pl.read_excel(path, sheet_name="Estimates")["level"].to_list() == levels


@pytest.mark.parametrize(
    ("levels", "expected"),
    [
        ([2020, 10**15 - 1], [2020, 10**15 - 1]),
        ([7, 10**15 + 1], ["7", "1000000000000001"]),
        ([-(2**63), 0], ["-9223372036854775808", "0"]),
        ([False, True], [False, True]),
        ([dt.date(1899, 1, 1), dt.date(2020, 2, 3)], ["1899-01-01", "2020-02-03"]),
        ([Decimal("1.10"), Decimal("2.25")], ["1.10", "2.25"]),
        (pl.Series([0.1, 0.2], dtype=pl.Float32), [0.1, 0.2]),
        (pl.Series(["b", "a"], dtype=pl.Enum(["b", "a"])), ["b", "a"]),
        ([dt.timedelta(1), dt.timedelta(2)], ["P1D", "P2D"]),
    ],
)
def test_keys_lose_nothing(levels, expected, path):
    fit_by(levels).write_excel(path)
    assert [cell.value for cell in openpyxl.load_workbook(path)["Estimates"]["A"][1:]] == expected


def test_numbers_are_formatted_so_that_none_reads_as_zero(path):
    values = [0.25, 0.5, 1e-9, float("inf"), float("nan"), None]
    table = pl.DataFrame({"p": values, "amount": 1234.5, "year": 2020})
    workbook.write(path, "Title", [], [Sheet("t", "", table)])
    sheet = openpyxl.load_workbook(path)["t"]
    assert [cell.value for cell in sheet["A"][1:]] == [0.25, 0.5, 1e-9, "inf", "nan", None]
    assert [cell.number_format for cell in sheet[4]] == ["0.000E+00", "#,##0.00", "0"]
    assert (sheet["A2"].number_format, sheet.freeze_panes) == ("#,##0.0000", "A2")


def test_sheet_names_are_made_legal_and_distinct(path):
    names = {
        "a:b": "a_b",
        "A/B": "A_B (2)",
        "History": "History (2)",
        "summary": "summary (2)",
        "'q'": "q",
        "": "_",
        "[\x00]": "___",
        "x" * 40: "x" * 31,
        "x" * 41: "x" * 27 + " (2)",
        "y" * 30 + "'s": "y" * 30,
        "😀" * 20: "😀" * 15,
    }
    assert legal_names(names) == list(names.values())
    workbook.write(path, "Title", [], [Sheet(name, "", pl.DataFrame({"a": [1]})) for name in names])
    assert openpyxl.load_workbook(path).sheetnames == ["Summary", *names.values()]


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        (range(2**20), "1,048,576 rows.*write_parquet"),
        (["a", "x" * 32_768], "longer than the 32,767"),
        (["a", "😀" * 16_384], "longer than the 32,767"),
    ],
    ids=["rows", "text", "surrogates"],
)
def test_what_excel_cannot_hold_is_an_error_that_spares_the_old_file(levels, message, path):
    path.write_text("old")
    with pytest.raises(pc.CredError, match=message):
        fit_by(levels).write_excel(path)
    assert path.read_text() == "old"


def test_a_write_that_fails_midway_spares_the_old_file(path, monkeypatch):
    def fail(*_):
        raise OSError("disk full")

    path.write_text("old")
    monkeypatch.setattr(workbook, "_number_format", fail)
    with pytest.raises(OSError, match="disk full"):
        fit_by(["a", "b"]).write_excel(path)
    assert [each.read_text() for each in path.parent.iterdir()] == ["old"]


def test_a_tariff_shows_its_changes_beside_the_fits(path):
    fit = fit_by(["a", "b"], by="zone", prior="manual")
    tariff = pc.Tariff({"=fire": fit}).override("zone", {"b": 1.1}, reason="=why")
    tariff.write_excel(path)
    book = openpyxl.load_workbook(path)
    for name, table in tariff.tables.items():
        assert_holds(book[name if name == "zone" else name.title()], table)
    assert_holds(book["=fire 1 Estimates"], fit.table)
    assert [cell.fill.fill_type for cell in book["zone"]["A"][1:]] == [None, "solid"]
    with_formulas = {s.title for s in book for row in s for cell in row if cell.data_type == "f"}
    assert with_formulas == {"Quote"}


def test_a_missing_extra_names_its_install_command(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "xlsxwriter", None)
    with pytest.raises(ImportError, match='pip install "xlsxwriter>='):
        fit_by(["a", "b"]).write_excel(path)


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@contextmanager
def capped(name, most):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(limit := getattr(resource, name))
    resource.setrlimit(limit, (most, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(limit, before)


def test_more_sheets_than_files_may_be_open(path, scratch):
    sheets = [Sheet(f"f{at}", "", pl.DataFrame({"a": [at]})) for at in range(300)]
    with capped("RLIMIT_NOFILE", 200):
        workbook.write(path, "title", [], sheets)
    assert openpyxl.load_workbook(path)["f299"]["A2"].value == 299
    assert not list(scratch.iterdir())


# The lower cap stops the sheet as it is filled, and the higher one as the workbook is put together.
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize(("rows", "most_bytes"), [(5000, 50_000), (1, 3000)])
def test_a_full_temporary_folder_is_named_and_left_empty(path, scratch, rows, most_bytes):
    path.write_text("earlier")
    sheet = Sheet("a", "", pl.DataFrame({"a": range(rows)}))
    with pytest.raises(pc.CredError, match=r"scratch.*TMPDIR") as caught:  # noqa: SIM117
        with capped("RLIMIT_FSIZE", most_bytes):
            workbook.write(path, "title", [], [sheet])
    assert isinstance(caught.value, OSError)
    assert not list(scratch.iterdir())
    assert path.read_text() == "earlier"
    assert len(list(path.parent.iterdir())) == 2
    del caught
    gc.collect()  # XlsxWriter leaves its last part open.
