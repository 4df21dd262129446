"""Running a graph beside its model."""

from collections.abc import Iterator

import numpy as np
import onnx

from prtree.features.derived import NAME
from prtree.jit.arrays import Floats
from prtree.model import Model
from prtree.model.tasks import Survival
from softforest.estimators.intervals import intervals_of
from softforest_export.onnx.columns import has_text
from softforest_export.onnx.rounding import MAX_DECIMALS, grid_of
from softforest_export.onnx_table.model import OnnxModel, as_sent

N_PROBES = 256
_RELATIVE_TOLERANCE = {np.dtype(np.float32): 1e-4, np.dtype(np.float64): 1e-8}
#: Rows are compared in parts of about this many values, which keeps memory small.
_PART_VALUES = 1 << 22
#: A single row takes another branch of a graph, so this many are also sent alone.
_SINGLE_ROWS = 32
#: A prediction's rounding reaches a quantile through its spread too.
_QUANTILE_SLACK = 10
#: A threshold beyond this sets infinite cells apart, and has no values beside it.
_MAX_PROBE = 1e30


def worst_difference(
    proto: onnx.ModelProto, model: Model, cells: Floats, dtype: np.dtype
) -> str | None:
    """Describe the worst row, if ONNX Runtime and the model disagree on cells (rows, columns)."""
    runner, model = OnnxModel(proto.SerializeToString()), model.in_float64()
    worst, message = 1.0, None
    has_leaves = proto.graph.output[-1].name == "membership"
    width = max(len(model.features), has_leaves * model.trees.n_leaves)
    offsets = np.zeros((len(cells), model.n_outputs))
    if runner.takes_offset:
        drawn = np.random.default_rng(0).uniform(-1, 1, offsets.shape)
        offsets = as_sent(drawn * (model.link.traits.raw_unit or model.target_scale), dtype)
    for start, stop in _parts(len(cells), width):
        part, offset = cells[start:stop], offsets[start:stop]
        results = runner.run_feeds(_raw_feeds(runner, model, part, offset))
        expectations = _expectations(model, part, offset, has_leaves, runner, dtype)
        for name, expected, allowed in expectations:
            given = results[name].reshape(expected.shape)
            with np.errstate(invalid="ignore"):
                excess = np.nan_to_num(np.abs(given - expected) / allowed, nan=np.inf)
            at = np.unravel_index(excess.argmax(), excess.shape)
            if excess[at] > worst:
                worst = excess[at]
                message = (
                    f"The ONNX graph differs from the model, most in row {start + at[0]}: its "
                    f"{name!r} is {given[at]:.10g} where the model has "
                    f"{expected[at]:.10g}, and the tolerance is {allowed[at]:.3g}."
                    + _advice(model, cells[start + at[0]], dtype)
                )
    return message


def probe_cells(model: Model) -> Floats:
    """Return rows (probes, columns) of values that the columns can take.

    The first half is drawn from the training quantiles and categories, from complete to all
    missing. The second is complete, and spans the values that the model singles out, however rare.
    """
    rng, half = np.random.default_rng(0), N_PROBES // 2
    gap_share = np.linspace(0, 1, half) ** 2
    cells = np.full((N_PROBES, len(model.schema.columns)), np.nan)
    for at, column in enumerate(model.schema.columns):
        known = np.arange(len(column.categories)) if column.is_categorical else column.quantiles
        if column.role != "feature":  # It is never missing, and a neutral value would test nothing.
            cells[:, at] = rng.choice(known, N_PROBES) * rng.uniform(0.5, 1, N_PROBES)
        elif len(known) and not column.ignored:
            cells[:half, at] = np.where(
                rng.random(half) < gap_share, np.nan, rng.choice(known, half)
            )
            rare = np.union1d(known, [] if column.is_categorical else _singled_out(model, at))
            cells[half:, at] = rng.permutation(rare[np.linspace(0, len(rare) - 1, half, dtype=int)])
    return cells


def _singled_out(model: Model, at: int) -> Floats:
    """Return a column's encoded whole numbers, and the values of its grid beside each threshold."""
    column, trees = model.schema.columns[at], model.trees
    step, phase = grid_of(column)
    thresholds = trees.threshold[trees.feature == model.features.first_feature[at]]
    ticks = np.floor((thresholds[np.abs(thresholds) < _MAX_PROBE] - phase) / step)
    beside = (phase + step * np.append(ticks, ticks + 1)).round(MAX_DECIMALS)
    names = [each for each in model.features.derived if (each.kind, each.column) == (NAME, at)]
    values = np.concatenate([beside, *(each.seen_numbers for each in names)])
    return values[np.isfinite(values) & ~np.isin(values, column.reader.gap_numbers)]


