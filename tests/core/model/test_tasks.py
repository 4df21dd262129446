"""What a task knows of its target, against scikit-learn's metrics."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn import metrics

from prtree.model.tasks import Aim, Classification, Regression

rng = np.random.default_rng(0)
TARGETS, PREDICTED = rng.gamma(2, size=(2, 50, 1))
WEIGHT = rng.uniform(0.1, 3, 50)


@pytest.mark.parametrize(
    ("aim", "name", "metric", "options"),
    [
        (Aim(), "RMSE", metrics.root_mean_squared_error, {}),
        (Aim(None), "RMSE", metrics.root_mean_squared_error, {}),
        (Aim(0.2), "pinball loss", metrics.mean_pinball_loss, {"alpha": 0.2}),
        (Aim("robust", is_absolute=True), "mean absolute error", metrics.mean_absolute_error, {}),
        (Aim(power=1.0), "Poisson deviance", metrics.mean_poisson_deviance, {}),
        (Aim(power=1.3), "Tweedie deviance", metrics.mean_tweedie_deviance, {"power": 1.3}),
    ],
)
def test_a_regression_is_judged_by_its_aim(aim, name, metric, options):
    task = Regression(aim=aim)
    expected = metric(TARGETS, PREDICTED, sample_weight=WEIGHT, **options)
    assert task.loss_name == name
    assert task.loss(TARGETS, PREDICTED, WEIGHT) == pytest.approx(expected)
    best = task.baseline(TARGETS, WEIGHT)
    losses = [task.loss(TARGETS, factor * best, WEIGHT) for factor in (1, 0.97, 1.03)]
    assert np.argmin(losses) == 0


@pytest.mark.parametrize(
    ("objective", "aim"),
    [
        ("regression", Aim("mean")),
        ("reg:squarederror", Aim("mean")),
        ("count:poisson", Aim("mean", 1.0)),
        ("regression_l1", Aim(0.5, is_absolute=True)),
        ("reg:pseudohubererror", Aim("robust", is_absolute=True)),
        ("quantile", Aim(None)),
    ],
)
def test_another_librarys_objective_tells_its_aim(objective, aim):
    assert Aim.of_objective(objective) == aim


@pytest.mark.parametrize(
    ("labels", "working"),
    [("nyn", [[0], [1], [0]]), ("cab", [[0, 0, 1], [1, 0, 0], [0, 1, 0]])],
)
def test_labels_become_positions_and_indicators(labels, working):
    y, kept = pd.Series([*labels, "dropped"], name="answer"), np.arange(4) < 3
    task, targets = Classification.learn(y, kept)
    assert task.classes[task.strata(targets)].tolist() == [*labels]
    assert_array_equal(task.working_targets(targets), working)
    assert (task.n_outputs, task.target_names) == (len(working[0]), ("answer",))


def test_a_fit_starts_from_the_task_as_it_was_learned():
    task = Classification(classes=np.array([3, 7]), target_names=("y",))
    learned = replace(task, threshold=0.1, aim=Aim(None)).as_learned()
    assert (learned.threshold, learned.aim, learned.target_names) == (None, Aim(), ("y",))
