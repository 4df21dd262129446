"""Growing a forest: trees on samples, shrunk and calibrated on the rows that each did not see."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.metrics import r2_score

from prtree.base.estimator import FitResult
from prtree.base.training import TrainingSet
from prtree.jit.arrays import Floats, Integers, squeeze_outputs
from prtree.jit.threads import count_threads, map_on_threads
from prtree.model import Model
from prtree.model.tasks import Classification
from prtree.trees import Trees
from prtree.trees.limits import MAX_LEAF_WEIGHTS, check_model_size
from prtree.trees.routing import Routing
from softforest.forest.members import (
    MAX_ROWS,
    Bagging,
    BuiltInMemberGrower,
    MemberGrower,
    OutOfBag,
    PaperMemberGrower,
    SpreadMemberGrower,
)
from softforest.forest.out_of_bag import (
    Averages,
    choose_shrinkage,
    fit_link,
    learning_curve,
)
from softforest.forest.settings import TASK_DEFAULTS, ForestSettings
from softforest.forest.start import ForestFit, ForestStart, start_forest
from softforest.training.constraints import column_directions, read_interactions
from softforest.training.deadline import Deadline
from softforest.training.paper_member import max_tree_splits
from softforest.training.preparation import Prepared
from softforest.training.progress import NO_PROGRESS, Progress
from softforest.training.results import Grown, HeldOutRows, median_smoothing
from softforest.training.sample import Sample
from softforest.training.tasks import run_tasks
from softforest.training.time_order import TimeOrder

_SHRINKAGES = (0.0, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0)
#: The shrinkage, the link and the learning curve look at so many rows, and so many targets in all.
_SCORED_ROWS = 20_000
_SCORED_TARGETS = 200_000
#: By default a tree has a leaf for this many rows, within these bounds.
_ROWS_PER_LEAF, _MIN_AUTO_LEAVES, _MAX_AUTO_LEAVES = 8, 1024, 4096
#: Under a time limit, the last tree ends at this share of it.
_GROWING_ENDS = 0.75
#: Later rows are scored by this share of the trees, as many as leave a row out of bag by default.
_LATER_TREES = 0.2


class _BaggedTree(NamedTuple):
    trees: Trees
    routing: Routing
    out_of_bag: OutOfBag


class _Shrunk(NamedTuple):
    model: Model
    shrinkage: float
    out_of_bag: list[OutOfBag]  # of each new tree


def grow_forest(
    prepared: Prepared,
    settings: ForestSettings,
    rng: np.random.Generator,
    deadline: Deadline,
    progress: Progress = NO_PROGRESS,
    earlier: ForestFit | None = None,
) -> Grown:
    """Grow all of a forest's trees, or those that a warm start adds to an ``earlier`` fit."""
    data, time = prepared.data, prepared.time
    deadline.set_aside_for_calibration()
    bagging = Bagging(int(rng.integers(2**62)), len(data), settings.max_samples, data.groups)
    start = start_forest(prepared, bagging, earlier, settings.n_estimators)
    grower = _make_grower(settings, prepared, start)
    n_scored = min(_SCORED_ROWS, _SCORED_TARGETS // len(start.base) + 1)
    scored = np.sort(rng.permutation(len(data))[:n_scored])

    bagged = _grow(settings, grower, start, scored, progress, deadline)
    shrunk = _shrink(bagged, grower, start, scored)
    fit = ForestFit(
        shrunk.model,
        smoothing=median_smoothing(shrunk.model.trees, grower.scaling),
        loss_name=data.task.loss_name,
        validation_loss=None,
        validated_on=None,
        time_column=time and time.name,
        learning_curves={},
        monotonic_cst=column_directions(settings.monotonic_cst, data),
        interaction_cst=read_interactions(settings.interaction_cst, data.schema),
        shrinkage=shrunk.shrinkage,
        bagging=start.record,
        seen_rows=prepared.seen_rows,
    )
    held_out = later = None
    if settings.oob_score:
        fit, averages = _calibrate(settings.n_jobs, fit, shrunk.out_of_bag, grower, start, scored)
        fit, held_out = _score_out_of_bag(fit, averages, grower)
        if time is not None:
            fit, later = _score_later_rows(fit, prepared, time, settings, rng)
        if fit.validation_loss is not None:
            fit = replace(fit, validated_on=prepared.validated_on)
    is_ours = settings.max_leaf_nodes == "auto" and settings.estimator is None
    may_prune = is_ours and not settings.warm_start
    return Grown(fit, held_out, may_prune, earlier, seconds_left=deadline.left(), later=later)


def _make_grower(settings: ForestSettings, prepared: Prepared, start: ForestStart) -> MemberGrower:
    data, make = prepared.data, _grower_maker(settings, prepared, start)
    if not isinstance(data, Sample):
        return make(data)
    n_drawn = min(math.ceil(settings.max_samples * prepared.n_rows), MAX_ROWS)
    return SpreadMemberGrower(data, make, n_drawn)


def _grower_maker(
    settings: ForestSettings, prepared: Prepared, start: ForestStart
) -> Callable[[TrainingSet], MemberGrower]:
    """Size the trees for the whole table, and return what grows them on any rows of it."""
    data, leaves = prepared.data, settings.max_leaf_nodes
    if leaves == "auto":
        leaves = min(max(prepared.n_rows // _ROWS_PER_LEAF, _MIN_AUTO_LEAVES), _MAX_AUTO_LEAVES)
    splits = max_tree_splits(settings.estimator) if settings.estimator else leaves - 1
    splits = min(splits, 4 * len(data))
    if settings.max_splits is not None:
        afforded = (settings.max_splits - start.n_splits) // (settings.n_estimators - start.n_trees)
        if afforded < (splits if settings.estimator else 1):
            raise ValueError(
                f"max_splits={settings.max_splits} is too few for {settings.n_estimators} of these "
                "trees. Raise it, or lower n_estimators."
            )
        splits = min(splits, afforded)
    n_leaves = settings.n_estimators * (splits + 1)
    check_model_size(n_leaves, len(start.base))
    if settings.estimator is not None:
        return partial(PaperMemberGrower, base=start.base, estimator=settings.estimator)
    # Each shrinkage holds a copy of the weights until one is chosen.
    copies = MAX_LEAF_WEIGHTS // (n_leaves * len(start.base))
    shrinkages: tuple[float, ...] = _SHRINKAGES if copies >= len(_SHRINKAGES) else (2.0,)
    # A node's mass is a sum of weights, so one heavy row must not pass for many.
    shrinkages = tuple(size * float(np.mean(data.weight**2)) for size in shrinkages)
    settled = start.shrinkage if settings.shrinkage == "auto" else settings.shrinkage
    if settled is not None:
        shrinkages = (float(settled),)
    split_cost = prepared.time and prepared.time.split_costs(data.features)
    return partial(
        BuiltInMemberGrower,
        base=start.base,
        settings=settings,
        max_splits=splits,
        shrinkages=shrinkages,
        split_cost=split_cost,
    )


def _grow(
    settings: ForestSettings,
    grower: MemberGrower,
    start: ForestStart,
    scored: Integers,
    progress: Progress,
    deadline: Deadline,
) -> list[_BaggedTree]:
    is_judged = settings.oob_score or len(grower.shrinkages) > 1 or start.needs_out_of_bag
    needed = scored if is_judged else scored[:0]
    numbers = range(start.n_trees, settings.n_estimators)
    tasks, bagged = [(grower, start.bagging, number, needed) for number in numbers], []
    with progress.phase("bagging", "tree", len(tasks)) as step_done:
        for tree in run_tasks(_grow_tree, tasks, settings.n_jobs):
            bagged.append(tree)
            if step_done(lambda: FitResult(_shrink(bagged, grower, start, scored).model)):
                break
            if deadline.left(_GROWING_ENDS) < deadline.elapsed() / len(bagged):
                break
    return bagged


def _calibrate(
    n_jobs: int | None,
    fit: ForestFit,
    of_new_trees: list[OutOfBag],
    grower: MemberGrower,
    start: ForestStart,
    scored: Integers,
) -> tuple[ForestFit, Averages]:
    """Fit the link and trace the learning curve. Also return every row's out-of-bag mean."""
    model, data = fit.model, grower.data
    known = range(fit.bagging["first"], len(model.trees))

    def predict_tree(number: int, among: Integers) -> OutOfBag:
        tree, seen = start.tree_of(model.trees, number), start.bagging.draw(number)[0]
        return start.in_forest(grower.predict_out_of_bag(tree, model.routing, seen, among), among)

    from_before = known[: len(known) - len(of_new_trees)]
    out_of_bag = [predict_tree(number, scored) for number in from_before] + of_new_trees
    averages = Averages(len(scored), model.n_outputs, out_of_bag)
    rows = averages.counted()
    if model.link.is_learned and len(rows) and start.link is None:
        assert data.strata is not None
        raw = model.base + averages.means(rows) * grower.unit
        link = fit_link(model.link, raw, data.strata[scored[rows]], data.weight[scored[rows]])
        model = replace(model, task=replace(model.task, link=link))
    curve = learning_curve(out_of_bag, model, grower, scored)
    if len(scored) < len(data):
        averages = Averages(len(data), model.n_outputs)
        task = partial(predict_tree, among=np.arange(len(data)))
        batch = 4 * count_threads(n_jobs)
        for first in range(0, len(known), batch):
            for tree in map_on_threads(task, known[first : first + batch], n_jobs):
                averages.add(tree)
    curves = {"out of bag": curve} if len(curve) else {}
    return replace(fit, model=model, learning_curves=curves), averages


def _score_out_of_bag(
    fit: ForestFit, averages: Averages, grower: MemberGrower
) -> tuple[ForestFit, HeldOutRows | None]:
    """Add the scores. For a regressor, also return the rows that its intervals come from."""
    model, data, rows = fit.model, grower.data, averages.counted()
    if len(rows) < 2:
        return fit, None
    predicted = model.link(model.base + averages.means(rows) * grower.unit)
    by_row = np.full((len(data.kept), predicted.shape[1]), np.nan)
    by_row[np.flatnonzero(data.kept)[rows]] = predicted
    for_user = None if isinstance(data, Sample) else squeeze_outputs(by_row)
    fit = _with_scores(fit, data, rows, predicted)
    if isinstance(data.task, Classification):
        assert fit.validation_scores is not None
        accuracy = fit.validation_scores["accuracy"]
        return replace(fit, oob_decision_function=for_user, oob_score=accuracy), None
    r2 = r2_score(data.targets[rows], predicted, sample_weight=data.weight[rows])
    fit = replace(fit, oob_prediction=for_user, oob_score=float(r2))
    return fit, HeldOutRows.of(data, rows, predicted)


def _score_later_rows(
    fit: ForestFit,
    prepared: Prepared,
    time: TimeOrder,
    settings: ForestSettings,
    rng: np.random.Generator,
) -> tuple[ForestFit, HeldOutRows]:
    """Take the scores from a few more trees, which have seen only the earlier rows."""
    n_trees = math.ceil(_LATER_TREES * len(fit.model.trees))
    budget = settings.max_splits and max(settings.max_splits * n_trees // settings.n_estimators, 1)
    changes: Any = {} if settings.estimator else {"shrinkage": fit.shrinkage}
    settings = replace(
        settings, n_estimators=n_trees, max_splits=budget, oob_score=False, **changes
    )
    data = prepared.data
    earlier = data.refitted_on(time.earlier, rng)
    n_elsewhere = prepared.n_rows_elsewhere * len(earlier) // len(data)
    of_earlier = Prepared(earlier, time=time, n_rows_elsewhere=n_elsewhere)
    model = grow_forest(of_earlier, settings, rng, Deadline(None)).fit.model
    rows = rng.permutation(time.later)[:_SCORED_ROWS]
    matrix = model.features.matrix_for_growers(data.cells[rows])
    earlier.hide_new_categories(np.arange(len(earlier)), data.cells[rows], matrix)
    raw = model.map_cells(matrix, model.raw_of_matrix, settings.n_jobs)
    return _with_scores(fit, data, rows, fit.model.link(raw)), HeldOutRows.of(data, rows, raw)


def _with_scores(fit: ForestFit, data: TrainingSet, rows: Integers, predicted: Floats) -> ForestFit:
    judged, task = (data.targets[rows], predicted, data.weight[rows]), fit.model.task
    return replace(fit, validation_loss=task.loss(*judged), validation_scores=task.scores(*judged))


def _grow_tree(
    grower: MemberGrower, bagging: Bagging, number: int, scored: Integers
) -> _BaggedTree:
    rows, rng = bagging.draw(number)
    trees, routing = grower.grow(number, rows[:MAX_ROWS], rng)
    return _BaggedTree(trees, routing, grower.predict_out_of_bag(trees, routing, rows, scored))


def _shrink(
    bagged: list[_BaggedTree], grower: MemberGrower, start: ForestStart, scored: Integers
) -> _Shrunk:
    """Keep the outputs of the shrinkage that does best out of bag, and average the trees."""
    data, routing = grower.data, bagged[0].routing
    best = choose_shrinkage([tree.out_of_bag for tree in bagged], grower, scored)
    outputs = slice(best * len(grower.base), (best + 1) * len(grower.base))
    trees = Trees.concatenate([tree.trees for tree in bagged])
    trees = replace(trees, gamma=trees.gamma[:, outputs])
    new = [OutOfBag(tree.out_of_bag.rows, tree.out_of_bag.values[:, outputs]) for tree in bagged]
    trees = start.averaged_with(trees, routing, new, scored)
    task = replace(data.task, link=start.link or TASK_DEFAULTS[type(data.task)].link)
    return _Shrunk(
        replace(data.model_of(trees, grower.base, routing, task), correction=start.correction),
        grower.shrinkages[best],
        [start.in_forest(tree, scored) for tree in new],
    )
