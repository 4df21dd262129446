"""The final fit: independent sequences on all rows, advanced in proportion and then averaged."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from prtree.base.training import TrainingSet
from prtree.jit.arrays import Floats, Floats32, Integers
from prtree.jit.threads import map_on_threads
from prtree.model import Model
from prtree.trees import Trees
from softforest.boosting.families import Family
from softforest.boosting.folds import Fold
from softforest.boosting.losses import Loss
from softforest.boosting.pilot import Trial
from softforest.boosting.sequence import start_sequence
from softforest.training.deadline import Deadline
from softforest.training.tasks import Workers

#: All rows, a lower rate and a blend each support more boosting than the pilot did.
_MORE_ROUNDS = 1.5
#: A smaller model varies needlessly from seed to seed, so the rate is lowered to reach this size.
_MIN_SPLITS = 6000
#: From this many rows, a lower rate gains about 1% for twice the trees. So it then makes no model
#: larger than the second.
_AMPLE_ROWS, _AMPLE_SPLITS = 2000, 100_000
#: From this many rows, that size grows with the table. Twice the size then gains about 2%.
_HUGE_ROWS = 500_000
#: A family that is the whole model takes so many times the trees, and never more than the second.
_SLOWDOWN, _MAX_SLOWDOWN = 2.0, 12.0
#: The training loss is followed on this many rows.
WATCHED_ROWS = 2000
#: Threads report back about this often, in seconds, so that Ctrl-C and callbacks take effect.
_SLICE_SECONDS = 0.3


class Member(NamedTuple):
    """One sequence of the final model."""

    family: Family
    rounds: int
    weight: float

    def describe(self) -> dict[str, Any]:
        """Return its entry in ``families_``."""
        family = self.family
        described = {
            "name": family.name,
            "weight": self.weight,
            "n_estimators": int(self.rounds),
            "learning_rate": float(family.rate),
            "subsample": float(family.row_share),
        }
        if family.estimator is not None:
            return described
        return described | {
            "max_depth": int(family.depth),
            "max_features": float(family.feature_share),
            "l2_regularization": float(family.penalty),
        }


class Stages(NamedTuple):
    """A boosted model, round by round."""

    model: Model
    ends: Integers  # (rounds,) how many trees there are after each
    curve: Floats  # (rounds,) the training loss after each, in the user's units


def plan_members(
    trials: list[Trial], weights: Floats, max_splits: float, n_rows: int
) -> list[Member]:
    """Turn the pilot's findings into sequences that together keep within ``max_splits``."""
    chosen = sorted(zip(weights, trials, strict=True), key=lambda pair: -pair[0])
    chosen = [pair for pair in chosen if pair[0] > 0]
    while len(chosen) > 1 and sum(trial.splits for _, trial in chosen) > max_splits:
        chosen.pop()
    whole = sum(weight for weight, _ in chosen)
    chosen = [(float(weight / whole), trial) for weight, trial in chosen]
    slowdowns = [_wanted_slowdown(trial, weight, n_rows) for weight, trial in chosen]
    wanted = _MORE_ROUNDS * np.dot(slowdowns, [trial.splits for _, trial in chosen])
    afforded = min(max_splits / max(wanted, 1), 1.0)
    members = []
    for (weight, trial), wanted_slowdown in zip(chosen, slowdowns, strict=True):
        slowdown = max(wanted_slowdown * afforded, 1.0)
        family = replace(trial.family, rate=trial.family.rate / slowdown)
        members.append(Member(family, math.ceil(_MORE_ROUNDS * slowdown * trial.rounds), weight))
    return members


def _wanted_slowdown(trial: Trial, weight: float, n_rows: int) -> float:
    """Return how many times more and weaker trees to take, which averages out their randomness."""
    if not trial.family.may_slow_down:
        return 1.0
    share_per_split, slowdown = (
        weight / (_MORE_ROUNDS * trial.splits + 1),
        _SLOWDOWN * math.sqrt(weight),
    )
    if n_rows >= _AMPLE_ROWS:
        slowdown = min(slowdown, _AMPLE_SPLITS * max(n_rows / _HUGE_ROWS, 1) * share_per_split)
    return min(max(slowdown, _MIN_SPLITS * share_per_split, 1.0), _MAX_SLOWDOWN)


