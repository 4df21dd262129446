"""What the compiled kernels take for granted about a model. They check no index themselves."""

import math
from typing import Any, TypeAlias, get_args

import numpy as np
from numpy.typing import DTypeLike

from prtree.features import Features
from prtree.features.derived import KINDS, NAME, PAIR_KINDS
from prtree.model.intervals import Intervals
from prtree.model.links import LINKS
from prtree.model.model import Model
from prtree.table.column import QUANTILE_LEVELS, RARE, Column
from prtree.table.reading.column_reader import Role
from prtree.table.reading.notation import STYLES
from prtree.table.reading.table_reader import ON_UNREADABLE
from prtree.table.reading.values import Kind
from prtree.table.schema import Schema
from prtree.trees import Trees, limits
from prtree.trees.gate import is_plain
from prtree.trees.kernels import KERNELS
from prtree.trees.routing import Routing

#: Plain data by name. It may come from a damaged file, so nothing is known of the values.
State: TypeAlias = dict[str, Any]
#: Shares come from sums in float32, which can round past 0 or 1.
_ROUNDING = 1e-3
#: A correction may reach this many times as far as the model that it corrects.
_MAX_CORRECTION = 100.0


def require(condition: Any, problem: str) -> None:
    """Raise a ValueError that names the problem, unless the condition holds."""
    if not condition:
        raise ValueError(f"Invalid model: {problem}.")


def stored_array(state: State, name: str, dtype: DTypeLike) -> np.ndarray:
    """Take an array of just this type, in either byte order: a cast could wrap an index."""
    values = state[name]
    require(
        isinstance(values, np.ndarray) and values.dtype.newbyteorder("=") == dtype,
        f"{name} is not an array of {np.dtype(dtype)}",
    )
    return np.require(values, dtype, ["C", "A", "E"])


def check_model(model: Model) -> None:
    """Raise a ValueError for the first invariant that a model breaks."""
    check_schema(model.schema)
    check_features(model.features, model.schema)
    for trees in (model.trees, model.correction):
        if trees is not None:
            _check_sizes(trees)
            _check_children(trees)
            _check_depth(trees)
            _check_numbers(trees)
    _check_outputs(model)
    _check_offsets(model)
    _check_routing(model.routing)
    if model.intervals is not None:
        _check_intervals(model.intervals, model)
    for column in model.schema.columns:
        for values in (column.gap_effect or (), column.outage_shift, column.panel_shift):
            require(
                len(values) in (0, model.n_outputs) and all(map(math.isfinite, values)),
                f"column {column.name!r} has no valid missingness effect or shifts",
            )
    require(
        model.features.gap_model is None or is_plain(model.trees, model.routing),
        "it has an imputation model, and trees of the paper's kind",
    )
    if model.correction is not None:
        require(
            model.features.gap_model is not None
            and is_plain(model.correction, model.routing)
            and model.correction.gamma.shape[1] == model.n_outputs
            and len(model.correction)
            and model.trees.n_splits,
            "its correction does not match its imputation model and outputs",
        )
        # It learns differences between the model's own predictions.
        moved = _reach(model.trees) + np.abs(model.base).max() + model.target_scale.max()
        require(
            _reach(model.correction) <= _MAX_CORRECTION * moved,
            "its correction's leaf weights are out of all proportion to its trees'",
        )


def _reach(trees: Trees) -> float:
    """Return a bound on the size of the trees' sum."""
    largest = np.maximum.reduceat(np.abs(trees.gamma), trees.first_leaf[:-1]) if len(trees) else 0.0
    with np.errstate(over="ignore"):
        return float(np.sum(largest))


def _require_at_most(count: int, limit: int, what: str) -> None:
    require(count <= limit, f"it has {count:,} {what}, a size past the limit of {limit:,}")


