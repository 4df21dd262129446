"""One table of the study, and the fits on one of its folds. Workers run these."""

import hashlib
import time
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, TypeVar
from warnings import catch_warnings

import numpy as np

from prtree import LargeWeightsWarning, PRTreeRegressor, __version__
from prtree.base.nesting import as_part_of_ensemble
from prtree.base.training import make_generator, read_rows
from prtree.features.encoding import plain_encoding
from prtree.jit.arrays import Floats, Table
from prtree.table.settings import ReadingSettings
from softforest.study.cart import fit_pruned_tree
from softforest.study.protocol import Configuration, paper_tree

Fitted = TypeVar("Fitted")


class FoldScore(NamedTuple):
    """How one method did on one fold."""

    rmse: float
    seconds: float
    leaves: int
    smoothing: float


class FoldedTable(NamedTuple):
    """A checked table, as plain arrays. Row ``i`` is in fold ``i % n_folds``."""

    cells: Floats  # (rows, columns), a category as its position
    y: Floats  # (rows,)
    categorical: list[int]
    n_folds: int
    random_state: int

    def fingerprint(self) -> str:
        """Return a digest of everything that decides a score, except the configuration."""
        digest = hashlib.sha256(repr((self.cells.shape, *self[2:], __version__)).encode())
        digest.update(self.cells.tobytes() + self.y.tobytes())
        return digest.hexdigest()[:16]

    def split(self, fold: int) -> tuple[Floats, Floats, Floats, Floats]:
        """Return a fold's training cells and targets, then its test cells and targets."""
        test = np.arange(len(self.y)) % self.n_folds == fold
        return self.cells[~test], self.y[~test], self.cells[test], self.y[test]

    def seed(self, fold: int) -> int:
        """Return the seed that every method uses on a fold."""
        return (self.random_state * self.n_folds + fold) % 2**32


def fold_table(X: Table, y: Any, n_folds: int, random_state: int) -> FoldedTable:
    """Check a table and its target."""
    data = read_rows(X, y, None, ReadingSettings())
    if data.targets.shape[1] != 1:
        raise ValueError("The study takes one target. Run it once for each.")
    if len(data) < max(n_folds, 4):
        raise ValueError(f"{len(data)} rows are too few for {n_folds} folds. Use fewer folds.")
    if np.ptp(data.targets) == 0:
        raise ValueError("The target is constant, so there is no error to compare.")
    categorical = [at for at, column in enumerate(data.schema.columns) if column.is_categorical]
    return FoldedTable(data.cells, data.targets[:, 0], categorical, n_folds, random_state)


def score_method(table: FoldedTable, fold: int, method: Configuration | None) -> FoldScore:
    """Score a configuration on one fold. None stands for the baseline."""
    return _score_cart(table, fold) if method is None else _score_tree(table, fold, method)


@cache
def compile_tree() -> None:
    """Compile or load the numba code, so that no timing includes that."""
    with as_part_of_ensemble():
        PRTreeRegressor(random_state=0).fit(np.arange(20.0)[:, None], np.zeros(20))


def _score_tree(table: FoldedTable, fold: int, configuration: Configuration) -> FoldScore:
    compile_tree()
    X, y, X_test, y_test = table.split(fold)
    tree = paper_tree(configuration, (len(X), X.shape[1]), table.n_folds, table.seed(fold))
    tree.categorical_features = table.categorical
    # Large weights are part of what the study measures, and autologging should skip these fits.
    with catch_warnings(action="ignore", category=LargeWeightsWarning), as_part_of_ensemble():
        _, seconds = _timed(lambda: tree.fit(X, y))
    search = tree.sigma_search_
    assert search is not None
    smoothing = float(search["smoothing"][search["rmse"].argmin()])
    return FoldScore(_rmse(tree.predict(X_test), y_test), seconds, len(tree.gamma_), smoothing)


def _score_cart(table: FoldedTable, fold: int) -> FoldScore:
    X, y, X_test, y_test = table.split(fold)
    rows = read_rows(X, y, None, ReadingSettings(table.categorical))
    data = rows.encoded_by(plain_encoding(rows.schema), make_generator(table.seed(fold)))
    mean, scale = data.target_mean, data.target_scale  # scikit-learn's tolerances are absolute.
    tree, seconds = _timed(
        lambda: fit_pruned_tree(data.matrix, (y - mean) / scale, table.seed(fold))
    )
    predicted = mean + scale * tree.predict(data.features.matrix(data.schema.cells(X_test)))
    return FoldScore(_rmse(predicted, y_test), seconds, int(tree.get_n_leaves()), 0.0)


def _timed(fit: Callable[[], Fitted]) -> tuple[Fitted, float]:
    """Time a fit. A busy machine inflates its wall time, and other threads its CPU time."""
    wall, cpu = time.perf_counter(), time.process_time()
    fitted = fit()
    return fitted, min(time.perf_counter() - wall, time.process_time() - cpu)


def _rmse(predicted: Floats, y: Floats) -> float:
    return float(np.sqrt(np.mean((predicted - y) ** 2)))
