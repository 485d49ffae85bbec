from functools import partial

import pytest

from tests.tariff import databases


@pytest.fixture(scope="module")
def postgres():
    with databases.postgres() as connection:
        yield connection


@pytest.fixture(params=["sqlite", "duckdb", "postgres"])
def database(request):
    """A function from a tariff and rows to the result of its SQL."""
    run = getattr(databases, f"on_{request.param}")
    run = partial(
        run, *[request.getfixturevalue("postgres")] if request.param == "postgres" else []
    )
    run.dialect = request.param
    return run
