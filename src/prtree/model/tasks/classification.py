"""Classification: a probability for each class, and a label."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.utils import column_or_1d

from prtree.answers import CLASSIFICATION
from prtree.jit.arrays import Booleans, Floats, Integers, Labels
from prtree.model.links import Link
from prtree.model.tasks.task import Tally, Task, target_array, target_names_of
from prtree.trees.limits import MAX_CLASSES

_MIN_PROBABILITY = 1e-15


@dataclass(frozen=True, eq=False, kw_only=True)
class Classification(Task):
    """The one target is a position in ``classes``. Two classes share one raw output."""

    kind, baseline_name = "classification", "the class shares"
    answers, links = CLASSIFICATION, ("softmax", "floored")
    prediction_noun, output_noun = "probability", "class"

    classes: Labels  # (classes,)
    threshold: float | None = None  # the least probability at which the second of two classes wins
    link: Link = field(default_factory=lambda: Link("softmax"))

    @classmethod
    def learn(cls, y: ArrayLike, kept: Booleans) -> tuple[Self, Floats]:
        labels = read_labels(y, len(kept))[kept]
        task = cls(classes=find_classes(labels), target_names=target_names_of(y))
        return task, task._positions(labels)

    @classmethod
    def tally(cls, y: ArrayLike, kept: Booleans) -> Tally:
        labels = read_labels(y, len(kept))[kept]
        counts = Counter(labels.tolist())
        values = np.array(list(counts), labels.dtype)
        return Tally(values, np.array(list(counts.values())), target_names_of(y))

    @classmethod
    def from_tallies(cls, tallies: Sequence[Tally]) -> tuple[Self, Integers]:
        labels, counts = map(np.concatenate, zip(*(each[:2] for each in tallies), strict=True))
        task = cls(classes=find_classes(labels), target_names=tallies[0].names)
        return task, np.bincount(task.strata(task._positions(labels)), counts).astype(np.int64)

    def read(self, y: ArrayLike, kept: Booleans) -> Floats:
        return self._positions(read_labels(y, len(kept))[kept])

    @classmethod
    def simulate(cls, signal: Floats, rng: np.random.Generator) -> ArrayLike:
        logits = np.column_stack([np.zeros(len(signal)), signal])
        chosen = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
        return np.array([f"class {at}" for at in chosen])

    def as_learned(self) -> Self:
        return type(self)(classes=self.classes, target_names=self.target_names)

    def _positions(self, labels: Labels) -> Floats:
        matches = labels[:, None] == self.classes
        known = matches.any(axis=1)
        if not known.all():
            label, examples = labels[~known][:1].tolist()[0], self.classes[:3].tolist()
            raise ValueError(
                f"y has the label {label!r}, which training did not. Drop it, or write it "
                f"like {examples}."
            )
        return matches.argmax(axis=1, keepdims=True).astype(np.float64)

    @property
    def n_outputs(self) -> int:
        return 1 if len(self.classes) == 2 else len(self.classes)

    @property
    def output_names(self) -> list[str]:
        return [str(label) for label in self.classes]

    def indicators(self, targets: Floats) -> Floats:
        """Return (rows, classes), with 1 in each row's own class."""
        return (targets == np.arange(len(self.classes))).astype(np.float64)

    def working_targets(self, targets: Floats) -> Floats:
        """Return the indicators, or only that of the second of two classes."""
        return targets if self.n_outputs == 1 else self.indicators(targets)

    def strata(self, targets: Floats) -> Integers:
        return targets[:, 0].astype(np.int64)

    def labels(self, probabilities: Floats) -> Labels:
        """Return the labels (rows,) for probabilities (rows, classes)."""
        return self.classes[choose_classes(probabilities, self.threshold)]

    @property
    def loss_name(self) -> str:
        return "log loss"

    def loss(self, targets: Floats, predicted: Floats, weight: Floats) -> float:
        return float(weight / weight.sum() @ log_losses(predicted, self.strata(targets)))

    def baseline(self, targets: Floats, weight: Floats) -> Floats:
        return np.average(self.indicators(targets), axis=0, weights=weight, keepdims=True)

    def scores(self, targets: Floats, predicted: Floats, weight: Floats) -> dict[str, float]:
        """Return "auc", averaged over each class against the rest, and "accuracy"."""
        index = self.strata(targets)
        is_right = choose_classes(predicted, self.threshold) == index
        accuracy = float(np.average(is_right, weights=weight))
        present = np.unique(index[weight > 0])
        if len(present) < 2:
            return {"accuracy": accuracy}
        areas = [auc(index == at, predicted[:, at], weight) for at in present]
        return {"auc": float(np.mean(areas)), "accuracy": accuracy}

    def excess_loss(self, true: Floats, predicted: Floats, loss: float) -> float:
        return float(special.rel_entr(true, predicted).sum(axis=1).mean() / np.float64(loss))

    def to_state(self) -> dict[str, object]:
        return {"classes": self.classes, "threshold": self.threshold}

    @classmethod
    def from_state(cls, state: dict[str, object], n_outputs: int) -> Self:
        classes = state["classes"]
        if not (isinstance(classes, np.ndarray) and classes.shape == (max(n_outputs, 2),)):
            raise ValueError("Invalid model: its classes do not match its outputs.")
        try:
            threshold = checked_threshold(state["threshold"], len(classes))
        except ValueError as error:
            raise ValueError(f"Invalid model: {error}") from None
        return cls(classes=classes, threshold=threshold)

    @property
    def main_output(self) -> int | None:
        return 1 if len(self.classes) == 2 else None

    def output_position(self, output: str | float) -> int:
        if output not in (labels := self.classes.tolist()):
            raise ValueError(f"output must be one of the classes {labels[:20]}. Got {output!r}.")
        return labels.index(output)

    def subject(self, output: int) -> tuple[int, list[str]]:
        return 0, [self.output_names[output]]

    def raw_output(self, output: int) -> tuple[int, float]:
        return (0, 2.0 * output - 1) if len(self.classes) == 2 else (output, 1.0)

    def describe_target(self, name: str, write: Callable[[object], str]) -> str:
        labels = ", ".join(map(write, self.classes[:8])) + (", …" if len(self.classes) > 8 else "")
        return f"{name}, one of {len(self.classes):,} classes ({labels}),"


