"""What all the estimators share: a fitted ``model_`` and predicting from it."""

import copy
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from prtree.base.parameters import check_value, real
from prtree.base.scoring import ScoredClassifier, ScoredRegressor
from prtree.base.state import check_attributes
from prtree.base.table_estimator import TableEstimator
from prtree.checks.monitor import InputMonitor
from prtree.explanation import gaps, shapley, slopes
from prtree.explanation.gaps import GapEffects, GapSignal
from prtree.explanation.result import Explanation
from prtree.jit.arrays import Floats, Labels, Table, squeeze_outputs
from prtree.model import Model
from prtree.model.invariants import State
from prtree.model.outage import without_columns
from prtree.model.state import model_from_state, model_to_state
from prtree.model.tasks import Classification, Regression, Task
from prtree.model.tasks.classification import checked_threshold
from prtree.table.settings import select_columns


@dataclass(frozen=True)
class FitResult:
    """What a ``fit`` ends in. A field ``name`` becomes the estimator's attribute ``name_``.

    Apart from the model, fields are plain data (numbers, strings, arrays, and collections of
    those), so that they are saved with it. One whose default is None is left out if it is None.
    """

    model: Model

    def attributes(self) -> dict[str, Any]:
        """Return the fitted attributes by name."""
        values = ((field, getattr(self, field.name)) for field in fields(self))
        return {
            f"{field.name}_": value
            for field, value in values
            if value is not None or field.default is not None
        }

    def store_in(self, estimator: "ModelEstimator") -> None:
        """Replace all of an estimator's fitted attributes at once, so a failed fit changes none."""
        for name in [name for name in vars(estimator) if name.endswith("_") and name[0] != "_"]:
            delattr(estimator, name)
        estimator.__dict__.update(self.attributes(), _monitor=InputMonitor())


