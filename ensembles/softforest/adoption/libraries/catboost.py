"""CatBoost's models, from their JSON, which treelite does not read."""

import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from prtree.jit.arrays import Table
from prtree.model.links import Link
from softforest.adoption.matching import as_pandas, as_trained_on
from softforest.adoption.original import (
    NO_CHILD,
    CannotAdoptError,
    Nodes,
    Original,
    last_float64_of,
    own_predictions,
)

#: The link that each loss has in CatBoost's regressor or classifier.
_LINKS = {
    **dict.fromkeys(
        ("RMSE", "MAE", "Quantile", "MultiQuantile", "Expectile", "MAPE", "Huber", "Lq", "LogCosh",
         "MultiRMSE", "MultiRMSEWithMissingValues", "PythonUserDefinedPerObject"),
        Link(),
    ),
    **dict.fromkeys(("Poisson", "Tweedie"), Link("exp")),
    **dict.fromkeys(("Logloss", "CrossEntropy", "Focal", "MultiClass"), Link("softmax")),
}  # fmt: skip
#: A hash has 32 bits, which a split writes with a sign.
_HASHES = 2**32
#: Stands for an infinite border in the JSON. Nothing is above it, not even a missing value.
_FOR_INFINITY = np.float32(3e38)


def read_catboost(fitted: Any, X: Table) -> Original:
    """Read the trees, which after an early stop CatBoost has already cut."""
    from catboost import CatBoostClassifier, CatBoostRanker, CatBoostRegressor

    if not fitted.is_fitted():
        raise ValueError(f"This {type(fitted).__name__} is not fitted yet. Call fit first.")
    names = fitted.feature_names_
    if unread := fitted.get_text_feature_indices() + fitted.get_embedding_feature_indices():
        raise CannotAdoptError(f"it has text or embedding features, {[names[at] for at in unread]}")
    loss = fitted.get_all_params().get("loss_function", "RMSE").partition(":")[0]
    if loss not in _LINKS or isinstance(fitted, CatBoostRanker):
        raise CannotAdoptError(f"its loss {loss} is for ranking, or has an unsupported link")
    # The generic class predicts raw values, whatever its loss.
    link = _LINKS[loss] if isinstance(fitted, CatBoostClassifier | CatBoostRegressor) else Link()
    X = as_trained_on(X, names, len(names))
    categories = {at: _labels_in(X, at) for at in fitted.get_cat_feature_indices()}
    # CatBoost hashes a number or a boolean by its digits.
    words = {
        at: [label if isinstance(label, str) else str(int(label)) for label in labels]
        for at, labels in categories.items()
    }
    document = _document_of(fitted, words)
    scale, bias = document["scale_and_bias"]
    nodes = _nodes_of(document, _codes_of_hashes(document["features_info"], words, names))
    base = np.zeros(nodes.value.shape[1]) + (bias or 0.0)
    classes = threshold = None
    if isinstance(fitted, CatBoostClassifier):
        classes = np.array(fitted.classes_) if len(fitted.classes_) else np.arange(2)
        if len(base) == 1 and fitted.get_probability_threshold() != 0.5:
            threshold = fitted.get_probability_threshold()
    predict = own_predictions(fitted)
    nodes = nodes._replace(value=scale * nodes.value)
    return Original(
        nodes, base, link, classes, len(names), names, categories, predict, loss,
        threshold=threshold,
    )  # fmt: skip


def _labels_in(X: Table, position: int) -> list[Any]:
    """Return a column's categories. CatBoost takes no floats for them."""
    cells = as_pandas(X).iloc[:, position].dropna().drop_duplicates().tolist()
    return [int(cell) if isinstance(cell, float) else cell for cell in cells]


