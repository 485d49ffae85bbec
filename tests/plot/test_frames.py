import subprocess
import sys

import numpy as np
import polars as pl
import pytest

import polars_cred as pc
from tests.fits import COUNTS, policies
from tests.plot.charts import data_with, texts

NAME = 'a.b["c"]</script>\\'
LEVELS = ["</script><b>", "<!--<script>", "a.b[0]", '"q" \\ \'', "constructor", "__proto__", "007"]


def test_lift_draws_each_series():
    bands = policies().cred.lift("true_frequency", **COUNTS)
    chart = pc.plot.lift(bands.lazy())
    assert data_with(chart, "bin")["observed"].to_list() == bands["observed"].to_list()
    assert {"Lift", "observed", "estimate"} <= set(texts(chart))
    double = policies().cred.double_lift("true_frequency", "mileage", **COUNTS)
    drawn = set(texts(pc.plot.lift(double) | pc.plot.lift(bands, labels={"estimate": NAME})))
    assert {"Double lift", "true_frequency", "mileage", NAME, "claims / exposure"} <= drawn
    assert "band of equal exposure, by true_frequency / mileage" in drawn
    assert not drawn & {"estimate", "other"}


def test_bad_labels_are_named():
    bands = policies().cred.lift("true_frequency", **COUNTS)
    with pytest.raises(pc.CredError, match="Did you mean 'estimate'"):
        pc.plot.lift(bands, labels={"estimates": "new"})
    with pytest.raises(pc.CredError, match="dict of texts"):
        pc.plot.lift(bands, labels=["new"])


def test_impact_by_band_and_by_level():
    rows = pl.DataFrame(
        {
            "band": list("aabb"),
            "new": [80, 130, 100, 50],
            "old": [100, 100, 125, None],
            "years": [1, 1, 2, 1],
        }
    )
    drawn = set(texts(pc.plot.impact(rows.cred.impact("new", "old", weight="years", breaks=[0]))))
    assert {"Impact: new against old", "share of years", "75.0%", "25.0%"} <= drawn
    assert "In all, from 450 to 410 (-8.9%)" in drawn
    assert "Not drawn: new business, with 20% of years" in drawn
    by_level = pc.plot.impact(rows.cred.impact("new", "old", weight="years", by="band"))
    assert data_with(by_level, "value")["value"].to_list() == pytest.approx([0.05, -0.2])


def test_a_long_gain_curve_keeps_its_ends():
    chart = pc.plot.gain(policies().cred.gain("true_frequency", points=6000, **COUNTS))
    curve = data_with(chart, "weight_share")
    assert (curve.height, curve.row(0), curve.row(-1)) == (5000, (0, 0), (1, 1))
    assert {"Gain", "share of claims"} <= set(texts(chart))


def test_one_way_keeps_the_order_of_its_levels():
    rows = pl.DataFrame({"age": [10, 9, 100], "claims": [1, 2, 3], "rate": 2.0})
    drawn = texts(pc.plot.one_way(rows.cred.one_way("age", total="claims", prediction="rate")))
    assert [text for text in drawn if text in ("9", "10", "100")] == ["9", "10", "100"]
    assert {"rate", "claims", "rows"} <= set(drawn)


def test_text_stays_text(tmp_path):
    levels = [*LEVELS, "a\x00b", "null", None]
    frame = pl.DataFrame({NAME: levels, "n": 1, "weight": 1.0, "observed": range(len(levels))})
    chart = pc.plot.one_way(frame)
    assert {NAME, *LEVELS, "a\\x00b", "null", "null (2)"} <= set(texts(chart))
    points = pc.plot.residuals(pl.DataFrame({NAME: [1, 2], "residual": [0, 1]}), x=NAME)
    assert NAME in texts(points)
    (chart | points).save(tmp_path / "chart.html")
    page = (tmp_path / "chart.html").read_text()
    script = page[page.index("var spec") :]
    assert script.count("</script") == 1
    assert "<!--" not in script


def test_a_million_residuals_are_all_counted_on_a_small_grid():
    random = np.random.default_rng(0)
    x, y = random.lognormal(size=10**6), random.normal(0.5, size=10**6)
    y[:3] = 1e9, np.nan, np.inf
    chart = pc.plot.residuals(pl.LazyFrame({"estimate": x, "residual": y}))
    grid = data_with(chart, "rows")
    assert grid["rows"].sum() == 10**6 - 2
    assert grid.height <= 4000
    assert grid["y2"].max() < 10
    assert any(text.startswith("999,998 rows; 2 more have no finite") for text in texts(chart))


def test_the_residuals_line_is_at_zero_only_where_the_fit_is_right():
    rows = pc.datasets.motor(100_000)
    right, flat = (
        rows.cred.fit(pc.GLM(prior=prior, **COUNTS)) for prior in ("true_frequency", None)
    )
    residuals = rows.cred.residuals(right)
    assert residuals["residual"].mean() < -0.15
    line = pc.plot.residuals(residuals).layer[-1].data["y"]
    assert abs(line.mean()) < 0.01 and line.abs().max() < 0.05
    biased = pc.plot.residuals(rows.lazy().cred.residuals(flat), x="bonus").layer[-1].data["y"]
    assert biased[0] < -0.05 and biased[-1] > 0.2

    derived = residuals.filter(pl.col("age") > 0)
    assert "Give fit=" in pc.plot.residuals(derived).title.subtitle[-1]
    told = pc.plot.residuals(derived, fit=right).layer[-1].data["y"]
    np.testing.assert_allclose(told, line, atol=1e-12)
    with pytest.raises(pc.CredError, match="fit= takes the fit of a GLM"):
        pc.plot.residuals(derived, fit=right.model)


def test_tied_estimates_share_a_band_whatever_their_order():
    rows = pl.DataFrame({"estimate": [1] * 100 + [2] * 100, "residual": ([-1] * 50 + [3] * 50) * 2})
    assert pc.plot.residuals(rows).layer[-1].data.rows() == [(1, 1), (2, 1)]


@pytest.mark.parametrize("rows", [1, 6000])
def test_constant_residuals_still_draw(rows):
    frame = pl.DataFrame({"estimate": [0.1] * rows, "residual": 0.0})
    assert "Residuals" in texts(pc.plot.residuals(frame))


@pytest.mark.parametrize(
    "draw", [pc.plot.lift, pc.plot.gain, pc.plot.one_way, pc.plot.residuals, pc.plot.impact]
)
def test_the_wrong_frame_and_a_missing_extra_are_named(draw, monkeypatch):
    with pytest.raises(pc.CredError, match="There is no column"):
        draw(pl.DataFrame({"a": [1]}))
    with pytest.raises(pc.CredError, match="Expected a Polars"):
        draw([1])
    monkeypatch.setitem(sys.modules, "altair", None)
    with pytest.raises(ImportError, match='pip install "altair>='):
        draw(pl.DataFrame({"a": [1]}))


def test_importing_loads_no_extra():
    code = "import sys, polars_cred.plot; sys.exit(bool({'altair', 'xlsxwriter'} & {*sys.modules}))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
