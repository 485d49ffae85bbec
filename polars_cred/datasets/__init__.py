"""Portfolios to try the models on: a published one, and simulated ones whose truth is known."""

from polars_cred.datasets.motorists import motor, motor_files
from polars_cred.datasets.published import hachemeister
from polars_cred.datasets.simulated import simulate, truth

__all__ = ["hachemeister", "motor", "motor_files", "simulate", "truth"]