@np.errstate(over="ignore")
def _raw_feeds(
    runner: OnnxModel, model: Model, cells: Floats, offset: Floats
) -> dict[str, np.ndarray]:
    """Return a plain client's inputs, where a missing value takes each of its forms in turn."""
    feeds = runner.feeds_of_cells(cells, offset if runner.takes_offset else None)
    for at, column in enumerate(model.schema.columns):
        sent = feeds[column.name][:, 0] if has_text(model.schema) else feeds["X"][:, at]
        forms: list[object] = [*column.reader.gap_numbers, np.nan]
        if column.kind == "text":
            nulls = [] if column.notation.gap_category else [None, np.nan]
            written = [*nulls, *column.notation.gaps, ""]
            forms = [form for form in written if str(form) not in column.categories]
        elif not column.is_categorical:
            sent[:] = cells[:, at]  # Unlike OnnxModel, a client lets a number round to a code.
        is_missing = np.isnan(cells[:, at])
        sent[is_missing] = np.resize(np.array(forms, sent.dtype), is_missing.sum())
    return feeds


def _parts(n_rows: int, width: int) -> list[tuple[int, int]]:
    step = max(_PART_VALUES // width, 1)
    alone = range(0, n_rows, max(n_rows // _SINGLE_ROWS, 1))
    return [(at, at + step) for at in range(0, n_rows, step)] + [(at, at + 1) for at in alone]


def _expectations(
    model: Model,
    cells: Floats,
    offset: Floats,
    has_leaves: bool,
    runner: OnnxModel,
    dtype: np.dtype,
) -> Iterator[tuple[str, Floats, Floats]]:
    """Yield each output's name, its right values, and how far each may stray."""
    raw = model.raw_of_cells(cells) + model.schema.offset_of(cells) + offset
    expected = model.link(raw)
    yield str(model.task.answers.scored.output), expected, _tolerance(model, expected, dtype)
    if has_leaves:
        shares = model.membership_of_cells(cells)
        yield "membership", shares, np.broadcast_to(_RELATIVE_TOLERANCE[dtype], shares.shape)
    if runner.times and isinstance(model.task, Survival):
        curves = model.task.incidence(raw, np.array(runner.times))
        allowed = np.broadcast_to(_RELATIVE_TOLERANCE[dtype], curves.shape)
        yield "survival", curves[:, 0], allowed[:, 0]
        if model.task.n_causes > 1:
            yield "incidence", curves, allowed
    if levels := runner.quantiles:
        scores = intervals_of(model).scores_at(np.array(levels))
        ends = model.quantiles_of_cells(cells, offset, scores)
        allowed = _QUANTILE_SLACK * _tolerance(model, ends.swapaxes(1, 2), dtype).swapaxes(1, 2)
        if intervals_of(model).dispersion is not None:
            # Rounding may tip a count to the next, but only if its mean is near the border.
            nudge = _QUANTILE_SLACK * _RELATIVE_TOLERANCE[dtype]
            low, high = (
                model.quantiles_of_cells(cells, offset + by, scores) for by in (-nudge, nudge)
            )
            allowed = allowed + (low != high)
        targets = 0 if model.n_outputs == 1 else slice(None)
        yield "quantiles", ends[:, targets], allowed[:, targets]


def _tolerance(model: Model, expected: Floats, dtype: np.dtype) -> Floats:
    """Return how far a graph may stray from the predictions ``expected`` (rows, outputs)."""
    scale, gamma = model.task.unit(model.target_scale), model.trees.gamma
    if model.link.is_identity and len(gamma):
        scale = np.maximum(scale, np.abs(gamma - gamma.mean(axis=0)).max(axis=0))
    with np.errstate(over="ignore", invalid="ignore"):
        return _RELATIVE_TOLERANCE[dtype] * scale + 2 * np.spacing(np.abs(expected).astype(dtype))


def _advice(model: Model, row: Floats, dtype: np.dtype) -> str:
    """Name the cell whose rounding moves the prediction most, if any does."""
    if dtype == np.float64:
        return ""
    changed = np.flatnonzero((row.astype(dtype) != row) & (row == row))
    variants = np.tile(row, (len(changed) + 1, 1))
    variants[np.arange(len(changed)), changed] = row[changed].astype(dtype)
    predictions = model.predict_cells(variants)
    moved = (np.abs(predictions - predictions[-1]) / _tolerance(model, predictions, dtype)).max(1)
    cause = ""
    if moved.max() > 0.5:
        at = changed[moved.argmax()]
        cause = f" Column {model.schema.names[at]!r} holds {row[at]:.17g}, which float32 rounds."
    return cause + " Export in float64 (dtype=np.float64)."
