"""The names that `polars_cred` offers."""

import polars_cred.datasets as datasets
import polars_cred.plot as plot
from polars_cred.errors import CredError, CredWarning
from polars_cred.expressions import blend, full_standard, z
from polars_cred.fit import Fit
from polars_cred.glm.model import GLM
from polars_cred.glm.terms.band import Band
from polars_cred.glm.terms.credibility import Nested
from polars_cred.glm.terms.group import Group
from polars_cred.glm.terms.pair import Shrunk
from polars_cred.glm.terms.smooth import Smooth
from polars_cred.glm.terms.spatial import Spatial
from polars_cred.loading import load
from polars_cred.models.bayes import Bayes
from polars_cred.models.bonus_malus import bonus_malus
from polars_cred.models.buhlmann_straub import BuhlmannStraub
from polars_cred.models.crossed import Crossed
from polars_cred.models.hierarchical import Hierarchical
from polars_cred.models.limited_fluctuation import LimitedFluctuation
from polars_cred.models.linear_weights import linear_weights
from polars_cred.models.multivariate.model import Multivariate
from polars_cred.models.regression.model import Regression
from polars_cred.namespace import cred
from polars_cred.protocol import Model
from polars_cred.selection.by_period import Consistency
from polars_cred.selection.steps import Stepwise
from polars_cred.tariff import Tariff
from polars_cred.validation.ranking import lift_score

__all__ = [
    "GLM",
    "Band",
    "Bayes",
    "BuhlmannStraub",
    "Consistency",
    "CredError",
    "CredWarning",
    "Crossed",
    "Fit",
    "Group",
    "Hierarchical",
    "LimitedFluctuation",
    "Model",
    "Multivariate",
    "Nested",
    "Regression",
    "Shrunk",
    "Smooth",
    "Spatial",
    "Stepwise",
    "Tariff",
    "blend",
    "bonus_malus",
    "cred",
    "datasets",
    "full_standard",
    "lift_score",
    "linear_weights",
    "load",
    "plot",
    "z",
]
