"""What a GLM shows of its terms: printed, in a workbook and in a chart."""

import re
from html import unescape

import numpy as np
import openpyxl
import polars as pl
import pytest

import polars_cred as pc

SIZES = {"age": 30, "zone": 25, "fuel": 2, "model": 60, "fleet": 200}


@pytest.fixture(scope="module")
def rows():
    random = np.random.default_rng(0)
    keys = {name: random.integers(0, size, 6000) for name, size in SIZES.items()}
    claims = random.poisson(random.gamma(4, 0.5, 200)[keys["fleet"]])
    return pl.DataFrame({**keys, "claims": claims, "miles": random.random(6000)})


def words_of_page(fit):
    page = re.sub("</t[dh]>", " ", fit._repr_html_()).replace("</tr>", "\n")
    return unescape(re.sub("<.*?>", "", re.sub("</(p|h.)>", "\n", page)))


@pytest.mark.parametrize("show", [repr, words_of_page])
def test_every_small_term_is_whole_and_each_large_one_digested(rows, show):
    model = pc.GLM(list(SIZES)[:4], numeric=["miles"], credibility=["fleet"], total="claims")
    fit = rows.cred.fit(model)
    text = show(fit)
    starts = [tuple(line.split()[:2]) for line in text.splitlines()]
    for term in "age", "zone", "fuel":
        assert {(term, str(level)) for level in range(SIZES[term])} <= set(starts)
    assert ("miles", "null") in starts
    assert "family poisson, link log" in text
    assert len(starts) < 110
    for term in "model", "fleet":
        levels = fit.table.filter(term=term).sort("relativity")
        ends = f"relativity {levels['relativity'][0]:.3g} to {levels['relativity'][-1]:.3g}"
        digest = text.split(f" of {SIZES[term]} rows); {ends}")[1]
        assert re.search(r"^ *(\d+) .* lowest *$", digest, re.MULTILINE)[1] == levels["level"][0]
        assert re.search(r"^ *(\d+) .* highest *$", digest, re.MULTILINE)[1] == levels["level"][-1]


@pytest.mark.parametrize(
    ("options", "line"),
    [
        ({"family": "tweedie", "power": 1.5}, "family tweedie with power 1.5, link log"),
        ({"family": "normal", "link": "identity"}, "family normal, link identity"),
    ],
)
def test_the_family_and_link_are_named(rows, options, line):
    assert line in repr(rows.cred.fit(pc.GLM(["model"], total="claims", **options))).splitlines()


def test_long_fixed_relativities_do_not_hide_the_rest_of_the_model(rows):
    fixed = {"fleet": dict.fromkeys(range(200), 1.0123456789)}
    fit = rows.cred.fit(pc.GLM(["fleet"], fixed=fixed, total="claims", dispersion="pearson"))
    line = repr(fit).splitlines()[1]
    assert len(line) < 300
    assert "dispersion='pearson'" in line


def test_a_null_level_stands_with_its_term(rows, tmp_path):
    rows = rows.with_columns(pl.col("fuel", "fleet").replace(0, None), pl.col("age") % 2)
    model = pc.GLM(
        ["fuel", "age"],
        numeric=["miles"],
        interactions=[("fuel", "age"), ("fuel", "miles")],
        credibility=["fleet"],
        total="claims",
    )
    with pytest.warns(pc.CredWarning, match="null"):
        fit = rows.cred.fit(model)
    assert fit.table.filter(term="fuel")["level"].to_list() == [None, "1"]
    fit.write_excel(tmp_path / "book.xlsx")
    book = openpyxl.load_workbook(tmp_path / "book.xlsx")
    assert [row[0] for row in book["Base"].values] == ["term", "intercept", "miles"]
    for term, size in {"fuel": 2, "fuel:age": 4, "fuel:miles": 2, "fleet": 200}.items():
        assert book[term.replace(":", "_")].max_row == size + 1
        drawn = max(fit.plot.relativities(term, top=200).to_dict()["datasets"].values(), key=len)
        assert len(drawn) == size
        assert any(each["level"].startswith("null") for each in drawn)
