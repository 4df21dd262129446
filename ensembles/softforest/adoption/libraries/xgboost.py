"""XGBoost's estimators and its ``Booster``."""

import json
from functools import partial
from typing import Any

import narwhals as nw
import numpy as np
from scipy.special import softmax

from prtree.jit.arrays import Table
from prtree.table.reading import Source
from softforest.adoption.libraries.treelite import parse
from softforest.adoption.matching import as_trained_on
from softforest.adoption.original import CannotAdoptError, Original
from softforest.adoption.zeros import send_zeros_with_gaps

#: The greatest number that float32 rounds to zero.
_ZERO = float(np.finfo(np.float32).smallest_subnormal) / 2


def read_xgboost(fitted: Any, X: Table) -> Original:
    """Read the trees that ``predict`` uses. Only an estimator stops at its best round."""
    is_native = not hasattr(fitted, "get_booster")
    booster = fitted if is_native else fitted.get_booster()
    if json.loads(booster.save_config())["learner"]["gradient_booster"]["name"] == "gblinear":
        raise CannotAdoptError("it is a linear model (booster='gblinear'), with no trees")
    best = None if is_native else booster.attr("best_iteration")
    used = booster if best is None else booster[: int(best) + 1]
    document = json.loads(used.save_raw("json"))
    objective = document["learner"]["objective"]["name"]
    trees = document["learner"]["gradient_booster"]
    if objective.startswith("rank:"):
        raise CannotAdoptError(f"it is a ranking model ({objective})")
    # treelite refuses a model that stores its categories, so we look them up ourselves.
    trees.get("gbtree", trees)["model"].pop("cats", None)
    text = json.dumps(document)
    nodes, base, link = parse(
        lambda treelite: treelite.frontend.from_xgboost_json(text, allow_unknown_field=True),
        objective,
        rounds_to_float32=True,
    )
    if link.name == "softmax" and len(base) > 1 and not objective.startswith("multi:"):
        raise CannotAdoptError("it has several labels for each row")

    names, n_columns = booster.feature_names or (), booster.num_features()
    gap_code = getattr(fitted, "missing", None)
    if gap_code == 0:
        nodes, gap_code = send_zeros_with_gaps(nodes, set(range(n_columns)), _ZERO), None
    categories = _categories_of(booster, as_trained_on(X, names, n_columns))
    if is_native:
        classes = np.arange(max(len(base), 2)) if link.name == "softmax" else None
        predict: Any = partial(_predict_natively, booster, objective)
    else:
        classes = getattr(fitted, "classes_", None)
        predict = getattr(fitted, "predict_proba", fitted.predict)
    return Original(
        nodes, base, link, classes, n_columns, names, categories, predict,
        sums_in_float32=True, gap_code=gap_code if gap_code == gap_code else None,
    )  # fmt: skip


def _categories_of(booster: Any, X: Table) -> dict[int, Any]:
    """Return the stored categories. Before XGBoost 3.1, the order in X gave the codes."""
    coded = [at for at, kind in enumerate(booster.feature_types or ()) if kind == "c"]
    if coded and hasattr(booster, "get_categories"):
        known = booster.get_categories(export_to_arrow=True)
        if not known.empty():
            names, lists = zip(*known.to_arrow(), strict=True)
            return {at: _labels_of(names[at], lists[at], X, at) for at in coded}
    return {at: _declared_in(X, at) for at in coded}


def _declared_in(X: Table, position: int) -> Any:
    is_pandas = nw.dependencies.is_pandas_dataframe(X)
    return getattr(X.dtypes.iloc[position], "categories", None) if is_pandas else None


def _labels_of(name: str, stored: Any, X: Table, position: int) -> Any:
    """Return a column's categories. XGBoost 3.2 slices their UTF-8 bytes by character counts."""
    if stored.type != "string":
        return stored.to_pandas()
    pieces = stored.cast("binary").to_pylist()
    words = sorted(Source(X).column(position, 0, len(X)).words)
    if b"".join(pieces).isascii() and all(map(str.isascii, words)):
        return stored.to_pylist()
    declared = _declared_in(X, position)
    for labels in (words if declared is None else list(map(str, declared)), words):
        same_start = "".join(labels).encode().startswith(b"".join(pieces))
        if same_start and list(map(len, labels)) == list(map(len, pieces)):
            return labels
    labels = [piece.decode(errors="replace") for piece in pieces]
    if not set(words) <= set(labels):
        raise CannotAdoptError(
            f"XGBoost has garbled the categories of column {name!r}, which are not all ASCII. Give "
            "that column of X the dtype that it had in training, with the same categories"
        )
    return labels


def _predict_natively(booster: Any, objective: str, X: Table) -> Any:
    if objective != "multi:softmax":
        return booster.inplace_predict(X)
    return softmax(booster.inplace_predict(X, predict_type="margin"), axis=1)
