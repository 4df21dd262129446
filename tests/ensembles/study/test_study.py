import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from matplotlib.image import imread
from sklearn.base import clone
from sklearn.tree import DecisionTreeRegressor

from prtree import PRTreeRegressor
from softforest.study import CONFIGURATIONS, Configuration, run_study, running
from softforest.study.cart import fit_pruned_tree, pruned_errors

QUICK = {"n_folds": 3, "configurations": CONFIGURATIONS[::20], "figures": False, "verbose": False}


def without_times(study):
    return [result._replace(seconds=0) for result in study.results]


def test_the_protocol_is_the_papers(ozone, tmp_path):
    (X, y), baseline = ozone, np.linspace(4, 5, 15)
    assert len(set(CONFIGURATIONS)) == 81
    chosen = Configuration(1, "mean", "t", 5.0)
    study = run_study(
        {"ozone": ozone},
        tmp_path,
        baseline={"ozone": baseline},
        configurations=[chosen],
        figures=False,
    )
    test = np.arange(len(y)) % 15 == 4
    settings = {"min_samples_leaf": 3, "cp": 0.001, "by_node": True, "n_candidates": 4}
    tree = PRTreeRegressor(
        100, validation_fraction=1 / 14, refit=False, random_state=4, **settings, **chosen._asdict()
    ).fit(X[~test], y[~test])
    rmse = np.sqrt(np.mean((tree.predict(X[test]) - y[test]) ** 2))
    assert study.results[4].rmse == pytest.approx(rmse)
    assert study.results[4].delta == pytest.approx(rmse / baseline[4] - 1)
    assert study.win_rate == np.mean(study.values("rmse") < baseline)
    written = pd.read_csv(tmp_path / "results.csv")
    pd.testing.assert_frame_equal(written, pd.DataFrame(study.results))


def test_text_columns_odd_names_and_the_figures(titanic, tmp_path):
    table = titanic[0], titanic[1] == titanic[1][0]
    study = run_study({r"=$\oops$": table}, tmp_path, **QUICK | {"figures": True})
    assert study.values("baseline_rmse").max() < table[1].std()
    assert pd.read_csv(tmp_path / "results.csv").table[0] == r"'=$\oops$"
    for name in ("delta", "win_rate", "run_time"):
        assert imread(tmp_path / f"{name}.png").std() > 0.05


def test_an_interrupted_study_does_only_what_is_left(ozone, tmp_path, monkeypatch):
    whole = run_study({"ozone": ozone}, tmp_path / "whole", **QUICK)
    score, calls = running.score_method, []

    def interrupted_once(*arguments):
        calls.append(arguments)
        if len(calls) == 8:
            raise KeyboardInterrupt
        return score(*arguments)

    monkeypatch.setattr(running, "score_method", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        run_study({"ozone": ozone}, tmp_path, **QUICK)
    with (tmp_path / "journal.jsonl").open("a") as journal:
        journal.write('\n[["cut sho')
    assert without_times(run_study({"ozone": ozone}, tmp_path, **QUICK)) == without_times(whole)
    run_study({"ozone": ozone}, tmp_path, **QUICK)
    assert len(calls) == 3 * (1 + 5) + 1


def test_a_changed_table_is_not_resumed(ozone, tmp_path):
    first = run_study({"ozone": ozone}, tmp_path, **QUICK)
    second = run_study({"ozone": (ozone[0], 2 * ozone[1])}, tmp_path, **QUICK)
    np.testing.assert_allclose(second.values("baseline_rmse"), 2 * first.values("baseline_rmse"))


@pytest.mark.slow
def test_dask_gives_the_same_results(ozone, tmp_path):
    alone = run_study({"ozone": ozone}, tmp_path / "alone", **QUICK)
    cluster = {
        "processes": False,
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
    }
    with Client(**cluster) as client, joblib.parallel_config(backend="dask"):
        shared = run_study({"ozone": ozone}, tmp_path / "dask", **QUICK)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    assert without_times(shared) == without_times(alone)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"baseline": {"other": [1, 1, 1]}}, "table 'ozone' a list of 3"),
        ({"baseline": {"ozone": [1, 1]}}, "table 'ozone' a list of 3"),
        ({"n_folds": 400}, "'ozone': 361 rows are too few"),
        ({"configurations": []}, "empty"),
    ],
)
def test_bad_input_is_refused_before_any_work(ozone, tmp_path, arguments, message):
    with pytest.raises(ValueError, match=message):
        run_study({"ozone": ozone}, tmp_path / "out", **QUICK | arguments)
    assert not (tmp_path / "out").exists()


def test_pruning_in_one_pass_equals_scikit_learns(ozone):
    X, y = (part.to_numpy(float) for part in ozone)
    tree = DecisionTreeRegressor(min_samples_split=4, random_state=0).fit(X[::2], y[::2])
    alphas = np.geomspace(0.01, 100, 12)
    refitted = (clone(tree).set_params(ccp_alpha=alpha).fit(X[::2], y[::2]) for alpha in alphas)
    expected = [np.sum((pruned.predict(X[1::2]) - y[1::2]) ** 2) for pruned in refitted]
    np.testing.assert_allclose(pruned_errors(tree, alphas, X[1::2], y[1::2]), expected)


def test_the_baseline_keeps_a_step_and_prunes_the_noise():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 3))
    tree = fit_pruned_tree(X, 5 * (X[:, 0] > 0) + rng.normal(size=300), 0)
    assert tree.tree_.feature[0] == 0
    assert 2 <= tree.get_n_leaves() <= 4
