"""The step between preparing a table and growing trees on it."""

import numpy as np

from prtree.base.training import TrainingSet
from prtree.features.derived import Derived
from softforest.deriving.calendar import calendar_features
from softforest.training.constraints import read_directions
from softforest.training.preparation import Prepared
from softforest.training.settings import EnsembleSettings


def with_derived_features(
    prepared: Prepared, settings: EnsembleSettings, rng: np.random.Generator
) -> Prepared:
    """Choose a table's derived features, and add them."""
    data = prepared.data
    return prepared._replace(data=data.with_derived(choose_derived(data, settings, rng)))


def choose_derived(
    data: TrainingSet, settings: EnsembleSettings, rng: np.random.Generator
) -> list[Derived]:
    """Return the features to add. A monotone column gets none, as they could break its order."""
    if np.ndim(getattr(settings.estimator, "sigma", 0.0)):  # It has a σ for each column.
        return []
    free = np.flatnonzero(read_directions(settings.monotonic_cst, data.schema) == 0).tolist()
    return [each for each in calendar_features(data, free) if _varies(each, data)]


def _varies(derived: Derived, data: TrainingSet) -> bool:
    values = derived.values(data.cells)
    return bool(np.fmin.reduce(values) < np.fmax.reduce(values))
