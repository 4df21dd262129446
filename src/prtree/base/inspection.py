"""Looking inside a fitted estimator."""

from typing import TYPE_CHECKING

import numpy as np

from prtree.explanation import gaps, shapley, slopes
from prtree.explanation.gaps import GapEffects
from prtree.explanation.result import Explanation
from prtree.jit.arrays import Floats, Table, squeeze_outputs
from prtree.model import Model


class InspectionMixin:
    """Explanations of a fitted ``model_``. Their columns are the table's, in training order."""

    if TYPE_CHECKING:

        @property
        def _model(self) -> Model: ...

    @property
    def feature_importances_(self) -> Floats:
        """Each column's share of the fall in training loss, shape (columns,).

        The shares add up to 1, unless the model has no split.
        """
        trees, schema = self._model.trees, self._model.schema
        column = schema.column_of_feature[trees.feature]
        gain = np.bincount(column, np.maximum(trees.gain, 0.0), len(schema.columns))
        return gain / (gain.sum() or 1.0)

    def explain(self, X: Table) -> Explanation:
        """Return exact Shapley values, with no background sample.

        A coalition's value is the raw prediction, before the link, with every other column
        missing. At a present-or-missing split, a column outside the coalition follows the training
        rows instead, so that a gap that is a signal gets its credit.

        Parameters
        ----------
        X : table of shape (rows, columns)

        Returns
        -------
        Explanation
            ``values`` has shape (rows, columns), with a last axis for several targets or more than
            two classes. With ``base_values`` they add up to the raw prediction; that of a binary
            classifier is for the second class. The result works in ``shap.plots``.
        """
        model = self._model
        cells = np.array(model.schema.cells(X))
        values = shapley.shapley_values(model, cells, getattr(self, "n_jobs", 1))
        base = np.tile(shapley.base_value(model), (len(cells), 1))
        names = model_output_names(model) if model.n_outputs > 1 else None
        return Explanation(
            squeeze_outputs(values), squeeze_outputs(base), cells, model.schema.columns, names
        )

    def gradient(self, X: Table) -> Floats:
        """Return the slope of the prediction, or of each class's probability, in each column.

        A hard split is flat on both sides of its jump, and adds nothing. A missing cell and a
        categorical column get 0. The slope in a date is per second.

        Parameters
        ----------
        X : table of shape (rows, columns)

        Returns
        -------
        ndarray of shape (rows, columns), (rows, columns, targets) or (rows, columns, classes)
        """
        cells = self._model.schema.cells(X)
        return squeeze_outputs(slopes.gradient(self._model, cells, getattr(self, "n_jobs", 1)))

    def gap_effects(self, X: Table) -> GapEffects:
        """Return how far each missing cell could move its row's prediction or probabilities.

        Each gap in turn is given its column's training values: 20 quantiles from 2.5% to 97.5%, or
        the categories. The other cells stay as they are, and do not narrow down those values.

        Parameters
        ----------
        X : table of shape (rows, columns)

        Returns
        -------
        GapEffects
            ``expected_change``, ``low`` and ``high``, each of shape (rows, columns),
            (rows, columns, targets) or (rows, columns, classes).
        """
        cells = self._model.schema.cells(X)
        effects = gaps.gap_effects(self._model, cells, getattr(self, "n_jobs", 1))
        return GapEffects(*map(squeeze_outputs, effects))


def model_output_names(model: Model) -> list[str]:
    """Name the columns of ``model.predict``: the classes, or the targets by number."""
    if model.classes is not None:
        return [str(label) for label in model.classes]
    return [f"target {output}" for output in range(model.n_outputs)]
