"""Survival: the time to one of some competing events, of which a censored row has had none."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from prtree.answers import SURVIVAL
from prtree.jit.arrays import Booleans, Floats, Integers
from prtree.model.links import Link
from prtree.model.survival.follow_up import (
    ENTRY,
    EVENT,
    MAX_CAUSES,
    TIME,
    read_follow_up,
    read_times,
)
from prtree.model.survival.hazards import MAX_STEPS, N_TERMS, Hazards
from prtree.model.survival.likelihood import likelihood_table, row_losses
from prtree.model.survival.scores import concordance, outcomes_at
from prtree.model.tasks.task import Tally, Task
from prtree.table.reading.messages import warn_of_input

#: The Brier score is integrated over this many even times, between these quantiles of the events.
_N_HORIZONS, _SCORED_BETWEEN = 20, (0.1, 0.9)
#: A part's tally keeps about this many of its rows for each cause, and for censoring.
_TALLIED_ROWS = 5000


@dataclass(frozen=True, eq=False, kw_only=True)
class Survival(Task):
    """Each cause has a raw output for each term in time. The first terms are the causes' risks."""

    kind, answers = "survival", SURVIVAL
    baseline_name, loss_name = "the overall curve", "negative log-likelihood"
    prediction_noun, output_noun = "risk score", "cause"
    links, has_baseline = ("risk",), True

    hazards: Hazards
    scored_between: tuple[float, float]
    follow_up: float  # the last time in training
    first_entry: float  # and the first
    link: Link = field(default_factory=lambda: Link("risk"))

    @classmethod
    def learn(cls, y: ArrayLike, kept: Booleans) -> tuple[Self, Floats]:
        targets = read_follow_up(y, len(kept))[kept]
        return cls.from_tallies([Tally(targets, np.ones(len(targets), np.int64))])[0], targets

    @classmethod
    def tally(cls, y: ArrayLike, kept: Booleans) -> Tally:
        targets = read_follow_up(y, len(kept))[kept]
        targets, chosen, counts = targets[targets[:, TIME].argsort(kind="stable")], [], []
        for event in np.unique(targets[:, EVENT]):
            rows = np.flatnonzero(targets[:, EVENT] == event)
            ends = np.arange(len(rows), 0, -(len(rows) // _TALLIED_ROWS + 1))
            ends = np.union1d(ends, targets[rows, ENTRY].argmin() + 1)
            chosen.append(rows[ends - 1])
            counts.append(np.diff(ends, prepend=0))
        return Tally(targets[np.concatenate(chosen)], np.concatenate(counts))

    @classmethod
    def from_tallies(cls, tallies: Sequence[Tally]) -> tuple[Self, Integers]:
        targets = np.vstack([each.values for each in tallies])
        weight = np.concatenate([each.counts for each in tallies]).astype(np.float64)
        counts = np.bincount(targets[:, EVENT].astype(np.int64), weight)
        if len(counts) == 1:
            raise ValueError("y has no events: every row is censored. Mark an event by 1 or True.")
        if len(counts) == 3 and not counts[0]:
            warn_of_input(
                "y's events are 1 and 2, so they are read as two causes, with no row censored. If "
                "1 means censored, as in R's survival, subtract 1."
            )
        if len(absent := np.flatnonzero(counts[1:] == 0) + 1):
            warn_of_input(
                f"y's causes run up to {len(counts) - 1}, but no row has {absent.tolist()}. If a "
                "code means something else, such as unknown, correct it. Number the causes from 1."
            )
        low, high = np.quantile(
            targets[:, TIME],
            _SCORED_BETWEEN,
            weights=weight * (targets[:, EVENT] > 0),
            method="inverted_cdf",
        )
        task = cls(
            hazards=Hazards.of(targets, weight, len(counts) - 1),
            scored_between=(float(low), float(high)),
            follow_up=float(targets[:, TIME].max()),
            first_entry=float(targets[:, ENTRY].min()),
            link=Link(
                "risk", intercepts=tuple(np.log(counts[1:] / counts[1:].sum() + 1e-300).tolist())
            ),
            target_names=("the event",),
        )
        return task, counts.astype(np.int64)

    def read(self, y: ArrayLike, kept: Booleans) -> Floats:
        targets = read_follow_up(y, len(kept))[kept]
        if (cause := targets[:, EVENT].max()) > self.n_causes:
            raise ValueError(
                f"y has an event of cause {cause:.0f}, but training had only {self.n_causes} "
                "cause(s). Number the causes as training did. In cross-validation, pass cv=list("
                "StratifiedKFold().split(X, y['event'])), or merge so rare a cause with another."
            )
        return targets

    @classmethod
    def simulate(cls, signal: Floats, rng: np.random.Generator) -> ArrayLike:
        waits = rng.exponential(2, (len(signal), 1 + signal.shape[1]))
        waits[:, 1:] /= np.exp(signal)
        y = np.empty(len(signal), [("event", np.int64), ("time", np.float64)])
        y["event"], y["time"] = waits.argmin(axis=1), waits.min(axis=1)
        return y

    def as_learned(self) -> Self:
        return self

    def monotone(self) -> Self:
        """Keep only the first term, since a curve is monotone at every time if that is."""
        return replace(self, hazards=replace(self.hazards, basis=self.hazards.basis[:, :1]))

    @property
    def n_causes(self) -> int:
        """The number of competing causes."""
        return self.hazards.n_causes

    @property
    def n_outputs(self) -> int:
        return self.n_causes * self.hazards.basis.shape[1]

    @property
    def target_width(self) -> int:
        return 3

    @property
    def output_names(self) -> list[str]:
        return ["risk"]

    @property
    def explained_names(self) -> list[str]:
        return [f"cause {cause + 1}" for cause in range(self.n_causes)]

    def working_targets(self, targets: Floats) -> Floats:
        """Return each cause's martingale residual: its events, less those to be expected."""
        happened = targets[:, [EVENT]] == np.arange(1, self.n_causes + 1)
        return happened - self.hazards.exposures(targets, self.hazards.baseline).T

    def strata(self, targets: Floats) -> Integers:
        return targets[:, EVENT].astype(np.int64)

    def numbers_beside_strata(self, targets: Floats) -> Floats:
        return targets[:, [TIME]] - targets[:, [ENTRY]]

    def stored_scale(self, target_scale: Floats) -> Floats:
        """Return about the sd of what one row says of a log hazard, as for a logit."""
        return np.full(self.n_outputs, 2.0)

    def unit(self, target_scale: Floats) -> Floats:
        return np.ones(1)

    def baseline_sums(self, targets: Floats, raw: Floats, weight: Floats) -> Floats:
        return self.hazards.sums(targets, raw, weight)

    def with_baseline(self, sums: Floats) -> Self:
        return replace(self, hazards=self.hazards.with_baseline(sums))

    def checked_times(self, times: ArrayLike | None) -> Floats:
        """Read the times (times,) that curves are asked for, and warn of any beyond training."""
        times = read_times(times)
        if times.max() > self.follow_up:
            warn_of_input(
                f"The time {times.max():g} is beyond all follow-up in training, which ends at "
                f"{self.follow_up:g}. The curves stay flat there, and so understate the risk. Ask "
                "for an earlier time, in the unit of training's."
            )
        if len(early := times[(times > 0) & (times < self.first_entry)]):
            warn_of_input(
                f"The time {early.min():g} is before any row of training entered, at "
                f"{self.first_entry:g}, so survival is 1 there. Times count from 0, and not from a "
                "row's entry. For the risk since then, divide by the survival at its entry."
            )
        return times

    def incidence(self, raw: Floats, times: Floats) -> Floats:
        """Return (rows, 1 + causes, times), survival first, for ``raw`` (rows, outputs)."""
        return self.hazards.incidence(raw, self.hazards.steps_by(times))

    def scored(self, raw: Floats) -> Floats:
        return raw

    def loss(self, targets: Floats, predicted: Floats, weight: Floats) -> float:
        table = likelihood_table(self.hazards, targets, weight)
        raw = np.broadcast_to(predicted, (len(targets), self.n_outputs)).T.astype(np.float32)
        return float(np.average(row_losses(self.hazards.basis, table, raw), weights=weight))

    def baseline(self, targets: Floats, weight: Floats) -> Floats:
        return np.zeros((1, self.n_outputs))

    def integrated_brier_score(self, targets: Floats, raw: Floats, weight: Floats) -> float:
        """Return the mean over the causes and the horizons, or NaN if none is within follow-up."""
        horizons = np.linspace(*self.scored_between, _N_HORIZONS)
        scores = outcomes_at(horizons, self.hazards, targets, raw, weight).brier_scores
        scores = scores[self.hazards.baseline.any(axis=1)]
        return float(np.nanmean(scores)) if np.isfinite(scores).any() else np.nan

    def scores(self, targets: Floats, predicted: Floats, weight: Floats) -> dict[str, float]:
        """Return "integrated_brier_score", of which less is better, and "concordance"."""
        scores = {
            "integrated_brier_score": self.integrated_brier_score(targets, predicted, weight),
            "concordance": concordance(targets, self.link(predicted)[:, 0], weight),
        }
        return {name: score for name, score in scores.items() if np.isfinite(score)}

    def excess_loss(self, true: Floats, predicted: Floats, loss: float) -> float:
        return float(np.mean((predicted - true) ** 2) / 2)

    def to_state(self) -> dict[str, object]:
        return vars(self.hazards) | {
            "scored_between": list(self.scored_between),
            "follow_up": self.follow_up,
            "first_entry": self.first_entry,
        }

    @classmethod
    def from_state(cls, state: dict[str, object], n_outputs: int) -> Self:
        arrays = [np.asarray(state[name]) for name in Hazards.__annotations__]
        low, high = np.asarray(state["scored_between"], np.float64).tolist()
        first, last = np.array([state["first_entry"], state["follow_up"]], np.float64).tolist()
        times, interval, basis, baseline = arrays
        is_valid = (
            [each.ndim for each in arrays] == [1, 1, 2, 2]
            and all(np.isfinite(each).all() for each in arrays)
            and 0 < len(times) == len(interval) == baseline.shape[1] <= MAX_STEPS
            and 0 < len(baseline) <= MAX_CAUSES
            and 0 < basis.shape[1] <= N_TERMS
            and (np.diff(times) > 0).all()
            and np.array_equal(np.unique(interval), np.arange(len(basis)))
            and baseline.min() >= 0
            and 0 <= low <= high <= last < np.inf
            and 0 <= first <= last
        )
        if not is_valid:
            raise ValueError("Invalid model: its baseline hazard has wrong sizes or values.")
        return cls(
            hazards=Hazards(*arrays), scored_between=(low, high), follow_up=last, first_entry=first
        )

    def describe_target(self, name: str, write: Callable[[object], str]) -> str:
        causes = f", of {self.n_causes} competing causes," if self.n_causes > 1 else ""
        return f"the time to {name}{causes}"
