"""Prediction, partition by partition."""

from typing import Any

import dask
import dask.dataframe as dd
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from prtree.model import Model


def predict(estimator: Any, X: dd.DataFrame) -> dd.Series | dd.DataFrame:
    """Predict lazily, keeping the index and the partitions.

    Parameters
    ----------
    estimator : fitted softforest estimator
    X : dask.dataframe.DataFrame

    Returns
    -------
    dask.dataframe.Series, or a DataFrame for several targets
    """
    return _map(_predictions, estimator, X)


def predict_proba(estimator: Any, X: dd.DataFrame) -> dd.DataFrame:
    """Predict probabilities lazily, keeping the index and the partitions.

    Parameters
    ----------
    estimator : fitted softforest classifier
    X : dask.dataframe.DataFrame

    Returns
    -------
    dask.dataframe.DataFrame
        One column for each class.
    """
    if not hasattr(estimator, "predict_proba"):
        raise TypeError(f"A {type(estimator).__name__} has no probabilities. Use predict.")
    return _map(_outputs, estimator, X)


def _map(function: Any, estimator: Any, X: dd.DataFrame) -> Any:
    check_is_fitted(estimator)
    # An empty frame finds wrong columns now, and tells Dask the result's type.
    meta = function(pd.DataFrame(columns=X.columns, dtype=float), estimator.model_)
    meta.index = pd.Index([], dtype=X.index.dtype, name=X.index.name)
    model = dask.delayed(estimator.model_, traverse=False)
    return X.map_partitions(function, model, meta=meta)


def _outputs(partition: pd.DataFrame, model: Model) -> pd.DataFrame:
    return pd.DataFrame(model.predict(partition), index=partition.index, columns=model.classes)


def _predictions(partition: pd.DataFrame, model: Model) -> pd.Series | pd.DataFrame:
    outputs = _outputs(partition, model)
    if model.classes is not None:
        labels = model.classes[outputs.to_numpy().argmax(axis=1)]
        dtype = object if labels.dtype.kind in "OU" else labels.dtype
        return pd.Series(labels, index=partition.index, name="prediction", dtype=dtype)
    return outputs[0].rename("prediction") if model.n_outputs == 1 else outputs
