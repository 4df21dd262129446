"""A pair's two boosters as one model."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from prtree.features import Features
from prtree.features.derived import Derived
from prtree.features.gaps.fitting import fit_gap_model
from prtree.jit.arrays import Floats, Integers, Labels, Table, squeeze_outputs
from prtree.model import Model
from prtree.trees import Trees
from prtree.trees.gate import is_plain
from softforest.adoption.adopt import checked_copy, share_new_gaps
from softforest.adoption.columns import read_as_original
from softforest.adoption.conversion import sampled_matrix
from softforest.adoption.libraries import read_original
from softforest.adoption.matching import take_columns
from softforest.adoption.original import CannotAdoptError, Original
from softforest.estimators.boosters import SoftBooster
from softforest.finishing.finish import finish_copy
from softforest.offset.categories import with_categories_of
from softforest.offset.class_order import to_sorted_order


class FittedBooster(NamedTuple):
    """One of the two."""

    estimator: Any
    columns: list[int] | None  # its positions in X, or None for all of X
    class_order: list[int] | None
    adds_base: bool = True


def join_boosters(
    boosters: list[FittedBooster], X: Table, classes: Labels | None, weight: Floats
) -> Model:
    """Return the sum of the two, which aims at what the second one does.

    It reads a table as the later of ours does.
    """
    rng = np.random.default_rng(0)
    ours = [each for each in boosters if isinstance(each.estimator, SoftBooster)]
    reference = ours[-1].estimator.model_
    schema = reference.schema
    if ours[-1].columns is not None:
        raise CannotAdoptError("its frozen booster reads other columns than the second does")
    cells = schema.cells(X)
    n_unknown = (schema.gaps(cells) & (cells == cells)).sum(axis=0)
    n_rare = np.ceil([column.rare_share * len(cells) for column in schema.columns])
    if (n_unknown > n_rare).any() and ours[-1] is not boosters[-1]:
        raise CannotAdoptError("X has categories that its first booster never saw")
    places = [np.arange(cells.shape[1])[each.columns or slice(None)] for each in boosters]
    models: list[Any] = [getattr(each.estimator, "model_", None) for each in boosters]
    if len(ours) == 1:
        other = int(boosters[0] is ours[0])
        booster, place = boosters[other], places[other]
        original = read_original(booster.estimator, take_columns(X, booster.columns))
        reference, models[other] = _with_other(reference, booster, original, place, X, rng)
        models[1 - other], schema = reference, reference.schema
        cells = schema.cells(X)
    cells = np.where(schema.gaps(cells), np.nan, cells)
    for model, place in zip(models, places, strict=True):
        if not is_plain(model.trees, model.routing):
            raise CannotAdoptError("our booster has trees of the paper's kind (estimator=...)")
        if [c.reader for c in model.schema.columns] != [schema.columns[at].reader for at in place]:
            raise CannotAdoptError("its two boosters read the columns in different ways")

    features, positions = _join_features(models, places, len(schema.columns))
    copies = [own[_copied_by(model)] for model, own in zip(models, positions, strict=True)]
    copied = np.unique(np.concatenate(copies)).astype(np.int32)
    trees, derived = [], list[Derived]()
    for model, place, position, of_copies in zip(models, places, positions, copies, strict=True):
        own = model.features.derived
        appended = copied.searchsorted(of_copies), len(copied) + len(derived) + np.arange(len(own))
        feature = np.concatenate([position, len(features) + np.concatenate(appended)])
        for each in own:
            column, partner = place[[each.column, each.partner]].tolist()
            derived.append(replace(each, column=column, partner=partner))
        trees.append(replace(model.trees, feature=feature[model.trees.feature].astype(np.int32)))
    if (gap_model := reference.features.gap_model) is not None:
        if len(features) != len(gap_model.column_of_feature):
            matrix = sampled_matrix(features, cells, rng, len(cells))
            even, uninformative = np.ones(len(matrix)), gap_model.patterns.uninformative
            monotone = np.bincount(gap_model.column_of_feature, ~gap_model.informs) > 0
            gap_model = fit_gap_model(
                matrix, features.column_of_feature, even, uninformative, rng, monotone
            )
        features = replace(features, gap_model=replace(gap_model, copied=copied))
    elif len(copied):
        raise CannotAdoptError("only its first booster has infer_missing=True")
    base = models[0].base + boosters[1].adds_base * models[1].base
    task = replace(reference.task.as_learned(), link=reference.link, aim=models[1].task.aim)
    joined = replace(
        reference,
        trees=Trees.concatenate(trees),
        base=base,
        task=task if classes is None else replace(task, classes=classes),
        features=replace(features, derived=tuple(derived)),
        intervals=None,
        correction=None,
        takes_offset=False,
    )
    directions = getattr(ours[-1].estimator, "monotonic_cst_", None)
    return finish_copy(joined, cells, rng, directions=directions, weight=weight)


def _with_other(
    ours: Model,
    booster: FittedBooster,
    original: Original,
    place: Integers,
    X: Table,
    rng: np.random.Generator,
) -> tuple[Model, Model]:
    """Return our model with the other library's categories too, and a copy of that library's.

    The copy reads the columns at ``place`` as ours does, and has its classes in sorted order.
    """
    own, was_empty = take_columns(X, booster.columns), np.isnan(ours.schema.cells(X))
    for at, column in enumerate(ours.schema.columns[at] for at in place):
        if at in original.categories and not (column.is_categorical or column.kind == "boolean"):
            raise CannotAdoptError(
                f"column {column.name!r} is categorical to the other library only. Name it in our "
                "booster's categorical_features too"
            )
        if column.notation.gaps or original.gap_codes:
            raise CannotAdoptError(
                "a booster has its own code for a missing value. Write those as NaN"
            )
    if original.categories:
        columns = read_as_original(original, own)[0].columns
        ours = with_categories_of(ours, dict(zip(place.tolist(), columns, strict=True)))
    cells = ours.schema.cells(X)
    if (was_empty & (cells == cells)).any():
        raise CannotAdoptError("the empty string is a category to one booster only. Rename it")
    cells = np.where(ours.schema.gaps(cells), np.nan, cells)[:, place]
    schema = replace(ours.schema, columns=tuple(ours.schema.columns[at] for at in place))
    model = checked_copy(original, schema, own, cells, rng)
    trees = model.trees if ours.features.gap_model is None else share_new_gaps(model, cells)
    weights = np.vstack([model.base, trees.gamma])
    weights = to_sorted_order(squeeze_outputs(weights), booster.class_order).reshape(weights.shape)
    return ours, replace(model, base=weights[0], trees=replace(trees, gamma=weights[1:]))


def _join_features(
    models: list[Model], places: list[Integers], n_columns: int
) -> tuple[Features, list[Integers]]:
    """Put the categories' tables side by side. Also return where each model's features now are."""
    tables: list[Floats | None] = [None] * n_columns
    starts = [np.zeros(len(place), np.int64) for place in places]
    for model, place, start in zip(models, places, starts, strict=True):
        for own, (at, table) in enumerate(zip(place, model.features.tables, strict=True)):
            if (earlier := tables[at]) is None:
                tables[at] = table
            elif table is not None:
                start[own], tables[at] = earlier.shape[1], np.hstack([earlier, table])
    features, positions = Features(tuple(tables)), []
    for model, place, start in zip(models, places, starts, strict=True):
        plain = Features(model.features.tables)
        shift = features.first_feature[place] + start - plain.first_feature
        positions.append(np.arange(len(plain)) + shift[plain.column_of_feature])
    return features, positions


def _copied_by(model: Model) -> Any:
    gap_model = model.features.gap_model
    return [] if gap_model is None else gap_model.copied