class ModelEstimator(TableEstimator):
    """An estimator whose ``fit`` ends in one ``Model``, which does all its predicting."""

    task_type: ClassVar[type[Task]]
    model_: Model

    def _model_to_state(self, model: Model) -> State:
        return model_to_state(model)

    def _model_from_state(self, state: State, attributes: State) -> Model:
        model = model_from_state(state)
        if not isinstance(model.task, self.task_type):
            raise ValueError(f"Invalid model: its task does not suit {type(self).__name__}.")
        check_attributes(attributes, model)
        return model

    def membership(self, X: Table) -> Floats:
        """Return Ψ*: each row's share in each leaf.

        Parameters
        ----------
        X : table of shape (rows, columns)

        Returns
        -------
        ndarray of shape (rows, leaves)
            Tree after tree. Each tree's shares add up to 1.
        """
        return self._model.membership(X, self._monitor)

    @property
    def feature_importances_(self) -> Floats:
        """Each column's share of the fall in training loss, shape (columns,).

        The shares add up to 1, unless the model has no split.
        """
        gain = self._model.column_gains
        return gain / (gain.sum() or 1.0)

    def explain(self, X: Table) -> Explanation:
        """Return exact Shapley values, with no background sample.

        A coalition's value is the raw prediction, before the link, with every other column
        missing. At a present-or-missing split, a column outside the coalition follows the training
        rows instead, so that informative missingness gets its credit. A missing cell also gets the
        credit for its imputed value.

        Parameters
        ----------
        X : table of shape (rows, columns)

        Returns
        -------
        Explanation
            ``values`` has shape (rows, columns), with a last axis for several targets or causes, or
            over two classes. With ``base_values`` they add up to the raw prediction; that of a
            binary classifier is for the second class. An offset or exposure column is no feature,
            and is counted in ``base_values``. The result works in ``shap.plots``.
        """
        model = self._model
        cells = model.schema.cells(X)
        names = model.task.explained_names
        values = shapley.shapley_values(model, cells, self._n_jobs)[..., : len(names)]
        base = shapley.base_value(model)[: len(names)] + model.schema.offset_of(cells)
        shown = np.where(model.schema.gaps(cells), np.nan, cells)
        return Explanation(
            squeeze_outputs(values),
            squeeze_outputs(base),
            shown,
            model.schema.columns,
            names if len(names) > 1 else None,
        )

    def gradient(self, X: Table) -> Floats:
        """Return the slope of the prediction, or of each class's probability, in each column.

        A hard split is flat on both sides of its jump, and adds nothing. A missing cell and a
        categorical column get 0, and a row's imputed values are held fixed. The slope in a
        date is per second.

        Parameters
        ----------
        X : table of shape (rows, columns)

        Returns
        -------
        ndarray of shape (rows, columns), (rows, columns, targets) or (rows, columns, classes)
        """
        cells = self._model.schema.cells(X)
        return squeeze_outputs(slopes.gradient(self._model, cells, self._n_jobs))

    def gap_effects(self, X: Table) -> GapEffects:
        """Return how far each missing cell could move its row's prediction or probabilities.

        Each missing cell in turn takes 20 values from its imputation, or from training if the model
        does not impute. ``low`` and ``high`` hold their predictions and the row's own.
        ``expected_change`` is their spread alone, so it leaves out informative missingness.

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
        return gaps.gap_effects(self._model, cells, self._n_jobs).labelled(self._model)

    def gap_range(self, X: Table, coverage: float = 0.9) -> Floats:
        """Return how far all of a row's missing cells together could move its prediction.

        They take 100 sets of values, drawn as for ``gap_effects``. A complete row's range has no
        width: unlike ``predict_interval``, this leaves out the noise in the target.

        Parameters
        ----------
        X : table of shape (rows, columns)
        coverage : float between 0 and 1, default=0.9
            The chance that the range holds the prediction once the missing cells are measured.

        Returns
        -------
        ndarray of shape (rows, 2), (rows, targets, 2) or (rows, classes, 2)
            The lower and the upper end.
        """
        check_value("coverage", coverage, real(0, 1, "()"))
        cells = self._model.cells(X, self._monitor)
        ends = gaps.gap_range(self._model, cells, coverage, self._n_jobs)
        return ends[:, 0] if ends.shape[1] == 1 else ends

    def gap_signals(self) -> list[GapSignal]:
        """List the columns with informative missingness that an ensemble has learned to use.

        Returns
        -------
        list of dict
            Ready for ``pd.DataFrame``, with the largest effect first. ``share`` is that of the
            training rows that lack the ``column``. ``effect`` is the mean raw prediction with the
            cell missing, as training's were, less that with it present, over training rows that
            have it. With several outputs it is the largest, and ``output`` names that one.
        """
        return gaps.gap_signals(self._model)

    def without_columns(self, columns: Any) -> Self:
        """Return a fitted copy that neither needs nor reads some columns, as when a feed is down.

        The copy knows neither their cells, nor whether those would have been missing. Nothing
        is refitted, so scores such as ``validation_loss_`` still describe the original.

        Parameters
        ----------
        columns : a name, or a list of names, positions or booleans

        Returns
        -------
        estimator
        """
        columns = [columns] if isinstance(columns, str) or not np.iterable(columns) else columns
        lost = select_columns(columns, self._model.schema.names, "columns")
        reduced = copy.copy(self)
        reduced.model_ = without_columns(self._model, lost)
        return reduced

    @property
    def _model(self) -> Model:
        self._require_fit()
        return self.model_

    @property
    def _n_jobs(self) -> int | None:
        return getattr(self, "n_jobs", 1)

    @cached_property
    def _monitor(self) -> InputMonitor:
        return InputMonitor()

    def _predict(self, X: Table, offset: ArrayLike | None = None) -> Floats:
        return self._model.predict(X, self._n_jobs, self._monitor, offset)

    @property
    def _target_names(self) -> tuple[str, ...]:
        return self._model.task.target_names


class ModelRegressor(ScoredRegressor, ModelEstimator):
    """A regressor of one or several targets."""

    task_type = Regression

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def predict(self, X: Table) -> Floats:
        """Predict the target.

        Parameters
        ----------
        X : table of shape (rows, columns)
            Any cell may be missing. Named columns may come in any order.

        Returns
        -------
        ndarray of shape (rows,) or (rows, targets)
        """
        return squeeze_outputs(self._predict(X))


class ModelClassifier(ScoredClassifier, ModelEstimator):
    """A binary or multiclass classifier."""

    task_type = Classification

    @property
    def classes_(self) -> Labels:
        """The labels, sorted."""
        return self._task.classes

    @property
    def _task(self) -> Classification:
        return cast(Classification, self._model.task)

    def predict_proba(self, X: Table) -> Floats:
        """Predict each class's probability.

        Parameters
        ----------
        X : table of shape (rows, columns)
            Any cell may be missing. Named columns may come in any order.

        Returns
        -------
        ndarray of shape (rows, classes)
            In the order of ``classes_``.
        """
        return self._predict(X)

    def predict(self, X: Table) -> Labels:
        """Predict the most probable label, or the one that ``with_threshold`` asks for.

        Parameters
        ----------
        X : table of shape (rows, columns)

        Returns
        -------
        ndarray of shape (rows,)
        """
        return self._task.labels(self._predict(X))

    def with_threshold(self, threshold: float | None) -> Self:
        """Return a fitted copy that predicts the second of two classes at or above a probability.

        The probabilities stay as they are. The threshold is saved, exported and logged with the
        model. Another ``fit`` forgets it.

        Parameters
        ----------
        threshold : float from 0 to 1, or None for the most probable class

        Returns
        -------
        estimator
        """
        threshold, changed = checked_threshold(threshold, len(self.classes_)), copy.copy(self)
        changed.model_ = replace(self._model, task=replace(self._task, threshold=threshold))
        return changed
