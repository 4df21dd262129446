"""The study's configurations and trees, as the paper sets them."""

from itertools import product
from typing import NamedTuple

from prtree import PRTreeRegressor

N_FOLDS = 15
CP = 0.001
KERNELS = (
    ("gaussian", None),
    *(("t", df) for df in (3.0, 5.0)),
    *(("lognormal", sdlog) for sdlog in (0.5, 1.0, 2.0)),
    *(("gamma", shape) for shape in (0.5, 2.0, 5.0)),
)


class Configuration(NamedTuple):
    """The parameters of ``PRTreeRegressor`` that the study varies.

    Examples
    --------
    >>> from prtree import PRTreeRegressor
    >>> PRTreeRegressor(**Configuration(1, "var", "t", 3.0)._asdict()).kernel
    't'
    """

    fill_type: int
    proxy_crit: str
    kernel: str
    kernel_param: float | None


CONFIGURATIONS = tuple(
    Configuration(fill_type, proxy_crit, *kernel)
    for fill_type, proxy_crit, kernel in product((0, 1, 2), ("both", "mean", "var"), KERNELS)
)


def one_percent(n_rows: int) -> int:
    """Return the paper's minimum node size."""
    return max(round(n_rows / 100), 1)


def paper_tree(
    configuration: Configuration, shape: tuple[int, int], n_folds: int, random_state: int
) -> PRTreeRegressor:
    """Return the paper's tree for a training table of ``shape``, which is all the folds but one."""
    n_rows, n_columns = shape
    return PRTreeRegressor(
        max_leaf_nodes=100,
        min_samples_leaf=one_percent(n_rows),
        cp=CP,
        search="proxy",
        by_node=True,
        n_candidates=max(n_columns // 2, 3),
        validation_fraction=min(1 / (n_folds - 1), 0.5),
        refit=False,
        random_state=random_state,
        **configuration._asdict(),
    )
