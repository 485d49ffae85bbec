"""Files as spreadsheets and Windows save them give the clean result, or the cause and the fix."""

import polars as pl
import pytest
from openpyxl import Workbook

import polars_cred as pc
from tests.portfolio import MODELS, ROWS, Case, assert_same, with_rows

HEADER = ["fleet", "year", "exposure", "claims"]
DATA = [
    [fleet, 2020 + year, 900.5 + 70 * year + 300 * size, 400 * (size + 1) ** 2 + 37 * year**2]
    for size, fleet in enumerate(["Möller", "Müller", "North Star", "Zed"])
    for year in range(4)
]
SUMS = [sum(row[index] for row in DATA) for index in (2, 3)]
MODEL = pc.BuhlmannStraub("fleet", total="claims", weight="exposure")
BY_YEAR = pc.BuhlmannStraub("fleet", total="claims", weight="exposure", period="year")
CLEAN = pl.DataFrame(DATA, HEADER, orient="row").cred.fit(MODEL).table


def as_csv(rows, separator=",", end="\n"):
    def cell(value):
        text = "" if value is None else str(value)
        return f'"{text}"' if separator in text else text

    return "".join(separator.join(map(cell, row)) + end for row in rows)


def with_column(name, rewrite):
    at = HEADER.index(name)
    return [HEADER, *([*row[:at], rewrite(row[at]), *row[at + 1 :]] for row in DATA)]


def with_exposure(value):
    return [HEADER, *DATA, ["Zed", 2023, value, 5]]


@pytest.fixture(params=["read_csv", "scan_csv", "read_excel"])
def read(request, tmp_path):
    def saved_and_read(rows):
        path = tmp_path / "portfolio"
        if request.param == "read_excel":
            book = Workbook()
            for row in rows:
                book.active.append(row)
            book.save(path := path.with_suffix(".xlsx"))
        else:
            path.write_text(as_csv(rows), encoding="utf-8")
        return getattr(pl, request.param)(path)

    return saved_and_read


HARMLESS = {
    "blank rows": [HEADER, *DATA[:3], [None] * 4, *DATA[3:], [None] * 4],
    "a line of spaces": [HEADER, *DATA[:3], ["   ", None, None, None], *DATA[3:]],
    "columns in reverse": [row[::-1] for row in [HEADER, *DATA]],
    "periods as text": with_column("year", lambda year: f"31/12/{year}"),
    "whole numbers with a point": with_column("claims", float),
}


@pytest.mark.parametrize("form", HARMLESS)
def test_harmless_forms_give_the_clean_result(read, form):
    frame = read(HARMLESS[form])
    for model in MODEL, BY_YEAR:
        assert_same(frame.cred.fit(model).table, CLEAN)


