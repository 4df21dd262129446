"""Gamma and Tweedie losses, and offsets at prediction."""

import numpy as np
import pytest
from lightgbm import LGBMRegressor
from numpy.testing import assert_allclose
from sklearn.metrics import mean_tweedie_deviance

from softforest import SoftBoostClassifier, SoftBoostRegressor
from tests.onnx_graphs import runner_of

pytestmark = pytest.mark.filterwarnings("ignore::softforest.InputWarning")
QUICK = {"n_jobs": 1, "random_state": 0}
POWERS = {"poisson": 1, "tweedie": 1.5, "gamma": 2}


def policies(loss, n_rows=4000):
    rng = np.random.default_rng(0)
    X, exposure = rng.normal(size=(n_rows, 4)), rng.uniform(0.1, 3, n_rows)
    rate = np.exp(0.6 * X[:, 0] - 0.5 * np.abs(X[:, 1]))
    claims = rng.poisson(rate * exposure)
    targets = {
        "poisson": claims,
        "tweedie": rng.gamma(2 * claims, 500),
        "gamma": rng.gamma(2, 500 * rate * exposure),
    }
    return X, targets[loss], np.log(exposure)


@pytest.mark.parametrize("loss", POWERS)
def test_it_is_as_good_as_lightgbms_and_knows_its_own_deviance(loss):
    X, y, offset = policies(loss)
    fit, test = slice(2000), slice(2000, None)
    model = SoftBoostRegressor(loss=loss, **QUICK).fit(X[fit], y[fit], offset=offset[fit])
    peer = LGBMRegressor(objective=loss, verbose=-1, n_jobs=1)
    peer.fit(X[fit], y[fit], init_score=offset[fit] + np.log(y.mean()))
    ours = model.predict(X[test], offset=offset[test])
    theirs = peer.predict(X[test]) * np.exp(offset[test]) * y.mean()
    deviance, peers = (
        mean_tweedie_deviance(y[test], p, power=POWERS[loss]) for p in (ours, theirs)
    )
    assert deviance < peers
    assert model.validation_loss_ == pytest.approx(deviance, rel=0.1)
    assert_allclose(ours, model.predict(X[test]) * np.exp(offset[test]))

    low, high = model.predict_interval(X[test], offset=offset[test]).T
    assert low.min() >= 0
    most = 0.99 if loss == "poisson" else 0.95  # A count's interval holds both of its whole ends.
    assert 0.87 < np.mean((low <= y[test]) & (y[test] <= high)) < most
    graph = runner_of(model, np.float64, offset=True, quantiles=[0.05, 0.95], check=X[:50])
    assert_allclose(graph.predict(X[test], offset=offset[test]), ours)
    assert_allclose(graph.predict_interval(X[test], offset=offset[test])[:, 1], high)


def test_a_classifiers_offset_is_in_logits():
    X, y, offset = policies("poisson", 300)
    model = SoftBoostClassifier(20, **QUICK).fit(X, y > 0, offset=offset)
    odds, plain = (np.divide(*model.predict_proba(X, offset=o).T[::-1]) for o in (offset, 0))
    assert_allclose(odds, plain * np.exp(offset))
    assert model.predict(X, offset=np.full(300, 50)).all()
    found = runner_of(model, offset=True).predict_proba(X, offset=offset)
    assert_allclose(found, model.predict_proba(X, offset=offset), atol=1e-4)
    with pytest.raises(ValueError, match="offset"):
        runner_of(model).predict(X)


def test_mistakes_are_named():
    X, y, offset = policies("tweedie", 100)
    with pytest.raises(ValueError, match=r"y has a zero\. Use loss='tweedie'"):
        SoftBoostRegressor(loss="gamma").fit(X, y)
    with pytest.raises(ValueError, match="negative"):
        SoftBoostRegressor(loss="tweedie").fit(X, y - 1)
    model = SoftBoostRegressor(5, loss="tweedie").fit(X, y)
    with pytest.raises(ValueError, match="shape"):
        model.predict(X, offset=offset[:5])
    with pytest.raises(ValueError, match="row 3"):
        model.predict(X, offset=np.where(np.arange(100) == 3, -np.inf, 0))


@pytest.mark.parametrize("loss", POWERS)
def test_the_held_out_scores_lead_with_the_deviance(loss):
    X, y, offset = policies(loss, 3000)
    model = SoftBoostRegressor(loss=loss, **QUICK)
    model.fit(
        X[:1000], y[:1000], offset=offset[:1000],
        X_val=X[1000:], y_val=y[1000:], offset_val=offset[1000:],
    )  # fmt: skip
    constant = y[:1000].sum() / np.exp(offset[:1000]).sum() * np.exp(offset[1000:])
    ours, null = (
        mean_tweedie_deviance(y[1000:], each, power=POWERS[loss])
        for each in (model.predict(X[1000:], offset=offset[1000:]), constant)
    )
    first = next(iter(model.validation_scores_.items()))
    assert first == ("deviance_explained", pytest.approx(1 - ours / null, abs=0.03))
