"""Our booster continues from LightGBM, XGBoost or CatBoost, or one of them from ours."""

from softforest.offset.estimators import OffsetClassifier, OffsetRegressor

__all__ = ["OffsetClassifier", "OffsetRegressor"]
