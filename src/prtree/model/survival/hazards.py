"""From a row's raw outputs to its survival curve, and the baseline hazard that joins the two.

Time moves in *steps*, which are the times of training's events. The steps are grouped into a few
*intervals*. At step j, in interval k, the hazard of cause c is

    baseline[c, j] · exp(Σ over the terms t of basis[k, t] · raw[t, c])

A row that is at risk has an event there with probability 1 − exp(−the sum of those), and the causes
share that in proportion. With raw outputs of 0, that is the Aalen–Johansen estimate.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial import legendre

from prtree.jit.arrays import Booleans, Floats, Integers, read_only
from prtree.model.survival.follow_up import ENTRY, EVENT, TIME

#: More times than this are merged, so that the overall curve falls equally far at each step.
MAX_STEPS = 256
#: Under delayed entry few rows are at risk of the first events, so these keep their own steps.
_N_UNMERGED = 32
_N_INTERVALS, N_TERMS = 8, 3
#: The logarithm of a hazard ratio is kept within this.
MAX_LOG_RATIO = 20.0
#: A step is too early if it has under so many rows for each event, and this share of a later one's.
#: Rows count by their hazard ratios, so the limit lies between two whole numbers.
_FEW_AT_RISK, _EARLY_SHARE = 4.5, 0.05
_TIE_ROUNDS, _BATCH_ROWS = 50, 1024


@dataclass(frozen=True, eq=False)
class Hazards:
    """The steps, how effects may change along them, and the baseline."""

    times: Floats  # (steps,) rising
    interval: Integers  # (steps,) rising from 0
    basis: Floats  # (intervals, terms) 1, and then polynomials in the rank of time
    baseline: Floats  # (causes, steps)

    def __post_init__(self) -> None:
        for name, values in vars(self).items():
            dtype = np.int64 if name == "interval" else np.float64
            object.__setattr__(self, name, read_only(values, dtype))

    @classmethod
    def of(cls, targets: Floats, weight: Floats, n_causes: int) -> Self:
        """Return those of some rows with no features. The rows must have an event."""
        is_event = targets[:, EVENT] > 0
        times = np.unique(targets[is_event, TIME])
        hazards = cls._constant(times, targets, weight, n_causes)
        if len(times) > MAX_STEPS:
            fallen = -np.expm1(-hazards.baseline.sum(axis=0).cumsum())
            # Under delayed entry, the curve may end before most rows have entered.
            reached = 0.9 * fallen / fallen[-1] + 0.1 * np.linspace(0, 1, len(times))
            n_first = _N_UNMERGED if targets[:, ENTRY].any() else 0
            n_levels = MAX_STEPS - 1 - n_first
            spaced = times[reached.searchsorted((np.arange(n_levels) + 0.5) / n_levels)]
            times = np.unique([*times[:n_first], *spaced, times[-1]])
            hazards = cls._constant(times, targets, weight, n_causes)
        events = np.bincount(hazards.steps_at_risk(targets)[1], weight * is_event)[: len(times)]
        rank = (events.cumsum() - events / 2) / events.sum()
        interval = np.unique(np.floor(_N_INTERVALS * rank), return_inverse=True)[1]
        share = np.bincount(interval, events) / events.sum()
        basis = legendre.legvander(2 * share.cumsum() - share - 1, N_TERMS - 1)
        basis *= np.sqrt(2 * np.arange(N_TERMS) + 1)
        # Centred, the other terms leave the first as the mean log hazard ratio over the events.
        basis[:, 1:] -= share @ basis[:, 1:]
        return replace(hazards, interval=interval, basis=basis)

    @classmethod
    def _constant(cls, times: Floats, targets: Floats, weight: Floats, n_causes: int) -> Self:
        interval, baseline = np.zeros(len(times), np.int64), np.zeros((n_causes, len(times)))
        blank = cls(times, interval, np.ones((1, 1)), baseline)
        return blank.with_baseline(blank.sums(targets, np.zeros((len(targets), n_causes)), weight))

    @property
    def n_causes(self) -> int:
        """The number of competing causes."""
        return len(self.baseline)

    def ratios(self, raw: Floats) -> Floats:
        """Return the hazard ratios (rows, causes, intervals) of ``raw`` (rows, terms × causes)."""
        terms = raw.reshape(len(raw), self.basis.shape[1], self.n_causes)
        logs = np.einsum("rtc,kt->rck", terms, self.basis)
        return np.exp(logs.clip(-MAX_LOG_RATIO, MAX_LOG_RATIO))

    def steps_by(self, times: Floats) -> Integers:
        """Return how many steps lie at or before each of some times."""
        return self.times.searchsorted(times, side="right")

    def steps_before_entry(self, entry: Floats) -> Integers:
        """Return how many steps each row (rows,) has missed."""
        return np.where(entry > 0, self.steps_by(entry), 0)

    def steps_at_risk(self, targets: Floats) -> tuple[Integers, Integers]:
        """Return the range of the steps that each row (rows,) lives through.

        An event is at the nearest step, which is the end of its row's range.
        """
        time, event, entry = targets.T
        nearest = (self.times[:-1] / 2 + self.times[1:] / 2).searchsorted(time)
        end = np.where(event > 0, nearest, self.steps_by(time))
        return np.minimum(self.steps_before_entry(entry), end), end

    def exposures(self, targets: Floats, hazard: Floats) -> Floats:
        """Return how much of a ``hazard`` (…, steps) each row meets, shape (…, rows).

        An event meets about half of the baseline's at its own step.
        """
        first, end = self.steps_at_risk(targets)
        total = np.insert(hazard.cumsum(axis=-1), 0, 0.0, axis=-1)
        at_own = (hazard * _share_met(self.baseline.sum(axis=0))).take(end, axis=-1, mode="clip")
        return total[..., end] - total[..., first] + at_own * (targets[:, EVENT] > 0)

    def sums(self, targets: Floats, raw: Floats, weight: Floats) -> Floats:
        """Return (3, causes, steps), which add up over the parts of a table.

        They are the events, and the hazard ratios of the rows that live through a step and of those
        that have an event at it.
        """
        (first, end), event, n_steps = (
            self.steps_at_risk(targets),
            targets[:, EVENT],
            len(self.times),
        )
        sums, ratios = np.zeros((3, *self.baseline.shape)), self.ratios(raw)

        def by_step(steps: Integers, values: Floats) -> Floats:
            return np.bincount(steps, values, n_steps + 1).astype(np.float64)

        for cause in range(self.n_causes):
            sums[0, cause] = by_step(end, weight * (event == cause + 1))[:-1]
            for interval, ratio in enumerate(ratios[:, cause].T * weight):
                is_inside = self.interval == interval
                living = (by_step(end, ratio) - by_step(first, ratio))[:0:-1].cumsum()[::-1]
                sums[1, cause, is_inside] = living[is_inside].clip(0)
                sums[2, cause, is_inside] = by_step(end, ratio * (event > 0))[:-1][is_inside]
        return sums

    def with_baseline(self, sums: Floats) -> Self:
        """Take the most likely baseline, given ``sums``. Unlike Breslow's, it allows for ties."""
        events, living, ending = sums
        events = events * ~_are_too_early(events.sum(axis=0), (living + ending).mean(axis=0))
        tiny, met = np.finfo(np.float64).tiny, np.ones(len(self.times))
        for _ in range(_TIE_ROUNDS):
            baseline = events / (living + ending * met + tiny)
            met = _share_met((baseline * ending).sum(axis=0) / (events.sum(axis=0) + tiny))
        return replace(self, baseline=baseline)

    def incidence(self, raw: Floats, steps: Integers) -> Floats:
        """Return (rows, 1 + causes, times), survival first, after so many ``steps``.

        Those have shape (times,), or (rows, times).
        """
        steps, used = (
            np.broadcast_to(steps, (len(raw), steps.shape[-1])),
            slice(steps.max(initial=0)),
        )
        result = np.empty((len(raw), 1 + self.n_causes, steps.shape[1]))
        for start in range(0, len(raw), _BATCH_ROWS):
            rows = slice(start, start + _BATCH_ROWS)
            hazard = self.ratios(raw[rows])[..., self.interval[used]] * self.baseline[:, used]
            hazard = np.insert(hazard, 0, 0.0, axis=2)
            total = hazard.sum(axis=1, keepdims=True)
            survival = np.exp(-total.cumsum(axis=2))
            fall = -np.diff(survival, axis=2, prepend=1.0)
            shares = hazard / np.maximum(total, np.finfo(np.float64).tiny)
            curves = np.hstack([survival, (fall * shares).cumsum(axis=2).clip(max=1)])
            result[rows] = np.take_along_axis(curves, steps[rows, None], axis=2)
        return result


def _are_too_early(events: Floats, at_risk: Floats) -> Booleans:
    """Tell the steps (steps,) at which hardly any row has entered, as Lai and Ying (1991) do.

    One event among one or two rows there would pull down every curve for good.
    """
    most_later = np.maximum.accumulate(at_risk[::-1])[::-1]
    is_single = events <= 2 * events[events > 0].min(initial=np.inf)
    return is_single & (at_risk < _FEW_AT_RISK * events) & (at_risk < _EARLY_SHARE * most_later)


def _share_met(hazard: Floats) -> Floats:
    """Return the mean share of a step's hazard that a row meets before its event at that step."""
    hazard = hazard.clip(1e-6, 100)
    return 1 / hazard - 1 / np.expm1(hazard)
