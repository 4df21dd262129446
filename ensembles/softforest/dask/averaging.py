"""Averaging the models of the parts into one ordinary model."""

from typing import Any, NamedTuple

import numpy as np

from prtree.features import Features
from prtree.jit.arrays import Floats, Labels
from prtree.model import Model
from prtree.model.links import Link
from prtree.table.schema import Schema
from prtree.trees import Trees
from softforest.boosting.booster import BoosterFit
from softforest.estimators.ensemble import EnsembleFit
from softforest.forest.forest import ForestFit
from softforest.forest.start import BaggingRecord


class Part(NamedTuple):
    """An ensemble fitted on one part's encoded matrix."""

    estimator: Any
    features: Features  # with this part's target encodings
    weight: float


def average_parts(parts: list[Part], schema: Schema, classes: Labels | None) -> EnsembleFit:
    """Return the fit of the average."""
    shares = np.array([part.weight for part in parts]) / sum(part.weight for part in parts)
    estimators = [part.estimator for part in parts]
    models, first = [estimator.model_ for estimator in estimators], estimators[0]

    def mean(values: Any) -> Any:
        return np.average(list(values), axis=0, weights=shares)

    versions = zip(*(part.features.tables for part in parts), strict=True)
    tables = tuple(_mean_table(of_column, shares) for of_column in versions)
    features = Features(tables, parts[0].features.gap_model)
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
        features,
    )
    losses = [estimator.validation_loss_ for estimator in estimators]
    calibration = first.interval_calibration_
    if calibration is not None:
        # A column's features go missing together, so their costs add up.
        cost = np.zeros((len(schema.columns), model.n_outputs))
        np.add.at(cost, features.column_of_feature, calibration["gap_cost"])
        calibration = calibration | {"gap_cost": cost}
    shared: dict[str, Any] = {
        "n_parts": len(parts),
        "smoothing": float(mean(estimator.smoothing_ for estimator in estimators)),
        "loss_name": first.loss_name_,
        "validation_loss": None if None in losses else float(mean(losses)),
        "learning_curves": first.learning_curves_,
        "interval_calibration": calibration,
    }
    if not hasattr(first, "families_"):
        unknown_rows = BaggingRecord(seed=-1, rows=-1, first=-1)
        return ForestFit(model, shrinkage=first.shrinkage_, bagging=unknown_rows, **shared)
    families = [
        family | {"weight": family["weight"] * float(share)}
        for estimator, share in zip(estimators, shares, strict=True)
        for family in estimator.families_
    ]
    return BoosterFit(model, families=families, stage_ends=np.array([len(trees)]), **shared)


def _mean_table(versions: Any, shares: Floats) -> Floats | None:
    """Average (categories, features) tables, leaving indicators exactly 0 and 1."""
    if (first := versions[0]) is None:
        return None
    return first + sum(s * (table - first) for table, s in zip(versions, shares, strict=True))
