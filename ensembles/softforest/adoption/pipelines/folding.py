"""Moving the splits of a Pipeline's last step onto the raw columns.

No step's arithmetic is repeated here. The steps themselves transform probes: each category, a
missing value, and the numbers of a bisection. So the new splits share even their rounding.
"""

from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from prtree.jit.arrays import Booleans, Floats, Integers, Table
from softforest.adoption.columns import all_codes
from softforest.adoption.conversion import goes_left
from softforest.adoption.matching import as_pandas, as_trained_on, take_columns
from softforest.adoption.original import (
    NO_CHILD,
    Nodes,
    Original,
    own_predictions,
)
from softforest.adoption.pipelines.steps import Output, Tracer
from softforest.adoption.zeros import send_zeros_with_gaps

#: A threshold is sought up to ±1e30, which float32 can still scale. Positive floats have the order
#: of their bits, so a signed count of steps from zero can be bisected.
_LAST_STEP = int(np.float64(1e30).view(np.int64))


def read_pipeline(pipeline: Any, X: Table, read_last: Callable[[Any, Table], Original]) -> Original:
    """Return the last step's trees as a model of the table that the first step takes."""
    steps = Pipeline([step for step in pipeline.steps[:-1] if step[1] not in (None, "passthrough")])
    if not steps.steps:
        return read_last(pipeline[-1], X)
    check_is_fitted(steps[0])
    names, tracer = tuple(getattr(steps, "feature_names_in_", ())), Tracer()
    n_columns = getattr(steps, "n_features_in_", 0)
    outputs = tracer.outputs_of(steps, list(map(Output, range(n_columns))))
    frame = as_pandas(as_trained_on(X, names, n_columns))
    frame = frame.set_axis(names or range(n_columns), axis=1)
    encoded = steps.transform(deepcopy(X if sparse.issparse(X) else frame))  # It may work in place.
    is_sparse = sparse.issparse(encoded)
    # Given a sparse table, XGBoost's reader would rewrite the splits on categories too.
    last = read_last(pipeline[-1], encoded.tocsr()[:1].toarray() if is_sparse else encoded)
    for at, labels in last.categories.items():
        tracer.add_categories(outputs[at], all_codes(last, at) if labels is None else labels)
    for at, code in last.gap_codes.items():
        tracer.add_gap_code(outputs[at], code)

    # Each column as scikit-learn converts it, whichever of its rows a probe takes.
    frame = pd.DataFrame({name: np.asarray(cells) for name, cells in frame.items()})
    categories = {}
    for at, known in tracer.categories.items():
        in_either = pd.Series([*frame.iloc[:, at].unique(), *known], dtype=object)
        categories[at] = in_either.dropna().unique().tolist()
    sources, is_raw = map(np.array, zip(*outputs, strict=True))
    last = last._replace(absent_is_missing=is_sparse and last.absent_is_missing)
    probe = _Probe(steps, frame, last, sources, tracer.gap_codes)
    return last._replace(
        nodes=_folded(probe, categories, is_raw),
        n_columns=n_columns,
        names=names,
        categories=categories,
        predict=own_predictions(pipeline),
        gap_codes=tracer.gap_codes,
        ignored=set(range(n_columns)).difference(np.delete(sources, list(last.ignored)).tolist()),
    )


class _Probe(NamedTuple):
    """Tells what the last step would read for some raw values."""

    steps: Pipeline
    X: pd.DataFrame
    last: Original
    sources: Integers  # (features,) the raw column behind each input of the last step
    gap_codes: Mapping[int, float]

    def read(self, columns: Mapping[int, np.ndarray], features: Integers) -> Floats:
        """Return (rows, features). A shorter column repeats, and the others hold X's first row."""
        n_rows = max(map(len, columns.values()), default=1)
        table = self.X.iloc[np.zeros(n_rows, int)].reset_index(drop=True)
        for at, values in columns.items():
            table.isetitem(at, np.resize(values, n_rows))
        encoded = self.steps.transform(table)
        encoded = as_pandas(take_columns(encoded, features.tolist()))
        numbers = np.empty((n_rows, len(features)))
        for at, (_, values) in enumerate(encoded.items()):
            if (labels := self.last.categories.get(features[at])) is not None:
                code_of = {label: code for code, label in enumerate(labels)}
                values = values.astype(object).map(code_of)
            numbers[:, at] = values.to_numpy(np.float64, na_value=np.nan)
        return numbers


