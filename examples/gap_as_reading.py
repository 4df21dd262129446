"""Draw how one split shares a present value, a well-imputed missing one and a vague one.

Usage: python examples/gap_as_reading.py [PICTURE.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

THRESHOLD = 20
READINGS = {
    "The temperature is 23°": norm(23, 1.5),
    "It is missing, and a\nneighbouring sensor says 24°": norm(23, 3.2),
    "It is missing, and the\nrest of the row says little": norm(19, 7),
}

degrees = np.linspace(0, 40, 801)
figure, axes = plt.subplots(1, 3, figsize=(9, 2.8), sharey=True, layout="constrained")
for ax, (title, reading) in zip(axes, READINGS.items(), strict=True):
    left = reading.cdf(THRESHOLD)
    for side, share, colour, place in (
        (degrees <= THRESHOLD, f"{left:.0%} goes left", "#D55E00", 0.02),
        (degrees >= THRESHOLD, f"{1 - left:.0%} goes right", "#0072B2", 0.62),
    ):
        ax.fill_between(degrees[side], reading.pdf(degrees[side]), color=colour, linewidth=0)
        ax.text(place, 0.92, share, color=colour, transform=ax.transAxes)
    ax.axvline(THRESHOLD, color="black", linewidth=1, linestyle="--")
    ax.set(title=title, xlabel="temperature; the split is at 20°", yticks=[], ylim=(0, 0.31))
    ax.spines[["top", "right", "left"]].set_visible(False)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "gaps.png", dpi=130)
