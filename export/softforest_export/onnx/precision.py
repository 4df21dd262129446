"""The one rule for whether a graph may be float32.

It reads the model and runs no rows, since any sample misses the rare value that matters. float32
costs precision in three places: a client rounds its cells, the gates and leaf weights are summed,
and the answer is rounded. Each function here yields, as a clause, what cannot bear one of those.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from prtree.features.derived import NAME, PAIR_KINDS, Derived
from prtree.jit.arrays import Booleans, Floats, Integers
from prtree.model import Model
from prtree.trees.gate import FILL_HARD, is_hard
from softforest_export.onnx.plan import outline_of
from softforest_export.onnx.rounding import restored_grids, rounding_error

#: How far one kind of rounding may move a prediction, in the target's sd.
_TOLERANCE = 5e-4
#: How far it may move what the imputation model reads, in that feature's sd.
_IMPUTATION_TOLERANCE = 1e-3
#: How far it may move a pair's feature, as a share of the range that is split. About this share
#: of the rows lies so near to a hard threshold.
_PAIR_TOLERANCE = 1e-4
#: The error of one share in float32.
_SHARE_ERROR = float(np.finfo(np.float32).eps)
#: A soft gate's steepest slope, times its σ.
_STEEPEST = 0.4
#: A threshold this far out only sets infinite or missing cells apart.
_ENDLESS = 1e300


def float32_obstacle(
    model: Model, with_quantiles: bool = False, rounds_inputs: bool = True
) -> str | None:
    """Return why a model's graph needs float64, or None if it is safe in float32."""
    obstacles = [_of_answers(model)]
    if rounds_inputs:
        steps = _exact_steps(model)
        obstacles += [_of_columns(model), _of_stepped_features(model, steps)]
        obstacles += [_of_splits(model, steps, *each) for each in _readers(model, with_quantiles)]
        obstacles += [_of_imputations(model, steps)]
    with np.errstate(all="ignore"):
        return next(chain(*obstacles), None)


def _exact_steps(model: Model) -> Floats:
    """Return the step (columns,) of the grid on which each column reaches the trees, or NaN.

    It is infinite for a column that rounding cannot touch.
    """
    steps = np.array([grid.step for grid in restored_grids(model)])
    for at, column in enumerate(model.schema.columns):
        if column.is_categorical or column.ignored:
            steps[at] = np.inf
        elif np.isnan(steps[at]) and not (column.quantiles % 1).any():
            steps[at] = 1.0
    return steps


def _readers(model: Model, with_quantiles: bool) -> Iterator[tuple[Model, Integers]]:
    """Yield each model that splits the matrix, and the features that are its first ones."""
    for reader in filter(None, (model, model.corrector)):
        yield reader, np.arange(len(model.features))
    if with_quantiles and model.intervals and (errors := model.intervals.error_model):
        yield errors.model, errors.features


def _raw_unit(model: Model) -> Floats:
    """Return the change of each raw output (outputs,) that counts as one sd of the target."""
    return np.broadcast_to(model.link.traits.raw_unit or model.target_scale, model.n_outputs)


def _joint_effect(model: Model, share_errors: Floats) -> float:
    """Return how far errors in the splits' shares (splits,) move a prediction, in the target's sd.

    A row meets few of a tree's splits, so each tree counts with its worst. The trees' errors add
    like noise.
    """
    trees, outline = model.trees, outline_of(model.trees)
    left, right = trees.gamma[outline.last_leaf[outline.children]]
    effects = np.abs(left - right) / _raw_unit(model) * share_errors.clip(max=1)[:, None]
    worst = np.zeros((len(trees), model.n_outputs))
    np.maximum.at(worst, outline.tree, effects)
    return float(np.linalg.norm(worst, axis=0).max() * model.link.power)


def _of_answers(model: Model) -> Iterator[str]:
    if _joint_effect(model, np.full(model.trees.n_splits, _SHARE_ERROR)) > _TOLERANCE:
        yield "its leaf weights are too large beside the target's spread"
    if not model.link.gives_probabilities:
        # Trees may hold the level themselves, as a paper's tree does.
        trees = model.trees
        means = np.add.reduceat(trees.gamma, trees.first_leaf[:-1])
        level = model.base + (means / np.diff(trees.first_leaf)[:, None]).sum(axis=0)
        size = np.abs(model.link(level[None])[0]) + model.target_scale
        if (rounding_error(size) > _TOLERANCE * model.target_scale).any():
            yield "its predictions would be rounded by too much of the target's spread"


def _of_columns(model: Model) -> Iterator[str]:
    for at in model.schema.reader.wanted:
        column = model.schema.columns[at]
        values = np.array(column.categories) if column.kind == "code" else column.quantiles
        if column.kind == "text" or not len(values):
            continue
        errors = rounding_error(values)
        if np.isinf(errors).any():
            yield f"column {column.name!r} has values beyond float32"
        # A code far beyond the values, such as 999999999 among ages, cannot be mistaken for one.
        reach = 10 * np.abs(values).max()
        codes = [code for code in column.reader.gap_numbers if abs(code) <= reach]
        if column.kind == "code":
            codes += column.categories
        if column.kind != "datetime" and not _stay_apart(np.array(codes)):
            yield f"column {column.name!r} has codes that other numbers would round to"
        if column.role == "offset" and errors.max() > _TOLERANCE * _raw_unit(model).min():
            yield f"the offset in column {column.name!r} is too large beside the target's spread"


