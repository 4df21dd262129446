"""Predict a whole distribution with NGBoost, using the soft tree as its base learner."""

from pathlib import Path

import pandas as pd
from ngboost import NGBRegressor
from sklearn.metrics import r2_score
from sklearn.model_selection import train_test_split

from softforest import PRTreeRegressor

table = pd.read_csv(Path(__file__).parent / "data" / "ozone.csv")
X, X_test, y, y_test = train_test_split(
    table.drop(columns="target").to_numpy(), table["target"].to_numpy(), random_state=0
)

# One given smoothing spares each of the many small fits a search for σ.
tree = PRTreeRegressor(max_leaf_nodes=4, smoothing=0.5, alpha=1.0)
model = NGBRegressor(Base=tree, n_estimators=100, learning_rate=0.03, verbose=False).fit(X, y)
predicted = model.pred_dist(X_test)
print(f"R² {r2_score(y_test, predicted.loc):.2f}")
print(f"first row: mean {predicted.loc[0]:.1f}, sd {predicted.scale[0]:.1f}")
