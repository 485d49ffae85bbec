"""Docstring examples run with `pl` and `pc` imported, in an empty folder."""

import polars as pl
import pytest

import polars_cred as pc


@pytest.fixture(autouse=True)
def _doctest_setting(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(pl=pl, pc=pc)
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