def _stay_apart(codes: Floats) -> bool:
    """Tell whether float32 keeps codes (codes,) from each other, and from other whole numbers."""
    # A code for a missing value is listed both as it is written and as float32 holds it.
    rounded = codes.astype(np.float32)
    is_twin = (codes == rounded) & (codes % 1 != 0)
    distinct = np.unique(codes[~is_twin])
    are_distinct = len(np.unique(distinct.astype(np.float32))) == len(distinct)
    return are_distinct and not rounding_error(codes, 1.0).any()


def _of_stepped_features(model: Model, steps: Floats) -> Iterator[str]:
    """Yield the features, such as a weekday, that jump anywhere and so need exact cells."""
    trees = model.trees
    for each in model.features.derived:
        if each.kind not in PAIR_KINDS:
            column = model.schema.columns[each.column]
            is_own = trees.feature == model.features.first_feature[each.column]
            thresholds = trees.threshold[is_own & np.isfinite(trees.threshold)]
            values = each.seen_numbers if each.kind == NAME else [*column.quantiles, *thresholds]
            if rounding_error(values, steps[each.column]).any():
                what = "whole numbers" if each.kind == NAME else each.kind
                yield f"rounding would change the {what} of column {column.name!r}"


def _pair_error(model: Model, steps: Floats, pair: Derived) -> float:
    """Return how far rounding moves a pair's feature, over all its columns' quantiles."""
    read = [pair.column, pair.partner]
    values = np.stack(np.meshgrid(*(model.schema.columns[at].quantiles for at in read)), axis=-1)
    cells = np.zeros((values.size // 2, max(read) + 1))
    cells[:, read] = values.reshape(-1, 2)
    slopes = np.abs(np.column_stack(pair.slopes(cells)))
    return (slopes * rounding_error(cells[:, read], steps[read])).sum(axis=1).max(initial=0.0)


def _of_splits(model: Model, steps: Floats, reader: Model, read: Integers) -> Iterator[str]:
    """Yield the features that ``reader`` splits more finely than they arrive."""
    trees, features = reader.trees, model.features
    is_sharp = is_hard(trees.sigma) | (reader.routing.fill_type == FILL_HARD)
    is_soft, is_finite = ~is_hard(trees.sigma), np.abs(trees.threshold) < _ENDLESS
    share_errors = np.zeros(trees.n_splits)
    for own in np.unique(trees.feature[is_finite & (trees.feature < len(read))]):
        splits, feature = np.flatnonzero(is_finite & (trees.feature == own)), read[own]
        sizes = np.abs(trees.threshold[splits]) + trees.sigma[splits]
        if feature < features.first_derived:
            column = features.column_of_feature[feature]
            errors = rounding_error(sizes, steps[column])
            is_crossed = _are_crossed(trees.threshold[splits], steps[column])
        elif (each := features.derived[feature - features.first_derived]).kind in PAIR_KINDS:
            errors = np.full(len(splits), _pair_error(model, steps, each))
            is_crossed = errors > _PAIR_TOLERANCE * sizes.max()
        else:
            continue
        if (is_crossed & is_sharp[splits]).any():
            yield f"rounding would move values of {_named(model, feature)} across a hard split"
        share_errors[splits] = np.where(is_soft[splits], errors / trees.sigma[splits], 0.0)
    if _joint_effect(reader, _STEEPEST * share_errors) > _TOLERANCE:
        feature = read[trees.feature[share_errors.argmax()]]
        yield f"the splits of {_named(model, feature)} are too narrow for the size of its values"


def _are_crossed(thresholds: Floats, step: float) -> Booleans:
    """Tell which of a column's hard thresholds (splits,) a value may be rounded across.

    One that was put midway between two training values may well lie on a new value, so a threshold
    must be where rounding changes direction, or where the column's values are not rounded.
    """
    below, above = (np.nextafter(thresholds, end) for end in (-np.inf, np.inf))
    keeps_below, keeps_own, keeps_above = (
        (values.astype(np.float32) <= thresholds) == (values <= thresholds)
        for values in (below, thresholds, above)
    )
    # A tie may round the wrong way, which matters if it is a value that the column takes.
    is_taken = (thresholds % 1 == 0) & (step == 1)
    is_border = keeps_below & keeps_above & (keeps_own | ~is_taken)
    is_exact = rounding_error(thresholds, step) == 0
    if step == 1:  # Any other threshold shows that some values are not whole, whatever most are.
        is_exact &= np.isclose(thresholds, np.round(2 * thresholds) / 2, rtol=1e-15, atol=1e-30)
    return ~(is_border | is_exact)


def _of_imputations(model: Model, steps: Floats) -> Iterator[str]:
    if (gap_model := model.features.gap_model) is None:
        return
    segments, column = gap_model.tables.segments, gap_model.column_of_feature
    moved = rounding_error(segments.start, steps[column, None]) * segments.inverse_width
    errors = (moved.clip(max=1) * segments.rise).max(axis=1)
    if errors.max(initial=0) > _IMPUTATION_TOLERANCE:
        yield f"rounding {_named(model, errors.argmax())} would change the imputed values"


def _named(model: Model, feature: int | np.integer) -> str:
    own, partner = (model.schema.names[at] for at in model.features.columns_of_feature[:, feature])
    return f"column {own!r}" if own == partner else f"the pair of columns {own!r} and {partner!r}"
