"""A rated file, as people and spreadsheets save it, gives the clean rates or names the cause."""

import re
from datetime import date

import polars as pl
import pytest

import polars_cred as pc
from polars_cred.errors import held_warnings

CLEAN = """id,region,start,band
1,Zürich,2021-03-02,1-4
2,St Gall,2022-04-15,5-9
3,Zürich,2022-04-15,5-9
"""
KEYS = ["region", "start", "band"]
ROWS = pl.concat([pl.read_csv(CLEAN.encode())] * 2).with_columns(claims=pl.int_range(1, 7))
CLASSICAL = ROWS.cred.fit(pc.BuhlmannStraub(KEYS, total="claims", k=1.0))
GLM = (
    ROWS.select("region")
    .unique(maintain_order=True)
    .join(ROWS.select("start").unique(maintain_order=True), how="cross")
    .join(ROWS.select("band").unique(maintain_order=True), how="cross")
    .with_columns(claims=pl.int_range(1, 9))
    .cred.fit(pc.GLM(KEYS, total="claims"))
)


@pytest.fixture(params=[pl.read_csv, pl.scan_csv])
def rated(request):
    def rates(text, fit, **options):
        frame = request.param(
            text if isinstance(text, bytes) else text.encode(), encoding="utf8-lossy"
        )
        return frame.cred.rate(fit, **options).lazy().collect()["estimate"].to_list()

    return rates


HARMLESS = {
    "byte-order mark": "\ufeff" + CLEAN,
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "no last line end": CLEAN.strip(),
    "every field quoted": re.sub("[^,\n]+", r'"\g<0>"', CLEAN),
    "an empty last column": CLEAN.replace("\n", ",\n"),
}
RESPELLED = {
    "a space": (CLEAN.replace("Gall", "Gall "), "'St Gall'.*spaces"),
    "a no-break space": (CLEAN.replace("St ", "St\u00a0"), "'St Gall'.*spaces"),
    "capitals": (CLEAN.replace("Gall", "GALL"), "'St Gall'.*case"),
    "accents apart": (CLEAN.replace("ü", "u\u0308"), "Unicode form"),
    "saved as cp1252": (CLEAN.encode("cp1252"), "'Zürich'.*lost in decoding.*encoding="),
    "opened as cp1252": (CLEAN.encode().decode("cp1252"), "'Zürich'.*wrong encoding"),
    "local dates": (CLEAN.replace("2021-03-02", "02/03/2021"), "'2021-03-02'.*one date"),
    "day numbers": (CLEAN.replace("2021-03-02", "44257"), "'2021-03-02'.*one date"),
    "a band as a date": (CLEAN.replace("1-4", "04-Jan"), "'1-4'.*turned into a date"),
}
NOT_DATA = {
    "a blank last line": (CLEAN + "\n", "blank line"),
    "bare separators": (CLEAN + ",,,\n", "blank line"),
    "a line of spaces": (CLEAN + "   \n", "blank line"),
    "a total under the key": (CLEAN + ",Grand Total,,\n", "'Grand Total' .* totals row"),
    "a total beside the key": (CLEAN + "Total,,,\n", "totals row"),
    "a failed formula": (CLEAN.replace("St Gall", "#REF!"), "'#REF!'.*mend the cell"),
    "two files in one": (CLEAN * 2, "header is repeated"),
}


@pytest.mark.parametrize("form", HARMLESS)
def test_harmless_forms_give_the_clean_rates(rated, form):
    for fit in CLASSICAL, GLM:
        assert rated(HARMLESS[form], fit) == rated(CLEAN, fit, unseen="error")


@pytest.mark.parametrize("form", RESPELLED)
def test_a_respelled_key_that_gets_a_rate_gets_a_warning(rated, form):
    text, cause = RESPELLED[form]
    for fit in CLASSICAL, GLM:
        with pytest.warns(pc.CredWarning, match=cause):
            rated(text, fit, unseen="base")


@pytest.mark.parametrize("form", RESPELLED | NOT_DATA)
def test_an_error_names_the_cause_and_advises_nothing_that_would_misrate(rated, form):
    text, cause = (RESPELLED | NOT_DATA)[form]
    portfolios = ROWS.cred.fit(pc.BuhlmannStraub("id", over=KEYS, total="claims", k=1.0))
    cases = [(GLM, "complement"), (CLASSICAL, "error")]
    for fit, unseen in cases + [(portfolios, "complement")] * (form in RESPELLED):
        with pytest.raises(pc.CredError, match=cause) as error:
            rated(text, fit, unseen=unseen)
        assert not re.search('unseen="(base|complement)"|fixed=', str(error.value))


