"""What every kind of answer must say of itself.

Three arrays are kept apart, though in a regression they coincide. The *targets* are what the user
gave, as numbers. The *raw outputs* are what the trees add up. The *working targets* are numbers
whose means say something, so that categories can be encoded and features judged by them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from prtree.answers import Answers
from prtree.jit.arrays import Booleans, Floats, Integers
from prtree.model.links import Link
from prtree.model.tasks.aim import Aim
from prtree.table.reading.source import without_index
from prtree.table.reading.words import is_gap

_Counterpart = TypeVar("_Counterpart")


class Tally(NamedTuple):
    """What a task must know of one part of a y that is too large to gather."""

    values: NDArray[np.generic]  # (kinds of row, …)
    counts: Integers  # (kinds of row,) how many rows each stands for
    names: tuple[str, ...] = ()  # of the targets


@dataclass(frozen=True, eq=False, kw_only=True)
class Task(ABC):
    """A kind of answer, with what it has learned of one target."""

    kind: ClassVar[str]
    answers: ClassVar[Answers]
    #: The names of the links that it may have.
    links: ClassVar[tuple[str, ...]]
    #: Whether a fit ends by learning something that the raw outputs are relative to.
    has_baseline: ClassVar[bool] = False
    #: Whether held-out errors give the model intervals.
    has_intervals: ClassVar[bool] = False
    #: What plots and reports call a predicted number, and a column of them.
    prediction_noun: ClassVar[str] = "prediction"
    output_noun: ClassVar[str] = "target"

    link: Link = field(default_factory=Link)
    aim: Aim = field(default_factory=Aim)
    n_targets: int = 1
    target_names: tuple[str, ...] = ()  # (targets,) or empty if y had none

    def counterpart(self, by_kind: Mapping[str, _Counterpart], route: str) -> _Counterpart:
        """Return what a route has for this kind of task, or refuse a kind that it lacks."""
        if self.kind not in by_kind:
            raise ValueError(f"{route} takes no {self.kind} model, only {' or '.join(by_kind)}.")
        return by_kind[self.kind]

    @property
    @abstractmethod
    def baseline_name(self) -> str:
        """What to call the prediction that ``baseline`` makes."""

    @classmethod
    @abstractmethod
    def learn(cls, y: ArrayLike, kept: Booleans) -> tuple[Self, Floats]:
        """Check ``fit``'s y. Return the task, and the targets (kept rows, targets)."""

    @classmethod
    @abstractmethod
    def tally(cls, y: ArrayLike, kept: Booleans) -> Tally:
        """Check and sum up one part of ``fit``'s y, which has some kept rows."""

    @classmethod
    @abstractmethod
    def from_tallies(cls, tallies: Sequence[Tally]) -> tuple[Self, Integers]:
        """Return the task of all the parts, and the rows (strata or 1,) in each of ``strata``."""

    @abstractmethod
    def read(self, y: ArrayLike, kept: Booleans) -> Floats:
        """Check the y of further rows, and return the targets (kept rows, targets)."""

    @classmethod
    @abstractmethod
    def simulate(cls, signal: Floats, rng: np.random.Generator) -> ArrayLike:
        """Draw a y that depends on ``signal`` (rows, 1 or more), and that every loss takes.

        With this and ``answers``, the conformance test covers a task on every route.
        """

    def as_learned(self) -> Self:
        """Return it as ``learn`` did, without what a fit or the user has set since."""
        return type(self)(n_targets=self.n_targets, target_names=self.target_names)

    def monotone(self) -> Self:
        """Return it as it must be for a column to have one direction in all its answers."""
        if self.n_outputs > 1:
            raise ValueError(
                "monotonic_cst needs one target or two classes. Fit a model for each, or leave it "
                "out."
            )
        return self

    @property
    def target_width(self) -> int:
        """How many numbers the targets have for each row."""
        return self.n_targets

    @property
    @abstractmethod
    def n_outputs(self) -> int:
        """The number of raw outputs."""

    @property
    @abstractmethod
    def output_names(self) -> list[str]:
        """One for each column of a prediction."""

    @property
    def explained_names(self) -> list[str]:
        """One for each of the first raw outputs, which are those that explanations show."""
        return self.output_names[-self.n_outputs :]

    def working_targets(self, targets: Floats) -> Floats:
        """Return (rows, working targets)."""
        return targets

    def strata(self, targets: Floats) -> Integers | None:
        """Return labels (rows,) from 0 that every fold should have its share of, if any."""
        return None

    def numbers_beside_strata(self, targets: Floats) -> Floats:
        """Return (rows, any): what else no column should give away, if there are strata."""
        return targets[:, :0]

    def stored_scale(self, target_scale: Floats) -> Floats:
        """Return a model's ``target_scale`` (outputs,), given the working targets' sd."""
        return target_scale

    def unit(self, target_scale: Floats) -> Floats:
        """Return what errors in a prediction are measured in, given the model's scale."""
        return np.ones_like(target_scale)

    def baseline_sums(self, targets: Floats, raw: Floats, weight: Floats) -> Floats:
        """Return what ``with_baseline`` takes, which adds up over the parts of a table."""
        return np.empty(0)

    def with_baseline(self, sums: Floats) -> Self:
        """Return it with the baseline that suits the rows behind the sums, if it has one."""
        return self

    def scored(self, raw: Floats) -> Floats:
        """Return what ``loss`` and ``scores`` judge, for ``raw`` (rows, outputs)."""
        return self.link(raw)

    @property
    @abstractmethod
    def loss_name(self) -> str:
        """What to call ``loss``."""

    @abstractmethod
    def loss(self, targets: Floats, predicted: Floats, weight: Floats) -> float:
        """Return the mean loss of ``scored`` predictions, with weights (rows,)."""

    @abstractmethod
    def baseline(self, targets: Floats, weight: Floats) -> Floats:
        """Return the constant ``scored`` prediction, as one row, with the least loss."""

    @abstractmethod
    def scores(self, targets: Floats, predicted: Floats, weight: Floats) -> dict[str, float]:
        """Return some other scores by name. One that is undefined is left out."""

    @abstractmethod
    def excess_loss(self, true: Floats, predicted: Floats, loss: float) -> float:
        """Return the share by which a loss rises when other predictions replace the true ones."""

    def to_state(self) -> dict[str, object]:
        """Return the keys that this kind adds to a model's state."""
        return {}

    @classmethod
    @abstractmethod
    def from_state(cls, state: dict[str, object], n_outputs: int) -> Self:
        """Read those keys, or raise a ValueError. The caller sets the fields of ``Task``."""

    @property
    def main_output(self) -> int | None:
        """The column of a prediction to show by default, or None if that depends on the values."""
        return 0

    def output_position(self, output: str | float) -> str | float:
        """Translate a user's word for a column of a prediction. The caller checks the range."""
        return output

    def subject(self, output: int) -> tuple[int, list[str]]:
        """Return which target a column of a prediction is about, and which value of it if any."""
        return output, []

    def raw_output(self, output: int) -> tuple[int, float]:
        """Return the raw output that moves a column of a prediction, and the sign of its effect."""
        return output, 1.0

    def describe_target(self, name: str, write: Callable[[object], str]) -> str:
        """Return the target's name, with any values that it takes as ``write`` writes them."""
        return name


