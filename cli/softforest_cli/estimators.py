"""Building the estimator that ``--model`` and ``--set`` describe."""

import ast
from collections.abc import Sequence
from typing import Any

import softforest
from prtree.table.reading.messages import quoted
from softforest_cli.errors import UserError, suggestion
from softforest_cli.options import ReadOptions
from softforest_cli.tables.training import TrainingTable

_CLASSES = {
    ("boost", "regression"): softforest.SoftBoostRegressor,
    ("boost", "classification"): softforest.SoftBoostClassifier,
    ("forest", "regression"): softforest.SoftForestRegressor,
    ("forest", "classification"): softforest.SoftForestClassifier,
    ("tree", "regression"): softforest.PRTreeRegressor,
}
_CONSTANTS = {"true": True, "false": False, "none": None}


def build_estimator(
    kind: str, table: TrainingTable, settings: Sequence[str], seed: int, options: ReadOptions
) -> Any:
    """Return an unfitted estimator for a table's task, with ``NAME=VALUE`` settings applied."""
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
    parameters = dict(map(_parse_setting, settings))
    if kind != "tree" and any(name.startswith("estimator__") for name in parameters):
        estimator.set_params(estimator=softforest.PRTreeRegressor())
    known = estimator.get_params()
    for name in parameters:
        if name not in known:
            raise UserError(
                f"--set: {type(estimator).__name__} has no parameter {quoted(name)}. "
                + suggestion(name, known)
            )
    return estimator.set_params(**parameters)


def _parse_setting(setting: str) -> tuple[str, Any]:
    name, equals, text = (part.strip() for part in setting.partition("="))
    if not equals:
        raise UserError(f"--set {quoted(setting)} has no value. Write NAME=VALUE.")
    try:
        value = ast.literal_eval(text)
    except (ValueError, SyntaxError):
        value = _CONSTANTS.get(text.lower(), text)
    return name.replace("-", "_"), value
