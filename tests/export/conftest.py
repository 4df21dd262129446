from functools import cache

import pytest

from tests.saved_models import fit_kind


@pytest.fixture(scope="session")
def small_model():
    """Return the shared fitted model of a kind. Tests must not change it."""
    return cache(fit_kind)


@pytest.fixture(scope="session")
def sqlite_store(tmp_path_factory):
    """One store for all tests, as making its tables takes seconds."""
    return f"sqlite:///{tmp_path_factory.mktemp('store')}/mlflow.db"


@pytest.fixture
def experiment(sqlite_store, tmp_path, monkeypatch):
    """Make a new experiment the active one, and return its ID."""
    import mlflow

    import softforest_export.mlflow

    monkeypatch.chdir(tmp_path)
    mlflow.set_tracking_uri(sqlite_store)
    identifier = mlflow.create_experiment(str(tmp_path), str(tmp_path / "artifacts"))
    mlflow.set_experiment(experiment_id=identifier)
    yield identifier
    softforest_export.mlflow.autolog(disable=True)
    assert mlflow.active_run() is None
    mlflow.set_tracking_uri(sqlite_store)
    mlflow.set_experiment(experiment_id="0")
    mlflow.set_tracking_uri(None)
