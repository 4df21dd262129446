"""Each private or undocumented API of another library that we rely on, except numba's.

A failure here means that the library has changed, and names the file of ours to adapt.
"""

import inspect
import io
import json
import pickle
import zipfile
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import GridSearchCV, cross_val_score

X, y = np.arange(40.0).reshape(20, 2), np.arange(20.0)


@contextmanager
def relied_on_by(file, fact):
    try:
        yield
    except Exception as error:
        pytest.fail(f"{file} relies on this, which no longer holds: {fact}. ({error!r})")


class CallsBack(RegressorMixin, BaseEstimator):
    """Runs a function inside each fit."""

    def __init__(self, function):
        self.function = function

    def fit(self, X, y):
        self.function()
        return self

    def predict(self, X):
        return np.zeros(len(X))


def test_mlflow_stores_the_arguments_of_autolog():
    mlflow = pytest.importorskip("mlflow")
    with relied_on_by("mlflow/autologging.py", "mlflow.autolog stores a new dict at each call"):
        from mlflow.utils.autologging_utils import AUTOLOGGING_INTEGRATIONS

        mlflow.autolog(disable=True, silent=True)
        first = AUTOLOGGING_INTEGRATIONS["mlflow"]
        mlflow.autolog(disable=True, silent=True, exclude_flavors=["softforest"])
        second = AUTOLOGGING_INTEGRATIONS.pop("mlflow")
        assert second is not first
        assert (second["disable"], second["exclude_flavors"]) == (True, ["softforest"])


def test_mlflow_reads_predict_in_the_constructor_of_its_wrapper():
    mlflow = pytest.importorskip("mlflow")
    with relied_on_by("mlflow/attachment.py", "PyFuncModel.__init__ itself reads model.predict"):
        from softforest_export.mlflow.attachment import AttachedModel

        wrapper = mlflow.pyfunc.PyFuncModel(mlflow.models.Model(), AttachedModel())
        assert wrapper.predict.keywords["owner"] is wrapper


def test_mlflow_takes_limits_for_one_request():
    pytest.importorskip("mlflow")
    with relied_on_by("mlflow/autologging.py", "http_request takes credentials and its own limits"):
        from mlflow.utils.credentials import get_default_host_creds
        from mlflow.utils.rest_utils import http_request

        assert get_default_host_creds("http://127.0.0.1").host == "http://127.0.0.1"
        limits = {"max_retries", "timeout", "respect_retry_after_header"}
        assert limits <= set(inspect.signature(http_request).parameters)


def test_mlflow_keeps_a_spark_call_in_these_variables():
    mlflow = pytest.importorskip("mlflow")
    with relied_on_by("mlflow/attachment.py", "spark_udf's inner functions have these variables"):
        constants = inspect.unwrap(mlflow.pyfunc.spark_udf).__code__.co_consts
        inner = {code.co_name: code for code in constants if inspect.iscode(code)}
        batch = inner["_predict_row_batch"]
        assert {"names", "result_type"} <= {
            *batch.co_varnames,
            *batch.co_cellvars,
            *batch.co_freevars,
        }
        assert "row_batch_args" in inner["udf"].co_varnames


def test_mlflow_downloads_one_file_of_a_model(tmp_path):
    pytest.importorskip("mlflow")
    (tmp_path / "MLmodel").write_text("contents")
    with relied_on_by("mlflow/flavor.py", "get_artifact_repository(uri) downloads a file by name"):
        from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

        path = get_artifact_repository(tmp_path.as_uri()).download_artifacts("MLmodel")
        assert (tmp_path / "MLmodel").samefile(path)


def test_mlflow_evaluate_names_the_columns_of_an_array():
    pytest.importorskip("mlflow")
    with relied_on_by("mlflow/tables.py", "evaluate calls an array's columns feature_1, ..."):
        from mlflow.data.evaluation_dataset import EvaluationDataset

        assert EvaluationDataset(X, targets=y).feature_names == ["feature_1", "feature_2"]


def test_scikit_learn_runs_repeated_fits_through_one_module():
    stacks = []

    def record():
        stacks.append({entry.frame.f_globals.get("__name__") for entry in inspect.stack(0)})

    cross_val_score(CallsBack(record), X, y, cv=2)
    with relied_on_by("mlflow/autologging.py", "sklearn.utils.parallel is in each fold's stack"):
        assert ["sklearn.utils.parallel" in modules for modules in stacks] == [True, True]


def test_scikit_learn_sets_best_index_before_it_refits():
    seen = []
    search = GridSearchCV(CallsBack(lambda: seen.append(hasattr(search, "best_index_"))), {}, cv=2)
    search.fit(X, y)
    with relied_on_by("mlflow/autologging.py", "a search has best_index_ only during the refit"):
        assert seen == [False, False, True]


def test_scikit_learn_keeps_a_boosters_categories_in_its_preprocessor():
    table = pd.DataFrame({"number": y, "text": pd.Categorical(["b", "a", None, "a"] * 5)})
    booster = HistGradientBoostingRegressor(max_iter=1).fit(table, y)
    fact = "_preprocessor puts categorical columns first, and a missing category last"
    with relied_on_by("adoption/libraries/scikit_learn.py", fact):
        (categories,) = booster._preprocessor.named_transformers_["encoder"].categories_
        assert list(categories[:2]) == ["a", "b"]
        assert pd.isna(categories[2])
        assert np.array_equal(booster._preprocessor.transform(table)[:, 1], y)


