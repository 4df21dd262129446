"""The loss that a survival model is fitted by: a Poisson likelihood of each interval's events.

Each interval's level is solved afresh for the rows at hand, as in Cox's partial likelihood. Arrays
have their rows last, and the type of ``raw``.
"""

import numpy as np

from prtree.jit.arrays import Floats, Floats32
from prtree.model.survival.follow_up import EVENT
from prtree.model.survival.hazards import MAX_LOG_RATIO, Hazards

#: The curvature of each term is divided by these, so an effect changes with time only on evidence.
_TERM_SHRINKAGE = 1.0, 0.3, 0.1
#: The observed events' share in the curvature. It bounds a step, and more would bias rare events.
_OBSERVED_SHARE = 0.2


def likelihood_table(hazards: Hazards, targets: Floats, weight: Floats) -> Floats:
    """Return what the loss needs of each row, shape (intervals + outputs + 2, rows).

    That is the share of each interval for which it is at risk, the basis at its event for its own
    cause, the place of its event among all causes' intervals (0 if it has none), and its weight.
    """
    n_intervals, cause = len(hazards.basis), targets[:, EVENT].astype(np.int64)
    hazard = hazards.baseline.sum(axis=0) * (hazards.interval == np.arange(n_intervals)[:, None])
    at_risk = hazards.exposures(targets, hazard / (hazard.sum(axis=1, keepdims=True) + 1e-300))
    interval = hazards.interval.take(hazards.steps_at_risk(targets)[1], mode="clip")
    is_cause = cause == np.arange(1, hazards.n_causes + 1)[:, None]
    observed = (hazards.basis[interval].T[:, None] * is_cause).reshape(-1, len(targets))
    place = np.where(cause > 0, (cause - 1) * n_intervals + interval + 1, 0)
    return np.vstack([at_risk.clip(0), observed, place, weight])


def row_losses(basis: Floats, table: Floats | Floats32, raw: Floats32) -> Floats32:
    """Return minus the log-likelihood (rows,) of ``raw`` (outputs, rows)."""
    expected, level = _expected_events(basis, table, raw)
    log_level = np.log(np.append(1.0, level).clip(1e-30)).astype(raw.dtype)
    of_event = (table[len(basis) : -2] * raw).sum(axis=0) + log_level[table[-2].astype(np.intp)]
    return expected.sum(axis=(0, 1)) - of_event


def derivatives(basis: Floats, table: Floats32, raw: Floats32) -> tuple[Floats32, Floats32]:
    """Return the negative gradient and the curvature, each (outputs, rows)."""
    expected, observed = _expected_events(basis, table, raw)[0], table[len(basis) : -2]
    by_term = np.einsum("kt,ckr->tcr", basis.astype(raw.dtype), expected)
    gradient = observed - by_term.reshape(raw.shape)
    curvature = by_term[0] + _OBSERVED_SHARE * gradient[: len(expected)]
    return gradient, np.vstack([curvature / by for by in _TERM_SHRINKAGE[: basis.shape[1]]])


def _expected_events(
    basis: Floats, table: Floats | Floats32, raw: Floats32
) -> tuple[Floats32, Floats32]:
    """Return those of each row (causes, intervals, rows), and the levels (causes, intervals)."""
    (n_intervals, n_terms), (place, weight) = basis.shape, table[-2:]
    logs = np.einsum("kt,tcr->ckr", basis.astype(raw.dtype), raw.reshape(n_terms, -1, len(weight)))
    expected = np.exp(logs.clip(-MAX_LOG_RATIO, MAX_LOG_RATIO, out=logs), out=logs)
    expected *= table[:n_intervals]
    totals = np.einsum("ckr,r->ck", expected, weight)
    events = np.bincount(place.astype(np.intp), weight, totals.size + 1)[1:].reshape(totals.shape)
    level = (events / (totals + 1e-30)).astype(raw.dtype)
    expected *= level[..., None]
    return expected, level
