"""Altair charts of a fit, and of the frames that judge one. They need the extra `plot`."""

from polars_cred.plot.changes import impact
from polars_cred.plot.frames import gain, lift, one_way
from polars_cred.plot.residual import residuals

__all__ = ["gain", "impact", "lift", "one_way", "residuals"]
