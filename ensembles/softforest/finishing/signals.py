"""Which columns' missingness a fitted model uses, and how far it moves the prediction."""

from dataclasses import replace

import numpy as np

from prtree.checks.warm_up import find_warm_ups
from prtree.jit.arrays import Booleans, Floats
from prtree.model import Model
from prtree.model.outage import panel_of, without_columns

_MAX_COLUMNS, _MAX_SHIFTED = 128, 8
#: A rough look at so many rows clears most columns.
_SCREENED_ROWS = 128
#: The others are measured on rows with about this many features in all, within the two limits.
_MEASURED_VALUES, _MIN_ROWS, _MAX_ROWS = 1 << 17, 48, 512
#: An effect counts from this many of the target's sd, and from this many standard errors.
_MIN_EFFECT, _MIN_ERRORS = 0.05, 1.5
_SHIFT_STEPS = 20


def with_gap_signals(
    model: Model, cells: Floats, rng: np.random.Generator, offset: Floats | None = None
) -> Model:
    """Measure each column's gaps on training's cells (rows, columns) and offset (rows, outputs)."""
    if not any(column.gap_share for column in model.schema.columns):
        return model
    order, columns = rng.permutation(len(cells)), list(model.schema.columns)
    gaps, unit = np.isnan(cells), model.link.traits.raw_unit or model.target_scale
    n_gaps, gains = gaps.sum(axis=0), model.column_gains
    least = np.outer(np.maximum(_MIN_ERRORS / np.sqrt(n_gaps.clip(1)), _MIN_EFFECT), unit)
    examined = [at for at in np.argsort(-gains, kind="stable") if gains[at] and n_gaps[at]]
    suspects = _screen(model, cells[order[:_SCREENED_ROWS]], examined[:_MAX_COLUMNS], least / 2)
    n_rows = _MEASURED_VALUES // (len(suspects) * len(model.features) + 1)
    n_rows, effects = min(max(n_rows, _MIN_ROWS), _MAX_ROWS), {}
    for at in suspects:
        if len(present := order[~gaps[order, at]][:n_rows]):
            effect = _effect(model, cells[present], at)
            is_large = (np.abs(effect) >= least[at])[: len(model.task.explained_names)]
            if is_large.any() and np.isfinite(effect).all():
                effects[at] = effect

    def variance(at: int) -> float:
        return float(gaps[:, at].var() * (effects[at] ** 2).max())

    strongest = sorted(effects, key=variance, reverse=True)[:_MAX_SHIFTED]
    # Evenly spaced among rows that are sorted by their gaps, a sample has its share of each.
    by_gaps = order[np.lexsort([np.arange(len(order)), *gaps[:, strongest[::-1]][order].T])]
    n_sampled = min(2 * n_rows, _MAX_ROWS, len(cells))
    sample = by_gaps[np.arange(n_sampled) * len(cells) // n_sampled]
    its_offset = 0.0 if offset is None else offset[sample]
    shifts = _outage_shifts(model, cells[sample], its_offset, strongest)
    # The gaps of a warm-up only mark the earliest rows, and nothing is wrong once they have ended.
    for at in find_warm_ups(model.schema, cells, list(effects)):
        del effects[at]
    for at, column in enumerate(columns):
        if column.gap_share:
            moved, alone, extra = (tuple(map(float, of.get(at, ()))) for of in (effects, *shifts))
            columns[at] = replace(column, gap_effect=moved, outage_shift=alone, panel_shift=extra)
    return replace(model, schema=replace(model.schema, columns=tuple(columns)))


def _screen(model: Model, cells: Floats, columns: list[int], least: Floats) -> list[int]:
    """Return the columns whose effect may reach ``least`` (columns, outputs). It imputes once."""
    matrix, suspects = model.features.matrix_for_growers(cells), []
    whole = model.raw_of_matrix(matrix)
    for at in columns:
        present = ~np.isnan(cells[:, at])
        blanked = np.where(model.features.reading(at), np.nan, matrix[present])
        change = (model.raw_of_matrix(blanked) - whole[present]).sum(axis=0)
        if (np.abs(change) >= least[at] * present.sum()).any():
            suspects.append(at)
    return suspects


def _effect(model: Model, cells: Floats, column: int) -> Floats:
    """Return the mean change (outputs,) in the raw prediction when a cell is an expected gap."""
    pairs = np.tile(cells, (2, 1))
    pairs[len(cells) :, column] = np.nan
    # This is the matrix that the trees were grown on, which reads every gap as expected.
    present, missing = np.split(model.raw_of_matrix(model.features.matrix_for_growers(pairs)), 2)
    return (missing - present).mean(axis=0)


def _outage_shifts(
    model: Model, cells: Floats, offset: Floats | float, columns: list[int]
) -> tuple[dict[int, Floats], dict[int, Floats]]:
    """Return what keeps the mean prediction without each column, and what its panel adds to that.

    Sharing each row between "present" and "missing" keeps only the mean before the link.
    """
    if model.link.traits.raw_unit is None or not columns:
        return {}, {}
    unshifted = tuple(replace(c, outage_shift=(), panel_shift=()) for c in model.schema.columns)
    wanted = _level(model, model.raw_of_cells(cells) + offset)
    model = replace(model, schema=replace(model.schema, columns=unshifted))

    def shift_without(lost: Booleans) -> Floats:
        shift = np.zeros(model.n_outputs)
        if not (lost | [c.ignored or c.role != "feature" for c in unshifted]).all():
            raw = without_columns(model, lost).raw_of_cells(np.where(lost, np.nan, cells)) + offset
            for _ in range(_SHIFT_STEPS):
                shift += wanted - _level(model, raw + shift)
        return shift

    alone = {at: shift_without(np.arange(len(unshifted)) == at) for at in columns}
    of_panels: dict[int, Floats] = {}
    for at in columns:
        panel = panel_of(model, at)
        if panel.sum() > 1 and not panel[list(of_panels)].any():
            of_panels[at] = shift_without(panel) - sum(alone[each] for each in alone if panel[each])
    return alone, of_panels


def _level(model: Model, raw: Floats) -> Floats:
    """Return the raw prediction (outputs,) that the mean of some predictions stands for."""
    return model.link.inverse(model.link(raw).mean(axis=0))
