"""Averaging the models of the parts into one ordinary model."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from prtree.features.derived import NAME, Derived, Steps, edges_around
from prtree.jit.arrays import Floats
from prtree.model import Model
from prtree.trees import Trees
from softforest.boosting.start import BoosterFit
from softforest.forest.start import BaggingRecord, ForestFit
from softforest.training.results import Grown


def average_parts(parts: list[Grown], weights: Floats) -> Grown:
    """Return the weighted average of some ensembles. Their scores are averaged too."""
    shares, fits = weights / weights.sum(), [part.fit for part in parts]

    def mean(values: Iterable[Any]) -> Any:
        values = list(values)
        return None if None in values else float(np.average(values, weights=shares))

    first, scores = fits[0], [fit.validation_scores or {} for fit in fits]
    names = [name for name in scores[0] if all(name in each for each in scores)]
    mean_scores = {name: mean(each[name] for each in scores) for name in names}
    fit = replace(
        first,
        model=average_models([fit.model for fit in fits], weights),
        n_parts=len(parts),
        smoothing=mean(fit.smoothing for fit in fits),
        validation_loss=mean(fit.validation_loss for fit in fits),
        validation_scores=first.validation_scores and mean_scores,
    )
    if isinstance(fit, ForestFit):
        oob_score = mean(getattr(each, "oob_score", None) for each in fits)
        fit = replace(fit, bagging=BaggingRecord(seed=-1, rows=-1, first=-1), oob_score=oob_score)
    elif isinstance(fit, BoosterFit):
        families = [
            family | {"weight": family["weight"] * float(share)}
            for each, share in zip(fits, shares, strict=True)
            for family in getattr(each, "families", ())
        ]
        fit = replace(fit, families=families, stage_ends=np.array([len(fit.model.trees)]))
    return parts[0]._replace(fit=fit)


def average_models(models: list[Model], weights: Floats) -> Model:
    """Average models that differ in their trees and in their categories' target means."""
    shares, first = weights / weights.sum(), models[0]

    def mean(values: Iterable[Any]) -> Any:
        return np.average(list(values), axis=0, weights=shares)

    versions = zip(*(model.features.tables for model in models), strict=True)
    tables = tuple(_mean_table(of_column, shares) for of_column in versions)
    versions = zip(*(model.features.derived for model in models), strict=True)
    derived = tuple(_mean_derived(of_feature, shares) for of_feature in versions)
    floor, power = mean((model.link.floor, model.link.power) for model in models).tolist()
    link = replace(first.link, floor=floor, power=power)
    return replace(
        first,
        trees=Trees.concatenate([m.trees.scaled(s) for m, s in zip(models, shares, strict=True)]),
        base=mean(model.base for model in models),
        target_scale=mean(model.target_scale for model in models),
        task=replace(first.task, link=link if link.is_learned else first.link),
        features=replace(first.features, tables=tables, derived=derived),
    )


def _mean_derived(versions: Any, shares: Floats) -> Derived:
    """Average a name's means. Any other derived feature is the same in every part."""
    if versions[0].kind != NAME:
        return versions[0]
    edges = edges_around(np.unique(np.concatenate([each.seen_numbers for each in versions])))
    levels = shares @ [each.steps(np.append(-np.inf, edges)) for each in versions]
    variance = min(float(shares @ [each.unseen_variance for each in versions]), 1.0)
    return replace(versions[0], steps=Steps(edges, levels), unseen_variance=variance)


def _mean_table(versions: Any, shares: Floats) -> Floats | None:
    """Average (categories, features) tables, leaving indicators exactly 0 and 1."""
    if (first := versions[0]) is None:
        return None
    return first + sum(s * (table - first) for table, s in zip(versions, shares, strict=True))
