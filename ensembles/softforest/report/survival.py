"""How well a survival model foretells a table's events, overall and at some horizons."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from prtree.jit.arrays import Floats
from prtree.model.survival.follow_up import EVENT, TIME
from prtree.table.reading.messages import counted
from softforest.plots.decision import draw_decisions_by
from softforest.plots.rows import Events
from softforest.plots.survival import (
    FollowedRows,
    draw_risk_calibration,
    draw_risk_groups,
    draw_score_over_time,
)
from softforest.report.labelled import Groups
from softforest.report.markup import Html, element, gallery, join, note, picture, section, table
from softforest.report.measures import N_RESAMPLES, Score
from softforest.report.scores import FLATTERS, MAY_FLATTER

_SIZE, _MAX_PICTURED_CAUSES = (5.2, 4.0), 3
#: A longer table is resampled on this many rows, and the deviations are scaled to its length.
_MAX_RESAMPLED_ROWS = 5000


def horizons_of(rows: FollowedRows, times: ArrayLike | None) -> Floats:
    """Return the user's times, or else round ones near the thirds of the table's events."""
    if times is not None:
        return rows.task.checked_times(times)
    if not (is_event := rows.targets[:, EVENT] > 0).any():
        raise ValueError("y has no events, so there is nothing to score. Leave y out.")
    thirds = np.quantile(rows.targets[is_event, TIME], [1 / 3, 2 / 3])
    return np.unique([float(f"{time:.2g}") for time in thirds])


def survival_scores_section(rows: FollowedRows, horizons: Floats, is_training: bool) -> Html:
    """Return the overall scores, and those of each cause at each horizon."""
    concordance, brier = (score.shown() for score in _overall(rows))
    headline = (
        f"On these {counted(rows.count, 'row')}, the concordance is {concordance} and the "
        f"integrated Brier score is {brier}."
    )
    lines = []
    for cause in range(1, rows.task.n_causes + 1):
        for time, events in zip(horizons, rows.events_by(horizons, cause), strict=True):
            lines.append([f"Risk of {rows.name_of(cause)} by {time:g}", *_cells(events)])
    header = ["", "Observed", "Predicted", "AUC", "95% interval", "Brier score", "95% interval"]
    key = (
        "Rows are weighted by the inverse of their chance of being uncensored, which assumes that "
        f"censoring is unrelated to the risk. Intervals come from {N_RESAMPLES} bootstrap samples. "
        "The baseline is the Brier score of the observed risk for every row."
    )
    return section(
        "Fit to the training rows" if is_training else "Error on the table",
        element("p", FLATTERS, kind="alarm") if is_training else "",
        element("p", headline, kind="headline"),
        table([*header, "Baseline"], lines),
        note(key if is_training else f"{key} {MAY_FLATTER}"),
    )


def _overall(rows: FollowedRows) -> Iterator[Score]:
    scores = rows.task.scores(rows.targets, rows.raw, rows.weight)
    yield Score("Concordance", scores.get("concordance", np.nan), ".3f")
    yield Score("Integrated Brier score", scores.get("integrated_brier_score", np.nan), ".3f")


def _cells(events: Events) -> list[str]:
    predicted = events._replace(happened=events.probability).rate
    cells = [Score("", rate, ".1%").shown() for rate in (events.rate, predicted)]
    rng = np.random.default_rng(0)
    drawn = events.take(rng.permutation(len(events.weight))[:_MAX_RESAMPLED_ROWS])
    size = len(drawn.weight)
    resamples = [drawn.take(rng.integers(size, size=size)) for _ in range(N_RESAMPLES)]
    for name in ("auc", "brier_score"):
        score = Score(name, getattr(events, name), ".3f")
        deviations = np.array([getattr(each, name) for each in resamples]) - getattr(drawn, name)
        draws = score.value + deviations * np.sqrt(size / len(events.weight))
        cells += [score.shown(), score.interval(draws)]
    return [*cells, Score("", events.without_features().brier_score, ".3f").shown()]


def survival_details(rows: FollowedRows, horizons: Floats, groups: Groups | None) -> Html:
    """Return the pictures that a reviewer asks for, and the scores in any groups."""
    causes = range(1, min(rows.task.n_causes, _MAX_PICTURED_CAUSES) + 1)
    known = horizons[[each.weight.any() for each in rows.events_by(horizons, 1)]]
    at_horizons = [
        partial(draw, rows, time, cause)
        for cause, time, draw in product(causes, known, (draw_risk_calibration, draw_decisions_by))
    ]
    over_time = [partial(draw_risk_groups, rows)] + [
        partial(draw_score_over_time, rows, score, cause)
        for cause, score in product(causes, ("auc", "brier"))
    ]
    return join(
        section("At each horizon", gallery(*(picture(draw, _SIZE) for draw in at_horizons))),
        section("Over time", gallery(*(picture(draw, _SIZE) for draw in over_time))),
        _groups_section(rows, groups) if groups else "",
    )


def _groups_section(rows: FollowedRows, groups: Groups) -> Html:
    lines = []
    for label, chosen in groups.members.items():
        group = rows.take(chosen)
        counts = group.count, group.copies[group.targets[:, EVENT] > 0].sum()
        scores = (score.shown() for score in _overall(group))
        lines.append([label, *(f"{count:,}" for count in counts), *scores])
    header = [groups.name, "Rows", "Events", "Concordance", "Integrated Brier score"]
    caveat = note("The scores of a group with few events are mostly chance.")
    return section(f"Scores by {groups.name}", table(header, lines), caveat)
