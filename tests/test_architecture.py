"""Imports flow one way, and importing the package stays light."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import polars_cred

PACKAGE = Path(polars_cred.__file__).parent
# A part may import from the layers before its own.
LAYERS = [
    {"errors", "progress"},
    {"numerics", "options", "datasets"},
    {"inputs"},
    {"rating", "expressions"},
    {"models"},
    {"storage", "summary"},
    {"fit"},
    {"evaluate", "tariff"},
    {"plot", "excel", "loading"},
    {"namespace", "spark"},
    {"public"},
    {"__init__"},
]
# `fit.plot` and `write_excel` hand over to the extras, and import them only when called.
HANDOVERS = {("fit", "plot"), ("fit", "excel"), ("tariff", "excel")}
RANK = {part: rank for rank, parts in enumerate(LAYERS) for part in parts}


def imports_of(part):
    for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (each.name.split(".") for each in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0
                yield from (f"{node.module}.{each.name}".split(".") for each in node.names)


def test_every_part_has_a_layer():
    paths = [*PACKAGE.glob("*.py"), *(each.parent for each in PACKAGE.glob("*/__init__.py"))]
    assert {path.stem for path in paths} == set(RANK)


@pytest.mark.parametrize("part", sorted(RANK))
def test_imports_flow_one_way(part):
    used = {name[1] for name in imports_of(part) if name[0] == "polars_cred"} - {part}
    assert {
        each for each in used if RANK[each] >= RANK[part] and (part, each) not in HANDOVERS
    } == set()


def test_the_numerics_are_free_of_polars():
    libraries = {name[0] for name in imports_of("numerics")} - sys.stdlib_module_names
    assert libraries == {"numpy", "scipy", "polars_cred"}


def loaded_by(code):
    code = f"import sys, polars_cred as pc; {code}; print(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", code], text=True).split())


def test_importing_loads_nothing_but_polars():
    assert not loaded_by("pass") & {"numpy", "polars_cred.namespace"}


def test_the_public_names_load_neither_scipy_nor_an_extra():
    loaded = loaded_by("from polars_cred import *")
    assert "polars_cred.namespace" in loaded
    assert not loaded & {"scipy", "pyarrow", "tqdm", "altair", "xlsxwriter", "pyspark", "pandas"}


def test_the_names_can_be_listed_and_a_misspelt_one_is_missing():
    assert {"GLM", "datasets", "load"} <= set(dir(polars_cred))
    assert not hasattr(polars_cred, "GML")


def test_a_first_use_from_several_threads_at_once():
    loaded = loaded_by(
        "import polars as pl; from concurrent.futures import ThreadPoolExecutor as Pool; "
        "uses = [lambda: pc.GLM, lambda: pl.DataFrame().cred, lambda: pc.plot]; "
        "list(Pool(4).map(lambda use: use(), uses))"
    )
    assert "polars_cred.namespace" in loaded
