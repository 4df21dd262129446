"""LightGBM's estimators and its ``Booster``."""

import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from prtree.jit.arrays import Table
from prtree.table.reading import Source
from softforest.adoption.libraries.treelite import parse
from softforest.adoption.matching import as_trained_on
from softforest.adoption.original import (
    DTYPE_ADVICE,
    CannotAdoptError,
    Original,
    last_float64_of,
    numbered_classes,
    own_classes,
    own_predictions,
)
from softforest.adoption.zeros import send_zeros_with_gaps

_RANKING = ("lambdarank", "rank_xendcg")
#: Two bits of a split's ``decision_type`` say what is missing. Flipping both turns zero into NaN.
_MISSING_BITS, _ZERO_IS_MISSING = 0b1100, 0b0100
#: LightGBM treats anything this small as zero.
_ZERO = float(np.float32(1e-35))


def read_lightgbm(fitted: Any, X: Table) -> Original:
    """Read the trees that ``predict`` uses, which end at the best round after an early stop."""
    booster = fitted.booster_ if hasattr(type(fitted), "booster_") else fitted
    text = booster.model_to_string()
    if not isinstance(text, str):
        raise CannotAdoptError("it holds one booster for each fold. Pass one of its boosters")
    objective = next(iter(_values(text, "objective")), "custom")
    if objective.startswith(_RANKING):
        raise CannotAdoptError(f"it is a ranking model ({objective})")
    if "1" in _values(text, "is_linear"):
        raise CannotAdoptError("it has linear leaves (linear_tree=True)")
    if objective == "custom":
        text = text.replace("\nfeature_names=", "\nobjective=regression\nfeature_names=", 1)

    zero_columns = _columns_where_zero_is_missing(text)
    text = re.sub(r"(?<=\ndecision_type=).*", _as_if_only_nan_were_missing, text)
    parsed = parse(lambda treelite: _load(treelite, text), objective, rounds_to_float32=False)
    nodes, base, link = parsed.scaled(float(objective.partition("sigmoid:")[2] or 1))
    threshold = np.where(nodes.threshold == -_ZERO, np.nextafter(-_ZERO, -1), nodes.threshold)
    nodes = send_zeros_with_gaps(nodes._replace(threshold=threshold), zero_columns, _ZERO)
    # LightGBM casts an array of integers to float32.
    if isinstance(X, np.ndarray | list) and np.asarray(X).dtype.kind in "iu":
        is_finite = np.isfinite(nodes.threshold)
        nodes.threshold[is_finite] = last_float64_of(nodes.threshold[is_finite])

    names, ranges = booster.feature_name(), _values(text, "feature_infos")[0].split(" ")
    # A number's range is "[low:high]", and that of a column which no split could use is "none".
    coded = [at for at, span in enumerate(ranges) if span[0] not in "[n"]
    lists = booster.pandas_categorical or []
    X = as_trained_on(X, names, len(names))
    categories = dict.fromkeys(coded) | _columns_of(lists, X, coded)
    known = {at: np.array(ranges[at].split(":"), np.int64) for at in coded}
    classes = numbered_classes(link, base, objective) if booster is fitted else own_classes(fitted)
    predict = own_predictions(fitted)
    return Original(
        nodes, base, link, classes, len(names), names, categories, predict, objective,
        known_codes=known,
    )  # fmt: skip


def _values(text: str, key: str) -> list[str]:
    return re.findall(rf"^{key}=(.*)", text, re.MULTILINE)


def _load(treelite: Any, text: str) -> Any:
    """Go through a file, as treelite takes text in no other way."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model.txt")).write_bytes(text.encode())
        return treelite.frontend.load_lightgbm_model(path)


def _columns_where_zero_is_missing(text: str) -> set[int]:
    columns = " ".join(_values(text, "split_feature")).split()
    decisions = " ".join(_values(text, "decision_type")).split()
    return {
        int(column)
        for column, decision in zip(columns, decisions, strict=True)
        if int(decision) & _MISSING_BITS == _ZERO_IS_MISSING
    }


def _as_if_only_nan_were_missing(decisions: re.Match[str]) -> str:
    """Keep the default direction of each split, which treelite drops under ``zero_as_missing``."""
    return " ".join(
        str(bits ^ _MISSING_BITS if bits & _MISSING_BITS == _ZERO_IS_MISSING else bits)
        for bits in map(int, decisions[0].split())
    )


def _columns_of(lists: Sequence[Sequence[Any]], X: Table, coded: list[int]) -> dict[int, Any]:
    """Find the column of each list of categories. LightGBM records only their order."""
    if not lists:
        return {}
    source = Source(X)
    columns = [source.column(at, 0, source.n_rows) for at in range(source.n_columns)]
    declared = [at for at, values in enumerate(columns) if values.is_declared]
    texts = [at for at, values in enumerate(columns) if values.kind == "text"]
    for found in (declared, sorted({*declared, *texts}), sorted({*declared, *texts, *coded})):
        if len(found) == len(lists):
            return dict(zip(found, lists, strict=True))
    raise ValueError(
        f"The model was trained on {len(lists)} categorical columns, and does not say which. "
        f"{DTYPE_ADVICE}."
    )
