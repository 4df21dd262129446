"""The released names of ``prtree.trees.limits``, where release 0.1 wrote MOST for MAX."""

from prtree.trees import limits as _limits
from prtree.trees.limits import *  # noqa: F403

globals().update(
    (name.replace("MAX_", "MOST_"), value)
    for name, value in vars(_limits).items()
    if name.startswith("MAX_")
)