def read_labels(y: ArrayLike, n_rows: int) -> Labels:
    """Return class labels, shape (rows,)."""
    labels = column_or_1d(target_array(y, n_rows), warn=True)
    if labels.dtype == object and not any(isinstance(label, str) for label in labels):
        plain = np.array(labels.tolist())
        labels = plain if plain.shape == labels.shape else labels
    if labels.dtype.kind == "f" and not (np.isfinite(labels) & (labels == np.round(labels))).all():
        raise ValueError(
            "Unknown label type: y is continuous or contains infinity. Use a regressor, or write "
            "the labels as strings."
        )
    return labels


def find_classes(labels: Labels) -> Labels:
    """Return the sorted distinct labels."""
    try:
        classes = np.unique(labels)
    except TypeError:
        raise ValueError("y mixes labels of several types. Make them all strings.") from None
    if len(classes) == 1:
        raise ValueError(f"y has only one class, {classes[0]}. A classifier needs at least two.")
    if len(classes) > MAX_CLASSES:
        raise ValueError(
            f"y has {len(classes):,} classes; the limit is {MAX_CLASSES:,}. Use a regressor if "
            "it is a quantity, or merge rare classes."
        )
    return classes


def choose_classes(probabilities: Floats, threshold: float | None) -> Integers:
    """Return the position (rows,) of each row's class, from probabilities (rows, classes)."""
    if threshold is None:
        return probabilities.argmax(axis=1)
    return (probabilities[:, 1] >= threshold).astype(np.int64)


def checked_threshold(threshold: object, n_classes: int) -> float | None:
    """Return a threshold as a float, or raise a ValueError if it does not suit the classes."""
    if threshold is None:
        return None
    if n_classes != 2:
        raise ValueError(f"A threshold needs two classes, and this model has {n_classes}.")
    if isinstance(threshold, bool) or not (
        isinstance(threshold, Real) and 0 <= float(threshold) <= 1
    ):
        raise ValueError(f"The threshold must be a probability, from 0 to 1. Got {threshold!r}.")
    return float(threshold)


def log_losses(
    probabilities: Floats, class_index: Integers, floor: float = _MIN_PROBABILITY
) -> Floats:
    """Return each row's log loss (rows,), from its probabilities (rows, classes)."""
    of_truth = np.take_along_axis(probabilities, class_index[:, None], axis=1)[:, 0]
    return -np.log(np.maximum(of_truth, floor))


def auc(is_positive: Booleans, score: Floats, weight: Floats) -> float:
    """Return the area under the ROC curve. Each array has shape (rows,)."""
    # Every fit pays for this, and scikit-learn's spends milliseconds on checks for each class.
    rank = np.unique(score, return_inverse=True)[1]
    positives = np.bincount(rank, weight * is_positive)
    negatives = np.bincount(rank, weight * ~is_positive)
    beaten = negatives.cumsum() - negatives / 2
    return float(positives @ beaten / positives.sum() / negatives.sum())
