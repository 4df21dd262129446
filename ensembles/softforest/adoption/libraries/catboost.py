"""CatBoost's models on numeric columns, from their JSON. treelite does not read it."""

import json
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from prtree.jit.arrays import Table
from prtree.model.links import Link
from softforest.adoption.original import (
    NO_CHILD,
    CannotAdoptError,
    Nodes,
    Original,
    last_float64_of,
)

#: The link of each loss, and its ``prediction_type``.
_LINKS = {
    **dict.fromkeys(
        ("RMSE", "MAE", "Quantile", "MultiQuantile", "Expectile", "MAPE", "Huber", "Lq", "LogCosh",
         "MultiRMSE", "MultiRMSEWithMissingValues", "PythonUserDefinedPerObject"),
        (Link(), "RawFormulaVal"),
    ),
    **dict.fromkeys(("Poisson", "Tweedie"), (Link("exp"), "Exponent")),
    **dict.fromkeys(
        ("Logloss", "CrossEntropy", "Focal", "MultiClass"), (Link("softmax"), "Probability")
    ),
}  # fmt: skip


def read_catboost(fitted: Any, X: Table) -> Original:
    """Read the trees, which after an early stop CatBoost has already cut."""
    if not fitted.is_fitted():
        raise ValueError(f"This {type(fitted).__name__} is not fitted yet. Call fit first.")
    for kind in ("cat", "text", "embedding"):
        if positions := getattr(fitted, f"get_{kind}_feature_indices")():
            names = [fitted.feature_names_[at] for at in positions]
            raise CannotAdoptError(
                f"CatBoost encodes its {kind}_features {names} in a way of its own. Only a model "
                "of numeric columns can be adopted"
            )
    with tempfile.TemporaryDirectory() as folder:
        fitted.save_model(path := str(Path(folder, "model.json")), format="json")
        document = json.loads(Path(path).read_bytes())
    loss = fitted.get_all_params().get("loss_function", "RMSE").partition(":")[0]
    if loss not in _LINKS or type(fitted).__name__ == "CatBoostRanker":
        raise CannotAdoptError(f"its loss {loss} is for ranking, or has an unsupported link")
    link, prediction_type = _LINKS[loss]
    scale, bias = document["scale_and_bias"]
    nodes = _nodes_of(document)
    base = np.zeros(nodes.value.shape[1]) + (bias or 0.0)
    classes = None
    if link.name == "softmax":
        classes = np.array(fitted.classes_) if len(fitted.classes_) else np.arange(2)
    elif hasattr(fitted, "predict_proba"):
        raise CannotAdoptError(f"its loss {loss} has an unsupported link")
    names = fitted.feature_names_
    predict = partial(fitted.predict, prediction_type=prediction_type)
    nodes = nodes._replace(value=scale * nodes.value)
    return Original(nodes, base, link, classes, len(names), names, {}, predict)


def _nodes_of(document: dict[str, Any]) -> Nodes:
    features = {each["feature_index"]: each for each in document["features_info"]["float_features"]}
    queue = document.get("trees") or list(map(_nested, document["oblivious_trees"]))
    roots, rows, leaves = np.arange(len(queue)), [], {}
    for at, node in enumerate(queue):  # It grows as we go.
        if "split" in node:
            feature = features[node["split"]["float_feature_index"]]
            gap_goes_left = feature["nan_value_treatment"] != "AsTrue"
            border = node["split"]["border"]
            rows.append((len(queue), feature["flat_feature_index"], border, gap_goes_left))
            queue += [node["left"], node["right"]]
        else:
            rows.append((NO_CHILD, 0, 0.0, False))
            leaves[at] = np.atleast_1d(node["value"])
    left, column, borders, gaps_go_left = map(np.array, zip(*rows, strict=True))
    value = np.zeros((len(rows), len(leaves[len(rows) - 1])))
    value[list(leaves)] = list(leaves.values())
    right = np.where(left == NO_CHILD, NO_CHILD, left + 1)
    threshold = last_float64_of(borders.astype(np.float32))
    return Nodes(roots, left, right, column, threshold, gaps_go_left, value, {})


def _nested(oblivious: dict[str, Any]) -> dict[str, Any]:
    """Expand an oblivious tree, which has one split for each level, listed from the leaves up."""
    splits = oblivious["splits"] or []
    level = [{"value": row} for row in np.reshape(oblivious["leaf_values"], (2 ** len(splits), -1))]
    for split in splits:
        pairs = zip(level[::2], level[1::2], strict=True)
        level = [{"split": split, "left": left, "right": right} for left, right in pairs]
    return level[0]
