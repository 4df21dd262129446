"""Loss against model size, as ``max_splits`` varies."""

import json

from joblib import Parallel, delayed
from matplotlib.figure import Figure

from benchmarks.pages import IMAGES
from benchmarks.protocol import SHARED, folds, geometric_mean, pooled, read_table, row_losses
from softforest import SoftBoostRegressor, SoftForestRegressor

TABLES = ("abalone", "airfoil", "auto_mpg", "boys", "concrete", "garment", "ozone", "wine_red")
BUDGETS = (300, 1000, 3000, 10_000, 30_000, None)


def measure(kind, budget, name):
    losses, sizes = [], []
    for X, y, rows, _, truth in folds(*read_table(name)):
        model = kind(max_splits=budget, n_jobs=1, random_state=0).fit(X, y)
        losses.append(row_losses(model, rows, truth))
        sizes.append(model.n_splits_)
    peers = json.loads((SHARED / "reference" / "peers.json").read_text())
    return geometric_mean(sizes), pooled(name, losses) / peers[name]["catboost"]["loss"]


def curve(kind):
    """Return the mean size and loss at each budget."""
    points = []
    for budget in BUDGETS:
        results = Parallel(-1)(delayed(measure)(kind, budget, name) for name in TABLES)
        points.append([geometric_mean(values) for values in zip(*results, strict=True)])
        print(kind.__name__, budget, points[-1], flush=True)
    return points


def draw(curves):
    figure = Figure(figsize=(7, 4), layout="constrained")
    ax = figure.subplots()
    for label, points in curves.items():
        ax.plot(*zip(*points, strict=True), "o-", label=label)
    ax.axhline(1, c="0.7", zorder=0, label="CatBoost")
    ax.set(xscale="log", xlabel="splits in the model", ylabel="RMSE ÷ CatBoost's")
    ax.set_xticks(BUDGETS[:-1], [f"{budget:,}" for budget in BUDGETS[:-1]])
    ax.set_title("Loss against size as max_splits rises; the last point has no cap", size=10)
    ax.legend(frameon=False)
    figure.savefig(IMAGES / "budget.png", dpi=110)


if __name__ == "__main__":
    draw({"booster": curve(SoftBoostRegressor), "forest": curve(SoftForestRegressor)})
