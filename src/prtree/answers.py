"""What each task answers. Every route reads these lists.

Lean models and ``OnnxModel`` carry this file, so it imports nothing else of this project.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import filterfalse
from typing import Literal, NamedTuple, Self

#: An axis with a place for each target or class. It is left out if there is only one.
PREDICTED = "predicted"


class Answer(NamedTuple):
    """One question that a model can be asked about a table."""

    name: str  # of the method
    noun: str  # for messages
    axes: tuple[str, ...]  # of one row's result
    output: str | None = None  # the ONNX output that gives it
    needs: Literal["intervals", "trees"] | None = None
    parameter: str | None = None  # the method's argument after the table
    default: float | list[float] | None = None  # of that parameter, in a request
    columns: tuple[str, ...] = ("prediction",)  # in a table; "{}" is a class or a level

    def column_names(self, items: Iterable[object]) -> list[str]:
        """Name the places on the last axis, given the classes or the parameter's values."""
        return [column.format(item) for item in items for column in self.columns]


PREDICTIONS = Answer("predict", "predictions", (PREDICTED,), "variable")
LABELS = Answer("predict", "labels", (), "label")
PROBABILITIES = Answer(
    "predict_proba", "probabilities", ("classes",), "probabilities", columns=("probability_{}",)
)
INTERVALS = Answer(
    "predict_interval",
    "intervals",
    (PREDICTED, "ends"),
    output="quantiles",
    needs="intervals",
    parameter="coverage",
    default=0.9,
    columns=("lower", "upper"),
)
QUANTILES = Answer(
    "predict_quantiles",
    "quantiles",
    (PREDICTED, "quantiles"),
    output="quantiles",
    needs="intervals",
    parameter="quantiles",
    default=[0.05, 0.5, 0.95],
    columns=("quantile_{}",),
)
RISKS = Answer("predict", "risk scores", (PREDICTED,), "risk")
SURVIVAL_CURVES = Answer(
    "predict_survival_function",
    "survival curves",
    ("times",),
    output="survival",
    parameter="times",
    default=[],
    columns=("survival_{}",),
)
INCIDENCES = Answer(
    "predict_cumulative_incidence",
    "incidences",
    ("survival and causes", "times"),
    output="incidence",
    parameter="times",
    default=[],
    columns=("incidence_{}",),
)
REASONS = Answer("explain", "reasons", ("columns", PREDICTED), needs="trees")
GAP_RANGES = Answer(
    "gap_range", "ranges", (PREDICTED, "ends"), needs="trees", parameter="coverage", default=0.9
)
COMPLETIONS = Answer("transform", "completed tables", ("columns",), needs="trees")


@dataclass(frozen=True)
class Answers:
    """A task's answers, or those of them that one model gives on one route."""

    noun: str  # what such a model is called
    scored: Answer  # the one that the link gives
    offered: tuple[Answer, ...]
    lacking: tuple[Answer, ...] = ()  # the task's other answers
    default: str = "predict"  # the method that answers a request that names none

    def __iter__(self) -> Iterator[Answer]:
        return iter(self.offered)

    @property
    def by_name(self) -> dict[str, Answer]:
        """Each answer, by the name of its method."""
        return {answer.name: answer for answer in self}

    def where(self, is_offered: Callable[[Answer], bool]) -> Self:
        """Return only some of them."""
        lacking = (*self.lacking, *filterfalse(is_offered, self))
        return replace(self, offered=tuple(filter(is_offered, self)), lacking=lacking)


REGRESSION = Answers(
    "regressor", PREDICTIONS, (PREDICTIONS, INTERVALS, QUANTILES, REASONS, GAP_RANGES)
)
CLASSIFICATION = Answers("classifier", PROBABILITIES, (LABELS, PROBABILITIES, REASONS, GAP_RANGES))
SURVIVAL = Answers(
    "survival model", RISKS, (RISKS, SURVIVAL_CURVES, INCIDENCES, REASONS, GAP_RANGES)
)
IMPUTATION = Answers("imputer", COMPLETIONS, (COMPLETIONS,), default=COMPLETIONS.name)
#: A graph does not name its task. It is told by its output for the scored answer.
BY_OUTPUT = {answers.scored.output: answers for answers in (REGRESSION, CLASSIFICATION, SURVIVAL)}
