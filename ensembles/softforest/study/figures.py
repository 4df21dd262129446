"""The paper's three figures, with one panel for each table."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from prtree.base.extras import needs_extra
from softforest.study.results import Study

with needs_extra("plot"):
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter

    from softforest.plots.canvas import LITERAL, shorten

#: Larger Δ are counted above their box, not drawn, as in the paper.
_HIGHEST_DELTA = 1.0
_KERNEL_LABELS = {"gaussian": "N", "t": "t", "lognormal": "LN", "gamma": "G"}
_KEY = (
    "Rows: fill type and proxy criterion. Columns: the kernel and its parameter "
    "(N Gaussian, t Student, LN lognormal, G gamma)."
)


def write_figures(study: Study, folder: Path) -> None:
    """Write ``delta.png``, ``win_rate.png`` and ``run_time.png``."""
    figures = {
        "delta": _panels(study, _draw_deltas, "Δ RMSE against the baseline", 5, (2.6, 4.2)),
        "win_rate": _panels(study, _draw_win_rates, "Folds won against the baseline (%)"),
        "run_time": _panels(study, _draw_run_times, "Mean time of one fit (ms)"),
    }
    figures["delta"].supxlabel(
        "Below the red line, the soft tree wins. ▲ counts Δ above 100%.", size=9, wrap=True
    )
    for name in ("win_rate", "run_time"):
        figures[name].supxlabel(_KEY, size=9, wrap=True)
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=110)


def _panels(
    study: Study,
    draw: Callable[[Any, Study], None],
    title: str,
    max_across: int = 3,
    inches: tuple[float, float] = (4.6, 3.6),
) -> Figure:
    tables = study.tables
    across, down = min(len(tables), max_across), -(-len(tables) // max_across)
    size = (max(inches[0] * across, 5.0), inches[1] * down + 0.8)
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(title)
    for place, table in enumerate(tables, start=1):
        axes = figure.add_subplot(down, across, place)
        axes.set_title(shorten(table, 26), size=11, **LITERAL)
        draw(axes, study.where(table=table))
    return figure


def _draw_deltas(axes: Any, study: Study) -> None:
    fill_types = study.distinct("fill_type")
    deltas = [study.where(fill_type=fill).values("delta") for fill in fill_types]
    axes.boxplot(
        [np.minimum(delta, 1e300) for delta in deltas],
        tick_labels=fill_types,
        widths=0.6,
        patch_artist=True,
        boxprops={"facecolor": "#c6dbef"},
        medianprops={"color": "black"},
        flierprops={"markersize": 3, "markeredgecolor": "grey"},
    )
    axes.axhline(0, color="tab:red", linewidth=1)
    shown = np.clip(np.append(study.values("delta"), [-0.01, 0.01]), None, _HIGHEST_DELTA)
    axes.set_ylim(shown.min() - 0.05 * np.ptp(shown), shown.max() + 0.1 * np.ptp(shown))
    for place, delta in enumerate(deltas, start=1):
        if beyond := np.count_nonzero(delta > _HIGHEST_DELTA):
            style = {"color": "tab:red", "ha": "center", "va": "top", "backgroundcolor": "white"}
            axes.text(place, 0.98, f"{beyond}▲", transform=axes.get_xaxis_transform(), **style)
    axes.set_xlabel("fill type")
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _draw_win_rates(axes: Any, study: Study) -> None:
    _heat_map(axes, study, lambda cell: 100 * cell.win_rate, cmap="RdBu", vmax=100)


def _draw_run_times(axes: Any, study: Study) -> None:
    _heat_map(axes, study, lambda cell: 1e3 * cell.values("seconds").mean(), cmap="YlOrBr")


def _heat_map(axes: Any, study: Study, measure: Callable[[Study], float], **colours: Any) -> None:
    """Draw a measure, with a row for each fill type and criterion and a column for each kernel."""
    rows = list(dict.fromkeys((result.fill_type, result.proxy_crit) for result in study.results))
    columns = list(dict.fromkeys((result.kernel, result.kernel_param) for result in study.results))
    values = np.full((len(rows), len(columns)), np.nan)
    for row, (fill_type, proxy_crit) in enumerate(rows):
        part = study.where(fill_type=fill_type, proxy_crit=proxy_crit)
        for column, (kernel, parameter) in enumerate(columns):
            cell = part.where(kernel=kernel, kernel_param=parameter)
            values[row, column] = measure(cell) if cell.results else np.nan
    names = (
        _KERNEL_LABELS.get(kernel, kernel) + (f"\n{parameter:g}" if parameter else "")
        for kernel, parameter in columns
    )
    axes.set_xticks(range(len(columns)), list(names), size=9)
    axes.set_yticks(range(len(rows)), [f"{fill} {crit}" for fill, crit in rows], size=9)
    axes.tick_params(length=0)
    image = axes.imshow(values, aspect="auto", vmin=0, **colours)
    for row, column in np.argwhere(values == values):
        value = values[row, column]
        is_dark = np.dot(image.to_rgba(value)[:3], (0.3, 0.6, 0.1)) < 0.5
        colour = "white" if is_dark else "black"
        axes.text(column, row, f"{value:.0f}", ha="center", va="center", size=9, color=colour)