def test_a_respelled_key_is_named_before_a_new_one_which_keeps_its_advice(rated):
    new = CLEAN.replace("1,Zürich", "1,Bern")
    with pytest.raises(pc.CredError, match=r"""'Bern'.*unseen="base".*fixed="""):
        rated(new, GLM)
    with pytest.raises(pc.CredError, match=r"region = 'st gall' \(at least 2 rows"):
        rated(new.replace("St Gall", "st gall"), GLM)


def test_for_an_empty_key_the_first_advice_is_to_fill_it_in(rated):
    with pytest.raises(pc.CredError, match=r"'region' is empty\. For a policy, fill it in"):
        rated(CLEAN.replace("St Gall", ""), GLM)


def test_the_advised_filter_drops_blank_lines_only():
    frame = pl.read_csv((CLEAN + "  \n,,,\n\n").encode())
    with pytest.raises(pc.CredError) as error:
        frame.cred.rate(GLM)
    advice = re.search(r"\.filter\(.*\)\)", str(error.value))[0]
    assert eval(f"frame{advice}").height == 3


def test_a_totals_row_that_gets_a_complement_is_pointed_out(rated):
    with pytest.warns(pc.CredWarning, match="'Total' in the last row"):
        rated(CLEAN + ",Total,,\n", CLASSICAL)
    with pytest.warns(pc.CredWarning, match="'id' has 'Total' in the last row"):
        pl.read_csv((CLEAN + "Total,,,\n").encode()).cred.rate(CLASSICAL)
    with held_warnings() as messages:
        rated(CLEAN.replace("St Gall", "Total"), CLASSICAL)
    assert messages == []


@pytest.mark.parametrize("value", ["#REF!", "#N/A", "#WERT!", "#DIV/0!", "#####", "Err:502"])
def test_an_error_value_that_gets_a_complement_is_pointed_out(rated, value):
    with pytest.warns(pc.CredWarning, match=f"'{value}'.*mend the cell"):
        rated(CLEAN.replace("St Gall", value), CLASSICAL)


def test_a_file_that_is_read_as_one_long_header(rated):
    with pytest.warns(pc.CredWarning, match="eol_char"):
        assert rated(CLEAN.replace("\n", ",x\r"), CLASSICAL) == []


def test_a_totals_row_is_named_also_where_the_fit_knows_a_word_for_missing():
    fit = ROWS.with_columns(pl.col("region").replace("St Gall", "none")).cred.fit(
        pc.GLM("region", total="claims")
    )
    with pytest.raises(pc.CredError, match="totals row"):
        pl.DataFrame({"id": ["1", "Total"], "region": ["none", None]}).cred.rate(fit)


@pytest.mark.parametrize(
    ("fitted", "saved", "cause"),
    [
        ([1067, 5], "1067\nTotal", "'Total' .* totals row"),
        ([1067, 5], '"1,067"\n5', "'1,067'.*thousands separator"),
        ([1067, 5], "NA\n5", r"null_values=\['NA'\]"),
        ([44257, 5], "2021-03-02", "made numbers of it in the fitted file"),
        ([1067, 5], "\n\n", "empty"),
        ([1.5, 2.5], '"1,5"', "decimal comma"),
        (["01067", "A"], "01067", "schema_overrides={'key': pl.String}"),
        ([date(2021, 3, 2), date(2021, 3, 3)], "02/03/2021", "'02/03/2021'.*to_date"),
        ([date(2021, 3, 2), date(2021, 3, 3)], "44257", "day numbers.*subtract 25569"),
        ([True, False], "WAHR", "'WAHR'.*replace_strict"),
    ],
)
def test_a_key_that_comes_back_in_another_dtype(fitted, saved, cause):
    rows = pl.read_csv(f"key\n{saved}".encode()).with_columns(claims=9 - pl.int_range(pl.len()))
    for model in pc.BuhlmannStraub("key", total="claims", k=1.0), pc.GLM("key", total="claims"):
        fit = pl.DataFrame({"key": fitted * 2, "claims": [1, 2, 3, 4]}).cred.fit(model)
        with pytest.raises(pc.CredError, match=cause):
            rows.cred.rate(fit)
        with pytest.raises(pc.CredError, match=cause):
            fit.update(rows)


def test_dates_that_come_back_with_a_time_of_day():
    rows = pl.DataFrame({"key": [date(2021, 3, 2), date(2021, 3, 3)], "claims": [1, 2]})
    fit = rows.cred.fit(pc.GLM("key", total="claims"))
    with pytest.raises(pc.CredError, match=r"dt\.date"):
        rows.cast({"key": pl.Datetime}).cred.rate(fit)
