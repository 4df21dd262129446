"""Continue from a fitted LightGBM, XGBoost or CatBoost model, and let each continue from ours."""

from pathlib import Path

import pandas as pd
from catboost import CatBoostRegressor
from lightgbm import LGBMRegressor
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import train_test_split
from xgboost import XGBRegressor

from softforest import OffsetRegressor, SoftBoostRegressor

table = pd.read_csv(Path(__file__).parent / "data" / "ozone.csv")
X, X_test, y, y_test = train_test_split(
    table.drop(columns="target"), table["target"], random_state=0
)

short = {"n_estimators": 10, "learning_rate": 0.1}
for peer in (
    LGBMRegressor(**short, verbose=-1),
    XGBRegressor(**short),
    CatBoostRegressor(**short, verbose=0, allow_writing_files=False),
):
    theirs = clone(peer).fit(X, y)
    then_ours = OffsetRegressor(FrozenEstimator(theirs), SoftBoostRegressor(random_state=0))
    after_ours = OffsetRegressor(SoftBoostRegressor(10, random_state=0), peer)
    print(
        f"{type(peer).__name__:18} R² alone {theirs.score(X_test, y_test):.2f}, "
        f"then ours {then_ours.fit(X, y).score(X_test, y_test):.2f}, "
        f"after ours {after_ours.fit(X, y).score(X_test, y_test):.2f}"
    )
