"""Judging a batch's columns against training, with the likely cause of each fault."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from prtree.checks.baseline import SLICE
from prtree.checks.batch import Batch
from prtree.checks.evidence import MIN_ROWS, is_excess, longest_run
from prtree.checks.finding import Finding, Status, shown
from prtree.checks.gap_codes import looks_like_code
from prtree.checks.swaps import find_swaps
from prtree.checks.units import find_other_scale
from prtree.table.column import UNSEEN
from prtree.table.reading.messages import quoted
from prtree.table.reading.words import as_word, exact_number

#: A column is degraded once its missing or unknown rate is this much above training's.
_MIN_LOSS = 0.1
#: With this missing rate in training, a column may be empty for a whole group by design.
_MIN_STRUCTURAL_GAP_SHARE = 0.01
_MIN_STUCK_ROWS, _MIN_FROZEN_ROWS = 10, 20
#: From this size on, a number such as 999 is seldom a common value.
_LONG_CODE = 999
_MAX_EXAMPLES = 3


def diagnose(batch: Batch, suspects: Sequence[int]) -> dict[int, Finding]:
    """Return what is broken or degraded among some columns, and any that they are swapped with."""
    if len(batch) < MIN_ROWS or batch.is_sweep:
        return {}
    with np.errstate(all="ignore"):  # Any finite number is a valid cell.
        findings = _find_faults(batch, suspects)
        # A broken column may have made the rows look like a subgroup, and so hidden another.
        while findings.keys() - batch.faulty and (rest := set(suspects) - findings.keys()):
            batch = batch.with_faulty(findings)
            findings |= _find_faults(batch, rest)
        findings |= find_swaps(batch, suspects)
    return dict(sorted(findings.items()))


def find_broken(batch: Batch, suspects: Sequence[int]) -> dict[int, Finding]:
    """Return only the findings that are worth a warning."""
    findings = diagnose(batch.without_copies(), suspects)
    return {at: found for at, found in findings.items() if found.status == "broken"}


def _find_faults(batch: Batch, columns: Iterable[int]) -> dict[int, Finding]:
    findings = {}
    for at in columns:
        found = [_find_gaps(batch, at), _find_vanished_gaps(batch, at), _find_odd_values(batch, at)]
        if worst := min(filter(None, found), key=lambda f: f.status != "broken", default=None):
            findings[at] = worst
    return findings


def _find_odd_values(batch: Batch, at: int) -> Finding | None:
    if len(batch.values(at)) < MIN_ROWS:
        return None
    if batch.baselines[at].column.is_categorical:
        return _find_unknown_categories(batch, at)
    if at in batch.constants:
        # One exposure or offset for all rows is how a user asks for rates.
        return _find_stuck(batch, at) if batch.baselines[at].column.role == "feature" else None
    return _find_code(batch, at) or find_other_scale(batch, at)


def _find_code(batch: Batch, at: int) -> Finding | None:
    """Look for one number, rare in training, that fills many cells in place of their values."""
    baseline, values = batch.baselines[at], batch.values(at)
    distinct, counts = np.unique(values, return_counts=True)
    for cell, count in zip(distinct[counts > 1].tolist(), counts[counts > 1].tolist(), strict=True):
        share = count / len(values)
        if share < _MIN_LOSS or cell in baseline.levels or not is_excess(count, len(values), SLICE):
            continue
        # Zero, and a code among the real values, may be the lowest value or a common price.
        is_clear = cell != 0 and baseline.is_sentinel(cell)
        is_likely = baseline.is_sentinel(cell) or (
            looks_like_code(cell) and abs(cell) >= _LONG_CODE
        )
        if is_clear or (is_likely and share >= 0.5 and count >= longest_run(SLICE)):
            seen = f"holds {shown(baseline.column, cell)} in {share:.0%} of its cells"
            status: Status = "broken" if share >= 0.5 else "degraded"
            return Finding(status, "code", f"{seen}: a missing-value code?")
    return None


def _find_gaps(batch: Batch, at: int) -> Finding | None:
    before, n_gaps = batch.baselines[at].column.gap_share, len(batch) - len(batch.values(at))
    now = n_gaps / len(batch)
    if now <= before or (before >= _MIN_STRUCTURAL_GAP_SHARE and batch.is_subgroup(but_for=at)):
        return None
    seen = f"is empty in {now:.0%} of the rows, against {before:.0%} in training"
    min_share, min_rows = batch.baselines[at].emptiness
    if now >= min_share and len(batch) >= min_rows:
        return Finding("broken", "empty", f"{seen}: has its source or a join failed?")
    if now >= before + _MIN_LOSS and is_excess(n_gaps, len(batch), max(before, SLICE / 5)):
        return Finding("degraded", "gaps", seen)
    return None


def _find_vanished_gaps(batch: Batch, at: int) -> Finding | None:
    baseline, now = batch.baselines[at], 1 - len(batch.values(at)) / len(batch)
    max_share, min_rows = baseline.fullness
    if now > max_share or len(batch) < min_rows:
        return None
    # An imputer fills many columns, and the shift in those is no sign of a subgroup.
    filled = [
        other
        for other in batch.judged
        if batch.baselines[other].column.gap_share and len(batch.values(other)) == len(batch)
    ]
    is_subgroup = batch.with_faulty([*batch.faulty, *filled]).is_subgroup(but_for=at)
    status: Status = "degraded" if is_subgroup else "broken"
    verdict = (
        f"is empty in {now:.0%} of the rows, against {baseline.column.gap_share:.0%} in training, "
        "where its missingness was informative: is it now imputed, or always measured?"
    )
    return Finding(status, "filled", verdict)


def _find_stuck(batch: Batch, at: int) -> Finding | None:
    baseline, cell, n_values = batch.baselines[at], batch.constants[at], len(batch.values(at))
    min_rows = _MIN_STUCK_ROWS
    if not baseline.is_sentinel(cell):
        if _may_be_filtered(batch, at):
            return None
        min_rows = _MIN_FROZEN_ROWS * (2 if baseline.is_whole else 1)  # Whole numbers tie more.
        min_rows = max(min_rows, longest_run((baseline.share_of(cell) - SLICE) / 2))
    if n_values < min_rows or not is_excess(n_values, n_values, baseline.share_of(cell)):
        return None
    column = baseline.column
    usual = f"{shown(column, baseline.levels[0])} to {shown(column, baseline.levels[-1])}"
    cause = "a default or a frozen source"
    if not baseline.is_sentinel(cell):
        cause += ", unless the rows were filtered by it"
    verdict = f"is stuck at {shown(column, cell)}, against {usual} in training: {cause}?"
    return Finding("broken", "stuck", verdict)


def _may_be_filtered(batch: Batch, at: int) -> bool:
    """Tell whether a column may be constant because the rows are one group's."""
    baseline, cell = batch.baselines[at], batch.constants[at]
    if batch.is_blank and cell == 0:
        return False
    if baseline.may_group and not baseline.is_filler(cell):
        return True
    is_shared = baseline.is_common(cell) or bool(batch.selectors - {at})
    # A group in which a column is constant cannot be more common than that column's value.
    return is_shared and batch.is_subgroup(but_for=at, max_share=baseline.share_of(cell) + SLICE)


