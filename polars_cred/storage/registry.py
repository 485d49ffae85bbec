"""The models that a saved file may name."""

from __future__ import annotations

from polars_cred.glm.model import GLM
from polars_cred.models.bayes import Bayes
from polars_cred.models.buhlmann_straub import BuhlmannStraub
from polars_cred.models.crossed import Crossed
from polars_cred.models.hierarchical import Hierarchical
from polars_cred.models.limited_fluctuation import LimitedFluctuation
from polars_cred.models.multivariate.model import Multivariate
from polars_cred.models.regression.model import Regression
from polars_cred.protocol import Model

MODELS: dict[str, type[Model]] = {
    model.__name__: model
    for model in (
        BuhlmannStraub,
        Hierarchical,
        Crossed,
        Multivariate,
        Regression,
        Bayes,
        LimitedFluctuation,
        GLM,
    )
}
