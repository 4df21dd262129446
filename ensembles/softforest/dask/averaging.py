"""Averaging the models of the parts into one ordinary model."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from prtree.jit.arrays import Floats, Labels
from prtree.model import Model
from prtree.model.links import Link
from prtree.table.schema import Schema
from prtree.trees import Trees


class Part(NamedTuple):
    """An ensemble fitted on one part's encoded matrix."""

    estimator: Any
    schema: Schema  # the agreed one, with this part's target encodings
    weight: float


def average_parts(parts: list[Part], classes: Labels | None) -> dict[str, Any]:
    """Return the fitted attributes of the average."""
    shares = np.array([part.weight for part in parts]) / sum(part.weight for part in parts)
    estimators = [part.estimator for part in parts]
    models, first = [estimator.model_ for estimator in estimators], estimators[0]

    def mean(values: Any) -> Any:
        return np.average(list(values), axis=0, weights=shares)

    versions = zip(*(part.schema.columns for part in parts), strict=True)
    columns = tuple(replace(each[0], table=_mean_table(each, shares)) for each in versions)
    schema = Schema(columns, parts[0].schema.named)
    trees = Trees.concatenate([m.trees.scaled(s) for m, s in zip(models, shares, strict=True)])
    floor, power = mean((model.link.floor, model.link.power) for model in models)
    link = models[0].link
    model = Model(
        schema,
        trees,
        mean(model.base for model in models),
        mean(model.target_scale for model in models),
        models[0].routing,
        Link(link.name, float(floor), float(power)) if link.name == "floored" else link,
        classes,
    )
    losses = [estimator.validation_loss_ for estimator in estimators]
    calibration = first.interval_calibration_
    if calibration is not None:
        # A column's features go missing together, so their costs add up.
        cost = np.zeros((len(columns), model.n_outputs))
        np.add.at(cost, schema.column_of_feature, calibration["gap_cost"])
        calibration = calibration | {"gap_cost": cost}
    attributes = {
        "model_": model,
        "n_parts_": len(parts),
        "n_estimators_": len(trees),
        "n_splits_": trees.n_splits,
        "smoothing_": float(mean(estimator.smoothing_ for estimator in estimators)),
        "hard_share_": float(mean(estimator.hard_share_ for estimator in estimators)),
        "loss_name_": first.loss_name_,
        "validation_loss_": None if None in losses else float(mean(losses)),
        "learning_curves_": first.learning_curves_,
        "interval_calibration_": calibration,
    }
    if not hasattr(first, "families_"):
        unknown_rows = dict.fromkeys(first.bagging_, -1)
        return attributes | {"shrinkage_": first.shrinkage_, "bagging_": unknown_rows}
    families = [
        family | {"weight": family["weight"] * float(share)}
        for estimator, share in zip(estimators, shares, strict=True)
        for family in estimator.families_
    ]
    return attributes | {"families_": families, "stage_ends_": np.array([len(trees)])}


def _mean_table(versions: Any, shares: Floats) -> Floats:
    """Average (categories, features) tables, leaving indicators exactly 0 and 1."""
    first = versions[0].table
    return first + sum(s * (v.table - first) for v, s in zip(versions, shares, strict=True))
