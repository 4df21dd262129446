"""The line that the linear family starts from."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from threadpoolctl import threadpool_limits

import softforest.dask
from softforest import SoftBoostClassifier, SoftBoostRegressor
from softforest_export import to_onnx

pytestmark = pytest.mark.filterwarnings("ignore::softforest.InputWarning")
QUICK = {"n_jobs": 1, "random_state": 0}


def plane(n_rows=600, n_columns=3):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (n_rows, n_columns))
    return X, 2 * X[:, 0] - X[:, 1], rng


def rise_beyond(predict, n_columns=3):
    """Return the slope in the first column, from the end of its range to twice as far."""
    rows = np.zeros((2, n_columns))
    rows[:, 0] = 1, 2
    return np.diff(predict(rows))[0]


@pytest.mark.parametrize(
    "loss", ["squared_error", "absolute_error", "huber", lambda y, raw: (raw - y, 1.0)]
)
def test_a_rise_continues_beyond_the_range(loss):
    X, signal, rng = plane()
    model = SoftBoostRegressor(loss=loss, **QUICK).fit(X, signal + rng.normal(0, 0.1, len(X)))
    assert rise_beyond(model.predict) == pytest.approx(2, rel=0.15)


def test_it_continues_on_the_scale_of_the_link():
    X, signal, rng = plane(3000)
    exposure = rng.uniform(1, 30, len(X))
    counts = SoftBoostRegressor(loss="poisson", **QUICK)
    counts.fit(X, rng.poisson(exposure * np.exp(signal)), offset=np.log(exposure))
    labels = SoftBoostClassifier(**QUICK).fit(X, rng.random(len(X)) < special.expit(signal))
    assert rise_beyond(counts.predict_raw) == pytest.approx(2, rel=0.15)
    assert rise_beyond(labels.predict_raw) == pytest.approx(2, rel=0.3)


def test_an_absurd_cell_has_a_bounded_effect():
    X, signal, rng = plane()
    model = SoftBoostRegressor(**QUICK).fit(X, signal + rng.normal(0, 0.1, len(X)))
    far = model.predict([[10, 0, 0], [1e9, 0, 0], [1e300, 0, 0], [-1e300, 0, 0]])
    assert_allclose(far[:3], far[0], atol=1e-3)
    assert np.abs(far).max() < 4 * np.abs(signal).max()


def test_weights_decide_the_slope():
    X, signal, rng = plane(1200)
    is_heavy = np.arange(len(X)) % 2 == 0
    y = np.where(is_heavy, signal, -signal) + rng.normal(0, 0.1, len(X))
    model = SoftBoostRegressor(**QUICK).fit(X, y, np.where(is_heavy, 1, 1e-4))
    assert rise_beyond(model.predict) == pytest.approx(2, rel=0.15)


def test_a_monotonic_constraint_holds_against_the_data():
    X, signal, rng = plane()
    model = SoftBoostRegressor(monotonic_cst=[1, 1, 0], **QUICK)
    model.fit(X, signal + rng.normal(0, 0.1, len(X)))
    along = np.outer(np.linspace(-8, 8, 200), [0, 1, 0])
    assert np.diff(model.predict(along)).min() > -1e-6
    assert rise_beyond(model.predict) > 1


def spectra():
    """Return 60 columns that nearly agree, and a target that only their small differences tell."""
    rng = np.random.default_rng(0)
    amounts = rng.normal(size=(500, 6)) * [1, 0.3, 0.1, 0.03, 0.03, 0.03]
    shapes = np.cos(np.outer(np.arange(6), np.linspace(0, 3, 60)))
    X = 3 + amounts @ shapes + 1e-3 * rng.normal(size=(500, 60))
    return X, amounts[:, 3:].sum(axis=1) / 0.05 + 0.1 * rng.normal(size=500)


def test_spectra_are_learned_and_served_in_float32():
    X, y = spectra()
    model = SoftBoostRegressor(**QUICK).fit(X[:300], y[:300])
    assert model.score(X[300:], y[300:]) > 0.95
    assert to_onnx(model, check=X[300:]).graph.input[0].type.tensor_type.elem_type == 1


def test_the_threads_of_blas_have_no_say():
    X, y = spectra()
    predictions = []
    for n_threads in (1, 2):
        with threadpool_limits(n_threads):
            predictions.append(SoftBoostRegressor(**QUICK).fit(X, y).predict(X))
    assert_array_equal(*predictions)


def test_a_lost_column_is_imputed_along_the_line():
    X, signal, rng = plane()
    X[:, 2] = X[:, 0] + rng.normal(0, 0.1, len(X))
    model = SoftBoostRegressor(**QUICK).fit(X, signal + rng.normal(0, 0.05, len(X)))
    errors = model.predict(X * [np.nan, 1, 1]) - signal
    assert np.sqrt(np.mean(errors**2)) < 0.3


@pytest.mark.parametrize(
    ("options", "holds"),
    [
        ({"smoothing": 0.0}, lambda trees: not trees.sigma.any()),
        ({"missing_share": "half"}, lambda trees: (trees.missing_share == 0.5).all()),
        ({"max_splits": 12}, lambda trees: trees.n_splits <= 12),
        ({"max_splits": 40}, lambda trees: trees.n_splits <= 40),
        ({"min_samples_leaf": 100}, lambda trees: trees.training_share.min() > 0.1),
    ],
)
def test_it_keeps_to_what_is_asked_of_every_split(options, holds):
    X, signal, _ = plane()
    assert holds(SoftBoostRegressor(**options, **QUICK).fit(X, signal).model_.trees)


def test_every_part_of_a_dask_frame_starts_from_it():
    X, signal, rng = plane(1200)
    table = pd.DataFrame(X, columns=list("abc")).assign(y=signal + rng.normal(0, 0.1, len(X)))
    model = SoftBoostRegressor(max_splits=400, **QUICK)
    softforest.dask.fit(model, dd.from_pandas(table, npartitions=2), "y", n_parts=2)
    assert model.score(table[list("abc")], signal) > 0.995
    slope = rise_beyond(lambda rows: model.predict(pd.DataFrame(rows, columns=list("abc"))))
    assert slope == pytest.approx(2, rel=0.15)