def check_schema(schema: Schema) -> None:
    """Raise a ValueError unless each column is described in full."""
    require(isinstance(schema.named, bool), "named is neither true nor false")
    require(isinstance(schema.string_names, bool), "string_names is neither true nor false")
    require(schema.on_unreadable in ON_UNREADABLE, "on_unreadable is unknown")
    require(
        all(isinstance(name, str) for name in (*schema.names, *schema.spare_names)),
        "a column's name is not a string",
    )
    require(len(set(schema.names)) == len(schema.names), "two columns have one name")
    for column in schema.columns:
        require(column.kind in get_args(Kind), f"column {column.name!r} is of an unknown kind")
        require(0 <= column.gap_share <= 1, f"column {column.name!r} has no valid gap_share")
        require(
            len(column.quantiles) in (0, len(QUANTILE_LEVELS))
            and np.isfinite(column.quantiles).all(),
            f"column {column.name!r} has no valid quantiles",
        )
        require(
            0 <= column.rare_share <= (RARE in column.categories)
            and column.is_open in (False, column.rare_share > 0),
            f"what column {column.name!r} says of its rare text does not match its categories",
        )
        if column.is_categorical:
            _check_categories(column)
        _check_ranks(column)
        _check_notation(column)


def _check_notation(column: Column) -> None:
    notation = column.notation
    flags = notation.is_fraction, notation.is_text, notation.takes_infinity
    lists = notation.gaps, notation.lost_categories
    require(
        notation.style in ("", *STYLES.get("number" if column.is_categorical else column.kind, ()))
        and all(isinstance(flag, bool) for flag in flags)
        and type(notation.first_year) is int
        and 0 <= notation.first_year <= 9900
        and all(isinstance(words, tuple) for words in lists)
        and all(
            isinstance(word, str) for word in (notation.unit, notation.zone, *lists[0], *lists[1])
        )
        and (notation.gap_category == "" or notation.gap_category in column.categories),
        f"column {column.name!r} has no valid notation",
    )


def _check_categories(column: Column) -> None:
    count = len(column.categories)
    _require_at_most(count, limits.MAX_CATEGORIES, f"categories in column {column.name!r}")
    kind = str if column.kind == "text" else float
    require(
        all(isinstance(category, kind) and category == category for category in column.categories)
        and len(set(column.categories)) == count,
        f"the categories of column {column.name!r} are not distinct values of its kind",
    )
    require(
        len(column.frequencies) == count and _are_shares(column.frequencies),
        f"the sizes or the frequencies of column {column.name!r} do not match its categories",
    )


def _check_ranks(column: Column) -> None:
    require(
        len(column.ranks) in (0, len(column.categories))
        and all(type(rank) is int and 0 <= rank < 2**53 for rank in column.ranks),
        f"the ranks of column {column.name!r} do not match its categories",
    )


def check_features(features: Features, schema: Schema) -> None:
    """Raise a ValueError unless the tables and the derived features fit their columns."""
    for column, table in zip(schema.columns, features.tables, strict=True):
        if column.is_categorical:
            require(
                table is not None
                and len(table) == len(column.categories)
                # A table of few rows could declare any width at little cost.
                and 1 <= table.shape[1] <= 2 ** min(2 * len(table), 32)
                and np.isfinite(table).all(),
                f"the table of column {column.name!r} has wrong sizes or values",
            )
    numeric = {at for at, column in enumerate(schema.columns) if not column.is_categorical}
    for derived in features.derived:
        edges, levels = derived.steps.edges, derived.steps.levels
        require(
            derived.kind in KINDS
            and all(type(at) is int and at in numeric for at in (derived.column, derived.partner))
            and (derived.column != derived.partner) == (derived.kind in PAIR_KINDS),
            "a derived feature is of an unknown kind, or has an index that is no numeric column's",
        )
        require(
            edges.ndim == 1
            and levels.shape == (len(edges) + 1,)
            and np.isfinite(np.append(edges, levels)).all()
            and (edges[1:] >= edges[:-1]).all(),
            "the steps of a derived feature have wrong sizes or values",
        )
        require(
            0 <= derived.unseen_variance <= (derived.kind == NAME),
            "a derived feature's unseen_variance does not suit its kind",
        )
        require(
            type(derived.factor) is float and 0 < derived.factor < math.inf,
            "a derived feature's factor is not a positive number",
        )


