import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from prtree.model.links import Link
from prtree.model.tasks import Classification, Regression
from prtree.trees.kernels import KERNELS
from prtree.trees.routing import Routing
from tests.inspected_models import estimator_of, mixed_columns, mixed_table
from tests.random_models import random_matrix, random_model

pytestmark = pytest.mark.compiled


def assert_equals_finite_differences(model, X, columns=range(4)):
    slopes = estimator_of(model).gradient(X).reshape(*X.shape, -1)
    assert np.abs(slopes).max() > 0.01
    for column in columns:
        up, down = X.copy(), X.copy()
        up[:, column] += 1e-6
        down[:, column] -= 1e-6
        expected = (model.predict(up) - model.predict(down)) / 2e-6
        assert_allclose(slopes[:, column], expected, rtol=1e-5, atol=1e-6)
    return slopes


@pytest.mark.parametrize("scope", ["path", "row"])
@pytest.mark.parametrize("fill_type", [0, 1, 2])
@pytest.mark.parametrize(
    ("kernel", "parameter"),
    [*((name, kernel.default_parameter) for name, kernel in KERNELS.items()), ("gamma", 0.5)],
)
def test_every_kernel_and_fill_type(kernel, parameter, fill_type, scope):
    rng = np.random.default_rng(fill_type)
    model = random_model(rng, n_outputs=2, routing=Routing(kernel, parameter, fill_type, scope))
    assert_equals_finite_differences(model, random_matrix(rng, 30, 4, gaps=0.15))


@pytest.mark.parametrize("n_outputs", [1, 3])
@pytest.mark.parametrize("name", [*Regression.links, *Classification.links])
def test_through_every_link(name, n_outputs):
    rng = np.random.default_rng(n_outputs)
    classes = np.arange(max(n_outputs, 2)) if name in ("softmax", "floored") else None
    model = random_model(rng, n_outputs=n_outputs, link=Link(name, 0.1, 1.3), classes=classes)
    estimator, X = estimator_of(model), random_matrix(rng, 30, 4)
    assert_equals_finite_differences(model, X)
    prediction = getattr(estimator, "predict_proba", estimator.predict)(X)
    assert estimator.gradient(X).shape == (30, 4, *prediction.shape[1:])
    assert estimator.gradient(X[:0]).shape == (0, 4, *prediction.shape[1:])


def test_gaps_and_text_have_no_slope():
    rng = np.random.default_rng(0)
    model, X = random_model(rng, 5, max_splits=25, **mixed_columns()), mixed_table(rng, 30)
    slopes = assert_equals_finite_differences(model, X, columns=(0, 2))
    assert_array_equal(slopes[:, 1], 0)
    assert_array_equal(slopes[np.isnan(model.schema.cells(X))], 0)
