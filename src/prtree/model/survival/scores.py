"""How well risks foretell censored outcomes. Censoring is taken to be unrelated to the risk."""

from typing import NamedTuple

import numpy as np

from prtree.jit.arrays import Booleans, Floats, Integers
from prtree.model.survival.follow_up import ENTRY, EVENT, TIME
from prtree.model.survival.hazards import Hazards

#: The concordance compares up to this many events with as many rows.
_MAX_COMPARED = 3000


class Outcomes(NamedTuple):
    """What is known of some rows at some horizons, and what was foretold when they entered."""

    cause: Integers  # (rows, horizons) that has happened by then, or 0
    #: (rows, horizons) It is 0 if a row is censored or has yet to enter. The others make up for it.
    weight: Floats
    risk: Floats  # (rows, causes, horizons)

    @property
    def brier_scores(self) -> Floats:
        """Of each cause's incidence, shape (causes, horizons). NaN where no row is known."""
        happened = self.cause[:, None] == np.arange(1, self.risk.shape[1] + 1)[:, None]
        squares = np.einsum("rh,rch->ch", self.weight, (happened - self.risk) ** 2)
        return squares / np.where(self.weight.any(axis=0), self.weight.sum(axis=0), np.nan)


def outcomes_at(
    horizons: Floats, hazards: Hazards, targets: Floats, raw: Floats, weight: Floats
) -> Outcomes:
    """Judge raw outputs (rows, outputs) at some times (horizons,)."""
    time, event, entry = targets.T[..., None]
    missed = hazards.steps_before_entry(entry)
    steps = np.hstack([missed, np.maximum(hazards.steps_by(horizons), missed)])
    at_entry, later = np.dsplit(hazards.incidence(raw, steps), [1])
    risk = ((later - at_entry)[:, 1:] / np.maximum(at_entry[:, :1], 1e-12)).clip(0, 1)

    times, log_uncensored = _censoring(targets, weight)
    has_ended = time <= horizons
    # An event comes before a censoring at the same time.
    known_until = np.where(
        has_ended, times.searchsorted(time), times.searchsorted(horizons, "right")
    )
    since = np.where(entry > 0, times.searchsorted(entry, "right"), 0)
    is_known = np.where(has_ended, event > 0, (entry < horizons) | (entry == 0))
    # Beyond the last censoring, nobody is left to stand for the rows that were lost.
    is_known &= (horizons < times[-1]) | event[time == times[-1]].all()
    inverse = np.exp((log_uncensored[since] - log_uncensored[known_until]).clip(0, 30))
    return Outcomes(
        (event * has_ended).astype(np.int64), is_known * inverse * weight[:, None], risk
    )


def _censoring(targets: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Return the distinct times, and the log Kaplan–Meier curve of censoring after 0 or more."""
    times, of_row = np.unique(targets[:, TIME], return_inverse=True)
    entry, is_censored = targets[:, ENTRY], targets[:, EVENT] == 0
    first = np.where(entry > 0, times.searchsorted(entry, "right"), 0)
    weight = weight * (first <= of_row)
    staying = (
        np.bincount(first, weight, len(times) + 1)[:-1] - np.bincount(of_row, weight)
    ).cumsum()
    censored = np.bincount(of_row, weight * is_censored)
    kept = 1 - censored / (staying.clip(0) + censored + 1e-300)
    return times, np.append(0.0, np.log(kept.clip(1e-9)).cumsum())


def concordance(targets: Floats, risk: Floats, weight: Floats) -> float:
    """Return Harrell's C of a risk score (rows,) for any event, or NaN if no two rows compare."""
    time, event, entry = targets.T
    events, others = (
        rows[:: len(rows) // _MAX_COMPARED + 1]
        for rows in (np.flatnonzero(event), np.arange(len(time)))
    )
    at, own = time[events, None], risk[events, None]
    outlives = (time[others] > at) | ((time[others] == at) & (event[others] == 0))
    outlives &= (entry[others] < at) | (entry[others] == 0)

    def total(pairs: Booleans) -> float:
        return float(np.einsum("eo,o->e", pairs, weight[others]) @ weight[events])

    ahead, tied = (total(outlives & pairs) for pairs in (own > risk[others], own == risk[others]))
    return (ahead + tied / 2) / (total(outlives) or np.nan)
