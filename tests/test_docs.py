"""The code in the README, the manual and the examples runs, and prints what the pages show."""

import ast
import inspect
import re
import runpy
import sys
from pathlib import Path

import pytest

import polars_cred as pc
import polars_cred.spark
from polars_cred.namespace import Cred
from polars_cred.plot.fits import FitPlot
from polars_cred.plot.tariffs import TariffPlot

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
TUTORIAL = ROOT / "examples/motor_tariff.py"
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.MULTILINE | re.DOTALL)


def text_of(page):
    return page.read_text(encoding="utf-8")


def name_of(path):
    return path.name


@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(text_of(p))], ids=name_of)
def test_a_page_prints_what_it_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, shown in BLOCK.findall(text_of(page)):
        exec(compile(code, page.name, "exec"), names)
        printed = capsys.readouterr().out
        assert not shown or printed.rstrip() == shown.rstrip()


def test_the_motor_tariff_is_the_tutorial():
    """So it has run as that page."""
    blocks = "".join(code for code, _ in BLOCK.findall(text_of(ROOT / "docs/tutorial.md")))
    _docstring, *statements = ast.parse(text_of(TUTORIAL)).body
    assert list(map(ast.unparse, statements)) == list(map(ast.unparse, ast.parse(blocks).body))


@pytest.mark.parametrize("script", sorted({*ROOT.glob("examples/*.py")} - {TUTORIAL}), ids=name_of)
def test_an_example_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    link = re.compile(r'(?:]\(|<img src=")(?!http)([^)#"]+)')
    linked = {
        page: {(page.parent / to).resolve() for to in link.findall(text_of(page))} for page in PAGES
    }
    assert [path for paths in linked.values() for path in paths if not path.exists()] == []
    assert set(PAGES[1:]) <= linked[PAGES[0]]


def anchors_of(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)", BLOCK.sub("", text_of(page)), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings}


def test_links_to_a_section_find_its_heading():
    assert [
        f"{page.name}: {to}#{anchor}"
        for page in PAGES
        for to, anchor in re.findall(r"]\((?!http)([^)#]*)#([^)]+)\)", text_of(page))
        if anchor not in anchors_of(page.parent / to if to else page)
    ] == []


def test_every_public_name_has_an_example():
    public = {name: getattr(pc, name) for name in pc.__all__ if name not in ("datasets", "plot")}
    for module in pc.datasets, pc.plot, polars_cred.spark:
        public |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    for kind in pc.Fit, pc.Tariff, FitPlot, TariffPlot, Cred:
        # A member may be shown at work in its class's example instead.
        shown = inspect.getdoc(kind).partition(">>>")[2]
        members = (n for n in vars(kind) if not n.startswith("_") and f".{n}" not in shown)
        public |= {f"{kind.__name__}.{name}": getattr(kind, name) for name in members}
    assert [
        name for name, each in public.items() if ">>>" not in (inspect.getdoc(each) or "")
    ] == []
