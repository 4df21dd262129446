"""Forecast the daily sales of some generated shops, and recalibrate when demand changes."""

import numpy as np
import pandas as pd
from sklearn.metrics import root_mean_squared_error

from softforest import SoftBoostRegressor

N_SHOPS, N_DAYS, TRAINING_DAYS, PERIOD = 20, 240, 180, 15

rng = np.random.default_rng(0)
days = pd.date_range("2024-01-01", periods=N_DAYS)
X = pd.MultiIndex.from_product([range(N_SHOPS), days], names=["shop", "day"]).to_frame(index=False)
X["rain"] = rng.exponential(2, len(X))
elapsed = (X["day"] - days[0]).dt.days
sales = (
    rng.uniform(50, 150, N_SHOPS)[X["shop"]] + 30 * (X["day"].dt.day_of_week == 5) - 2 * X["rain"]
)
sales += rng.normal(0, 5, len(X)) + 15 * (elapsed >= TRAINING_DAYS + PERIOD)  # A rival closes.
X.loc[rng.random(len(X)) < 0.1, "rain"] = np.nan

past = elapsed < TRAINING_DAYS
model = SoftBoostRegressor(random_state=0).fit(X[past], sales[past])
print(f"By {model.time_column_!r}, the model expects an RMSE of {model.validation_loss_:.1f}.\n")

current = model
for start in range(TRAINING_DAYS, N_DAYS, PERIOD):
    rows = X[elapsed.between(start, start + PERIOD - 1)].sort_values("day")
    truth, results = sales[rows.index], []
    for name, each in (("as fitted", model), ("recalibrated", current)):
        error = root_mean_squared_error(truth, each.predict(rows))
        covered = truth.between(*each.predict_interval(rows).T).mean()
        results.append(f"{name}: RMSE {error:4.1f}, {covered:4.0%} covered")
    print(f"From {days[start]:%d %b}", *results, sep="   ")
    current = model.recalibrated(rows, truth)