class Refit:
    """A round is one tree of the longest member, and the others' trees in proportion."""

    def __init__(
        self, members: list[Member], rows: Fold, loss: Loss, rng: np.random.Generator
    ) -> None:
        self._members, self._rows, self._loss = members, rows, loss
        self.n_rounds = max(member.rounds for member in members)
        self._sequences = [
            start_sequence(rows, replace(member.family, max_rounds=member.rounds), loss, child)
            for member, child in zip(members, rng.spawn(len(members)), strict=True)
        ]
        self._curve: list[Floats] = []

    def rounds(
        self, n_jobs: int | None, max_splits: float, seconds: float = math.inf
    ) -> Iterator[int]:
        """Grow the trees, and yield the number of each round that is finished and within budget."""
        done, length, deadline = 0, 1, Deadline(seconds)
        splits = sum(len(sequence.line) for sequence in self._sequences)
        while done < self.n_rounds and length > 0:
            began, due = deadline.elapsed(), range(done + 1, min(done + length, self.n_rounds) + 1)
            with Workers(n_jobs) as workers:
                tasks = [(at, due, workers) for at in range(len(self._members))]
                watched = np.sum(map_on_threads(self._advance, tasks, n_jobs), axis=0)
            pace = max((deadline.elapsed() - began) / len(due), 1e-9)
            length = int(min(max(_SLICE_SECONDS / pace, 1), 8 * length, deadline.left() / pace))
            for done, raw in zip(due, watched, strict=True):
                for at, sequence in enumerate(self._sequences):
                    splits += sum(sequence.sizes[self._due(at, done - 1) : self._due(at, done)])
                if splits > max_splits and done == 1:
                    raise ValueError(f"The first round has {splits} splits. Raise max_splits.")
                if splits > max_splits:
                    return
                self._curve.append(self._training_loss(raw))
                yield done

    def stages(self, data: TrainingSet) -> Stages:
        """Return the model of the rounds yielded so far."""
        n_rounds, loss = len(self._curve), self._loss
        parts, round_of_tree = [], []
        for member, sequence in zip(self._members, self._sequences, strict=True):
            if sequence.sizes:
                trees = sequence.trees().scaled(member.weight * self._loss.scale)
                parts.append(replace(trees, gain=trees.gain * member.weight))
                # The line ends the first round, so that the model's first tree is a real one.
                places = np.arange(len(trees)) - len(sequence.line)
                round_of_tree.append(
                    np.where(places < 0, 0.5, places * self.n_rounds // member.rounds)
                )
        rounds = np.concatenate(round_of_tree)
        order = rounds.argsort(kind="stable")
        ends = rounds[order].searchsorted(np.arange(1, n_rounds + 1))
        trees = Trees.concatenate(parts).take(order[: ends[-1]])
        task = replace(data.task, link=loss.link, aim=loss.aim)
        model = data.model_of(trees, loss.base, self._sequences[0].routing, task)
        return Stages(model, ends, loss.report(np.array(self._curve)))

    def _due(self, at: int, n_rounds: int) -> int:
        return -(-n_rounds * self._members[at].rounds // self.n_rounds)

    def _advance(self, task: tuple[int, range, Workers]) -> Floats32:
        """Return a member's part of ``raw`` after each round, (rounds, outputs, watched rows)."""
        at, rounds, workers = task
        sequence, raw = self._sequences[at], self._sequences[at].raw[:, :WATCHED_ROWS]
        watched = np.empty((len(rounds), *raw.shape), np.float32)
        for step, n_rounds in enumerate(rounds):
            if len(sequence.sizes) < self._due(at, n_rounds):
                sequence.advance(keep=True, workers=workers)
            watched[step] = raw
        watched *= self._members[at].weight
        return watched

    def _training_loss(self, raw: Floats32) -> Floats:
        weight = self._rows.weight[:WATCHED_ROWS]
        values = self._loss.values(self._rows.targets[:, :WATCHED_ROWS], raw)
        return np.einsum("or,r->o", values, weight) / float(weight.sum())
