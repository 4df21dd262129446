"""Moving the splits of a Pipeline's last step onto the raw columns.

No step's arithmetic is repeated here. The steps themselves transform probes: each category, a
missing value, and the numbers of a bisection. So the new splits share even their rounding.
"""

from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any, NamedTuple

import narwhals as nw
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
    CannotAdoptError,
    Nodes,
    Original,
    own_predictions,
)
from softforest.adoption.pipelines.steps import ADOPT_THE_LAST_STEP, Output, Tracer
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
    own = as_trained_on(X, names, n_columns)
    frame = as_pandas(own).set_axis(names or range(n_columns), axis=1)
    plain = _as_steps_read(own).set_axis(frame.columns, axis=1)
    for at in tracer.categories:
        if any(cell is None for cell in plain.iloc[:, at]):  # Conversion may have made them NaN.
            frame.isetitem(at, plain.iloc[:, at].set_axis(frame.index))
    encoded = steps.transform(deepcopy(X if sparse.issparse(X) else frame))  # It may work in place.
    is_sparse = sparse.issparse(encoded)
    # Given a sparse table, XGBoost's reader would rewrite the splits on categories too.
    last = read_last(pipeline[-1], encoded.tocsr()[:1].toarray() if is_sparse else encoded)
    for at, labels in last.categories.items():
        tracer.add_categories(outputs[at], all_codes(last, at) if labels is None else labels)
    for at, code in last.gap_codes.items():
        tracer.add_gap_code(outputs[at], code)

    for at, output in enumerate(outputs):
        is_read = at not in last.categories and at not in last.ignored
        if is_read and output.is_quantity and output.source in tracer.categories:
            raise CannotAdoptError(
                f"it reads column {frame.columns[output.source]!r} both as categories and as a "
                f"number, and a copy can read it in only one way. {ADOPT_THE_LAST_STEP}"
            )

    categories = {}
    for at, known in tracer.categories.items():
        in_either = pd.Series([*plain.iloc[:, at].unique(), *known], dtype=object)
        categories[at] = in_either.dropna().unique().tolist()
    sources, is_raw, _ = map(np.array, zip(*outputs, strict=True))
    last = last._replace(absent_is_missing=is_sparse and last.absent_is_missing)
    probe = _Probe(steps, plain, last, sources, tracer.gap_codes)
    return last._replace(
        nodes=_folded(probe, categories, is_raw),
        n_columns=n_columns,
        names=names,
        categories=categories,
        predict=own_predictions(pipeline),
        gap_codes=tracer.gap_codes,
        ignored=set(range(n_columns)).difference(np.delete(sources, list(last.ignored)).tolist()),
    )


def _as_steps_read(X: Table) -> pd.DataFrame:
    """Return each column as scikit-learn converts it, whichever of its rows a probe takes."""
    if isinstance(X, pd.DataFrame) or not nw.dependencies.is_into_dataframe(X):
        columns = [cells for _, cells in as_pandas(X).items()]
    else:
        columns = [cells.to_native() for cells in nw.from_native(X, eager_only=True).iter_columns()]
    for at, cells in enumerate(columns):
        dtype = getattr(cells, "dtype", None)
        is_nullable = isinstance(dtype, pd.api.extensions.ExtensionDtype) and dtype.kind in "fiub"
        array = cells.to_numpy(np.float64, na_value=np.nan) if is_nullable else np.asarray(cells)
        columns[at] = _as_series(array)
    return pd.concat(columns, axis=1, ignore_index=True)


def _as_series(cells: np.ndarray) -> pd.Series:
    """Keep objects (rows,) as they are: pandas would infer text, and turn None into NaN."""
    return pd.Series(cells, dtype=object if cells.dtype == object else None)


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
            table.isetitem(at, _as_series(np.resize(values, n_rows)))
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
    scaled = splits[(is_numeric & ~is_raw)[nodes.column[splits]]]
    is_small = np.array([dtype.kind in "iub" and dtype.itemsize <= 2 for dtype in probe.X.dtypes])
    of_small = is_small[probe.sources[nodes.column[scaled]]]
    # Probing a small integer with floats would widen the float32 columns that share its scaler.
    for chosen, find in ((scaled[~of_small], _raw_thresholds), (scaled[of_small], _of_integers)):
        if len(chosen):
            threshold[chosen] = find(probe, nodes.column[chosen], threshold[chosen])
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


def _of_integers(probe: _Probe, feature: Integers, threshold: Floats) -> Floats:
    """Return the same for small integers, which are scaled in float32 beside a float32 column.

    That rounding can only move the integer nearest to a threshold, so the steps are asked for it.
    """
    found, source = _raw_thresholds(probe, feature, threshold), probe.sources[feature]
    for at in np.unique(source).tolist():
        splits, dtype = np.flatnonzero(source == at), probe.X.dtypes.iloc[at]
        least, most = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        nearest = found[splits].round().clip(least, most)
        features, place = np.unique(feature[splits], return_inverse=True)
        read = probe.read({at: nearest.astype(dtype)}, features)[np.arange(len(splits)), place]
        moved = np.where(
            read <= threshold[splits],
            np.maximum(found[splits], nearest),
            np.minimum(found[splits], np.nextafter(nearest, -np.inf)),
        )
        found[splits] = np.where(nearest == probe.gap_codes.get(at), found[splits], moved)
    return found


def _as_float(steps: Integers) -> Floats:
    return np.sign(steps) * np.abs(steps).view(np.float64)


def _as_cells(probe: _Probe, at: int, numbers: Floats) -> np.ndarray:
    """Return numbers as floats of the column's width, and none as a missing value."""
    cells = numbers.astype(np.float32 if probe.X.dtypes.iloc[at] == np.float32 else np.float64)
    return np.where(cells == probe.gap_codes.get(at), np.nextafter(cells, np.inf), cells)
