"""Joining claims to policies, from Parquet to Parquet: ours, and the same without any check."""

from __future__ import annotations

import polars as pl

import polars_cred.public as pc
from benchmarks.data import Data
from benchmarks.jobs import Timed, sink


def _files(data: Data) -> list[pl.LazyFrame]:
    return [pl.scan_parquet(data.path / name) for name in ("policies", "claims")]


def join_claims(data: Data) -> Timed:
    policies, claims = _files(data)
    return lambda: sink(pc.cred(policies).join_claims(claims, on="policy", amount="paid"))


def plain_join(data: Data) -> Timed:
    policies, claims = _files(data)
    sums = claims.group_by("policy").agg(claims=pl.len(), amount=pl.col("paid").sum())
    rows = policies.join(sums, on="policy", how="left", maintain_order="left")
    return lambda: sink(rows.with_columns(pl.col("claims", "amount").fill_null(0)))
