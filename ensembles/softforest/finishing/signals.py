"""Which columns' missingness a fitted model uses, and how far it moves the prediction."""

from dataclasses import replace

import numpy as np

from prtree.jit.arrays import Booleans, Floats
from prtree.model import Model
from prtree.model.outage import panel_of, without_columns

_MAX_COLUMNS = 128
#: A few rows clear most columns. Only one that shows half of the least effect gets more.
_FEW_ROWS, _MANY_ROWS = 64, 1024
#: An effect counts from this many of the target's sd, and from this many standard errors.
_MIN_EFFECT, _MIN_ERRORS = 0.05, 1.5
#: What stands for that sd under a link: for a logit, that of one observation of an even chance.
_UNITS = {"softmax": 2.0, "logistic": 2.0, "exp": 1.0}
_SHIFT_STEPS, _TINY = 20, 1e-300


def with_gap_signals(
    model: Model, cells: Floats, rng: np.random.Generator, offset: Floats | None = None
) -> Model:
    """Measure each column's gaps on training's cells (rows, columns) and offset (rows, outputs)."""
    gains, gaps, columns = model.column_gains, np.isnan(cells), list(model.schema.columns)
    gappy = [at for at in np.argsort(-gains, kind="stable") if columns[at].gap_share]
    if not gappy:
        return model
    order, unit = rng.permutation(len(cells)), _UNITS.get(model.link.name, model.target_scale)
    sample, is_shifted = order[:_MANY_ROWS], np.zeros(len(columns), bool)
    start = 0.0 if offset is None else offset[sample]
    for rank, at in enumerate(gappy):
        columns[at] = replace(columns[at], gap_effect=(), outage_shift=())
        present, n_gaps = order[~gaps[order, at]], gaps[:, at].sum()
        if not (gains[at] and n_gaps and len(present) and rank < _MAX_COLUMNS):
            continue
        least = unit * max(_MIN_EFFECT, _MIN_ERRORS / np.sqrt(n_gaps))
        if (np.abs(_effect(model, cells[present[:_FEW_ROWS]], at)) >= least / 2).any():
            effect = _effect(model, cells[present[:_MANY_ROWS]], at)
            if (np.abs(effect) >= least).any() and np.isfinite(effect).all():
                columns[at] = replace(columns[at], gap_effect=tuple(effect.tolist()))
                if not is_shifted[panel := panel_of(model, at)].any():
                    shift, is_shifted[at] = _outage_shift(model, cells[sample], start, panel), True
                    columns[at] = replace(columns[at], outage_shift=tuple(shift.tolist()))
    return replace(model, schema=replace(model.schema, columns=tuple(columns)))


def _effect(model: Model, cells: Floats, column: int) -> Floats:
    """Return the mean change (outputs,) in the raw prediction when a cell is an expected gap."""
    pairs = np.tile(cells, (2, 1))
    pairs[len(cells) :, column] = np.nan
    # This is the matrix that the trees were grown on, which reads every gap as expected.
    present, missing = np.split(model.raw_of_matrix(model.features.matrix_for_growers(pairs)), 2)
    return (missing - present).mean(axis=0)


def _outage_shift(model: Model, cells: Floats, offset: Floats | float, lost: Booleans) -> Floats:
    """Return what must be added (outputs,) to keep the mean prediction without some columns.

    Sharing each row between "present" and "missing" keeps only the mean before the link.
    """
    shift = np.zeros(model.n_outputs)
    is_ignored = [each.ignored for each in model.schema.columns]
    if model.link.name not in _UNITS or (lost | is_ignored).all():
        return shift

    def level(raw: Floats) -> Floats:
        mean = model.link(raw + offset).mean(axis=0)
        if model.link.name == "exp" or model.n_outputs > 1:
            return np.log(mean + _TINY)
        return np.log((mean[-1:] + _TINY) / (1 - mean[-1:] + _TINY))

    columns = tuple(replace(each, outage_shift=()) for each in model.schema.columns)
    reduced = without_columns(replace(model, schema=replace(model.schema, columns=columns)), lost)
    wanted, raw = (
        level(model.raw_of_cells(cells)),
        reduced.raw_of_cells(np.where(lost, np.nan, cells)),
    )
    for _ in range(_SHIFT_STEPS):
        shift += wanted - level(raw + shift)
    return shift
