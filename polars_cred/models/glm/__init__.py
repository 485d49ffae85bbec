"""The GLM, with credibility for factors of many levels."""

from polars_cred.models.glm.model import GLM

__all__ = ["GLM"]
