"""The ``.softforest`` file, which docs/file-format.md specifies."""

import os
from typing import Any

from prtree.model import Model
from prtree.model.invariants import check_model
from softforest_export.atomic import write_atomically
from softforest_export.model_file.container import pack, unpack
from softforest_export.model_file.document import from_document, to_document
from softforest_export.model_file.estimators import savable

__all__ = ["load", "save"]


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a fitted estimator to one file that holds no code.

    The file is replaced in one step, so a kill or a full disk leaves the old one whole. A
    parameter that is code, such as a loss or a splitter, is saved by name only.

    Parameters
    ----------
    model : estimator
        Any fitted softforest estimator or imputer. An offset pair is saved as its
        ``as_one_model()``, and a ``FixedThresholdClassifier`` or ``TunedThresholdClassifierCV`` as
        its ``with_threshold``.
    path : str or path
        By convention it ends in ``.softforest``.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from softforest import SoftBoostRegressor
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> model = SoftBoostRegressor(n_estimators=20).fit(X[:300], y[:300])
    >>> save(model, "diabetes.softforest")
    """
    model = savable(model)
    if isinstance(model.model_, Model):
        check_model(model.model_)
    write_atomically(path, pack(*to_document(model)))


def load(path: str | os.PathLike[str]) -> Any:
    """Read an estimator that ``save`` wrote. Nothing in the file is executed.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    estimator
        It predicts, explains and exports as the original did.

    Raises
    ------
    ValueError
        If the file is truncated, altered, in a newer format, or not a valid model.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from softforest import SoftBoostRegressor
    >>> from softforest_export import save
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> model = SoftBoostRegressor(n_estimators=20).fit(X[:300], y[:300])
    >>> save(model, "diabetes.softforest")
    >>> load("diabetes.softforest").n_estimators_
    20
    """
    try:
        return from_document(*unpack(path))
    except ValueError as error:
        raise ValueError(f"Cannot load {os.fspath(path)!r}. {error}") from error
