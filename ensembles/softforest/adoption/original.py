"""Another library's model, in terms that are the same for every library."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator

from prtree.jit.arrays import Booleans, Floats, Integers, Labels, Table
from prtree.model.links import Link
from prtree.model.tasks import Aim, Classification, Regression, Task

#: Both children of a leaf.
NO_CHILD = -1
#: The command replaces this, since a file has no dtypes.
DTYPE_ADVICE = "Give the columns the dtypes that they had in training, with the same categories"


class CannotAdoptError(ValueError):
    """A model has something that our trees cannot represent. The message names it."""


class Nodes(NamedTuple):
    """The splits and leaves of all the trees, in any order."""

    roots: Integers  # (trees,)
    left: Integers  # (nodes,)
    right: Integers  # (nodes,)
    column: Integers  # (nodes,)
    threshold: Floats  # (nodes,) the greatest float64 that goes left
    gap_goes_left: Booleans  # (nodes,)
    value: Floats  # (nodes, outputs) what a leaf adds to the raw prediction
    left_codes: dict[int, Integers]  # by node: the codes that a categorical split sends left

    def levels(self) -> Iterator[Integers]:
        """Yield the nodes at each depth, from the roots down."""
        level = self.roots
        while len(level):
            yield level
            splits = level[self.left[level] != NO_CHILD]
            level = np.column_stack([self.left[splits], self.right[splits]]).ravel()

    def turned(self, chosen: Booleans) -> "Nodes":
        """Swap the children of the ``chosen`` (nodes,). A missing value keeps its child."""
        left, right = np.where(chosen, [self.right, self.left], [self.left, self.right])
        return self._replace(left=left, right=right, gap_goes_left=self.gap_goes_left ^ chosen)


class Original(NamedTuple):
    """A model to adopt."""

    nodes: Nodes
    base: Floats  # (outputs,)
    link: Link
    classes: Labels | None
    n_columns: int
    names: Sequence[str]  # of the columns, if it has any
    #: By column: the categories in the order of their codes, or None if the cells are the codes.
    categories: Mapping[int, Sequence[Any] | None]
    #: Its own predictions or probabilities, for a table with those names and categories.
    predict: Callable[[Table], Any]
    objective: str
    sums_in_float32: bool = False
    takes_infinity: bool = True
    absent_is_missing: bool = False  # in a sparse matrix
    gap_codes: Mapping[int, float] = {}  # by column: a number that it reads as missing
    known_codes: Mapping[int, Integers] = {}  # by column of codes: those that it records
    ignored: Collection[int] = ()  # the columns that a Pipeline drops
    threshold: float | None = None  # as in ``Classification``
    predict_labels: Callable[[Table], Any] | None = None

    def task(self) -> Task:
        """Return the kind of answer that it gives."""
        link, aim = self.link, Aim.of_objective(self.objective)
        if self.classes is None and link.is_logit and len(self.base) == 1:
            link = Link("logistic")  # It predicts shares.
        if (self.classes is None) == link.gives_probabilities:
            raise CannotAdoptError(
                "it is a regressor with a classifier's objective, or the reverse"
            )
        if self.classes is None:
            return Regression(link=link, aim=aim, n_targets=len(self.base))
        return Classification(link=link, classes=self.classes, threshold=self.threshold)


def own_predictions(fitted: BaseEstimator) -> Callable[[Table], Floats]:
    """Return the method that gives a model's probabilities, or else its predictions."""
    return getattr(fitted, "predict_proba", fitted.predict)


def own_classes(fitted: BaseEstimator) -> Labels | None:
    """Return an estimator's labels, if it has any."""
    return getattr(fitted, "classes_", None)


def numbered_classes(link: Link, base: Floats, objective: str) -> Labels | None:
    """Return the same for a native booster, which tells classes from shares by its objective."""
    is_of_classes = link.is_logit and objective not in ("cross_entropy", "reg:logistic")
    return np.arange(max(len(base), 2)) if is_of_classes else None


def last_float64_of(threshold: np.ndarray, strict: bool = False) -> Floats:
    """Return the greatest float64 that, rounded to float32, is ≤ or < each ``threshold``."""
    with np.errstate(over="ignore"):
        last = threshold.astype(np.float32)
        too_high = last >= threshold if strict else last > threshold
        last = np.where(too_high, np.nextafter(last, np.float32(-np.inf)), last)
        midpoint = (last.astype(np.float64) + np.nextafter(last, np.float32(np.inf))) / 2
        rounds_down = midpoint.astype(np.float32) == last
    return np.where(rounds_down, midpoint, np.nextafter(midpoint, -np.inf))
