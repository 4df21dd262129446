"""The whole frame's schema and task, from summaries of its partitions."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import dask
import numpy as np
from dask.delayed import Delayed

from prtree.base.training import read_weights
from prtree.jit.arrays import Floats, Integers, Labels
from prtree.model.tasks import Classification, Regression, Task
from prtree.model.tasks.classification import find_classes, read_labels
from prtree.model.tasks.task import target_names_of
from prtree.table.inference import Block, Part, Summary, learn_schema, merge
from prtree.table.rare import without_rare_text
from prtree.table.reading import Source
from prtree.table.schema import Schema
from softforest.dask.partitions import Partition
from softforest.training.settings import EnsembleSettings


class Survey(NamedTuple):
    """What the rows of positive weight hold."""

    schema: Schema
    task: Task
    counts: Integers  # (classes,) the rows of each. A regression's rows are all of one class.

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
    are_labels = settings.task_type is Classification
    found = dask.compute(*(dask.delayed(_count_targets)(each, are_labels) for each in partitions))
    if not (found := [each for each in found if each is not None]):
        raise ValueError("The frame has no rows of positive weight. Fitting needs at least one.")
    tasks, labels, counts = zip(*found, strict=True)
    task, totals = tasks[0], sum(counts[1:], counts[0])
    if are_labels:
        classes = find_classes(np.concatenate(labels))
        task = Classification(classes=classes, target_names=task.target_names)

    def over_blocks(summarise: Callable[[Block], Summary[Part]]) -> Summary[Part]:
        of_one = dask.delayed(partial(_summarise, summarise))
        summaries = [of_one(each, at) for at, each in enumerate(partitions)]
        return dask.delayed(merge)(summaries).compute()

    schema = learn_schema(over_blocks, settings.reading)
    schema = without_rare_text(schema, np.empty((0, len(schema.columns))), totals.total())
    return Survey(schema, task, np.array([totals[label] for label in sorted(totals)]))


def _count_targets(partition: Partition, are_labels: bool) -> tuple[Task, Labels, Counter] | None:
    """Return a task with the targets' names, the distinct labels, and the rows of each."""
    y, kept = partition.y, weights_of(partition) > 0
    if not kept.any():
        return None
    if are_labels:  # One partition may have only one class, so it cannot learn the task.
        labels, task = read_labels(y, len(kept))[kept], Regression(target_names=target_names_of(y))
    else:
        labels, task = np.zeros(kept.sum()), Regression.learn(y, kept)[0]
    counts = Counter(labels.tolist())
    return task, np.array(list(counts), labels.dtype), counts


def _summarise(
    summarise: Callable[[Block], Summary[Part]], partition: Partition, number: int
) -> Summary[Part]:
    return summarise(Block(Source(partition.X), weights_of(partition) > 0, f"partition {number}"))
