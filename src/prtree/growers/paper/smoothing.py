"""The candidates for σ, and the choice among them on held-out rows."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from prtree.base.training import TrainingSet
from prtree.features import Features
from prtree.growers.paper.grower import PaperGrower
from prtree.jit.arrays import Array2D, Floats, Integers, read_only
from prtree.jit.compilation import compiled
from prtree.predict.membership import membership
from prtree.trees import Trees
from prtree.trees.routing import Routing

#: The paper's candidates, as multiples of each feature's sd.
AUTO_SMOOTHING = (0.0, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 1.75, 2.0)


class SigmaGrid(NamedTuple):
    """Candidates for σ."""

    smoothing: Floats  # (candidates,) multiples of the sd; NaN where σ was given as such
    sigma: Floats  # (candidates, features)


class FittedTree(NamedTuple):
    """A grown tree, with the features and the mean of the rows that it saw."""

    features: Features
    base: Floats  # (outputs,)
    trees: Trees


def make_grid(smoothing: Any, sigma: Any, training: TrainingSet) -> SigmaGrid:
    """Read the ``smoothing`` and ``sigma`` parameters."""
    if sigma is None:
        auto = isinstance(smoothing, str)
        multiples = _read_widths("smoothing", AUTO_SMOOTHING if auto else smoothing, 1).reshape(-1)
        return SigmaGrid(multiples, np.outer(multiples, feature_scales(training)))
    features, widths = training.features, np.atleast_2d(_read_widths("sigma", sigma, 2))
    if np.ndim(sigma) == 0:
        widths = widths.repeat(len(features), axis=1)
    elif widths.shape[1] == len(features.tables):
        widths = widths[:, features.column_of_feature]
    elif widths.shape[1] != len(features):
        raise ValueError(
            f"sigma has {widths.shape[1]} values to a row; give one for each of the "
            f"{len(features.tables)} columns, and one row for each candidate."
        )
    return SigmaGrid(np.full(len(widths), np.nan), widths)


def _read_widths(name: str, given: Any, max_axes: int) -> Floats:
    try:
        widths = np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        widths = np.empty(0)
    if not widths.size or widths.ndim > max_axes or not ((widths >= 0) & (widths < np.inf)).all():
        shape = "a list" if max_axes == 1 else "a vector or a matrix"
        raise ValueError(
            f"The {name!r} parameter must be a finite number ≥ 0, or {shape} of them. "
            f"Got {given!r}."
        )
    return widths


def feature_scales(training: TrainingSet) -> Floats:
    """Return each feature's sd over its present values, or 1 if it has none, shape (features,).

    For ``ddof=1`` the lightest row counts as one, so whole weights act as repeated rows and the
    weights' unit does not matter.
    """
    weight = np.maximum(training.weight / training.weight.max(), 1e-100)
    scales = np.ones(training.matrix.shape[1])
    _measure_scales(read_only(training.matrix, np.float64), weight / weight.min(), scales)
    return scales


@compiled
def _measure_scales(matrix: Array2D[Floats], counts: Floats, scales: Floats) -> None:
    for feature in range(len(scales)):
        values = matrix[:, feature]
        low, high = np.inf, -np.inf
        for value in values:
            low, high = value if value < low else low, value if value > high else high
        if not low < high:
            continue
        half_range = 0.5 * high - 0.5 * low  # As the unit, it keeps the squares within range.
        count = mean = squares = 0.0
        for row in range(len(values)):
            if values[row] == values[row]:
                count += counts[row]
                mean += counts[row] * ((0.5 * values[row] - 0.5 * low) / half_range)
        for row in range(len(values)):
            if values[row] == values[row]:
                deviation = (0.5 * values[row] - 0.5 * low) / half_range - mean / count
                squares += counts[row] * deviation * deviation
        scales[feature] = 2.0 * math.sqrt(squares / (count - 1.0)) * half_range


class SigmaSearch:
    """Scores candidates by their pooled error on held-out rows."""

    def __init__(
        self,
        training: TrainingSet,
        splits: Sequence[tuple[Integers, Integers]],
        make_grower: Callable[[TrainingSet], PaperGrower],
        routing: Routing,
        rng: np.random.Generator,
    ) -> None:
        self._training, self._splits = training, splits
        self._make_grower, self._routing = make_grower, routing
        self._seed = rng.integers(2**32)  # Every round must see the same target encodings.
        self.grid = SigmaGrid(np.empty(0), np.empty((0, len(training.features))))
        self.rmse = np.empty(0)  # (candidates,)
        self.fits: list[FittedTree] = []  # each candidate's tree on the first split

    @property
    def best(self) -> int:
        """The candidate of least error; the first of them on a tie."""
        return int(self.rmse.argmin())

    def score(self, grid: SigmaGrid) -> None:
        """Grow a tree for each candidate on each split, and record the errors."""
        training, unit = self._training, self._training.target_scale.max()
        weight = training.weight / training.weight.max()
        errors, held_weight = np.zeros(len(grid.sigma)), 0.0
        for number, (seen, held) in enumerate(self._splits):
            part = training.refitted_on(seen, np.random.default_rng(self._seed))
            grower = self._make_grower(part)
            matrix = read_only(part.features.matrix(training.cells[held]), np.float64)
            centred = training.targets[held] - grower.base
            for candidate, sigma in enumerate(grid.sigma):
                trees = grower.grow(sigma)
                misses = (membership(trees, self._routing, matrix) @ trees.gamma - centred) / unit
                errors[candidate] += (weight[held] @ misses**2).sum()
                if number == 0:
                    self.fits.append(FittedTree(part.features, grower.base, trees))
            held_weight += weight[held].sum()
        self.grid = SigmaGrid(*map(np.concatenate, zip(self.grid, grid, strict=True)))
        self.rmse = np.concatenate([self.rmse, unit * np.sqrt(errors / held_weight)])

    def refine(self) -> None:
        """Score the midpoints between the winner and the next narrower and wider candidates."""
        width = (self.grid.sigma / feature_scales(self._training)).mean(axis=1)
        order = np.argsort(width, kind="stable")
        narrower, wider = (
            order[side(width[order], width[self.best])] for side in (np.less, np.greater)
        )
        neighbours = np.concatenate([narrower[-1:], wider[:1]])
        self.score(SigmaGrid(*((part[neighbours] + part[self.best]) / 2 for part in self.grid)))
