import copy
import dataclasses
import io
import pickle
import sys
from html.parser import HTMLParser

import polars as pl
import pytest

import polars_cred as pc
from polars_cred import progress
from tests.portfolio import CASES, MODELS, ROWS, Case, assert_same, clean_fit, rates_of, with_rows

every_model = pytest.mark.parametrize("case", MODELS, ids=str)
PLAIN, BY_YEAR = Case("buhlmann_straub"), Case("buhlmann_straub", period=True)
EARLY, LATE = ROWS.filter(pl.col("year") < 2024), ROWS.filter(year=2024)


def test_a_fit_cannot_be_changed():
    fit = Case("multivariate").fit(ROWS)
    before, matrix = repr(fit), fit.between_matrix.tolist()
    for change in lambda: setattr(fit, "table", None), lambda: delattr(fit, "_solution"):
        with pytest.raises(AttributeError, match="cannot be changed"):
            change()
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.model.by = "zone"
    fit.table[0, "estimate"] = 0.0
    fit.structure.drop_in_place("within")
    fit.tables["z"].drop_in_place("z")
    fit.tables.clear()
    fit.statistics.clear()
    fit.between_matrix[:] = 0
    fit.update(LATE)
    assert (repr(fit), fit.between_matrix.tolist()) == (before, matrix)
    assert "z" in fit.tables["z"]


def test_a_model_keeps_no_hold_on_its_callers_lists():
    by, between = ["region", "fleet"], {"fleet": 0.1}
    model = pc.Hierarchical(by, total="claims", between=between)
    by.clear()
    between.clear()
    assert {model} == {pc.Hierarchical(("region", "fleet"), total="claims", between={"fleet": 0.1})}


def test_a_fit_comes_only_from_a_model():
    with pytest.raises(pc.CredError, match=r"cred\.fit"):
        pc.Fit()
    with pytest.raises(pc.CredError, match="fit takes a model"):
        ROWS.cred.fit(pc.BuhlmannStraub)
    assert not hasattr(clean_fit(PLAIN), "between_matrix")


@every_model
def test_a_fit_can_be_sent_to_another_process(case):
    fit = clean_fit(case)
    rates = rates_of(ROWS, fit)
    for twin in pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit):
        assert (twin.model, rates_of(ROWS, twin)) == (fit.model, rates)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_an_update_equals_a_refit(case):
    old = EARLY.filter(pl.col("fleet") != "I")
    fit = case.fit(old).update(EARLY.filter(fleet="I").lazy()).update(LATE).update(ROWS.clear())
    assert rates_of(ROWS, fit) == pytest.approx(rates_of(ROWS, clean_fit(case)), rel=1e-8)
    assert fit.statistics["rows"] == ROWS.height


@every_model
def test_without_a_refit_the_structure_stays_and_the_rates_move(case):
    fit = case.fit(EARLY)
    updated = fit.update(LATE, refit=False)
    assert_same(updated.structure, fit.structure)
    assert rates_of(ROWS, updated) != pytest.approx(rates_of(ROWS, fit))


@pytest.mark.parametrize("case", [each for each in CASES if each.period], ids=str)
def test_late_claims_join_their_period_with_a_warning(case):
    rows = with_rows({"claims": 6.0, "exposure": 0.0})
    with pytest.warns(pc.CredWarning, match="1 row .* already holds.*year = 2020.*sent twice"):
        fit = clean_fit(case).update(rows.tail(1))
    assert_same(fit.table, case.table(rows))


def test_an_update_checks_its_rows_and_adds_up_the_counts():
    new = with_rows({"claims": None}, {"exposure": 0.0}).tail(2)
    with pytest.raises(pc.CredError, match="'claims' is null"):
        clean_fit(PLAIN).update(new)
    with pytest.raises(pc.CredError, match="refit= takes True or False"):
        clean_fit(PLAIN).update(ROWS, refit="no")
    with pytest.warns(pc.CredWarning, match="Left out 1 row"):
        fit = PLAIN.fit(ROWS, invalid="drop").update(new)
    assert fit.statistics == {"rows": 92, "rows_empty": 1, "rows_dropped": 1}
    assert "92 rows, 1 of them empty, 1 left out as invalid" in repr(fit)


