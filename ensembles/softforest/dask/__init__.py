"""Training on a Dask DataFrame that no single worker could hold, and predicting on one."""

from prtree.base.extras import needs_extra

with needs_extra("dask"):
    from softforest.dask.prediction import (
        predict,
        predict_cumulative_incidence,
        predict_proba,
        predict_survival_function,
    )
    from softforest.dask.training import fit

__all__ = [
    "fit",
    "predict",
    "predict_cumulative_incidence",
    "predict_proba",
    "predict_survival_function",
]