def _find_unknown_categories(batch: Batch, at: int) -> Finding | None:
    baseline, values = batch.baselines[at], batch.values(at)
    n_unseen, before = int((values == UNSEEN).sum()), baseline.unseen_share
    now = n_unseen / len(values)
    if now < before + _MIN_LOSS or not is_excess(n_unseen, len(values), max(before, SLICE)):
        return None
    words = _unknown_words(batch, at)
    if baseline.may_identify and len(words) > 0.9 * words.total():
        return None  # New values are expected of an ID.
    known = [as_word(category) for category in baseline.column.categories]
    examples = [word for word, _ in words.most_common(_MAX_EXAMPLES)]
    seen = f"holds unknown categories in {now:.0%} of its cells"
    if examples:
        seen += f", such as {', '.join(map(quoted, examples))}"
    seen += f", where training had {', '.join(map(quoted, known[:_MAX_EXAMPLES]))}"
    seen += " and others" * (len(known) > _MAX_EXAMPLES)
    if now <= 0.5 + before:
        return Finding("degraded", "unknown", seen)
    are_codes, were_codes = (None not in map(exact_number, part) for part in (examples, known))
    cause = "have they been renamed, or are they new?"
    if examples and are_codes != were_codes:
        cause = "codes in place of labels?" if are_codes else "labels in place of codes?"
    return Finding("broken", "unknown", f"{seen}: {cause}")


def _unknown_words(batch: Batch, at: int) -> Counter[str]:
    column, original = batch.baselines[at].column, batch.original(at)
    text = original.as_text(column.name)
    unknown = text.numbers[column.reader.read(original).cells == UNSEEN]
    return Counter(str(text.words[int(position)]) for position in unknown)
