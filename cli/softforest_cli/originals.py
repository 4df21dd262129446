"""Opening another library's model file. The library is detected from the contents."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from prtree.table.parsed import ParsedTable
from prtree.table.reading.messages import quoted, warn_of_input
from softforest import from_model
from softforest.adoption.original import DTYPE_ADVICE
from softforest_cli.errors import UserError

_ADVICE = (
    "Give the file that LightGBM's save_model writes, or that of XGBoost or CatBoost in JSON. For "
    "any other model, call softforest.from_model in Python."
)
_CATEGORIES_ADVICE = (
    "Pass --text for each column that was categorical in training, and --number for any other that "
    "is read as text. The table must hold all the categories"
)


class OriginalFile(NamedTuple):
    """A model, loaded by its own library."""

    library: str
    model: Any
    names: Sequence[str]  # of its columns, if it has any
    n_columns: int


def open_original(path: str) -> OriginalFile:
    """Load a text or JSON model."""
    content = Path(path).read_bytes().removeprefix(b"\xef\xbb\xbf")
    if content.startswith(b"\x80"):
        raise UserError(f"{path} is a pickle, which could run any code. {_ADVICE}")
    if re.match(rb"tree\r?\n", content):
        library, load = "LightGBM", _load_lightgbm
    elif content.lstrip().startswith(b"{") and re.search(rb'learner"?\s*[:{]', content):
        library, load = "XGBoost", _load_xgboost
    elif content.lstrip().startswith(b"{") and b'"features_info"' in content:
        library, load = "CatBoost", _load_catboost
    else:
        raise UserError(f"{path} is not a model that can be adopted. {_ADVICE}")
    try:
        return OriginalFile(library, *load(path, content))
    except ModuleNotFoundError as error:
        raise UserError(
            f"{path} is a model of {library}, which is needed to check the copy against. Run pip "
            f"install {error.name}."
        ) from error
    except Exception as error:  # Each library has errors of its own.
        reason = str(error).splitlines()[0].rpartition(": ")[2].rstrip(".")
        raise UserError(
            f"{library} cannot read {path} ({reason}). Save the model again."
        ) from error


def adopt_original(original: OriginalFile, X: ParsedTable) -> Any:
    """Call ``from_model``, and put its advice in terms of a file."""
    try:
        estimator = from_model(original.model, X)
    except ValueError as error:
        raise UserError(str(error).replace(DTYPE_ADVICE, _CATEGORIES_ADVICE)) from error
    for column in estimator.model_.schema.columns:
        if "" in column.categories:
            warn_of_input(
                f"The model has the empty string as a category of {quoted(column.name)}, so a "
                "blank cell counts as that, even if it was missing in training."
            )
    return estimator


def _load_lightgbm(path: str, content: bytes) -> tuple[Any, Sequence[str], int]:
    from lightgbm import Booster

    text = content.decode().replace("\r\n", "\n")
    if "\nend of trees" not in text:
        raise ValueError("it is truncated")
    # Given tree_sizes, LightGBM parses on threads, where a damaged tree aborts the process.
    booster = Booster(model_str=re.sub(r"\ntree_sizes=.*", "", text))
    return booster, booster.feature_name(), booster.num_feature()


def _load_xgboost(path: str, content: bytes) -> tuple[Any, Sequence[str], int]:
    import xgboost

    model: Any = xgboost.Booster(model_file=bytearray(content))
    names, n_columns = model.feature_names or (), model.num_features()
    kinds = {"classifier": xgboost.XGBClassifier, "regressor": xgboost.XGBRegressor}
    if kind := kinds.get(json.loads(model.attr("scikit_learn") or "{}").get("_estimator_type")):
        model = kind()  # An estimator wrote it, and unlike a Booster stops at the best round.
        model.load_model(bytearray(content))
    return model, names, n_columns


def _load_catboost(path: str, content: bytes) -> tuple[Any, Sequence[str], int]:
    from catboost import CatBoost, CatBoostClassifier, CatBoostRegressor

    # The generic class predicts raw values, and the file does not say which class wrote it.
    generic = CatBoost().load_model(path, format="json")
    loss = generic.get_all_params().get("loss_function", "")
    is_classifier = len(generic.classes_) or loss == "CrossEntropy"
    model = (CatBoostClassifier if is_classifier else CatBoostRegressor)()
    model.load_model(path, format="json")
    return model, model.feature_names_, len(model.feature_names_)
