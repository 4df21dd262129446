"""What an ensemble learns about missing values before its trees are grown."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from prtree.base.training import TrainingSet
from prtree.features.gaps import GapModel
from prtree.features.gaps.drawing import draw_gaps
from prtree.features.gaps.fitting import fit_gap_model
from prtree.jit.arrays import Booleans
from prtree.table.schema import Schema
from prtree.table.settings import select_columns
from softforest.training.constraints import read_directions
from softforest.training.settings import EnsembleSettings


class GapSettings(NamedTuple):
    """``infer_missing`` and ``missing_as_signal``, for one table."""

    infers: bool
    uninformative: Booleans  # (columns,) where missingness must not be used as a signal
    monotone: Booleans  # (columns,)

    @classmethod
    def of(cls, settings: EnsembleSettings, schema: Schema) -> "GapSettings":
        """Read an ensemble's parameters. Trees of the paper's kind keep the paper's rule."""
        signal = settings.missing_as_signal
        if isinstance(signal, bool | np.bool_):
            signal = np.full(len(schema.columns), signal)
        infers = bool(settings.infer_missing) and settings.estimator is None
        uninformative = ~select_columns(signal, schema.names, "missing_as_signal")
        return cls(infers, uninformative, read_directions(settings.monotonic_cst, schema) != 0)

    def fill_uninformative(self, data: TrainingSet, rng: np.random.Generator) -> TrainingSet:
        """Fill the uninformative missing cells with random draws, so that no tree sees them."""
        if not data.schema.gaps(data.cells)[:, self.uninformative].any():
            return data
        cells = draw_gaps(self.fit(data, rng), data.cells, data.matrix, self.uninformative, rng)
        return replace(data, cells=cells).encoded_by(data.encoding, rng)

    def fit(self, data: TrainingSet, rng: np.random.Generator) -> GapModel:
        """Return a gap model that adds no features."""
        column_of_feature = data.features.column_of_feature
        return fit_gap_model(
            data.matrix, column_of_feature, data.weight, self.uninformative, rng, self.monotone
        )