REFUSED = {
    "header in capitals": ([[name.upper() for name in HEADER], *DATA], "'FLEET'.*only in case"),
    "spaces in the header": ([[f"{name} " for name in HEADER], *DATA], "'fleet '.*spacing"),
    "title row": ([["Claims report", None, None, None], HEADER, *DATA], "skip_rows="),
    "title like a column": ([["fleets", None, None, None], HEADER, *DATA], "skip_rows="),
    "no header": ([list(map(str, DATA[0])), *DATA], "has_header=False"),
    "a column per year": ([["fleet", "2020", "2021"], ["Zed", 1, 2]], "unpivot"),
    "only a header": ([HEADER], "Check that the file has data"),
    "row of units": ([HEADER, [None, None, "years", None], *DATA], "skip_rows_after_header=1"),
    "repeated header": ([HEADER, *DATA, HEADER, *DATA], "header is repeated"),
    "decimal comma": (
        with_column("exposure", lambda x: str(x).replace(".", ",")),
        r"'900,5'.*decimal_comma=True, or use .str.replace",
    ),
    "thousands comma": (with_column("claims", "{:,}".format), "'1,600'.*thousands.*decimal comma"),
    "thousands and decimals": (with_column("exposure", "{:,}".format), "'1,040.5'.*thousands"),
    "thousands point": (with_exposure("1.040,5"), "thousands separator"),
    "thousands space": (with_exposure("1\u00a0040"), "thousands separator"),
    "lakhs": (with_exposure("1,00,000"), "thousands separator"),
    "percent": (with_column("exposure", "{}%".format), "percent sign.*divide by 100"),
    "currency": (with_column("claims", "€{}".format), "'€400'.*currency"),
    "accounting negative": (with_exposure("(12.5)"), "accounting form"),
    "wide digits": ([HEADER, ["Zed", 2020, "\uff11\uff12\uff0e\uff15", 1]], "NFKC"),
    "a dash for nothing": (with_exposure("-"), r"null_values=\['-'\]"),
    # read_excel turns these into nulls.
    "NA": (with_exposure("NA"), r"null_values=\['NA'\]|weight 'exposure' is .*null"),
    "formula error": (with_exposure("#DIV/0!"), "null_values=|weight 'exposure' is .*null"),
    "empty cell": (with_exposure(None), "weight 'exposure' is .*null"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_other_forms_get_the_cause_and_the_fix(read, form):
    rows, message = REFUSED[form]
    frame = read(rows)
    for model in MODEL, BY_YEAR:
        with pytest.raises(pc.CredError, match=message):
            frame.cred.fit(model)


@pytest.mark.parametrize(
    ("saved", "message", "fix"),
    [
        ({"separator": ";"}, 'separator=";"', {"separator": ";"}),
        ({"separator": "\t"}, r'separator="\\t"', {"separator": "\t"}),
        ({"end": "\r"}, r'eol_char="\\r"', {"eol_char": "\r"}),
    ],
)
def test_the_fix_for_an_unsplit_file_works(saved, message, fix):
    text = as_csv([HEADER, *DATA], **saved).encode()
    with pytest.raises(pc.CredError, match=message):
        pl.scan_csv(text).cred.fit(MODEL)
    assert_same(pl.scan_csv(text, **fix).cred.fit(MODEL).table, CLEAN)


def test_a_byte_order_mark_and_windows_line_ends_are_harmless():
    text = as_csv([HEADER, *DATA], end="\r\n").encode("utf-8-sig")
    assert_same(pl.read_csv(text).cred.fit(MODEL).table, CLEAN)
    with pytest.raises(pc.CredError, match="hidden marks"):
        pl.read_csv(text, encoding="cp1252").cred.fit(MODEL)


def test_utf16_is_recognised():
    with pytest.raises(pc.CredError, match="encoding='utf-16'"):
        pl.scan_csv(as_csv([HEADER, *DATA]).encode("utf-16")).cred.fit(MODEL)


def test_keys_that_a_lossy_decoding_has_merged_are_pointed_out():
    frame = pl.scan_csv(as_csv([HEADER, *DATA]).encode("cp1252"), encoding="utf8-lossy")
    with pytest.warns(pc.CredWarning, match="letters lost in decoding.*cp1252"):
        frame.cred.fit(MODEL)


@pytest.mark.parametrize("values", [["711", "1.124"], ["12,5", "1.124"]])
def test_advice_to_cast_warns_of_a_thousands_point(values):
    frame = pl.DataFrame({"fleet": "A", "exposure": 1, "claims": values})
    with pytest.raises(pc.CredError, match=r"point in '1.124' is a thousands separator"):
        frame.cred.fit(MODEL)


def test_stray_spaces_in_a_key_are_pointed_out(read):
    with pytest.warns(pc.CredWarning, match="'Zed' and 'Zed '"):
        read([HEADER, *DATA, ["Zed ", 2024, 10, 4]]).cred.fit(MODEL)


@pytest.mark.parametrize("label", ["Total", "Grand Total", "合計"])
def test_a_totals_row_is_pointed_out(read, label):
    frame = read([HEADER, *DATA, [label, None, *SUMS]])
    with pytest.warns(pc.CredWarning, match=f"fleet = '{label}' is the sum of the other rows"):
        frame.cred.fit(MODEL)
    with pytest.raises(pc.CredError, match=f"'year' is null.*'{label}'.*totals row"):
        frame.cred.fit(BY_YEAR)


@pytest.mark.parametrize("case", [each for each in MODELS if each.method != "glm"], ids=str)
def test_every_model_of_groups_sees_a_totals_row(case):
    total = ROWS.select("exposure", "claims", "large", "count").sum().row(0, named=True)
    with pytest.warns(pc.CredWarning) as caught:
        case.table(with_rows(total | {"fleet": "Total"}))
    assert any("sum of the other rows" in str(each.message) for each in caught)


def test_a_totals_row_is_seen_among_subtotals_and_in_an_update():
    rows = pl.DataFrame(DATA, HEADER, orient="row").drop("year")
    subtotals = rows.group_by(pl.col("fleet") + " Total").sum()
    new = pl.concat([rows, subtotals, rows.sum().with_columns(fleet=pl.lit("Grand Total"))])
    with pytest.warns(pc.CredWarning, match="'Grand Total' is the sum"):
        rows.cred.fit(MODEL).update(new)


@pytest.mark.parametrize("summary", [pl.Expr.sum, pl.Expr.mean])
def test_a_totals_row_is_seen_beside_a_prior(summary):
    total = ROWS.select(pl.col("exposure", "claims").sum(), summary(pl.col("manual")) * 1.1)
    rows = with_rows(total.row(0, named=True) | {"fleet": "Total"})
    with pytest.warns(pc.CredWarning, match="'Total' outweighs.*totals row"):
        Case("buhlmann_straub").fit(rows, prior="manual")


def test_a_fleet_may_be_called_total():
    rows = with_rows({"fleet": "Total", "exposure": 2000.0, "claims": 900.0})
    assert Case("buhlmann_straub").table(rows).height == 10


def test_periods_are_never_ordered_as_text(read):
    frame = read(HARMLESS["periods as text"])
    with pytest.raises(pc.CredError, match=r"'year' is text.*to_date"):
        frame.cred.buhlmann_straub("fleet", total="claims", period="year", enough=0.9)
