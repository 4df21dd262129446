"""The missing values in training and in a table, and which of them are worth filling in."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import narwhals as nw
import numpy as np

from prtree.explanation.gaps import gap_effects, gap_signals
from prtree.jit.arrays import Floats, Integers, Table
from prtree.model import Model
from softforest.plots.canvas import number, percent, shorten
from softforest.plots.missingness import MAX_COLUMNS, draw_missingness, size_for
from softforest.plots.rows import Rows
from softforest.plots.selection import output_words
from softforest.report.markup import Html, element, gallery, join, note, picture, section, table

_MAX_ROWS = 300
_MAX_LISTED = 10
_HEADING = "Missing values"


class _Trials(NamedTuple):
    """Each cell's ``gap_effects`` on one output. All but ``rows`` have shape (rows, columns)."""

    rows: Integers  # (rows,) positions in the table
    output: Integers
    now: Floats
    change: Floats
    low: Floats
    high: Floats


def training_gaps_section(model: Model) -> Html:
    """Return the section on missing values, for a page with no table."""
    return section(_HEADING, _training_gaps(model), _signals(model))


def gaps_section(X: Table, rows: Rows) -> Html:
    """Return the section on a table's missing values."""
    model, incomplete = rows.model, rows.take(rows.has_gaps)
    if not len(incomplete):
        none = element("p", "The table has none.")
        return section(_HEADING, none, _training_gaps(model), _signals(model))
    tried = incomplete.sample(_MAX_ROWS)
    trials, quantity = _try_filling(tried), model.task.prediction_noun
    key = (
        "A category that the model does not know counts as missing. The expected change is how "
        f"far the cell's value could move the {quantity}, given the rest of its row."
    )
    if tried.count < incomplete.count:
        key += f" It is measured on {tried.count} of these rows."
    if model.takes_offset or rows.offset is not None:
        key += " These figures are at an offset of 0, and not at each row's own."
    return section(
        _HEADING,
        element("p", f"Rows with a missing value: {incomplete.count:,} of {rows.count:,}."),
        note(key),
        _by_column(rows, tried, trials),
        _patterns(rows),
        _by_cell(model, trials, quantity, _own_index(X)),
        _signals(model),
    )


def _own_index(X: Table) -> Sequence[object] | None:
    """Return a pandas index of numbers or dates, unless it only counts the rows from 0.

    An index of text may hold names or addresses, which the page must not print.
    """
    if not nw.dependencies.is_pandas_dataframe(X) or X.index.dtype.kind not in "iufM":
        return None
    return None if np.array_equal(X.index, np.arange(len(X))) else X.index


def _training_gaps(model: Model) -> Html:
    columns = sorted(model.schema.columns, key=lambda column: -column.gap_share)
    rows = [[column.name, percent(column.gap_share)] for column in columns if column.gap_share]
    if not rows:
        return element("p", "The training table had no missing values.")
    return table(["Column", "Missing in training"], rows)


def _signals(model: Model) -> Html:
    if not any(column.gap_effect and not column.ignored for column in model.schema.columns):
        return Html()
    rows = []
    for signal in gap_signals(model):
        whose = [shorten(signal["output"])] if "output" in signal else []
        figures = percent(signal["share"]), number(signal["effect"], zeros=True)
        rows.append([signal["column"], *whose, *figures])
    labels = ["Column", "Largest for"] if len(model.task.explained_names) > 1 else ["Column"]
    header = [*labels, "Missing in training", "Effect of a missing value"]
    scale = "prediction's logarithm" if model.link.is_log else "prediction"
    scale = "log odds" if model.link.is_logit else scale
    return join(
        element("p", "The model treats missingness in these columns as informative:"),
        table(header, rows, text_columns=len(labels)),
        note(
            f"The effect is the mean change in the {scale}. It holds only while cells are missing "
            "for the same reasons as in training. A site that always measures such a column, or "
            "never does, gets biased predictions: retrain on its rows, or use without_columns."
        ),
    )


def _try_filling(rows: Rows) -> _Trials:
    """Measure each effect on the task's main output, or else on the most affected one."""
    model = rows.model
    effects = gap_effects(model, rows.cells, rows.n_jobs)
    output = effects.expected_change.argmax(axis=2)
    if model.task.main_output is not None:
        output[:] = model.task.main_output
    predicted = model.map_cells(rows.cells, model.predict_cells, rows.n_jobs)
    now = np.take_along_axis(predicted, output, axis=1)
    picked = (np.take_along_axis(values, output[..., None], axis=2)[..., 0] for values in effects)
    return _Trials(rows.position, output, now, *picked)


def _by_column(rows: Rows, tried: Rows, trials: _Trials) -> Html:
    schema = rows.model.schema
    here, of_tried = (some.mean(schema.gaps(some.cells)) for some in (rows, tried))
    mean = tried.mean(trials.change) / np.where(of_tried > 0, of_tried, 1)
    lines = []
    for at in np.lexsort((-here, -mean)):
        column, change = schema.columns[at], number(mean[at], zeros=True)
        if column.gap_share or here[at]:
            shares = percent(column.gap_share), percent(here[at])
            lines.append([column.name, *shares, change if of_tried[at] else "–"])
    return table(["Column", "Missing in training", "Missing here", "Mean expected change"], lines)


def _patterns(rows: Rows) -> Html:
    schema = rows.model.schema
    gaps = schema.gaps(rows.cells) & [not column.ignored for column in schema.columns]
    if (n_columns := min(int(gaps.any(axis=0).sum()), MAX_COLUMNS)) < 2:
        return Html()
    draw = partial(draw_missingness, gaps, schema.names, rows.weight)
    return gallery(picture(draw, size_for(n_columns)))


def _by_cell(model: Model, trials: _Trials, quantity: str, index: Sequence[object] | None) -> Html:
    has_several, rows = model.n_predicted > 1, []
    # A row with several copies is listed once.
    is_first = np.diff(trials.rows, prepend=-1) > 0
    trials = _Trials._make(values[is_first] for values in trials)
    largest = np.argsort(-trials.change, axis=None, kind="stable")[:_MAX_LISTED]
    for at in zip(*np.unravel_index(largest, trials.change.shape), strict=True):
        if trials.change[at] > 0:
            now, change, low, high = (number(values[at], zeros=True) for values in trials[2:])
            row = trials.rows[at[0]]
            place = shorten(row + 1 if index is None else index[row]), model.schema.names[at[1]]
            whose = [shorten(output_words(model, trials.output[at], 32)[-1])] if has_several else []
            rows.append([*place, *whose, now, f"{low} to {high}", change])
    if not rows:
        return Html()
    labels = ["Row", "Column", *([model.task.output_noun.capitalize()] if has_several else [])]
    header = [*labels, f"{quantity.capitalize()} now", "Once filled", "Expected change"]
    numbering = ", with rows counted from 1" if index is None else ""
    return join(
        element("p", f"The missing values most worth filling in{numbering}:"),
        table(header, rows, text_columns=len(labels)),
    )
