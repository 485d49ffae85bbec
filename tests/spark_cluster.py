"""A real Spark on loopback: a driver, and two executors that are processes of their own."""

import gc
import os
import shutil
import socket
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

import polars_cred as pc

LOOPBACK = "127.0.0.1"
SETTINGS = {
    "spark.driver.host": LOOPBACK,
    "spark.driver.bindAddress": LOOPBACK,
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.log.level": "OFF",
    "spark.task.maxFailures": "2",
    "spark.locality.wait": "0",
    "spark.sql.shuffle.partitions": "3",
    "spark.sql.session.timeZone": "GMT+05:30",  # Not a name that Polars knows.
    "spark.sql.execution.arrow.maxRecordsPerBatch": "500",
    # The jobs are too short to repay compiling them.
    "spark.sql.codegen.wholeStage": "false",
    "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
    "spark.executor.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
}
_CONNECT_PORT = "spark.connect.grpc.binding.port"


@contextmanager
def cluster(folder, serves_connect=False):
    """A classic session."""
    pyspark = pytest.importorskip("pyspark", reason="PySpark is absent: install the extra `spark`")
    if not (shutil.which("java") or os.environ.get("JAVA_HOME")):
        pytest.skip("Java is absent: Spark needs Java 17 or later")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for name, value in _environment(folder, Path(pyspark.__file__).parent).items():
            patch.setenv(name, str(value))
        builder = pyspark.sql.SparkSession.builder.master("local-cluster[2,1,1024]")
        builder = builder.config(map=SETTINGS | (_connect_server() if serves_connect else {}))
        session = builder.config("spark.local.dir", str(folder)).getOrCreate()
    try:
        _await_executors(session)
        yield session
    finally:
        _stop(session, pyspark.SparkContext)


@contextmanager
def connected(classic):
    """A Spark Connect session of the same cluster, which saves starting another."""
    from pyspark.sql.connect.session import SparkSession

    port = classic.sparkContext.getConf().get(_CONNECT_PORT)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_grpc_proxy", LOOPBACK)
        session = SparkSession.builder.remote(f"sc://{LOOPBACK}:{port}").create()
    try:
        yield session
    finally:
        session.stop()


def _connect_server():
    with socket.create_server((LOOPBACK, 0)) as free:
        return {
            "spark.plugins": "org.apache.spark.sql.connect.SparkConnectPlugin",
            "spark.connect.grpc.binding.address": LOOPBACK,
            _CONNECT_PORT: str(free.getsockname()[1]),
        }


def _environment(folder, installed):
    # Workers write under Spark's home, which must not be the installed package.
    home = folder / "home"
    home.mkdir()
    for part in "bin", "jars", "python":
        (home / part).symlink_to(installed / part)
    (home / "RELEASE").touch()
    return {
        "SPARK_HOME": home,
        "SPARK_LOCAL_IP": LOOPBACK,
        "SPARK_LOCAL_HOSTNAME": LOOPBACK,
        "PYSPARK_PYTHON": sys.executable,
        "PYTHONPATH": os.pathsep.join([str(Path(pc.__file__).parents[1]), str(installed.parent)]),
        "POLARS_MAX_THREADS": 1,
    }


def _await_executors(session):
    tracker, deadline = session.sparkContext._jsc.sc().statusTracker(), time.monotonic() + 120
    while len(tracker.getExecutorInfos()) < 3:  # The driver counts as one.
        assert time.monotonic() < deadline, "the executors did not start"
        time.sleep(0.2)


def _stop(session, context_class):
    """End the JVM too, and finalise its sockets now, rather than during some later test."""
    gateway = context_class._gateway
    session.stop()
    gateway.shutdown()
    gateway.proc.stdin.close()
    gateway.proc.wait(60)
    context_class._gateway = context_class._jvm = None
    gc.collect()
