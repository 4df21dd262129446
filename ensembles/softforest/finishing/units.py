"""Noticing validation targets that are in another unit than training's."""

import numpy as np

from prtree.jit.arrays import Floats
from prtree.table.reading.messages import warn_of_input

_MIN_ROWS = 20
#: Typical sizes this many times apart are suspect. Those of the second need no other evidence.
_SUSPECT, _BLATANT = 1.5, 10.0
#: A change of unit explains the errors if undoing it leaves less than this share of their squares.
_LEFT = 0.25


def warn_of_other_unit(
    reference: Floats,  # (training rows, targets) their targets, or else their predictions
    targets: Floats,  # (rows, targets) of y_val
    predicted: Floats,  # (rows, targets)
) -> None:
    """Warn if y_val is far larger or smaller than y, and its rows' columns do not explain that."""
    for known, given, guess in zip(reference.T, targets.T, predicted.T, strict=True):
        if min(np.count_nonzero(known), np.count_nonzero(given)) < _MIN_ROWS:
            continue
        before, now = (np.median(np.abs(each[each != 0])) for each in (known, given))
        factor = max(now / before, before / now)
        given, guess = given / now, guess / now
        line = np.column_stack([np.ones_like(guess), guess])
        left = given - line @ np.linalg.lstsq(line, given)[0]
        is_explained = left @ left < _LEFT * ((given - guess) ** 2).sum()
        is_foreseen = 1 / _SUSPECT < np.median(np.abs(guess[given != 0])) < _SUSPECT
        if not is_foreseen and factor > (_SUSPECT if is_explained else _BLATANT):
            warn_of_input(
                f"y_val is typically {now:.3g} where the training target is {before:.3g}: is it in "
                "another unit? The validation loss, the intervals and any early stopping follow "
                "y_val. Convert it to the unit of y."
            )
            return
