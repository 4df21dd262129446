"""XGBoost's estimators and its ``Booster``."""

import json
from copy import copy
from functools import partial
from typing import Any

import narwhals as nw
import numpy as np
from scipy import sparse
from scipy.special import softmax

from prtree.jit.arrays import Table
from prtree.table.reading import Source
from softforest.adoption.libraries.treelite import parse
from softforest.adoption.matching import as_trained_on
from softforest.adoption.original import (
    DTYPE_ADVICE,
    CannotAdoptError,
    Nodes,
    Original,
    numbered_classes,
    own_classes,
    own_predictions,
)
from softforest.adoption.zeros import FLOAT32_ZERO, send_zeros_with_gaps


def read_xgboost(fitted: Any, X: Table, missing: float | None = None) -> Original:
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
    if link.is_logit and len(base) > 1 and not objective.startswith("multi:"):
        raise CannotAdoptError("it has several labels for each row")

    names, n_columns = booster.feature_names or (), booster.num_features()
    X, missing = as_trained_on(X, names, n_columns), _missing_of(fitted, missing)
    categories = _categories_of(booster, X)
    if sparse.issparse(X):  # To XGBoost an absent entry is missing, and to us it is 0.
        nodes = _split_indicators_at_zero(nodes, X.tocoo())
    if sparse.issparse(X) or missing == 0:
        nodes = send_zeros_with_gaps(nodes, set(range(n_columns)))
        for node, codes in nodes.left_codes.items():  # That goes for the category 0 too.
            change = np.union1d if nodes.gap_goes_left[node] else np.setdiff1d
            nodes.left_codes[node] = change(codes, [0])
    has_code = missing != 0 and not np.isnan(missing)
    gap_codes = dict.fromkeys(range(n_columns), missing) if has_code else {}
    if is_native:
        classes = numbered_classes(link, base, objective)
        predict: Any = partial(_predict_natively, booster, objective, missing)
    else:
        fitted = copy(fitted)
        fitted.missing = missing
        classes = own_classes(fitted)
        predict = own_predictions(fitted)
    return Original(
        nodes, base, link, classes, n_columns, names, categories, predict, objective,
        sums_in_float32=True, absent_is_missing=True, gap_codes=gap_codes,
    )  # fmt: skip


def _missing_of(fitted: Any, given: float | None) -> float:
    """Return the code for a missing value. A ``Booster`` has none, nor does a file keep it."""
    own = getattr(fitted, "missing", None)
    if own is None or own != own:
        return np.nan if given is None else given
    if given not in (None, own):
        raise ValueError(f"The model has missing={own}, and not {given}. Leave the argument out.")
    return own


def _split_indicators_at_zero(nodes: Nodes, X: Any) -> Nodes:
    """Give one threshold to each split that asks whether a one-hot column has an entry.

    XGBoost writes it as "below 2.00001, or else missing". To copy that for values which the column
    never holds would multiply the trees. A table that has a 2 may hold counts, and is left exact.
    """
    is_indicator = ~np.isin(nodes.column, X.col[X.data != 1]) & (X.data != 2).all()
    asks = is_indicator & ~nodes.gap_goes_left & (nodes.threshold >= 2) & (nodes.threshold < 2.001)
    return nodes._replace(threshold=np.where(asks, FLOAT32_ZERO, nodes.threshold)).turned(asks)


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
            f"XGBoost has garbled the categories of column {name!r}, which are not all ASCII. "
            f"{DTYPE_ADVICE}"
        )
    return labels


def _predict_natively(booster: Any, objective: str, missing: float, X: Table) -> Any:
    if objective != "multi:softmax":
        return booster.inplace_predict(X, missing=missing)
    return softmax(booster.inplace_predict(X, predict_type="margin", missing=missing), axis=1)
