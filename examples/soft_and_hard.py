"""Draw a hard and a soft tree of the same size, fitted to the same noisy curve.

Usage: python examples/soft_and_hard.py [PICTURE.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from softforest import PRTreeRegressor

LEAVES = 6


def truth(x):
    return np.sin(x) + 0.25 * x


rng = np.random.default_rng(0)
x = rng.uniform(0, 8, 200)
y = truth(x) + rng.normal(0, 0.25, len(x))
grid = np.linspace(0, 8, 1000)

figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
for ax, (name, smoothing, colour) in zip(
    axes, [("Hard", 0, "#D55E00"), ("Soft", "auto", "#0072B2")], strict=True
):
    tree = PRTreeRegressor(max_leaf_nodes=LEAVES, cp=0, smoothing=smoothing, random_state=0)
    fitted = tree.fit(x[:, None], y).predict(grid[:, None])
    error = np.sqrt(np.mean((fitted - truth(grid)) ** 2))
    ax.scatter(x, y, s=10, color="#BBBBBB", linewidths=0, label="training rows")
    ax.plot(grid, truth(grid), color="black", linewidth=1, linestyle="--", label="truth")
    ax.plot(
        grid, fitted, color=colour, linewidth=2.2, label=f"fit, RMSE {error:.2f} from the truth"
    )
    ax.set(title=f"{name} tree, {len(tree.gamma_)} leaves", xlabel="x")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="upper left")
axes[0].set_ylabel("y")

path = sys.argv[1] if len(sys.argv) > 1 else "soft-and-hard.png"
figure.savefig(path, dpi=150)
print(f"Wrote {path}")