def test_a_glm_without_sums_says_so():
    with pytest.raises(pc.CredError, match="cannot be summed small"):
        Case("glm").fit(ROWS, numeric=["year"]).update(LATE)


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(pc.CredWarning) as caught:
        clean_fit(BY_YEAR).update(LATE)
    assert caught[0].filename == __file__


def test_the_summary_of_hachemeisters_table():
    model = pc.BuhlmannStraub("state", ratio="severity", weight="claims")
    lines = repr(pc.datasets.hachemeister().cred.fit(model)).splitlines()
    assert lines[:7] == [
        "Bühlmann–Straub credibility",
        "BuhlmannStraub('state', ratio='severity', weight='claims')",
        "60 rows",
        "",
        "Structure",
        "  term   collective  within (EPV)  between (VHM)         k",
        "  state    1,683.71   139,120,026       89,638.7  1,552.01",
    ]
    assert " ".join(lines[10].split()[:7]) == "1 12 100,155 2,060.92 0.98474 1,683.71 2,055.17"


def test_the_summary_says_which_figures_are_on_another_scale():
    text = repr(PLAIN.fit(ROWS, prior="manual", transform=0.5))
    assert "relativities to 'manual'" in text
    assert "structure is on the transformed scale" in text


def test_a_long_table_shows_its_ends():
    rows = pl.DataFrame({"fleet": range(1000), "claims": range(1000)})
    text = repr(PLAIN.fit(rows, weight=None, k=1))
    assert "Estimates (1,000 rows)" in text
    assert [line.split()[0] for line in text.splitlines()[-7:-4]] == ["4", "...", "995"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, text):
        self.texts.append(text)


@every_model
def test_users_text_stays_text_in_a_notebook(case):
    name, level = "<i>fleet</i>", "<script>&amp;</script>"
    rows = ROWS.with_columns(pl.col("fleet", "zone").replace(["A", "rural"], [level] * 2))
    arguments = {
        option: [name if each == "fleet" else each for each in value]
        if isinstance(value, list)
        else name
        for option, value in case.arguments().items()
        if "fleet" in value
    }
    page = Page(case.fit(rows.rename({"fleet": name}), **arguments)._repr_html_())
    assert page.tags <= {"div", "h4", "h5", "p", "table", "tr", "th", "td"}
    assert level in page.texts
    assert any(name in text for text in page.texts)


def test_control_codes_in_a_key_never_reach_the_terminal():
    text = repr(PLAIN.fit(ROWS.with_columns(pl.col("fleet").replace("A", "\x1b[2J\nA"))))
    assert r"'\x1b[2J\nA'" in text


class Screen(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.isatty = lambda: terminal


@pytest.mark.parametrize(
    ("terminal", "quiet_seconds", "shown"), [(True, 0, True), (False, 0, False), (True, 600, False)]
)
def test_progress_shows_only_on_a_terminal_after_a_while(
    monkeypatch, terminal, quiet_seconds, shown
):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", quiet_seconds)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(sys, "stderr", screen := Screen(terminal))
    Case("regression").fit(ROWS, estimator="iterative")
    assert ("Fitting" in screen.getvalue()) == shown
    assert shown or not screen.getvalue()


def test_the_summary_of_a_skewed_likelihood_names_its_scale():
    rows = pl.DataFrame({"g": [*"aabb"], "x": [1.0, 2, 8, 9]})
    fit = rows.cred.fit(pc.Bayes("g", ratio="x", likelihood="lognormal"))
    assert "structure is on the transformed scale" in repr(fit)
