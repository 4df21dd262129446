"""What a model is compared with: a prediction that reads no feature."""

import numpy as np
from scipy import special

from prtree.jit.arrays import Floats
from prtree.model import Model
from prtree.model.tasks import Aim, Classification, Regression, Survival
from softforest.plots.rows import ScoredRows

_MAX_STEPS, _CONVERGED = 200, 1e-9


def has_offset(model: Model) -> bool:
    """Tell whether a model was fitted with an offset or exposure, in a column or beside X."""
    return model.takes_offset or bool(model.schema.reader.offsets)


def baseline_of(rows: ScoredRows) -> Floats:
    """Return the predictions of one constant and each row's offset, which match the table's mean.

    They have the shape of ``rows.observed``. Under a log link the constant is the overall rate.
    """
    link, mean = rows.model.link, rows.mean(rows.observed)
    if not rows.total_offset.any():
        return np.tile(mean, (len(rows), 1))
    offset = rows.total_offset - rows.mean(rows.total_offset)
    if link.is_identity:
        return mean + offset
    constant = link.inverse(mean)
    for _ in range(_MAX_STEPS):  # One step is exact under a log link, but not for logits.
        step = link.inverse(mean) - link.inverse(rows.mean(link(constant + offset)))
        constant = constant + step
        if np.abs(step).max() < _CONVERGED:
            break
    return link(constant + offset)


def training_baseline(model: Model) -> dict[str, float]:
    """Return the scores and "loss" of the best constant in training, where the model tells them.

    It does not tell what an offset alone would have scored.
    """
    task, base = model.task, model.base
    if has_offset(model):
        return {}
    if isinstance(task, Classification):
        shares = np.r_[1 - base, base] if task.n_outputs == 1 else base
        shares = task.link(base[None])[0] if task.link.is_logit else shares
        loss = {"loss": special.entr(shares).sum()} if task.aim.statistic else {}
        return loss | {"accuracy": shares.max(), "auc": 0.5}
    if isinstance(task, Survival):
        return {"concordance": 0.5}
    is_squared = isinstance(task, Regression) and task.aim == Aim()
    return {"r2": 0.0} | ({"loss": model.target_scale.mean()} if is_squared else {})
