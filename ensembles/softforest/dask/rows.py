"""A frame's rows as one array of numbers, and dealing them into a sample and into parts."""

from concurrent.futures import Future
from dataclasses import replace
from functools import partial

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from prtree.base.training import LabelledRows
from prtree.features.encoding import plain_encoding
from prtree.jit.arrays import Floats, Integers
from prtree.table.reading.messages import collecting_warnings
from prtree.table.reading.words import as_word
from softforest.dask.cluster import Cluster
from softforest.dask.partitions import Partition
from softforest.dask.survey import Survey, weights_of
from softforest.training.gaps import GapSettings
from softforest.training.grouping import Hashes, hash_rows
from softforest.training.preparation import encoded
from softforest.training.settings import EnsembleSettings

#: The first columns, which the targets and the cells follow. A row's key is its random number. Its
#: group is a hash of the user's label, or else of its content. Both are whole, and below the last.
KEY, GROUP, WEIGHT, _TARGETS = range(4)
_N_KEYS = 2**53
#: A class with fewer rows than this for each part is copied to all parts, at a lower weight.
RARE_ROWS = 25
#: The classes that have less than an equal share of this part of the sample are given that share.
_OVERSAMPLED = 0.1
_ADJACENT_ROWS = 20_000


def labelled(rows: Floats, survey: Survey) -> LabelledRows:
    """Read some rows (rows, numbers)."""
    schema, task = survey.schema, survey.task
    targets, cells = map(np.ascontiguousarray, np.hsplit(rows[:, _TARGETS:], [task.target_width]))
    offset = np.tile(schema.offset_of(cells), task.n_outputs) if schema.reader.offsets else None
    return LabelledRows(
        schema=schema,
        cells=schema.without_offset(cells),
        task=task,
        targets=targets,
        weight=rows[:, WEIGHT].copy(),
        kept=np.ones(len(rows), bool),
        offset=offset,
    )


def cells_of(rows: Floats, survey: Survey) -> Floats:
    """Return a view (rows, columns)."""
    return rows[:, _TARGETS + survey.task.target_width :]


def classes_of(rows: Floats, survey: Survey) -> Integers:
    """Return each row's place in ``survey.counts``, shape (rows,)."""
    classes = survey.task.strata(rows[:, _TARGETS:])
    return np.zeros(len(rows), np.int64) if classes is None else classes


def in_random_order(rows: Floats) -> Floats:
    """Sort rows (rows, numbers) by their keys, since a shuffle delivers them in no fixed order."""
    return rows[rows[:, KEY].argsort()]


def encode(partition: Partition, number: int, survey: Survey, seed: int) -> Floats:
    """Return the rows of positive weight (rows, numbers), in their order."""
    weight, schema = weights_of(partition), survey.schema
    if not (kept := weight > 0).any():
        return np.empty((0, _TARGETS + survey.task.target_width + len(schema.columns)))
    with collecting_warnings():  # The survey has given them.
        cells = schema.with_rare(schema.cells(partition.X[kept]), as_in_training=True)
    targets = survey.task.read(partition.y, kept)
    group = content = hash_rows([*cells.T, *targets.T])
    if partition.groups is not None:
        codes, labels = pd.factorize(partition.groups[kept], use_na_sentinel=False)
        group = pd.util.hash_array(np.array(list(map(as_word, labels)), object))[codes]
        content = content + group
    content = content + pd.util.hash_array(weight[kept])
    # Where rows recur, as in a table of a few categories, equal ones must not all go to one part.
    if (n_before := pd.Series(content).groupby(content).cumcount().to_numpy()).any():
        content = content + hash_rows([n_before, np.full(len(content), number)])
    return np.column_stack(
        [_mixed(content, seed), _mixed(group, seed), weight[kept], targets, cells]
    )


def _mixed(hashes: Hashes, seed: int) -> Hashes:
    return pd.util.hash_array(hashes + np.uint64(seed)) % np.uint64(_N_KEYS)


def draw_sample(
    arrays: list[Delayed], survey: Survey, n_rows: int, n_parts: int
) -> tuple[Floats, Floats]:
    """Return about ``n_rows`` random rows, and a run of rows from each partition, both in order."""
    least = max(_OVERSAMPLED * n_rows / len(survey.counts), RARE_ROWS * n_parts)
    rates = np.maximum(n_rows / survey.n_rows, least / np.maximum(survey.counts, 1))
    draw = partial(_draw, survey=survey, rates=rates, run=_ADJACENT_ROWS // len(arrays) + 1)
    samples, runs = zip(*dask.compute(*map(dask.delayed(draw), arrays)), strict=True)
    return np.vstack(samples), np.vstack(runs)


def _draw(rows: Floats, survey: Survey, rates: Floats, run: int) -> tuple[Floats, Floats]:
    return rows[rows[:, KEY] < _N_KEYS * rates[classes_of(rows, survey)]], rows[:run].copy()


def deal_parts(
    arrays: list[Delayed],
    sample: Floats,  # (rows, numbers), with every row of a rare class
    survey: Survey,
    cluster: Cluster,
    settings: EnsembleSettings,
) -> list[Future[Floats]]:
    """Shuffle the rows into random parts, and put each on its worker."""
    is_rare = survey.counts < RARE_ROWS * len(cluster)
    everywhere = sample[is_rare[classes_of(sample, survey)]]
    everywhere[:, WEIGHT] /= len(cluster)
    as_frame = partial(_common_rows, survey=survey, rare=np.flatnonzero(is_rare))
    frames = list(map(dask.delayed(as_frame), arrays))
    frame = dd.from_delayed(frames, meta=as_frame(sample[:0]), verify_meta=False)
    # Workers can spill this shuffle's pieces to disk; the default one's buffers count as unmanaged.
    shuffled = frame.shuffle(str(KEY), npartitions=len(cluster), shuffle_method="tasks")
    settle = partial(_settle_part, everywhere=everywhere, survey=survey, settings=settings)
    pieces = cluster.compute(shuffled.to_delayed())
    return [cluster.keep(part, settle, piece) for part, piece in enumerate(pieces)]


def _common_rows(rows: Floats, survey: Survey, rare: Integers) -> pd.DataFrame:
    return pd.DataFrame(rows[~np.isin(classes_of(rows, survey), rare)]).rename(columns=str)


def _settle_part(
    piece: pd.DataFrame, everywhere: Floats, survey: Survey, settings: EnsembleSettings
) -> Floats:
    """Return a part's rows, with their uninformative missing cells filled as the sample's are."""
    rows = in_random_order(np.vstack([piece.to_numpy(), everywhere]))
    if GapSettings.of(settings, survey.schema).uninformative.any():
        data, cells = labelled(rows, survey), cells_of(rows, survey)
        data = replace(data, groups=rows[:, GROUP].astype(np.int64))
        rng = np.random.default_rng(int(rows[0, KEY]))
        filled = encoded(data, plain_encoding(survey.schema), settings, rng).cells
        np.copyto(cells, filled, where=np.isnan(cells))
    return rows