def _document_of(fitted: Any, words: dict[int, list[str]]) -> dict[str, Any]:
    """Return the model's JSON. It has only hashes for categories, unless a pool spells them."""
    from catboost import CatBoost, CatBoostError, Pool

    shape = max(map(len, words.values()), default=1), len(fitted.feature_names_)
    rows = np.zeros(shape, object)
    for at, of_column in words.items():
        rows[: len(of_column), at] = of_column
    pool = Pool(rows, cat_features=list(words)) if words else None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model")
        try:
            fitted.save_model(str(path), format="json", pool=pool)
        except CatBoostError:  # It cannot write an infinite border, so hide those in its binary.
            fitted.save_model(str(path))
            binary = bytearray(path.read_bytes())
            floats = np.frombuffer(binary, "<f4", len(binary) // 4)
            floats[np.isinf(floats)] = np.copysign(_FOR_INFINITY, floats[np.isinf(floats)])
            CatBoost().load_model(blob=bytes(binary)).save_model(str(path), "json", pool=pool)
        return json.loads(path.read_bytes())


def _codes_of_hashes(
    info: dict[str, Any], words: dict[int, list[str]], names: list[str]
) -> dict[tuple[int, int], int]:
    """Return the position among a column's words, by column and the hash that a split holds."""
    columns = list(words)
    elements = [element for statistic in info.get("ctrs", ()) for element in statistic["elements"]]
    if encoded := {
        names[columns[element["cat_feature_index"]]]
        for element in elements
        if element["combination_element"] == "cat_feature_value"
    }:
        raise CannotAdoptError(
            f"CatBoost encodes its cat_features {sorted(encoded)} by statistics of the target. "
            "Train it with a one_hot_max_size of at least their number of categories"
        )
    hashes = {each["value"]: each["hash"] for each in info.get("cat_features_hash", ())}
    codes = {(at, hashes[word]): code for at in words for code, word in enumerate(words[at])}
    for at, feature in zip(columns, info.get("categorical_features", ()), strict=True):
        if any((at, value % _HASHES) not in codes for value in feature.get("values", ())):
            raise CannotAdoptError(
                f"it splits on a category of {names[at]!r} that the table lacks, and records only "
                "its hash. Pass a table that holds every category, spelled as in training"
            )
    return codes


def _nodes_of(document: dict[str, Any], codes: dict[tuple[int, int], int]) -> Nodes:
    info = document["features_info"]
    queue = document.get("trees") or list(map(_nested, document["oblivious_trees"]))
    roots, rows, leaves, listed = np.arange(len(queue)), [], {}, {}
    for at, node in enumerate(queue):  # It grows as we go.
        if (split := node.get("split")) is None:
            rows.append((NO_CHILD, 0, 0.0, False))
            leaves[at] = np.atleast_1d(node["value"])
        elif split["split_type"] == "OneHotFeature":
            feature = info["categorical_features"][split["cat_feature_index"]]
            position = feature["flat_feature_index"]
            listed[at] = np.array([codes[position, split["value"] % _HASHES]])
            rows.append((len(queue), position, 0.0, False))
            queue += [node["right"], node["left"]]  # CatBoost sends the category right.
        else:
            feature = info["float_features"][split["float_feature_index"]]
            position, border = feature["flat_feature_index"], split["border"]
            gap_goes_left = feature["nan_value_treatment"] != "AsTrue" or border == _FOR_INFINITY
            rows.append((len(queue), position, border, gap_goes_left))
            queue += [node["left"], node["right"]]
    left, column, borders, gaps_go_left = map(np.array, zip(*rows, strict=True))
    value = np.zeros((len(rows), len(leaves[len(rows) - 1])))
    value[list(leaves)] = list(leaves.values())
    right = np.where(left == NO_CHILD, NO_CHILD, left + 1)
    borders = borders.astype(np.float32)
    threshold = np.where(borders == _FOR_INFINITY, np.inf, last_float64_of(borders))
    return Nodes(roots, left, right, column, threshold, gaps_go_left, value, listed)


def _nested(oblivious: dict[str, Any]) -> dict[str, Any]:
    """Expand an oblivious tree, which has one split for each level, listed from the leaves up."""
    splits = oblivious["splits"] or []
    level = [{"value": row} for row in np.reshape(oblivious["leaf_values"], (2 ** len(splits), -1))]
    for split in splits:
        pairs = zip(level[::2], level[1::2], strict=True)
        level = [{"split": split, "left": left, "right": right} for left, right in pairs]
    return level[0]
