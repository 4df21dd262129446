"""The whole frame's schema and task, from summaries of its partitions."""

from collections.abc import Callable
from functools import partial
from itertools import count
from typing import NamedTuple

import dask
import numpy as np
from dask.delayed import Delayed

from prtree.base.training import read_weights
from prtree.jit.arrays import Floats, Integers
from prtree.model.tasks.task import Tally, Task
from prtree.table.inference import Block, Part, Summary, learn_schema, merge
from prtree.table.rare import without_rare_text
from prtree.table.reading import Source
from prtree.table.schema import Schema
from softforest.dask.partitions import Partition
from softforest.training.constraints import constrained_task
from softforest.training.settings import EnsembleSettings


class Survey(NamedTuple):
    """What the rows of positive weight hold."""

    schema: Schema
    task: Task
    counts: Integers  # (strata or 1,) the rows of each class, or of each kind of event

    @property
    def n_rows(self) -> int:
        """In all."""
        return int(self.counts.sum())


def weights_of(partition: Partition) -> Floats:
    """Return a partition's weights (rows,). Unlike a table's, they may all be zero."""
    weight, n_rows = partition.sample_weight, len(partition.X)
    weight = np.ones(n_rows) if weight is None else weight.astype(np.float64).to_numpy()
    return read_weights(weight, n_rows) if weight.any() else weight


def survey_frame(partitions: list[Delayed], settings: EnsembleSettings) -> Survey:
    """Read the targets, and then the columns as a fit on one machine would."""
    tally = dask.delayed(partial(_tally, settings.task_type))
    if not (tallies := list(filter(None, dask.compute(*map(tally, partitions, count()))))):
        raise ValueError("The frame has no rows of positive weight. Fitting needs at least one.")
    task, counts = settings.task_type.from_tallies(tallies)

    def over_blocks(summarise: Callable[[Block], Summary[Part]]) -> Summary[Part]:
        of_one = dask.delayed(partial(_summarise, summarise))
        summaries = [of_one(each, at) for at, each in enumerate(partitions)]
        return dask.delayed(merge)(summaries).compute()

    schema = learn_schema(over_blocks, settings.reading)
    schema = without_rare_text(schema, np.empty((0, len(schema.columns))), int(counts.sum()))
    return Survey(schema, constrained_task(settings.monotonic_cst, schema, task), counts)


def _tally(kind: type[Task], partition: Partition, number: int) -> Tally | None:
    try:
        kept = weights_of(partition) > 0
        return kind.tally(partition.y, kept) if kept.any() else None
    except ValueError as error:  # Its rows are counted within the partition.
        raise ValueError(f"In partition {number}: {error}") from error


def _summarise(
    summarise: Callable[[Block], Summary[Part]], partition: Partition, number: int
) -> Summary[Part]:
    return summarise(Block(Source(partition.X), weights_of(partition) > 0, f"partition {number}"))