def _check_sizes(trees: Trees) -> None:
    arrays = trees.arrays()
    first_split, gamma = arrays.pop("first_split").astype(np.int64), arrays.pop("gamma")
    for name, values in arrays.items():
        require(values.shape == (trees.n_splits,), f"{name} does not have one value for each split")
    require(first_split.ndim == 1 and len(first_split), "first_split has the wrong shape")
    _require_at_most(len(trees), limits.MAX_TREES, "trees")
    sizes = np.diff(first_split)
    require(
        first_split[0] == 0 and first_split[-1] == trees.n_splits and (sizes >= 0).all(),
        "an index in first_split points outside the splits, or out of order",
    )
    _require_at_most(sizes.max(initial=0) + 1, limits.MAX_LEAVES, "leaves in one tree")
    require(
        gamma.ndim == 2 and len(gamma) == trees.n_splits + len(trees) and gamma.shape[1] > 0,
        "gamma does not have one row for each leaf",
    )
    _require_at_most(gamma.size, limits.MAX_LEAF_WEIGHTS, "leaf weights")


def _check_children(trees: Trees) -> None:
    tree = np.repeat(np.arange(len(trees)), np.diff(trees.first_split))
    split, split_end = np.arange(trees.n_splits), trees.first_split[tree + 1]
    leaf_start, leaf_end = trees.first_leaf[tree], trees.first_leaf[tree + 1]
    for name, child in (("left", trees.left), ("right", trees.right)):
        is_later_split = (split < child) & (child < split_end)
        is_own_leaf = (leaf_start <= ~child) & (~child < leaf_end)
        require(
            (is_later_split | is_own_leaf).all(),
            f"an index in {name} points outside its tree, or back up it",
        )
    # A tree has as many branches as nodes below its root: if none has two parents, all have one.
    children = np.concatenate([trees.left, trees.right]).astype(np.int64) + trees.n_leaves
    require(np.bincount(children).max(initial=0) <= 1, "two branches have the index of one node")


def _check_depth(trees: Trees) -> None:
    level = trees.first_split[:-1][np.diff(trees.first_split) > 0]
    for _ in range(limits.MAX_DEPTH):
        children = np.concatenate([trees.left[level], trees.right[level]])
        level = children[children >= 0]
        if not len(level):
            break
    require(not len(level), f"a tree's depth is past the limit of {limits.MAX_DEPTH}")


def _check_numbers(trees: Trees) -> None:
    # A NaN here, or ∞/∞, would become an index into the kernel's table.
    for name in ("threshold", "lower", "upper"):
        require(not np.isnan(getattr(trees, name)).any(), f"{name} holds NaN")
    require(
        (np.isfinite(trees.sigma) & (trees.sigma >= 0)).all(), "a sigma is negative or not finite"
    )
    for name in ("missing_share", "training_share"):
        require(_are_shares(getattr(trees, name)), f"a {name} is outside [0, 1]")
    require(np.isfinite(trees.gamma).all(), "a leaf weight is not finite")
    require(_reach(trees) < math.inf, "its leaf weights overflow when they are added")


def _check_outputs(model: Model) -> None:
    task, link, n_outputs = model.task, model.link, model.trees.gamma.shape[1]
    for name, values in (("base", model.base), ("target_scale", model.target_scale)):
        require(
            values.shape == (n_outputs,) and np.isfinite(values).all(),
            f"{name} is not one finite number for each output",
        )
    require((model.target_scale > 0).all(), "target_scale is not positive")
    require(link.name in LINKS, f"the link {link.name!r} is unknown")
    require(
        not link.is_learned or (0 < link.floor < math.inf and math.isfinite(link.power)),
        "the link's floor or power is out of range",
    )
    n_intercepts = {"floored": (0, max(n_outputs, 2)), "risk": (len(task.explained_names),)}
    require(
        len(link.intercepts) in n_intercepts.get(link.name, (0,))
        and all(map(math.isfinite, link.intercepts)),
        "the link's intercepts do not match its classes",
    )
    require(
        link.name in task.links,
        "its link and its classes do not go together",
    )
    if link.gives_probabilities:
        _require_at_most(model.n_predicted, limits.MAX_CLASSES, "classes")
    require(task.n_outputs == n_outputs, "its classes do not match its outputs")
    require(all(isinstance(name, str) for name in task.target_names), "a target's name is not text")
    statistic, power, _ = task.aim
    is_level = isinstance(statistic, float) and 0 < statistic < 1
    require(is_level or statistic in ("mean", "robust", None), "its aim's statistic is unknown")
    require(power == 0 or 1 <= power <= 2, "its aim's power is out of range")


