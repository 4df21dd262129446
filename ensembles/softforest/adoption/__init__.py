"""Another library's trees as an estimator that imputes missing values. See docs/adopting.md."""

from softforest.adoption.adopt import from_model
from softforest.adoption.estimators import AdoptedClassifier, AdoptedRegressor

__all__ = ["AdoptedClassifier", "AdoptedRegressor", "from_model"]
