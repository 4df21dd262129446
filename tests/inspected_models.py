"""Estimators around random models, for tests of what works from ``model_`` alone."""

import numpy as np

from prtree.base.estimator import ModelClassifier, ModelRegressor
from prtree.features import Features
from prtree.table.column import QUANTILE_LEVELS, Column
from prtree.table.schema import Schema
from tests.random_models import random_matrix


class _Given:
    def fit(self, X, y):
        raise NotImplementedError


class GivenRegressor(_Given, ModelRegressor):
    pass


class GivenClassifier(_Given, ModelClassifier):
    pass


def estimator_of(model):
    estimator = GivenClassifier() if model.link.gives_probabilities else GivenRegressor()
    estimator.model_ = model
    return estimator


def mixed_columns():
    """A number, a text column of three indicators, and another number: five features."""
    quantiles = 4 * QUANTILE_LEVELS - 2
    colour = Column("x1", "text", 0.1, [], ("blue", "green", "red"), [0.5, 0.3, 0.2])
    schema = Schema((Column("x0", quantiles=quantiles), colour, Column("x2", quantiles=quantiles)))
    return {"schema": schema, "features": Features((None, np.eye(3), None))}


def mixed_table(rng, n_rows):
    table = random_matrix(rng, n_rows, 3).astype(object)
    table[:, 1] = rng.choice(np.array(["blue", "green", "red", None]), n_rows)
    return table
