"""What autologging records about a fitted estimator."""

import math
import re
import time
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from mlflow.entities import Metric

from prtree.version import __version__
from softforest_export.model_file.placeholder import name_of_code

ESTIMATOR_TAG = "softforest.estimator"

_DESCRIPTION_TAG = "mlflow.note.content"
_MAX_CHARACTERS = 500
_MAX_GAP_METRICS = 100
#: Metric names, by fitted attribute.
_SUMMARIES = {
    "oob_score_": "oob_score",
    "smoothing_": "smoothing",
    "hard_share_": "hard_share",
    "n_estimators_": "n_trees",
    "n_splits_": "n_splits",
}
_GLOSSARY = """

- `validation_…`: the loss, and R² or AUC and accuracy, on rows that were left out of the fit.
- `curve/…`: the loss by round or by number of trees. A booster's validation curves come from its
  pilot fits, which use a higher learning rate than the final model.
- `smoothing`: a soft split's width, in standard deviations of its column.
- `hard_share`: the share of splits that are not soft.
- `gap_share/…`: the share of a column's training values that are missing, if any are.
"""


def tags(estimator: Any, existing: Collection[str]) -> dict[str, str]:
    """Name the estimator, and describe the run unless it has a description."""
    name = type(estimator).__name__
    description = f"A softforest {name} on {estimator.n_features_in_} columns.{_GLOSSARY}"
    described = {} if _DESCRIPTION_TAG in existing else {_DESCRIPTION_TAG: description}
    return {ESTIMATOR_TAG: name, "softforest.version": __version__, **described}


def parameters(estimator: Any, prefix: str) -> dict[str, str]:
    """Return the parameters as text, a function by its name rather than its address."""
    return {
        prefix + name: (name_of_code(value) if callable(value) else str(value))[:_MAX_CHARACTERS]
        for name, value in estimator.get_params().items()
    }


def metrics(estimator: Any, seconds: float) -> list[Metric]:
    """Return the summaries at step 0, and the learning curves from step 1."""
    loss, now = _key(getattr(estimator, "loss_name_", "RMSE")), int(time.time() * 1000)
    # The run's page lists them in this order.
    summaries = {f"validation_{loss}": getattr(estimator, "validation_loss_", None)}
    scores = getattr(estimator, "validation_scores_", {})
    summaries |= {f"validation_{name}": score for name, score in scores.items()}
    summaries |= {name: getattr(estimator, source, None) for source, name in _SUMMARIES.items()}
    summaries |= {"fit_seconds": seconds, **_tree_summaries(estimator), **_gap_shares(estimator)}
    points = [(name, value, 0) for name, value in summaries.items() if value is not None]
    for name, curve in getattr(estimator, "learning_curves_", {}).items():
        key = f"curve/{_key(name)}_{loss}"  # The UI sorts its sections: this one comes first.
        points += [(key, value, step) for step, value in enumerate(curve, 1)]
    return [
        Metric(name, float(value), now, step)
        for name, value, step in points
        if math.isfinite(value)
    ]


def column_table(estimator: Any) -> dict[str, list[Any]]:
    """Describe every column, under its exact name."""
    columns = estimator.model_.schema.columns
    return {
        "column": [column.name for column in columns],
        "kind": [column.kind for column in columns],
        "gap_share": [round(column.gap_share, 4) for column in columns],
        "importance": estimator.feature_importances_.round(4).tolist(),
    }


def figures(estimator: Any) -> Iterator[tuple[str, Any]]:
    """Yield each plot with its file's name. pyplot is not used, so a notebook shows none."""
    from matplotlib.figure import Figure  # Here, because serving a model needs no matplotlib.

    from softforest import plots

    drawings: dict[str, Any] = {"importances.png": plots.plot_importances}
    if getattr(estimator, "learning_curves_", None):
        drawings["learning_curve.png"] = plots.plot_learning_curve
    if getattr(estimator, "sigma_search_", None):
        drawings["sigma_search.png"] = plots.plot_sigma_search
    for name, draw in drawings.items():
        figure = Figure(figsize=(7, 4.5), layout="constrained")
        draw(estimator, ax=figure.subplots())
        yield name, figure


def _key(words: str) -> str:
    return re.sub(r"\W+", "_", words.lower()).strip("_")[:100]


def _tree_summaries(estimator: Any) -> dict[str, Any]:
    """Return a single tree's size and the result of its search for σ."""
    if not hasattr(estimator, "sigma_search_"):
        return {}
    summaries = {"n_splits": estimator.model_.trees.n_splits}
    if search := estimator.sigma_search_:
        best = np.flatnonzero((search["sigma"] == estimator.sigma_).all(axis=1))[0]
        summaries |= {
            "smoothing": search["smoothing"][best],
            "validation_rmse": search["rmse"][best],
        }
        if len(scale := estimator.model_.target_scale) == 1:
            summaries["validation_r2"] = 1 - (search["rmse"][best] / scale[0]) ** 2
    return summaries


def _gap_shares(estimator: Any) -> dict[str, float]:
    """Return the columns' largest shares of missing values, under names that MLflow accepts."""
    incomplete = (column for column in estimator.model_.schema.columns if column.gap_share)
    columns = sorted(incomplete, key=lambda column: -column.gap_share)
    shares: dict[str, float] = {}
    for column in columns[:_MAX_GAP_METRICS]:
        name = "gap_share/" + (re.sub(r"[^\w\- ]", "_", column.name)[:100].strip() or "_")
        while name in shares:
            name += "_"
        shares[name] = column.gap_share
    return shares
