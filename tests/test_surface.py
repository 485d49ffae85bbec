"""The same keyword takes the same forms in every model, and the same trouble reads alike."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_cred as pc

ROWS = pc.datasets.hachemeister()
RESPONSE = {"ratio": "severity", "weight": "claims"}
ESTIMATING = [
    pc.BuhlmannStraub("state", **RESPONSE),
    pc.Hierarchical("state", **RESPONSE),
    pc.Multivariate("state", **RESPONSE),
    pc.Regression("state", [], **RESPONSE),
    pc.GLM(credibility="state", family="gamma", **RESPONSE),
]
every_model = pytest.mark.parametrize("model", ESTIMATING, ids=lambda model: type(model).__name__)


@every_model
def test_one_group_reads_alike(model):
    with pytest.raises(pc.CredError, match=r"^The data has only one 'state' with weight.*between="):
        ROWS.filter(state=1).cred.fit(model)


@every_model
def test_no_repeats_read_alike(model):
    with pytest.raises(pc.CredError, match=r"^The data has no 'state' with more than one.*within="):
        ROWS.filter(quarter=1).cred.fit(model)


@every_model
def test_no_between_variance_reads_alike(model):
    alike = ROWS.with_columns(severity=100 + pl.col("quarter"), claims=1)
    with pytest.warns(pc.CredWarning, match="levels of 'state' is negative.*taken as 0, so z is 0"):
        alike.cred.fit(model)


@pytest.mark.parametrize("kind", [pc.BuhlmannStraub, pc.Hierarchical])
def test_between_is_a_number_or_a_dict_by_term(kind):
    number, by_term = (
        ROWS.cred.fit(kind("state", between=each, **RESPONSE)) for each in (500, {"state": 500})
    )
    assert by_term.structure["between"].item() == 500
    assert_frame_equal(by_term.table, number.table)
    with pytest.raises(pc.CredError, match="names 'county', but the terms are 'state'"):
        kind("state", between={"county": 500}, **RESPONSE)


def test_none_is_no_terms():
    nothing = dict.fromkeys(["factors", "numeric", "interactions", "credibility"])
    assert pc.GLM(**nothing, **RESPONSE) == pc.GLM(**RESPONSE)


def test_nested_takes_names_or_a_list():
    assert pc.Nested(["make", "model"]) == pc.Nested("make", "model")
    for levels in (), ("make",), (["make"],), ("make", ["model"]), ("make", None):
        with pytest.raises(pc.CredError, match="Nested takes at least 2"):
            pc.Nested(*levels)


def test_a_keyword_of_another_model_gets_its_counterpart():
    with pytest.raises(pc.CredError, match=r"give by=\['make', 'model'\]"):
        pc.Hierarchical(pc.Nested("make", "model"), **RESPONSE)
    with pytest.raises(pc.CredError, match="leave out complement="):
        ROWS.cred.limited_fluctuation("state", claims="claims", complement="weighted", **RESPONSE)


def test_a_tariff_is_as_immutable_as_a_fit():
    fit = ROWS.cred.fit(ESTIMATING[0])
    for each, name in (fit, "_solved"), (pc.Tariff({"all": fit}), "_perils"):
        with pytest.raises(AttributeError, match="cannot be changed"):
            delattr(each, name)