@pytest.mark.skipif(
    tuple(map(int, sklearn.__version__.split(".")[:2])) < (1, 9), reason="callbacks came in 1.9"
)
def test_scikit_learn_gives_a_callback_context():
    with relied_on_by("training/progress.py", "_init_callback_context takes max_subtasks"):
        from sklearn.callback import CallbackSupportMixin

        signature = inspect.signature(CallbackSupportMixin._init_callback_context)
        assert "max_subtasks" in signature.parameters


def test_libraries_pickle_their_data_with_the_helpers_that_we_allow(tmp_path):
    pytest.importorskip("mlflow")
    from scipy import sparse, special
    from sklearn.neighbors import KDTree

    from softforest_export.mlflow.pipeline_file import read_pipeline

    of_numpy = [X, X[0, 0], np.log, np.ma.array(y), np.random.RandomState(0)]
    of_pandas = [pd.Index(["a"]), pd.RangeIndex(2), pd.CategoricalDtype(["a"]), pd.NA]
    others = [np.random.default_rng(0), special.expit, sparse.csr_array(X), KDTree(X)]
    (tmp_path / "data").write_bytes(pickle.dumps([of_numpy, of_pandas, others], protocol=5))
    with relied_on_by("mlflow/pipeline_file.py", "its lists allow all that these pickles call"):
        read_pipeline(tmp_path / "data", trust_code=False)


def test_joblib_tells_whether_its_backend_uses_threads():
    with relied_on_by("training/tasks.py", "get_active_backend gives a backend with uses_threads"):
        from joblib.parallel import get_active_backend

        assert get_active_backend(prefer="threads")[0].uses_threads
        assert not getattr(get_active_backend(prefer="processes")[0], "uses_threads", False)


def test_openpyxl_tells_an_absent_cell_from_a_formula_without_a_result():
    import openpyxl

    book, written, edited = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    book.active.append([None, "=1+1", '=""'])
    book.save(written)
    # Excel marks a formula whose result is text. openpyxl writes no results.
    with zipfile.ZipFile(written) as source, zipfile.ZipFile(edited, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b'r="C1"', b'r="C1" t="str"'))
    with relied_on_by("tables/workbook.py", 'EmptyCell and data_type "str" tell blank cells apart'):
        from openpyxl.cell.read_only import EmptyCell

        sheet = openpyxl.load_workbook(edited, read_only=True, data_only=True).active
        absent, unsaved, empty_text = next(sheet.iter_rows())
        assert isinstance(absent, EmptyCell)
        assert not isinstance(unsaved, EmptyCell)
        assert (unsaved.data_type, empty_text.data_type) == ("n", "str")


def test_treelite_numbers_its_node_types_and_comparisons():
    builders = pytest.importorskip("treelite.model_builder")
    with relied_on_by("adoption/libraries/treelite.py", "a categorical node and < have the code 2"):
        builder = builders.ModelBuilder(
            threshold_type="float64",
            leaf_output_type="float64",
            metadata=builders.Metadata(1, "kRegressor", False, 1, [1], (1, 1)),
            tree_annotation=builders.TreeAnnotation(1, [0], [0]),
            postprocessor=builders.PostProcessorFunc("identity"),
            base_scores=[0.0],
        )
        builder.start_tree()
        for node in range(5):
            builder.start_node(node)
            children = {"left_child_key": 2 * node + 1, "right_child_key": 2 * node + 2}
            if node == 0:
                builder.numerical_test(0, 0.5, default_left=True, opname="<", **children)
            elif node == 1:
                categories = {"category_list": [0], "category_list_right_child": False}
                builder.categorical_test(0, default_left=True, **categories, **children)
            else:
                builder.leaf(0.0)
            builder.end_node()
        builder.end_tree()
        field = builder.commit().get_tree_accessor(0).get_field
        assert (field("cmp")[0], field("node_type")[1]) == (2, 2)


def test_xgboost_saves_the_type_of_its_estimator(tmp_path):
    xgboost = pytest.importorskip("xgboost")
    xgboost.XGBRegressor(n_estimators=1, n_jobs=1).fit(X, y).save_model(tmp_path / "model.json")
    with relied_on_by("softforest_cli/originals.py", "the attribute scikit_learn holds the type"):
        saved = xgboost.Booster(model_file=tmp_path / "model.json").attr("scikit_learn")
        assert json.loads(saved)["_estimator_type"] == "regressor"


def test_skl2onnx_exposes_its_opsets_options_and_operators():
    pytest.importorskip("skl2onnx")
    with relied_on_by("softforest_export/skl2onnx.py", "a container and a scope have these"):
        from skl2onnx.common._container import ModelComponentContainer
        from skl2onnx.common._topology import Scope

        container, scope = ModelComponentContainer(13), Scope("scope")
        assert container.target_opset_any_domain("") == 13
        assert container.node_domain_version_pair_sets == set()
        assert not scope.operators.values()
        assert callable(container.get_options)
        assert callable(scope.get_options)
