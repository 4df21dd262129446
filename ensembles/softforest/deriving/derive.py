"""The step between preparing a table and growing trees: which derived features to add."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from prtree.base.training import TrainingSet
from prtree.features.derived import DAY_OF_MONTH, NAME, Derived
from prtree.jit.arrays import Floats
from softforest.deriving.calendar import calendar_features
from softforest.deriving.numbers import names, near_twins
from softforest.deriving.residuals import Bins, Residuals
from softforest.deriving.slanted import slanted_features
from softforest.training.constraints import may_interact, read_directions, read_interactions
from softforest.training.preparation import Prepared
from softforest.training.settings import EnsembleSettings

#: Proposals are judged on a sample of about this many values, within the two limits on its rows.
_SAMPLED_VALUES, _MIN_SAMPLE, _MAX_SAMPLE = 1 << 20, 2000, 30_000
#: With fewer rows or groups, no proposal could show its worth.
_MIN_ROWS, _MIN_GROUPS = 200, 4
#: A proposal must explain this many standard errors, and this share of the residuals' variance.
_MIN_SCORE, _MIN_SHARE, _MAX_ADMITTED = 4.0, 0.002, 16
_N_BINS = 16
#: A name must differ from this many neighbours, since the number itself covers any smooth effect.
_NAMES_PER_RUN = 4


def with_derived_features(
    prepared: Prepared, settings: EnsembleSettings, rng: np.random.Generator
) -> Prepared:
    """Choose a table's derived features, and add them."""
    data, (rng,) = prepared.data, rng.spawn(1)  # A new stream leaves the trees' draws as they are.
    if np.ndim(getattr(settings.estimator, "sigma", 0.0)):  # It has a σ for each column.
        return prepared
    # A monotone column gets none, as they could break its order. An offset is no feature at all.
    is_free = read_directions(settings.monotonic_cst, data.schema) == 0
    is_free[data.schema.reader.offsets] = False
    free = np.flatnonzero(is_free).tolist()
    n_rows = np.clip(_SAMPLED_VALUES // len(data.features), _MIN_SAMPLE, _MAX_SAMPLE)
    sample = rng.permutation(len(data))[:n_rows]
    interactions = read_interactions(settings.interaction_cst, data.schema)
    may_test = settings.estimator is None and len(sample) >= _MIN_ROWS
    data = data.with_derived(
        _for_all_trees(data.take(sample).net_of_offset(), free, interactions, may_test, rng), rng
    )
    slanted = []
    if settings.tries_slanted_splits and settings.estimator is None:
        slanted = slanted_features(
            data.take(sample).net_of_offset(), free, interactions, prepared.n_rows, rng
        )
    return prepared._replace(data=data.with_derived(slanted, rng), n_slanted=len(slanted))


def _for_all_trees(
    sample: TrainingSet,
    free: list[int],
    interactions: str | list[list[int]] | None,
    may_test: bool,
    rng: np.random.Generator,
) -> list[Derived]:
    """Return the features of some columns that are sure to help, or that pass a test."""

    def allowed(features: Iterable[Derived]) -> list[Derived]:
        return [each for each in features if may_interact(interactions, each.column, each.partner)]

    calendar = allowed(each for each in calendar_features(sample, free) if _varies(each, sample))
    # These often act only together with other columns, which residuals' means would not show.
    sure = [each for each in calendar if each.kind != DAY_OF_MONTH]
    if not may_test:
        return sure
    proposed = [each for each in calendar if each not in sure]
    proposed += [*names(sample, free), *allowed(near_twins(sample, free))]
    return sure + _admit(proposed, sample.with_derived(sure, rng), rng)


def _admit(proposed: list[Derived], data: TrainingSet, rng: np.random.Generator) -> list[Derived]:
    """Take the proposal that explains most of the held-out residuals, while any clearly does."""
    bins = {each: _bins_of(each, data.cells) for each in proposed}
    bins = {each: own for each, own in bins.items() if own.bin.max() > 0}
    groups = np.arange(len(data)) if data.groups is None else data.groups
    distinct, groups = np.unique(groups, return_inverse=True)
    if not bins or len(distinct) < _MIN_GROUPS:
        return []
    residuals, admitted = Residuals(data, groups, rng), list[Derived]()
    for _ in range(_MAX_ADMITTED):
        judged = ((each, residuals.evidence(own)) for each, own in bins.items())
        clear = {each: e for each, e in judged if e.score > _MIN_SCORE and e.share > _MIN_SHARE}
        if not clear:
            break
        best = max(clear, key=lambda each: clear[each].share)
        admitted.append(replace(best, output=clear[best].output))
        residuals.explain_by(bins[best])
        bins = {each: bins[each] for each in clear if each is not best}
    return admitted


def _bins_of(derived: Derived, cells: Floats) -> Bins:
    """Give each value a bin if there are few or they are names, and otherwise cut by quantiles."""
    is_name = derived.kind == NAME
    values = cells[:, derived.column] if is_name else derived.values(cells)
    known, of_row = values == values, np.full(len(values), -1)
    distinct, rank, counts = np.unique(values[known], return_inverse=True, return_counts=True)
    if not is_name and len(distinct) > 2 * _N_BINS:
        rank = ((counts.cumsum() - counts / 2) / counts.sum() * _N_BINS).astype(np.int64)[rank]
    of_row[known] = rank
    return Bins(of_row, of_row // _NAMES_PER_RUN * is_name)


def _varies(derived: Derived, data: TrainingSet) -> bool:
    values = derived.values(data.cells)
    return bool(np.fmin.reduce(values) < np.fmax.reduce(values))