def _folded(probe: _Probe, categories: Mapping[int, list[Any]], is_raw: Booleans) -> Nodes:
    """Return nodes that read the raw columns. ``is_raw`` has shape (features,)."""
    last, is_numeric = probe.last, ~np.isin(probe.sources, list(categories))
    zero_columns = np.flatnonzero(is_numeric & last.absent_is_missing)
    nodes = send_zeros_with_gaps(last.nodes, set(zero_columns.tolist()))
    splits = np.flatnonzero(nodes.left != NO_CHILD)
    features, places = np.unique(nodes.column[splits], return_inverse=True)
    gaps, known = {}, {}
    for at, (_, cells) in enumerate(probe.X.items()):
        # A missing value as X writes it. If X has none, its branch is never taken.
        is_gap = cells.isna() | (cells == probe.gap_codes.get(at, np.nan))
        gaps[at] = cells.to_numpy()[[is_gap.argmax()]]
        if labels := categories.get(at):
            known[at] = np.array(labels, object if cells.dtype.kind == "O" else None)
    of_gaps, of_labels = probe.read(gaps, features)[0], probe.read(known, features)

    gap_goes_left, left_codes, threshold = nodes.gap_goes_left.copy(), {}, nodes.threshold.copy()
    for split, place in zip(splits.tolist(), places, strict=True):
        labels = categories.get(probe.sources[features[place]], [])
        numbers = np.append(of_labels[: len(labels), place], of_gaps[place])
        numbers[numbers == last.gap_codes.get(features[place])] = np.nan
        numbers[(numbers == 0) & last.absent_is_missing] = np.nan
        side = goes_left(nodes, split, numbers)
        gap_goes_left[split] = side[-1]
        if labels:
            left_codes[split] = np.flatnonzero(side[:-1])
    if len(scaled := splits[(is_numeric & ~is_raw)[nodes.column[splits]]]):
        threshold[scaled] = _raw_thresholds(probe, nodes.column[scaled], threshold[scaled])
    nodes = nodes._replace(column=probe.sources[nodes.column], threshold=threshold)
    return nodes._replace(gap_goes_left=gap_goes_left, left_codes=left_codes)


def _raw_thresholds(probe: _Probe, feature: Integers, threshold: Floats) -> Floats:
    """Return the greatest raw value that each split sends left. All have shape (splits,)."""
    pairs, pair_of_split = np.unique([feature, threshold], axis=1, return_inverse=True)
    features, place = np.unique(pairs[0].astype(np.int64), return_inverse=True)
    source = probe.sources[features[place]]
    row = pd.Series(source).groupby(source).cumcount().to_numpy()
    # ``low`` goes left and ``high`` goes right. They start one step outside the range.
    low, high = np.full(len(row), -_LAST_STEP - 1), np.full(len(row), _LAST_STEP + 1)
    while (is_open := low + 1 < high).any():
        middle = low // 2 + high // 2 + (low & high & 1)  # Their sum could overflow.
        numbers = _as_float(middle)
        columns = {at: _as_cells(probe, at, numbers[source == at]) for at in set(source.tolist())}
        left = probe.read(columns, features)[row, place] <= pairs[1]
        low, high = np.where(is_open & left, middle, low), np.where(is_open & ~left, middle, high)
    found = np.select([low < -_LAST_STEP, high > _LAST_STEP], [-np.inf, np.inf], _as_float(low))
    return found[pair_of_split.ravel()]


def _as_float(steps: Integers) -> Floats:
    return np.sign(steps) * np.abs(steps).view(np.float64)


def _as_cells(probe: _Probe, at: int, numbers: Floats) -> np.ndarray:
    """Return numbers in the width that a scaler gives the column, and none as a missing value."""
    dtypes = list(probe.X.dtypes)
    is_narrow = np.float32 in dtypes and dtypes[at].kind != "O" and np.can_cast(dtypes[at], "f4")
    cells = numbers.astype(np.float32 if is_narrow else np.float64)
    return np.where(cells == probe.gap_codes.get(at), np.nextafter(cells, np.inf), cells)
