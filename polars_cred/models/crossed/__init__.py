"""Credibility for factors that cross, such as class by state."""

from polars_cred.models.crossed.model import Crossed

__all__ = ["Crossed"]
