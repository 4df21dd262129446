import pytest

from tests.problems import ENSEMBLE_REGRESSORS, ENSEMBLES, problem, quick, regression

callback = pytest.importorskip("sklearn.callback", reason="callbacks came with scikit-learn 1.9")


class ScoreAndStop(callback.FitCallback):
    def __init__(self, steps):
        self.steps, self.scores = steps, []

    def setup(self, estimator, context):
        pass

    teardown = on_fit_task_begin = setup

    def on_fit_task_end(self, estimator, context, *, X=None, y=None, fitted_estimator=None):
        if context.task_name in ("round", "tree"):
            self.scores.append(fitted_estimator.score(X, y))
        return len(self.scores) == self.steps


@pytest.mark.parametrize("kind", ENSEMBLES)
def test_callbacks_watch_and_stop_a_fit(kind):
    X, y = problem(kind)
    watcher = ScoreAndStop(7)
    model = quick(kind).set_callbacks(watcher).fit(X, y)
    assert model.n_estimators_ == len(watcher.scores) == 7
    assert model.score(X, y) == pytest.approx(watcher.scores[-1], abs=0.01)


@pytest.mark.parametrize("kind", ENSEMBLE_REGRESSORS)
def test_scikit_learns_progress_bar_follows_a_fit(kind, capsys):
    kind().set_callbacks(callback.ProgressBar()).fit(*regression(60))
    assert "100%" in capsys.readouterr().out