def target_names_of(y: ArrayLike) -> tuple[str, ...]:
    """Return the name of a Series, or those of a frame's columns, if they are all words."""
    y = without_index(y)
    is_frame = hasattr(type(y), "columns")
    names = getattr(y, "column_names", y.columns) if is_frame else [getattr(y, "name", None)]
    return tuple(map(str, names)) if all(isinstance(name, str) and name for name in names) else ()


def target_array(y: ArrayLike | None, n_rows: int) -> NDArray[np.generic]:
    """Return y as an array with a row for each of X, or refuse it if a cell is missing."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    values = np.asarray(without_index(y))
    if len(values.dtype.names or ()) > 1:
        raise ValueError(
            f"y has the fields {values.dtype.names}, as a survival target does. This estimator "
            "does not handle censoring. Use SoftBoostSurvival, or pass it one field."
        )
    if values.dtype.kind == "U" and isinstance(y, list | tuple):
        values = values if all(isinstance(v, str) for v in y) else np.array(y, dtype=object)
    if values.dtype.kind == "c":
        raise ValueError("Complex data not supported in y.")
    if values.ndim == 0 or len(values) != n_rows:
        raise ValueError(f"X has {n_rows} rows but y has shape {values.shape}. They must match.")
    gaps = (
        np.vectorize(is_gap, otypes=[bool])(values) if values.dtype == object else values != values
    )
    if np.ma.isMaskedArray(y):
        gaps |= np.ma.getmaskarray(y)
    if gaps.any():
        raise ValueError(
            f"y contains NaN or another missing value in {gaps.sum()} cell(s), first in row "
            f"{np.argwhere(gaps)[0, 0]}. Only X may have missing values: drop those rows."
        )
    return values
