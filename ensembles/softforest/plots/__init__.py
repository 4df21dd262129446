"""Plots of a model or a table. Each takes an optional ``ax`` and returns the one it drew on."""

from prtree.base.extras import needs_extra

with needs_extra("plot"):
    from softforest.plots.decision import plot_decision_curve
    from softforest.plots.effect import plot_effect, training_grid
    from softforest.plots.errors import plot_confusion, plot_predictions, plot_residuals
    from softforest.plots.fitting import plot_importances, plot_learning_curve, plot_sigma_search
    from softforest.plots.missingness import plot_missingness
    from softforest.plots.ranking import plot_precision_recall, plot_roc
    from softforest.plots.shapley import plot_shapley
    from softforest.plots.survival import (
        plot_risk_calibration,
        plot_risk_groups,
        plot_score_over_time,
    )
    from softforest.plots.tree import plot_tree

__all__ = [
    "plot_confusion",
    "plot_decision_curve",
    "plot_effect",
    "plot_importances",
    "plot_learning_curve",
    "plot_missingness",
    "plot_precision_recall",
    "plot_predictions",
    "plot_residuals",
    "plot_risk_calibration",
    "plot_risk_groups",
    "plot_roc",
    "plot_score_over_time",
    "plot_shapley",
    "plot_sigma_search",
    "plot_tree",
    "training_grid",
]
