"""Imports flow one way, and importing the package stays light."""

import ast
import re
import subprocess
import sys
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import polars_cred

PACKAGE = Path(polars_cred.__file__).parent
# A part may import from the layers before its own.
LAYERS = [
    {"errors", "progress", "suggestions"},
    {"numerics", "options"},
    {"inputs"},
    {"levels", "claims", "scatter", "datasets"},
    {"rating", "expressions", "thin_data", "within_checks", "impact"},
    {"protocol"},
    {"glm", "solved"},
    {"models"},
    {"storage", "summary"},
    {"plot", "export"},
    {"fit"},
    {"selection", "validation", "tariff"},
    {"loading"},
    {"namespace", "spark"},
    {"public"},
    {"__init__"},
]
RANK = {part: rank for rank, parts in enumerate(LAYERS) for part in parts}
SOURCES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): (
        path.read_text(encoding="utf-8")
    )
    for path in PACKAGE.rglob("*.py")
}
# Underscore members that other libraries document.
DOCUMENTED = {"_asdict", "_fields", "_replace", "_getframe"}


def imported_by(source, modules):
    """Every import counts: under TYPE_CHECKING and inside functions too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names = (f"{node.module}.{each.name}" for each in node.names)
            yield from (name if name in modules else node.module for name in names)


def imports_under(prefix):
    inside = (text for name, text in SOURCES.items() if f"{name}.".startswith(f"{prefix}."))
    return {name for text in inside for name in imported_by(text, SOURCES)}


def circle_in(sources):
    graph = {name: set(imported_by(text, sources)) for name, text in sources.items()}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return None


def reaches_in(source):
    """Underscore members taken from another object, unless a class of this module has them."""
    nodes = list(ast.walk(ast.parse(source)))
    members = [n for n in nodes if isinstance(n, ast.Attribute) and re.match("_[^_]", n.attr)]
    own = [n for n in members if ast.unparse(n.value) in ("self", "cls", "super()")]
    bodies = [each for n in nodes if isinstance(n, ast.ClassDef) for each in n.body]
    defined = {n.attr for n in own} | {getattr(n, "name", None) for n in bodies} | DOCUMENTED
    defined |= {ast.unparse(n.target) for n in bodies if isinstance(n, ast.AnnAssign)}
    return [ast.unparse(n) for n in members if n.attr not in defined]


def undocumented_in(sources):
    """Functions and classes that another module imports, and that have no docstring."""
    trees = {name: ast.parse(text) for name, text in sources.items()}
    imports = [n for tree in trees.values() for n in ast.walk(tree) if type(n) is ast.ImportFrom]
    imported = {f"{node.module}.{each.name}" for node in imports for each in node.names}
    # Of overloads, the last definition stands.
    docstrings = {
        f"{name}.{node.name}": ast.get_docstring(node)
        for name, tree in trees.items()
        for node in tree.body
        if isinstance(node, ast.FunctionDef | ast.ClassDef)
    }
    return {name for name, text in docstrings.items() if name in imported and not text}


def test_every_part_has_a_layer():
    assert {f"{name}.__init__".split(".")[1] for name in SOURCES} == set(RANK)


@pytest.mark.parametrize("part", sorted(set(RANK) - {"__init__"}))
def test_imports_flow_one_way(part):
    ours = (name for name in imports_under(f"polars_cred.{part}") if name in SOURCES)
    used = {f"{name}.__init__".split(".")[1] for name in ours} - {part}
    assert {each for each in used if RANK[each] >= RANK[part]} == set()


def test_there_is_no_import_circle():
    assert circle_in(SOURCES) is None


@pytest.mark.parametrize("guard", ["if TYPE_CHECKING:", "def later():"])
def test_a_circle_would_be_found(guard):
    assert set(circle_in({"p.a": "from p import b", "p.b": f"{guard} from p.a import A"})) == {
        "p.a",
        "p.b",
    }


def test_no_module_reaches_for_underscore_members():
    assert {name: found for name, text in SOURCES.items() if (found := reaches_in(text))} == {}
    assert reaches_in("def rate(fit): return fit._rater") == ["fit._rater"]


def test_what_another_module_imports_has_a_docstring():
    assert undocumented_in(SOURCES) == set()
    assert undocumented_in({"a": "from b import f", "b": "def f(): ..."}) == {"b.f"}


@pytest.mark.parametrize("part", ["numerics", "glm.core"])
def test_the_numerics_are_free_of_polars(part):
    imported = imports_under(f"polars_cred.{part}")
    libraries = {name.partition(".")[0] for name in imported} - sys.stdlib_module_names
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