def _check_offsets(model: Model) -> None:
    require(isinstance(model.takes_offset, bool), "takes_offset is neither true nor false")
    for column in model.schema.columns:
        is_number = column.kind == "number" and not column.ignored
        require(
            column.role in get_args(Role)
            and (column.role == "feature" or is_number)
            and (column.role != "exposure" or model.link.is_log),
            f"the role of column {column.name!r} does not suit its kind or the link",
        )
    for at in model.schema.reader.offsets:
        reading = np.flatnonzero(model.features.reading(at))
        require(not np.isin(reading, model.trees.feature).any(), "a split reads an offset")


def _check_intervals(intervals: Intervals, model: Model) -> None:
    scores, levels, cost = intervals.scores, intervals.levels, intervals.gap_cost
    require(model.task.has_intervals, f"it has intervals, which a {model.task.kind} cannot have")
    require(len(scores), "its intervals have no scores")
    require(
        scores.shape == levels.shape == (len(scores), model.n_outputs)
        and cost.shape == (len(model.schema.columns), model.n_outputs)
        and intervals.bounds.shape == (2, model.n_outputs),
        "its intervals' arrays do not match its columns and outputs",
    )
    for name, values in (("scores", scores), ("levels", levels)):
        require(np.isfinite(values).all(), f"its intervals' {name} hold NaN or infinity")
        require((values[1:] >= values[:-1]).all(), f"its intervals' {name} do not rise")
    require(_are_shares(levels), "its intervals' levels are outside [0, 1]")
    require((np.isfinite(cost) & (cost >= 0)).all(), "a gap_cost is negative or not finite")
    low, high = intervals.bounds
    are_ordered = (low <= high) & (low < np.inf) & (high > -np.inf)
    require(are_ordered.all(), "its intervals' bounds are NaN or reversed")
    require(
        0 <= intervals.mean_power <= model.link.is_log,
        "its intervals' mean_power does not suit its link",
    )
    if (dispersion := intervals.dispersion) is not None:
        require(
            model.link.is_log
            and dispersion.shape == (2, model.n_outputs)
            and np.isfinite(dispersion).all()
            and (dispersion[0] > 1).all()
            and (dispersion[1] >= 0).all(),
            "its intervals' dispersion is out of range, or does not suit its link",
        )
    if intervals.error_model is not None:
        features, errors = intervals.error_model
        check_model(errors)
        require(
            features.ndim == 1 and ((features >= 0) & (features < len(model.features))).all(),
            "an index in error_features is outside the features",
        )
        require(
            len(errors.schema.columns) == len(features) + model.n_outputs
            and not errors.schema.has_categories
            and (errors.n_outputs, errors.link.is_log) == (model.n_outputs, True),
            "its error model does not match its features and outputs",
        )


def _check_routing(routing: Routing) -> None:
    require(routing.kernel in KERNELS, f"the kernel {routing.kernel!r} is unknown")
    require(routing.fill_type in (0, 1, 2), "fill_type is not 0, 1 or 2")
    require(routing.missing_scope in ("path", "row"), "missing_scope is neither 'path' nor 'row'")
    require(0 < routing.kernel_param < math.inf, "kernel_param is not a positive number")
    table = routing.table
    require(
        table.step > 0 and np.isfinite(table.coefficients).all(),
        f"the {routing.kernel} kernel cannot be computed at {routing.kernel_param}",
    )


def _are_shares(values: Any) -> bool:
    return bool(((values >= -_ROUNDING) & (values <= 1 + _ROUNDING)).all())
