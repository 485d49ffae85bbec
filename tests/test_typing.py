"""Type checkers follow a user's script through `pc.cred(frame)`, and catch its mistakes."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """\
import polars as pl
from typing_extensions import assert_type

import polars_cred as pc

eager = pc.datasets.hachemeister()
lazy = eager.lazy()
assert_type(pc.cred(eager).buhlmann_straub("state", ratio="severity"), pl.DataFrame)
assert_type(pc.cred(lazy).hierarchical(["a", "b"], total="claims"), pl.LazyFrame)
fit = pc.cred(lazy).fit(pc.GLM(["a"], credibility=[pc.Nested("b", "c")], total="claims"))
assert_type(fit.table, pl.DataFrame)
assert_type(pc.cred(lazy).rate(fit), pl.LazyFrame)
assert_type(pc.cred(lazy).residuals(fit), pl.LazyFrame)
assert_type(pc.cred(eager).rate(pc.load("saved.cred")), pl.DataFrame)
assert_type(pc.load("saved.cred", kind=pc.Tariff), pc.Tariff)
assert_type(pc.cred(lazy).gini("estimate", total="claims"), float)
pc.cred(lazy).buhlmann_straub("state", total="claims", wieght="exposure")  # wrong
pc.cred(eager).glm(["a"], total="claims", family="poison")  # wrong
pc.cred(eager).lift("estimate", total="claims", bin=5)  # wrong
pc.cred(eager).rate(fit, unseen="ignore")  # wrong
pc.cred(eager).rate(fit).collect()  # wrong
"""
CHECKERS = {
    "mypy": ["--strict", "--follow-imports=silent"],
    "pyright": ["--pythonpath", sys.executable],
}


@pytest.mark.parametrize("checker", CHECKERS)
def test_only_the_wrong_lines_are_reported(checker, tmp_path):
    pytest.importorskip(checker, reason=f"{checker} comes with the extra `dev`")
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "-m", checker, *CHECKERS[checker], str(tmp_path / "script.py")]
    report = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    reported = {int(line) for line in re.findall(r"script\.py:(\d+)[: \d-]+error", report.stdout)}
    wrong = {number for number, line in enumerate(SCRIPT.splitlines(), 1) if "# wrong" in line}
    assert reported == wrong, report.stdout + report.stderr
