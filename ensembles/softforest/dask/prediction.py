"""Prediction, partition by partition."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask
import dask.dataframe as dd
import pandas as pd
from dask.dataframe.utils import make_meta
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from prtree.answers import INCIDENCES, PROBABILITIES, SURVIVAL_CURVES
from prtree.checks.monitor import InputMonitor
from prtree.jit.arrays import Floats
from prtree.model import Model
from prtree.model.tasks import Classification, Regression, Survival
from prtree.table.reading.names import ANY_COLUMNS, match_names
from prtree.table.reading.words import as_word
from softforest.estimators.survival import SoftBoostSurvival

#: For labels that are objects, which Dask cannot write to Parquet.
_ARROW_DTYPES = {"string": "string[pyarrow]", "date": "date32[pyarrow]"}


def predict(
    estimator: Any, X: dd.DataFrame, *, keep: str | Sequence[str] = ()
) -> dd.Series | dd.DataFrame:
    """Predict lazily, keeping the index and the partitions.

    Parameters
    ----------
    estimator : fitted softforest estimator
    X : dask.dataframe.DataFrame
    keep : column name or names in ``X``, optional
        Returned beside the predictions, such as an identifier that the model does not read. After
        a merge or a shuffle, neither the index nor the order of rows says which row is which.

    Returns
    -------
    dask.dataframe.Series, or a DataFrame for several targets or with ``keep``

    Examples
    --------
    >>> import dask.dataframe as dd
    >>> import softforest.dask
    >>> from sklearn.datasets import load_diabetes
    >>> from softforest import SoftBoostRegressor
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> model = SoftBoostRegressor(n_estimators=20).fit(X[:300], y[:300])
    >>> softforest.dask.predict(model, dd.from_pandas(X, npartitions=2)).compute().shape
    (442,)
    """
    return _map(_predictions, estimator, X, keep)


def predict_proba(
    estimator: Any, X: dd.DataFrame, *, keep: str | Sequence[str] = ()
) -> dd.DataFrame:
    """Predict probabilities lazily, keeping the index and the partitions.

    Parameters
    ----------
    estimator : fitted softforest classifier
    X : dask.dataframe.DataFrame
    keep : column name or names in ``X``, optional
        Returned beside the predictions, such as an identifier that the model does not read. After
        a merge or a shuffle, neither the index nor the order of rows says which row is which.

    Returns
    -------
    dask.dataframe.DataFrame
        One column for each class, named by its label as text.

    Examples
    --------
    >>> import dask.dataframe as dd
    >>> import softforest.dask
    >>> from sklearn.datasets import load_breast_cancer
    >>> from softforest import SoftBoostClassifier
    >>> X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    >>> model = SoftBoostClassifier(n_estimators=20).fit(X[:300], y[:300])
    >>> list(softforest.dask.predict_proba(model, dd.from_pandas(X, npartitions=2)).columns)
    ['0', '1']
    """
    check_is_fitted(estimator)
    if PROBABILITIES not in estimator.model_.task.answers:
        raise TypeError(f"A {type(estimator).__name__} has no probabilities. Use predict.")
    return _map(_outputs, estimator, X, keep)


def predict_survival_function(
    estimator: SoftBoostSurvival,
    X: dd.DataFrame,
    times: ArrayLike,
    *,
    keep: str | Sequence[str] = (),
) -> dd.DataFrame:
    """Predict survival curves lazily, keeping the index and the partitions.

    Parameters
    ----------
    estimator : fitted SoftBoostSurvival
    X : dask.dataframe.DataFrame
    times : array-like of shape (times,)
    keep : column name or names in ``X``, optional
        As in ``predict``.

    Returns
    -------
    dask.dataframe.DataFrame
        One column for each time, such as "survival_365".

    Examples
    --------
    >>> import dask.dataframe as dd
    >>> import numpy as np
    >>> import softforest.dask
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(400, 2))
    >>> years = rng.exponential(np.exp(1 - X[:, 0]))
    >>> y = np.rec.fromarrays([years < 5, years.clip(max=5)], names="event,time")
    >>> model = softforest.SoftBoostSurvival(n_estimators=20).fit(X, y)
    >>> list(softforest.dask.predict_survival_function(model, dd.from_array(X), [1, 2]).columns)
    ['survival_1', 'survival_2']
    """
    return _map_curves(estimator, X, times, keep, by_cause=False)


def predict_cumulative_incidence(
    estimator: SoftBoostSurvival,
    X: dd.DataFrame,
    times: ArrayLike,
    *,
    keep: str | Sequence[str] = (),
) -> dd.DataFrame:
    """Predict each cause's probability lazily. It takes what ``predict_survival_function`` does.

    Returns
    -------
    dask.dataframe.DataFrame
        That function's columns, and then one for each cause and time, such as "incidence_1_365".

    Examples
    --------
    >>> import dask.dataframe as dd
    >>> import numpy as np
    >>> import softforest.dask
    >>> rng = np.random.default_rng(0)
    >>> X, waits = rng.normal(size=(400, 2)), rng.exponential(size=(400, 3))
    >>> y = np.rec.fromarrays([waits.argmin(axis=1), waits.min(axis=1)], names="event,time")
    >>> model = softforest.SoftBoostSurvival(n_estimators=20).fit(X, y)
    >>> list(softforest.dask.predict_cumulative_incidence(model, dd.from_array(X), [1]).columns)
    ['survival_1', 'incidence_1_1', 'incidence_2_1']
    """
    return _map_curves(estimator, X, times, keep, by_cause=True)


def _map_curves(
    estimator: Any, X: dd.DataFrame, times: ArrayLike, keep: str | Sequence[str], by_cause: bool
) -> dd.DataFrame:
    check_is_fitted(estimator)
    if not isinstance(task := estimator.model_.task, Survival):
        raise TypeError(f"A {type(estimator).__name__} has no survival curves. Use predict.")
    n_causes = task.n_causes if by_cause else 0
    return _map(partial(_curves, task, task.checked_times(times), n_causes), estimator, X, keep)


def _curves(
    task: Survival,
    times: Floats,  # (times,)
    n_causes: int,  # that get columns
    partition: pd.DataFrame,
    model: Model,
    monitor: InputMonitor,
) -> pd.DataFrame:
    curves = task.incidence(model.raw(partition, monitor=monitor), times)[:, : 1 + n_causes]
    words = list(map(as_word, times.tolist()))
    of_causes = (f"{cause + 1}_{word}" for cause in range(n_causes) for word in words)
    names = SURVIVAL_CURVES.column_names(words) + INCIDENCES.column_names(of_causes)
    return pd.DataFrame(curves.reshape(-1, len(names)), index=partition.index, columns=names)


def _map(function: Any, estimator: Any, X: dd.DataFrame, keep: str | Sequence[str]) -> Any:
    check_is_fitted(estimator)
    if not isinstance(X, dd.DataFrame):
        raise TypeError(
            f"X must be a Dask DataFrame; got a {type(X).__name__}. Use its own predict."
        )
    kept = [keep] if isinstance(keep, str) else list(keep)
    if absent := [name for name in kept if name not in X.columns]:
        raise ValueError(f"keep names {absent}, which X does not have.")
    # An empty frame finds wrong columns now, and tells Dask the result's type.
    empty = pd.DataFrame(index=make_meta(X).index, columns=X.columns, dtype=float)
    empty = empty.astype({name: X.dtypes[name] for name in kept})
    meta = _apply(empty, estimator.model_, InputMonitor(), function, kept)
    model = dask.delayed(estimator.model_, traverse=False)
    return X.map_partitions(_apply, model, dask.delayed(InputMonitor()), function, kept, meta=meta)


def _apply(
    partition: pd.DataFrame, model: Model, monitor: InputMonitor, function: Any, kept: list[str]
) -> Any:
    if not kept:
        return function(partition, model, monitor)
    given = list(partition.columns)
    read = match_names(model.schema.names, list(map(as_word, given)), ANY_COLUMNS)
    unread = [name for name in kept if given.index(name) not in read]
    result = pd.DataFrame(function(partition.drop(columns=unread), model, monitor))
    if taken := [name for name in kept if name in result.columns]:
        raise ValueError(f"keep names {taken}, as does the result. Rename them in X.")
    return pd.concat([partition[kept], result], axis=1)


def _outputs(partition: pd.DataFrame, model: Model, monitor: InputMonitor) -> pd.DataFrame:
    predicted = model.predict(partition, monitor=monitor)
    return pd.DataFrame(predicted, index=partition.index, columns=model.task.output_names)


def _predictions(
    partition: pd.DataFrame, model: Model, monitor: InputMonitor
) -> pd.Series | pd.DataFrame:
    finish = model.task.counterpart(_PREDICTIONS, "Dask")
    return finish(model.task, _outputs(partition, model, monitor))


def _labels(task: Classification, probabilities: pd.DataFrame) -> pd.Series:
    labels = task.labels(probabilities.to_numpy())
    dtype = _ARROW_DTYPES.get(pd.api.types.infer_dtype(task.classes), labels.dtype)
    return pd.Series(labels, index=probabilities.index, name="prediction", dtype=dtype)


def _numbers(task: Regression | Survival, outputs: pd.DataFrame) -> pd.Series | pd.DataFrame:
    if task.n_targets == 1:
        return outputs.iloc[:, 0].rename("prediction")
    # Parquet takes only text for a column's name.
    return outputs.set_axis(list(map(str, range(task.n_targets))), axis=1)


_PREDICTIONS: dict[str, Callable[..., pd.Series | pd.DataFrame]] = {
    Regression.kind: _numbers,
    Classification.kind: _labels,
    Survival.kind: _numbers,
}
