"""Estimating a model's bias on rows in time order, and telling it from chance."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

from prtree.jit.arrays import Floats
from softforest.finishing.intervals import N_RUNS

#: A bias is clear if chance would give one so large no more often than this.
_MAX_CHANCE = 0.005
#: Errors that are alike only over a few rows are measured better on this many runs.
_N_SHORT_RUNS = 24
#: For a quantile, the errors' wandering is measured without this share of them at each end.
_TAIL = 0.1


class Bias(NamedTuple):
    """The multiple of some direction that the predictions lack."""

    step: float
    error: float  # the step's standard error, if the rows were independent
    influence: Floats  # (rows,) how far each row pulls the level from the others'. The sum is 0.


def estimate_bias(
    errors: Floats,  # (rows,) the targets less the predictions
    direction: Floats,  # (rows,) how far a step of 1 moves each prediction, positive on average
    weight: Floats,  # (rows,)
    statistic: str | float,  # "mean", "robust" or a quantile's level
) -> Bias:
    """Return the step after which the predictions are that statistic of the targets."""
    if weight @ direction <= 0:
        return Bias(0.0, 0.0, np.zeros_like(errors))
    if isinstance(statistic, float):
        return _bias_of_quantile(errors, direction, weight, statistic)
    if statistic == "robust":  # Such a loss aims between the mean and the median.
        ends = [estimate_bias(errors, direction, weight, each) for each in ("mean", 0.5)]
        nearer = min(ends, key=lambda end: abs(end.step))
        is_between = np.sign(ends[0].step) != np.sign(ends[1].step)
        return nearer._replace(step=0.0) if is_between else nearer
    total = weight @ direction
    step = float(weight @ errors / total)
    influence = weight * (errors - step * direction) / total
    return Bias(step, float(linalg.norm(influence, check_finite=False)), influence)


def _bias_of_quantile(errors: Floats, direction: Floats, weight: Floats, level: float) -> Bias:
    """Take a weighted quantile, and its error from the quantiles on either side of it."""
    share = weight * np.maximum(direction, 0.0)
    share /= share.sum()
    steps = np.divide(errors, direction, out=np.zeros_like(errors), where=direction > 0)
    reach = 2 * np.sqrt(level * (1 - level) * (share @ share))  # two standard errors
    levels = [_TAIL, 1 - _TAIL, level - reach, level, level + reach]
    least, most, low, step, high = np.quantile(
        steps, np.clip(levels, np.finfo(float).tiny, 1.0), weights=share, method="inverted_cdf"
    )
    steps = steps.clip(least, most)
    return Bias(float(step), float(high - low) / 4, share * (steps - share @ steps))


def is_clear(bias: Bias, earlier: Bias | None = None) -> bool:
    """Tell whether a bias is more than chance, given that neighbouring rows may share their errors.

    If the bias is that of the latest rows alone, ``earlier`` is that of the rows before them. They
    help to show how far the errors wander, which a short period cannot do by itself.
    """
    if not bias.step:
        return False
    influence, n_means = bias.influence, 1
    if earlier is not None:
        n_late, n_early = len(bias.influence), len(earlier.influence)
        influence = np.append(earlier.influence * n_early / n_late, bias.influence)
        influence, n_means = influence * np.sqrt(n_late / len(influence)), 2
    influence = influence / bias.step  # This keeps the squares in range.

    def variance_over(n_runs: int) -> float:
        sums = np.array([run.sum() for run in np.array_split(influence, n_runs)])
        return float(sums @ sums * n_runs / (n_runs - n_means))

    n_rows = len(influence)
    over_runs = max(variance_over(N_RUNS), variance_over(min(_N_SHORT_RUNS, n_rows)))
    over_rows = float(influence @ influence)
    own = max(over_rows, (bias.error / bias.step) ** 2)
    if own == 0:
        return True
    excess = max(over_runs - over_rows, 0.0)
    shared = excess**2 / (own + excess)  # So few runs often show a small excess by chance.
    # Satterthwaite's degrees of freedom: only a few runs measure the variance that rows share.
    part = shared / (own + shared)
    freedom = 1 / (part**2 / (N_RUNS - n_means) + (1 - part) ** 2 / (n_rows - n_means))
    return bool(stats.t.isf(_MAX_CHANCE / 2, freedom) * np.sqrt(own + shared) < 1)
