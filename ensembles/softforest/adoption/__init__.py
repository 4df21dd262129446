"""Another library's trees as one of our estimators, with a gap model. See docs/adopting.md."""

from softforest.adoption.adopt import from_model
from softforest.adoption.estimators import AdoptedClassifier, AdoptedRegressor

__all__ = ["AdoptedClassifier", "AdoptedRegressor", "from_model"]
