"""Errors that name our counterpart of another library's parameter."""

import inspect
from collections.abc import Callable, Collection
from functools import wraps
from typing import Any

#: Names in LightGBM, XGBoost, CatBoost and scikit-learn, and ours for them, the nearest first.
#: What an estimator lacks is passed over.
_COUNTERPARTS = {
    "eval_set evals validation_data valid_sets": "X_val cv",
    "eval_sample_weight sample_weight_eval_set": "sample_weight_val",
    "eval_init_score base_margin_eval_set": "offset_val",
    "init_score base_margin baseline": "offset",
    "weight weights": "sample_weight",
    "group group_id qid": "groups",
    "early_stopping_rounds early_stopping_round n_iter_no_change od_wait od_type use_best_model "
    "early_stopping": "early_stopping n_estimators",
    "eval_metric metric": "scoring",
    "validation_fraction": "cv",
    "cat_features categorical_feature enable_categorical": "categorical_features",
    "missing": "missing_values",
    "num_leaves max_leaves max_leaf_nodes": "max_leaf_nodes max_depth",
    "depth": "max_depth",
    "iterations num_iterations num_boost_round num_trees max_iter": "n_estimators",
    "eta": "learning_rate",
    "reg_lambda lambda_l2 l2_leaf_reg reg_alpha lambda_l1": "l2_regularization alpha",
    "min_child_samples min_data_in_leaf min_child_weight min_samples_split": "min_samples_leaf",
    "colsample_bytree colsample_bylevel colsample_bynode feature_fraction rsm": "max_features",
    "bagging_fraction subsample max_samples": "subsample max_samples",
    "objective loss_function criterion": "loss",
    "alpha": "quantile",
    "tweedie_variance_power": "tweedie_power",
    "interaction_constraints": "interaction_cst",
    "has_time": "time_column cv",
    "monotone_constraints": "monotonic_cst",
    "scale_pos_weight is_unbalance class_weights auto_class_weights": "class_weight",
    "init_model xgb_model": "warm_start",
    "seed random_seed": "random_state",
    "nthread num_threads thread_count": "n_jobs",
    "verbosity silent logging_level verbose_eval": "verbose",
}
_OURS = {name: ours.split() for names, ours in _COUNTERPARTS.items() for name in names.split()}
_ALSO = {"X_val": " and y_val="}


def counterpart(name: str, known: Collection[str]) -> str:
    """Return the known name that does another's job, or ""."""
    return next((ours for ours in (name, *_OURS.get(name, ())) if ours in known), "")


def counterpart_advice(kind: Any, names: list[str]) -> str:
    """Say what an estimator has in place of names that it was given and does not take, or ""."""
    if not names:
        return ""
    in_constructor, in_fit = _arguments(kind.__init__), _arguments(getattr(kind, "fit", kind))
    sentences = []
    for name in names:
        if ours := counterpart(name, in_constructor | in_fit):
            place = "the constructor" if ours in in_constructor else "fit"
            sentences.append(f"For {name!r}, pass {ours}={_ALSO.get(ours, '')} to {place}.")
        elif name in _OURS:
            sentences.append(f"It has nothing like {name!r}: leave that out.")
    return f"{kind.__name__} does not take {names}. {' '.join(sentences)}" * bool(sentences)


def naming_counterparts(method: Callable[..., Any]) -> Callable[..., Any]:
    """Make a constructor or ``fit`` advise on the keywords that it does not take."""
    known = _arguments(method)

    @wraps(method)
    def checked(self: Any, *args: Any, **keywords: Any) -> Any:
        if advice := counterpart_advice(type(self), [n for n in keywords if n not in known]):
            raise TypeError(advice)
        return method(self, *args, **keywords)

    return method if inspect.getfullargspec(inspect.unwrap(method)).varkw else checked


def _arguments(method: Callable[..., Any]) -> set[str]:
    return set(inspect.signature(method).parameters)
