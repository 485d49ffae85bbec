"""Run a tariff's SQL on real databases. Each function loads the rows, and gives the result."""

import datetime as dt
import os
import shutil
import sqlite3
import subprocess
import tempfile
from contextlib import closing, contextmanager
from decimal import Decimal
from pathlib import Path

import duckdb
import polars as pl
import pytest

_POSTGRES_TYPES = {
    pl.Boolean: "boolean",
    pl.Float32: "real",
    pl.Float64: "double precision",
    pl.Decimal: "numeric",
    pl.UInt64: "numeric",
    pl.Date: "date",
    pl.Time: "time",
    pl.Duration: "interval",
}


def quoted(name):
    return '"' + name.replace('"', '""') + '"'


def _in_order(cursor):
    names = [each[0] for each in cursor.description]
    rows = [dict(zip(names, row, strict=True)) for row in cursor.fetchall()]
    return sorted(rows, key=lambda row: row["id"])


def _for_sqlite(value):
    if value != value:
        return "NaN"  # As a number, it would be stored as NULL.
    if isinstance(value, Decimal):
        return float(value)
    return value.isoformat() if isinstance(value, dt.date) else value


def on_sqlite(tariff, rows, text="text", table="quotes"):
    rows = rows.with_row_index("id")
    kinds = {pl.String: text, pl.Enum: text, pl.Categorical: text}
    columns = ", ".join(
        f"{quoted(n)} {kinds.get(t.base_type(), '')}" for n, t in rows.schema.items()
    )
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute(f"create table {quoted(table)} ({columns})")
        insert = f"insert into {quoted(table)} values ({', '.join('?' * rows.width)})"
        database.executemany(insert, (list(map(_for_sqlite, row)) for row in rows.iter_rows()))
        return _in_order(database.execute(tariff.to_sql([table], dialect="sqlite")))


def on_duckdb(tariff, rows, text=None, table="quotes"):
    with closing(duckdb.connect(config={"autoinstall_known_extensions": False})) as database:
        database.register("given", rows.with_row_index("id").to_arrow())
        database.execute(f"create table {quoted(table)} as select * from given")
        for name in rows.select(pl.selectors.string()).columns if text else ():
            database.execute(f"alter table {quoted(table)} alter {quoted(name)} type {text}")
        result = database.sql(tariff.to_sql([table], dialect="duckdb"))
        return _in_order(result.select("id, columns('^estimate')"))


def _postgres_type(dtype, text):
    if isinstance(dtype, pl.Datetime):
        return "timestamptz" if dtype.time_zone else "timestamp"
    return _POSTGRES_TYPES.get(dtype.base_type(), "bigint" if dtype.is_integer() else text)


def on_postgres(connection, tariff, rows, text="text", table="quotes"):
    rows = rows.with_row_index("id")
    columns = ", ".join(f"{quoted(n)} {_postgres_type(t, text)}" for n, t in rows.schema.items())
    with connection.transaction(force_rollback=True), connection.cursor() as cursor:
        cursor.execute(f"create table {quoted(table)} ({columns})")
        with cursor.copy(f"copy {quoted(table)} from stdin") as copy:
            for row in rows.iter_rows():
                copy.write_row(row)
        return _in_order(cursor.execute(tariff.to_sql([table], dialect="postgres")))


def on_spark(session, tariff, rows, text=None):
    rows = rows.with_row_index("id").cast({pl.selectors.by_dtype(pl.UInt32): pl.Int64})
    rows = rows.cast({pl.selectors.enum() | pl.selectors.categorical(): pl.String})
    with tempfile.TemporaryDirectory() as folder:
        rows.write_parquet(Path(folder) / "rows.parquet")
        frame = session.read.parquet(folder)
        for name in rows.select(pl.selectors.string()).columns if text else ():
            frame = frame.withColumn(name, frame[name].cast(text))
        frame.createOrReplaceTempView("quotes")
        result = session.sql(tariff.to_sql("quotes", dialect="spark"))
        return pl.from_arrow(result.toArrow()).sort("id").to_dicts()


@contextmanager
def postgres():
    """A server of our own, which listens only on a socket in its temporary folder."""
    psycopg = pytest.importorskip("psycopg", reason="psycopg is absent: install the extra `test`")
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None
    )
    if found is None:
        pytest.skip("PostgreSQL is absent: install its server, so that initdb can be found")
    # The server refuses to run as root.
    user = "nobody" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder:

        def run(program, *arguments):
            command = [Path(found).resolve().with_name(program), "-D", f"{folder}/data", *arguments]
            subprocess.run(command, check=True, user=user, cwd=folder, stdout=subprocess.DEVNULL)

        if user:
            shutil.chown(folder, user)
        run("initdb", "-U", "tests", "-A", "trust", "-E", "UTF8", "--locale=C", "--no-sync")
        options = f"-c listen_addresses='' -k {folder} -p 5432 -F"
        run("pg_ctl", "start", "-w", "-l", f"{folder}/log", "-o", options)
        try:
            settings = {"host": folder, "port": 5432, "user": "tests", "dbname": "postgres"}
            with psycopg.connect(**settings, autocommit=True) as connection:
                yield connection
        finally:
            run("pg_ctl", "stop", "-w", "-m", "immediate")
