"""The model's columns: which matter, and what they do."""

from collections.abc import Callable
from functools import partial

from matplotlib.axes import Axes

from prtree.base.estimator import ModelEstimator
from prtree.explanation.result import display_value
from prtree.jit.arrays import Floats
from prtree.model import Model
from prtree.table.column import Column
from softforest import plots
from softforest.plots.canvas import BLUE, LITERAL, axes_or_new, number, percent, shorten
from softforest.plots.effect import cycles_of, draw_effect
from softforest.plots.rows import Rows
from softforest.plots.selection import has_values, ranked_features
from softforest.plots.shapley import draw_shapley
from softforest.report.baseline import has_offset
from softforest.report.markup import Html, gallery, note, picture, section, table

_MAX_BARS = 15
_MAX_EFFECTS = 6
_MAX_SWARMS = 12


def gain_section(estimator: ModelEstimator) -> Html:
    """Return the columns by their share of the gain in training, for a page with no targets."""
    model, shares = estimator.model_, estimator.feature_importances_
    draw = partial(plots.plot_importances, estimator, max_columns=_MAX_BARS)
    key = (
        "A column's importance is its share of the reduction in training loss, which flatters one "
        "with many values. Given rows with a target, the report ranks columns by permutation."
    )
    return _columns_section(model, shares, percent, draw, key)


def permutation_section(model: Model, rises: Floats, is_training: bool) -> Html:
    """Return the columns by the rise in the loss (columns,) when each is shuffled."""
    key = (
        f"A column's importance is by permutation: the rise in the table's {model.task.loss_name} "
        "when its values are shuffled among the rows. One near or below 0 is of no use here."
    )
    if model.task.n_targets > 1:
        key += " Each target is in units of its standard deviation."
    if is_training:
        key += (
            " On these training rows, a column also gets credit for noise that the model learned."
        )
    draw = partial(_draw_rises, model, rises)
    return _columns_section(model, rises, partial(number, zeros=True), draw, key)


def _columns_section(
    model: Model,
    importances: Floats,  # (columns,)
    write: Callable[[float], str],
    draw: Callable[[Axes], Axes],
    key: str,
) -> Html:
    """Return the importances, and how each column was read."""
    columns, order = model.schema.columns, ranked_features(model, importances)
    lines = [[columns[at].name, _describe(columns[at]), write(importances[at])] for at in order]
    listing = table(["Column", "In training", "Importance"], lines, text_columns=2)
    return section(
        "Columns",
        gallery(picture(draw, (5.2, 1.2 + 0.28 * min(len(order), _MAX_BARS))), listing),
        note(f"{key} A range holds the middle 95% of the training values."),
    )


def _draw_rises(model: Model, rises: Floats, ax: Axes) -> Axes:
    shown, ax = ranked_features(model, rises)[:_MAX_BARS], axes_or_new(ax)
    ax.barh(range(len(shown)), rises[shown], height=0.7, color=BLUE)
    ax.set_yticks(range(len(shown)), [shorten(model.schema.names[at]) for at in shown], **LITERAL)
    ax.locator_params(axis="x", nbins=5)
    ax.set(title="Importances", ylim=(len(shown) - 0.4, -0.6))
    ax.set_xlabel(f"Rise in the {model.task.loss_name} when shuffled")
    return ax


def shapley_section(rows: Rows) -> Html:
    """Return a summary of a table's Shapley values."""
    model = rows.model
    if not model.trees.n_splits:
        return Html()
    key = (
        "Each dot is one of up to 200 of the table's rows. It shows how far that row's value in "
        "the column moves its prediction, up or down: its Shapley value."
    )
    if has_offset(model):
        key += " Each row starts from its own offset or exposure, which is not drawn."
    height = 1.6 + 0.35 * min(len(model.schema.columns), _MAX_SWARMS)
    draw = partial(draw_shapley, rows, _MAX_SWARMS, None)
    return section("What moves each prediction", note(key), picture(draw, (7.5, height)))


def effects_section(rows: Rows, importances: Floats, is_typical: bool) -> Html:
    """Return the effect of each of the most important columns, on a table or a typical row."""
    model = rows.model
    pictures = [
        picture(partial(draw_effect, rows, at, None, cycle, is_typical=is_typical))
        for at in ranked_features(model, importances)[:_MAX_EFFECTS]
        if importances[at] > 0 and has_values(model.schema.columns[at])
        for cycle in (None, *cycles_of(model, at))
    ]
    if not pictures:
        return Html()
    rest = "Each curve is the mean over up to 200 of the table's rows."
    if is_typical:
        rest = "The other columns stay at their median or their commonest category."
    elif has_offset(model) and not rows.lacks_offset:
        rest += " Each row keeps its own offset or exposure."
    return section(
        "Effects",
        note(
            f"The prediction as one column varies. {rest} Ticks mark the training quantiles, and "
            "each plot has its own scale."
        ),
        gallery(*pictures),
    )


def _describe(column: Column) -> str:
    if column.is_categorical:
        return f"{len(column.categories):,} categor{'y' if len(column.categories) == 1 else 'ies'}"
    if not len(column.quantiles):
        return "empty"
    if column.kind == "boolean":
        return "true or false"
    ends = column.quantiles[[0, -1]]
    if column.kind == "datetime":
        return " to ".join(display_value(column, end)[:10] for end in ends)
    return " to ".join(map(number, ends))
