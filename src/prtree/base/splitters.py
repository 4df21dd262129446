"""Which rows are held out to choose σ."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator, PredefinedSplit, check_cv

from prtree.base.parameters import BOOLEAN, RANDOM_STATE, check_parameters, integer
from prtree.base.training import LabelledRows, make_generator, read_groups
from prtree.jit.arrays import Integers, Table, squeeze_outputs
from prtree.table.reading import Source


class MissingnessKFold(BaseCrossValidator):
    """K folds that share out each pattern of missing values as evenly as possible.

    Rows are ordered by how many cells are missing, then by which, and dealt to the folds in
    turn. So a pattern may have fewer rows than there are folds.

    Parameters
    ----------
    n_splits : int, default=5
    shuffle : bool, default=True
        Whether rows of one pattern are dealt in random order.
    random_state : int, RandomState or None, default=None

    Examples
    --------
    >>> import numpy as np
    >>> X = np.array([[np.nan], [np.nan], [1.0], [2.0]])
    >>> [int(np.isnan(X[held_out]).sum()) for _, held_out in MissingnessKFold(2).split(X)]
    [1, 1]
    """

    def __init__(
        self, n_splits: int = 5, *, shuffle: bool = True, random_state: Any = None
    ) -> None:
        self.n_splits, self.shuffle, self.random_state = n_splits, shuffle, random_state
        rules = {"n_splits": integer(2), "shuffle": BOOLEAN, "random_state": RANDOM_STATE}
        check_parameters(self, rules)

    def get_n_splits(self, X: Table = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of folds."""
        return self.n_splits

    def split(
        self, X: Table, y: Any = None, groups: Any = None
    ) -> Iterator[tuple[Integers, Integers]]:
        """Yield each fold's training rows and test rows.

        Parameters
        ----------
        X : table of shape (rows, columns)
        y, groups : ignored
        """
        source = Source(X)
        if source.n_rows < self.n_splits:
            raise ValueError(f"{source.n_rows} rows cannot make {self.n_splits} folds. Use fewer.")
        columns = (source.column(at, 0, source.n_rows) for at in range(source.n_columns))
        gaps = np.array([np.isnan(values.numbers) for values in columns])
        rows = np.arange(source.n_rows)
        within = make_generator(self.random_state).permutation(rows) if self.shuffle else rows
        fold = np.empty_like(rows)
        fold[np.lexsort([within, *np.packbits(gaps, axis=0), gaps.sum(axis=0)])] = (
            rows % self.n_splits
        )
        yield from PredefinedSplit(fold).split()


def validation_splits(
    training: LabelledRows, cv: Any, fraction: float, groups: Any, rng: np.random.Generator
) -> list[tuple[Integers, Integers]]:
    """Return pairs of rows to grow on and rows to score on."""
    n_rows = len(training)
    if cv is None or isinstance(cv, Integral):
        if groups is not None:
            raise ValueError("groups needs a splitter that reads it, such as cv=GroupKFold(5).")
        rank = rng.permutation(n_rows)
        if cv is None:
            held = [rank < min(max(round(fraction * n_rows), 1), n_rows - 1)]
        else:
            held = [rank % int(cv) == fold for fold in range(min(int(cv), n_rows))]
        return [(np.flatnonzero(~mask), np.flatnonzero(mask)) for mask in held]
    return given_splits(training, cv, read_groups(groups, training))


def given_splits(training: LabelledRows, cv: Any, groups: Any) -> list[tuple[Integers, Integers]]:
    """Return a splitter's or a list's pairs, as positions among the rows of positive weight."""
    if hasattr(cv, "get_n_splits") and not isinstance(cv, PredefinedSplit):
        y = squeeze_outputs(training.targets) if training.strata is None else training.strata
        pairs = list(cv.split(training.cells, y, groups))
    else:  # These count the user's rows, those of zero weight included.
        position = np.where(training.kept, training.kept.cumsum() - 1, -1)
        try:
            pairs = [(position[seen], position[held]) for seen, held in check_cv(cv).split()]
        except (IndexError, TypeError, ValueError) as error:
            raise ValueError(f"cv must list pairs of row numbers of X ({error}).") from None
        pairs = [(seen[seen >= 0], held[held >= 0]) for seen, held in pairs]
    if not pairs or not all(len(seen) and len(held) for seen, held in pairs):
        raise ValueError("cv must give at least one split, each with training and held-out rows.")
    return pairs
