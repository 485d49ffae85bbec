from decimal import Decimal

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_cred as pc
from tests.tariff.agreement import close_to
from tests.tariff.tariffs import book, fit_of
from tests.tariff.test_premium import FIT, ROWS, TARIFF

BILLED = TARIFF.gross_up(fixed=20, share=0.2, minimum=250).limit_change("now", up=0.15)


@pytest.mark.parametrize("now", [200, 200.0, Decimal(200), np.int32(200), np.float32(200)])
def test_a_quote_takes_any_kind_of_number(now):
    values = {"zone": np.str_("A"), "held": np.True_, "now": now, "notes": object()}
    assert BILLED.quote(values, name="p") == close_to({"p_own": 150, "p_theft": 10, "p": 230})


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (ROWS, {}, "takes one policy as a dict"),
        ({"zone": "A", "held": True}, {}, "no column 'now'"),
        ({"Zone": "A", "held": True, "now": 1}, {}, "no column 'zone'.*'Zone'"),
        ({"zone": 1, "held": True, "now": 1}, {}, "cannot be matched"),
        ({"zone": ["A"], "held": True, "now": 1}, {}, "cannot be a key"),
        ({"zone": "A", "held": "yes", "now": 1}, {}, "must hold numbers"),
        ({"zone": "A", "held": True, "now": float("nan")}, {}, "such as nan"),
        (ROWS.row(0, named=True), {"unseen": "bass"}, "not 'bass'"),
        (ROWS.row(0, named=True), {"name": ""}, "name= takes"),
    ],
)
def test_a_quote_has_the_errors_of_rate(values, options, message):
    with pytest.raises(pc.CredError, match=message):
        BILLED.quote(values, **options)


def test_a_quote_warns_of_a_respelled_key():
    tariff, make = pc.Tariff({"all": fit_of("limited")}), book()["make"][0]
    with pytest.warns(pc.CredWarning, match=repr(make)):
        respelled = tariff.quote({"make": f" {make.swapcase()}"})
    assert respelled == close_to(tariff.quote({"make": "quite new"}))


def test_the_steps_of_a_premium():
    steps = ROWS.head(2).cred.explain(BILLED).with_columns(pl.col(pl.Float64).round(6))
    assert steps.columns == ["row", "peril", "term", "level", "multiplier", "running"]
    assert steps.filter(row=1).drop("row").rows() == [
        ("own", "base rate", None, 100, 100),
        ("own", "large", None, 1.5, 150),
        ("own", "zone", "B", 2, 300),
        ("theft", "held", "false", 0, 0),
        (None, "sum of perils", None, None, 300),
        (None, "fixed", None, 1.066667, 320),
        (None, "share", None, 1.25, 400),
        (None, "minimum", None, 1, 400),
        (None, "limit", "null", 1, 400),
    ]
    assert steps.filter(row=0)["running"].to_list()[3:] == [
        100,
        10,
        10,
        10,
        160,
        180,
        225,
        250,
        230,
    ]


def test_a_fit_is_explained_too():
    steps = ROWS.tail(1).cred.explain(FIT).with_columns(pl.col(pl.Float64).round(6))
    assert steps.rows() == [(0, None, "base rate", None, 100, 100), (0, None, "zone", "C", 4, 400)]
    with pytest.raises(pc.CredError, match="takes a Tariff or a Fit, not GLM"):
        ROWS.cred.explain(FIT.model)


def test_a_lazy_frame_gives_the_same_steps(tmp_path):
    rows, fit = book().cred.rate(fit_of("slopes")), fit_of("slopes")
    rows.write_parquet(tmp_path / "rows.parquet", row_group_size=1000)
    lazy, eager = (
        pl.scan_parquet(tmp_path / "rows.parquet").cred.explain(fit),
        rows.cred.explain(fit),
    )
    assert_frame_equal(lazy.collect(engine="streaming"), eager)
    assert_frame_equal(lazy.filter(row=4321).head(2).collect(), eager.filter(row=4321).head(2))
    assert_frame_equal(rows.clear().cred.explain(fit), eager.clear())
