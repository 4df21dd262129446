"""Building the estimator that ``--model`` and ``--set`` describe."""

import ast
from collections.abc import Sequence
from typing import Any

from sklearn.model_selection import GroupKFold, TimeSeriesSplit

import softforest
from prtree.base.counterparts import counterpart
from prtree.table.reading.messages import quoted
from softforest_cli.errors import UserError, suggestion
from softforest_cli.options import ReadOptions
from softforest_cli.tables.training import TrainingTable

_CLASSES = {
    ("boost", "regression"): softforest.SoftBoostRegressor,
    ("boost", "classification"): softforest.SoftBoostClassifier,
    ("boost", "survival"): softforest.SoftBoostSurvival,
    ("forest", "regression"): softforest.SoftForestRegressor,
    ("forest", "classification"): softforest.SoftForestClassifier,
    ("tree", "regression"): softforest.PRTreeRegressor,
}
_N_FOLDS = 3
_CONSTANTS = {"true": True, "false": False, "none": None}


def build_estimator(
    kind: str, table: TrainingTable, settings: Sequence[str], seed: int, options: ReadOptions
) -> Any:
    """Return an unfitted estimator for a table's task, with ``NAME=VALUE`` settings applied."""
    if table.task == "survival" and (kind != "boost" or options.offset or options.exposure):
        raise UserError("--event needs --model boost, and takes no --offset or --exposure.")
    if (kind, table.task) not in _CLASSES:
        also = "" if table.y.dtype == object else ", or pass --task regression"
        raise UserError(
            f"{table.label}: the target {quoted(str(table.y.name))} is read as classes "
            f"({table.task_reason}), and a single tree only does regression. Use --model boost "
            f"or --model forest{also}."
        )
    estimator = _CLASSES[kind, table.task](
        missing_values=list(options.gaps) or None,
        on_unreadable=options.on_unreadable or "error",
        random_state=seed,
    )
    for role in {"offset", "exposure"}.intersection(table.row_facts):
        if kind != "boost":
            raise UserError(f"Only a booster takes --{role}. Use --model boost, or leave it out.")
        if (name := table.row_facts[role].name) != table.layout.offset:
            estimator.set_params(**{f"{role}_column": name})
    parameters = dict(map(_parse_setting, settings))
    if kind != "tree" and any(name.startswith("estimator__") for name in parameters):
        estimator.set_params(estimator=softforest.PRTreeRegressor())
    known = estimator.get_params()
    for name in parameters:
        if name not in known:
            ours = counterpart(name, known)
            raise UserError(
                f"--set: {type(estimator).__name__} has no parameter {quoted(name)}. "
                + (f"Ours is {quoted(ours)}." if ours else suggestion(name, known))
            )
    estimator.set_params(**parameters)
    time = table.row_facts.get("time")
    if time is not None and "time_column" in known:
        is_feature = time.name in table.X and table.X[time.name].dtype != "category"
        estimator.set_params(time_column=time.name if is_feature else None)
        if is_feature:
            return estimator
    if "cv" in known and isinstance(estimator.cv, int | None):
        n_folds = estimator.cv or _N_FOLDS
        if time is not None:
            estimator.set_params(cv=TimeSeriesSplit(n_folds))
        elif "group" in table.row_facts and kind == "tree":  # An ensemble needs no splitter.
            estimator.set_params(cv=GroupKFold(n_folds))
    return estimator


def _parse_setting(setting: str) -> tuple[str, Any]:
    name, equals, text = (part.strip() for part in setting.partition("="))
    if not equals:
        raise UserError(f"--set {quoted(setting)} has no value. Write NAME=VALUE.")
    try:
        value = ast.literal_eval(text)
    except (ValueError, SyntaxError):
        value = _CONSTANTS.get(text.lower(), text)
    return name.replace("-", "_"), value
