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
    assert {"Double lift", "other"} <= set(texts(pc.plot.lift(double)))


def test_a_long_gain_curve_keeps_its_ends():
    chart = pc.plot.gain(policies().cred.gain("true_frequency", points=6000, **COUNTS))
    curve = data_with(chart, "weight_share")
    assert (curve.height, curve.row(0), curve.row(-1)) == (5000, (0, 0), (1, 1))
    assert "Gain" in texts(chart)


def test_one_way_keeps_the_order_of_its_levels():
    rows = pl.DataFrame({"age": [10, 9, 100], "claims": [1, 2, 3], "rate": 2.0})
    drawn = texts(pc.plot.one_way(rows.cred.one_way("age", total="claims", prediction="rate")))
    assert [text for text in drawn if text in ("9", "10", "100")] == ["9", "10", "100"]
    assert "estimate" in drawn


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


def test_tied_estimates_share_a_band_whatever_their_order():
    rows = pl.DataFrame({"estimate": [1] * 100 + [2] * 100, "residual": ([-1] * 50 + [3] * 50) * 2})
    assert pc.plot.residuals(rows).layer[-1].data.rows() == [(1, 1), (2, 1)]


@pytest.mark.parametrize("rows", [1, 6000])
def test_constant_residuals_still_draw(rows):
    frame = pl.DataFrame({"estimate": [0.1] * rows, "residual": 0.0})
    assert "Residuals" in texts(pc.plot.residuals(frame))


@pytest.mark.parametrize("draw", [pc.plot.lift, pc.plot.gain, pc.plot.one_way, pc.plot.residuals])
def test_the_wrong_frame_and_a_missing_extra_are_named(draw, monkeypatch):
    with pytest.raises(pc.CredError, match="There is no column"):
        draw(pl.DataFrame({"a": [1]}))
    with pytest.raises(pc.CredError, match="Expected a Polars"):
        draw([1])
    monkeypatch.setitem(sys.modules, "altair", None)
    with pytest.raises(ImportError, match=r"pip install \"polars-cred\[plot\]\""):
        draw(pl.DataFrame({"a": [1]}))


def test_importing_loads_no_extra():
    code = "import sys, polars_cred.plot; sys.exit(bool({'altair', 'xlsxwriter'} & {*sys.modules}))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
