import math

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pytest import approx

import polars_cred as pc
from tests.selection.selection_cases import CASES, COUNTS, ROWS, R, counting_scans

CANDIDATES = ["age", "zone", "fuel", ("age", "fuel"), ("zone", "colour")]


def selected(rows, case, **options):
    return rows.cred.stepwise(pc.GLM(["colour"], **case), CANDIDATES, numeric="km", **options)


def steps_of(path):
    signs = {"add": "+", "drop": "-"}
    return [
        (signs[action], set(term.split(":"))) for action, term in path["action", "term"][1:].rows()
    ]


@pytest.mark.parametrize("r", R["steps"], ids="{0[case]}-{0[direction]}-{0[criterion]}".format)
def test_takes_the_path_of_r_step(r):
    model, path = selected(
        ROWS, CASES[r["case"]], criterion=r["criterion"], direction=r["direction"]
    )
    assert steps_of(path) == [(each[0], set(each[2:].split(":"))) for each in r["steps"]]
    # R's step leaves the normal variance out of the BIC's count, the same for every model.
    shift = math.log(400) - 2 if (r["case"], r["criterion"]) == ("normal", "bic") else 0
    assert (path["criterion"] - shift).to_list() == approx(r["values"], 1e-9)
    assert ROWS.cred.fit(model).statistics[r["criterion"]] == approx(path["criterion"][-1])


def test_the_result_has_names_and_a_lazy_frame_is_read_once():
    lazy, heights = counting_scans(ROWS)
    found = selected(lazy, COUNTS, credibility="year", criterion="aicc")
    assert sum(heights) == ROWS.height
    assert found.path.columns == ["step", "action", "term", "parameters", "deviance", "criterion"]
    assert found.path["step"].to_list() == list(range(found.path.height))
    assert found.path["criterion"][-1] == approx(ROWS.cred.fit(found.model).statistics["aicc"])


@pytest.mark.parametrize(
    ("case", "criterion"), [("tweedie", "aic"), ("quasi_poisson", "aicc"), ("gamma", "bic")]
)
def test_the_scaled_deviance_takes_the_widest_model_s_dispersion(case, criterion):
    model, path = selected(ROWS, CASES[case], criterion=criterion)
    widest = pc.GLM(
        ["colour", *CANDIDATES[:3]], numeric="km", interactions=CANDIDATES[3:], **CASES[case]
    )
    dispersion, chosen = ROWS.cred.fit(widest).statistics["dispersion"], ROWS.cred.fit(model)
    parameters = 400 - chosen.statistics["df_residual"]
    price = {"aic": 2, "aicc": 2 * 400 / (400 - parameters - 1), "bic": math.log(400)}[criterion]
    expected = chosen.statistics["deviance"] / dispersion + price * parameters
    assert path["criterion"][-1] == approx(expected)
    assert "age" in model.factors
    assert "colour" not in model.factors


@pytest.mark.parametrize("case", ["gamma", "inverse_gaussian"])
def test_the_units_of_the_weight_do_not_decide(case):
    in_cents = ROWS.with_columns(pl.col("count") * 100)
    assert selected(in_cents, CASES[case]).model == selected(ROWS, CASES[case]).model


def test_a_kept_term_stays_and_so_do_those_that_it_needs():
    start = pc.GLM(["zone", "colour"], interactions=[("zone", "colour")], **COUNTS)
    assert ROWS.cred.stepwise(start).model.interactions == ()
    for keep in [("colour", "zone")], "zone:colour":
        assert ROWS.cred.stepwise(start, keep=keep).model == start


def test_settings_leave_with_their_factor():
    start = pc.GLM(["age", "colour"], base={"age": "old", "colour": "red"}, **COUNTS)
    assert ROWS.cred.stepwise(start).model == pc.GLM(["age"], base={"age": "old"}, **COUNTS)


def test_credibility_candidates_are_found_and_a_nested_level_brings_its_parent():
    rows = pc.datasets.simulate(30_000, makes=8, models=40, fleets=30)
    offered = [pc.Nested("make", "model"), "fleet"]
    model, path = rows.cred.stepwise(pc.GLM(**COUNTS), ["age_band"], credibility=offered)
    assert model == pc.GLM(["age_band"], credibility=offered, **COUNTS)
    assert "make, model" in path["term"]
    assert path["criterion"][-1] == approx(rows.cred.fit(model).statistics["aic"])


def test_a_term_that_adds_nothing_is_dropped_and_not_added_without_a_warning():
    rows = ROWS.with_columns(copy="age", constant=1)
    forward = rows.cred.stepwise(pc.GLM(**COUNTS), ["age", "copy", "constant"])
    backward = rows.cred.stepwise(pc.GLM(["copy", "age", "constant"], **COUNTS))
    assert forward.model.factors == backward.model.factors == ("age",)


def test_the_chosen_model_warns_once():
    rows = ROWS.with_columns(pl.col("age", "colour").replace({"old": None, "red": None}))
    with pytest.warns(pc.CredWarning, match="'age' is null") as caught:
        selected(rows, COUNTS)
    assert len(caught) == 1


def test_rows_that_one_candidate_cannot_use_are_left_out_for_all():
    rows, case = ROWS.with_columns(km=pl.when(pl.col("km") < 25).then("km")), COUNTS
    with pytest.warns(pc.CredWarning, match="Left out") as caught:
        path = selected(rows, case | {"invalid": "drop"}).path
    assert len(caught) == 1
    assert_frame_equal(path, selected(rows.drop_nulls(), case).path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"candidates": [("age", "zone")]}, "needs 'zone' as a term"),
        ({"candidates": [("age", "zone", "fuel")]}, "names and pairs"),
        ({"candidates": [("age", "age")]}, "twice"),
        ({"candidates": [pc.Nested("zone", "fuel")]}, "credibility="),
        ({"candidates": ["zones"]}, "'zone'"),
        ({"numeric": "age"}, "in factors= and in numeric="),
        ({"credibility": "row"}, "with 'age', 'row' could not be fitted"),
        ({"candidates": ["zone"], "keep": "zone"}, "Put it in the model"),
        ({"criterion": "AIC"}, "Did you mean 'aic'"),
        ({"direction": "backwards"}, "Did you mean 'backward'"),
    ],
)
def test_refuses(options, message):
    with pytest.raises(pc.CredError, match=message):
        ROWS.with_row_index("row").cred.stepwise(pc.GLM(["age"], **COUNTS), **options)
