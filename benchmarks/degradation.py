"""The README's picture: test error as more and more cells go missing."""

import warnings

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from benchmarks import peers
from benchmarks.pages import IMAGES
from benchmarks.protocol import NUMERIC_REGRESSION, blank, folds, read_table, row_losses
from softforest import InputWarning, SoftBoostRegressor, from_model

SHARES = np.linspace(0, 0.5, 6)
COLOURS = {
    "CatBoost, unprepared": "#E69F00",
    "CatBoost, trained on blanked copies": "#D55E00",
    "LightGBM, adopted by softforest": "#56B4E9",
    "softforest's booster": "#0072B2",
}


def errors(table):
    """Return each model's RMSE (models, shares) on the first fold, over CatBoost's clean one."""
    X, y, X_test, _, truth = next(folds(*read_table(table)))
    X, X_test = (
        each.set_axis([f"x{at}" for at in range(X.shape[1])], axis=1) for each in (X, X_test)
    )
    models = (
        peers.CatBoost(classify=False).fit(X, y),
        peers.PreparedCatBoost(classify=False).fit(X, y),
        from_model(peers.LightGBM(classify=False).fit(X, y).model, X),
        SoftBoostRegressor(n_jobs=1, random_state=0).fit(X, y),
    )
    blanked = [blank(X_test, 100, share) for share in SHARES]
    rmse = np.sqrt(
        [[row_losses(model, rows, truth).mean() for rows in blanked] for model in models]
    )
    return rmse / rmse[0, 0]


def main():
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=InputWarning):
        curves = np.exp(np.mean([np.log(errors(table)) for table in NUMERIC_REGRESSION], axis=0))
    figure = Figure(figsize=(7.5, 3.6), layout="constrained")
    ax = figure.subplots()
    for (name, colour), curve in zip(COLOURS.items(), curves, strict=True):
        print(f"{name:32}", curve.round(3))
        ax.plot(SHARES, curve, "o-", color=colour, markersize=4, label=name)
    ax.set(xlabel="share of the test cells that are blanked", title="Test error; lower is better")
    ax.set_ylabel("RMSE ÷ CatBoost's with none blanked")
    ax.xaxis.set_major_formatter("{x:.0%}")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    figure.savefig(IMAGES / "degradation.png", dpi=130)


if __name__ == "__main__":
    main()
