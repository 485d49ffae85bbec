"""Fits put together into the rate that is charged."""

from polars_cred.tariff.tariff import Tariff

__all__ = ["Tariff"]
