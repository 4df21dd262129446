"""A thermometer goes down: notice it, and switch to a model that does without it."""

import warnings
from pathlib import Path

import pandas as pd
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import train_test_split

from softforest import SoftBoostRegressor

SENSOR = "temp_sandburg"

table = pd.read_csv(Path(__file__).parent / "data" / "ozone.csv")
X, X_new, y, y_new = train_test_split(table.drop(columns="target"), table["target"], random_state=0)
model = SoftBoostRegressor(random_state=0).fit(X, y)
standby = model.without_columns([SENSOR])
retrained = SoftBoostRegressor(random_state=0).fit(X.drop(columns=SENSOR), y)

stuck = X_new.assign(**{SENSOR: 0.0})
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    predictions = {
        "all is well": model.predict(X_new),
        "the sensor is stuck at 0": model.predict(stuck),
        "the standby model": standby.predict(stuck),
        "a model retrained without it": retrained.predict(stuck.drop(columns=SENSOR)),
    }
print(f"Warning: {caught[0].message}\n")
for situation, predicted in predictions.items():
    print(f"{situation:30} RMSE {root_mean_squared_error(y_new, predicted):.2f}")
