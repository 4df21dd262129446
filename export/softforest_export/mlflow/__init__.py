"""The MLflow flavor and autologging. docs/mlflow.md is the manual."""

from prtree.base.extras import needs_extra

with needs_extra("mlflow"):
    from softforest_export.mlflow.autologging import autolog
    from softforest_export.mlflow.environment import (
        SKOPS_TRUSTED_TYPES,
        get_code_paths,
        get_default_pip_requirements,
    )
    from softforest_export.mlflow.flavor import FLAVOR_NAME, load_model, log_model, save_model
    from softforest_export.mlflow.signature import infer_signature

__all__ = [
    "FLAVOR_NAME",
    "SKOPS_TRUSTED_TYPES",
    "autolog",
    "get_code_paths",
    "get_default_pip_requirements",
    "infer_signature",
    "load_model",
    "log_model",
    "save_model",
]
