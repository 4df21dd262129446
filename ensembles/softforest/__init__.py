"""Forests and boosters of soft trees, for tables with missing values."""

from prtree import InputWarning, MissingnessKFold, PRTreeRegressor, __version__
from prtree.precompilation import precompile
from softforest import moved as moved
from softforest.adoption import AdoptedClassifier, AdoptedRegressor, from_model
from softforest.estimators.boosters import SoftBoostClassifier, SoftBoostRegressor
from softforest.estimators.forests import SoftForestClassifier, SoftForestRegressor
from softforest.estimators.imputer import SoftBoostImputer
from softforest.estimators.survival import SoftBoostSurvival
from softforest.offset import OffsetClassifier, OffsetRegressor

__all__ = [
    "AdoptedClassifier",
    "AdoptedRegressor",
    "InputWarning",
    "MissingnessKFold",
    "OffsetClassifier",
    "OffsetRegressor",
    "PRTreeRegressor",
    "SoftBoostClassifier",
    "SoftBoostImputer",
    "SoftBoostRegressor",
    "SoftBoostSurvival",
    "SoftForestClassifier",
    "SoftForestRegressor",
    "__version__",
    "from_model",
    "precompile",
]
