"""The default booster beside a default LightGBM, in generated situations with a known truth.

Run ``python -m benchmarks.scenarios``. With words after it, it runs only the situations whose names
have one of them, and leaves the docs alone.
"""

import sys
import warnings

import lightgbm
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn import metrics
from threadpoolctl import threadpool_limits

from benchmarks.losses import ours
from benchmarks.pages import markdown_table, write_section
from benchmarks.situations import SITUATIONS

_SEEDS, _TARGET, _N_SHOWN = range(3), 1.2, 5
_CALENDAR = "hour", "day_of_week", "day_of_year"
_POWERS = {"poisson": 1, "tweedie": 1.5, "gamma": 2}
_OBJECTIVES = {"squared_error": "l2", "absolute_error": "l1", "log_loss": "binary"}


def loss_on_test_rows(situation, predicted):
    """Return the fit's own loss. Squared errors are given as RMSE, and Huber's as absolute."""
    loss, rows = situation.loss, slice(situation.n_training, None)
    y, weight = situation.y[rows], None if situation.weight is None else situation.weight[rows]
    if loss == "log_loss":
        return metrics.log_loss(y, predicted, sample_weight=weight, labels=[0, 1])
    if loss == "squared_error":
        return metrics.root_mean_squared_error(y, predicted, sample_weight=weight)
    if loss in _POWERS:
        return metrics.mean_tweedie_deviance(
            y, predicted, sample_weight=weight, power=_POWERS[loss]
        )
    return metrics.mean_pinball_loss(y, predicted, sample_weight=weight, alpha=situation.quantile)


def for_lightgbm(X):
    """Return what a competent user would give it: categories, and dates with their calendar."""
    X = X.astype(dict.fromkeys(X.select_dtypes(exclude=["number", "bool", "datetime"]), "category"))
    for name in X.select_dtypes("datetime"):
        calendar = {part: getattr(X[name].dt, part) for part in _CALENDAR}
        X = X.assign(**calendar, **{name: X[name].astype("int64")})
    return X


def predictions(model, X, situation, **columns):
    """Fit on the training rows, with those rows of ``columns``, and predict the test rows."""
    n_training = situation.n_training
    given = {name: column[:n_training] for name, column in columns.items() if column is not None}
    model.fit(X[:n_training], situation.y[:n_training], **given)
    if situation.loss == "log_loss":
        return model.predict_proba(X[n_training:])[:, 1]
    return model.predict(X[n_training:])


def measure(name, seed):
    """Return the test losses of the booster, of LightGBM and of the truth."""
    situation = SITUATIONS[name](np.random.default_rng(seed))
    loss, classify = situation.loss, situation.loss == "log_loss"
    level, peer_level = {}, {}
    if loss == "quantile":
        level, peer_level = {"quantile": situation.quantile}, {"alpha": situation.quantile}
    booster = ours("Boost", classify, loss=loss, **level)
    kind = lightgbm.LGBMClassifier if classify else lightgbm.LGBMRegressor
    peer = kind(objective=_OBJECTIVES.get(loss, loss), n_jobs=1, verbose=-1, **peer_level)
    X, weight = situation.X, situation.weight
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=UserWarning):
        predicted = {
            "booster": predictions(
                booster, X, situation, sample_weight=weight, groups=situation.groups
            ),
            "lightgbm": predictions(peer, for_lightgbm(X), situation, sample_weight=weight),
            "truth": situation.truth[situation.n_training :],
        }
    return {name: loss_on_test_rows(situation, each) for name, each in predicted.items()}


def main(words):
    names = [name for name in SITUATIONS if not words or any(word in name for word in words)]
    runs = pd.MultiIndex.from_product([names, _SEEDS])
    losses = pd.DataFrame(Parallel(-1)(delayed(measure)(*run) for run in runs), runs)
    losses = losses.groupby(level=0, sort=False).mean()
    ratios = pd.DataFrame({peer: losses["booster"] / losses[peer] for peer in losses.columns[1:]})
    print(ratios.round(3).to_string())
    if words:
        return
    against = ratios["lightgbm"]
    summary = (
        f"In the median of the {len(names)} situations, the booster's loss is "
        f"{against.median():.2f} of LightGBM's. It is lower in {(against < 1).sum()} of them, and "
        f"over {_TARGET} times as high in {(against > _TARGET).sum()}. Its worst are these:"
    )
    worst = ratios.nlargest(_N_SHOWN, "lightgbm").map("{:.2f}".format).reset_index()
    header = ["Situation", "Loss ÷ LightGBM's", "Loss ÷ that of the truth"]
    write_section("scenarios", f"{summary}\n\n{markdown_table(header, worst.to_numpy().tolist())}")


if __name__ == "__main__":
    main(sys.argv[1:])
