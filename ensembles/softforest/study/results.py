"""What a study found."""

import csv
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from prtree.jit.arrays import Floats


class FoldResult(NamedTuple):
    """One configuration on one fold of one table: a line of ``results.csv``.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from softforest.study import Configuration, run_study
    >>> tables = {"diabetes": load_diabetes(return_X_y=True)}
    >>> one = [Configuration(2, "var", "gaussian", None)]
    >>> study = run_study(tables, "study", n_folds=3, configurations=one, verbose=False)
    >>> study.results[0].table, study.results[0].fold
    ('diabetes', 0)
    """

    table: str
    fold: int
    fill_type: int
    proxy_crit: str
    kernel: str
    kernel_param: float | None
    rmse: float
    seconds: float
    leaves: int
    smoothing: float  # the multiple of each sd that was chosen
    baseline_rmse: float
    delta: float  # (rmse − baseline_rmse) / baseline_rmse


@dataclass(frozen=True, repr=False)
class Study:
    """The results of ``run_study``. ``pandas.DataFrame(study.results)`` makes them a frame.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from softforest.study import Configuration, run_study
    >>> tables = {"diabetes": load_diabetes(return_X_y=True)}
    >>> one = [Configuration(2, "var", "gaussian", None)]
    >>> study = run_study(tables, "study", n_folds=3, configurations=one, verbose=False)
    >>> study.where(fold=0).values("rmse").shape
    (1,)
    """

    results: tuple[FoldResult, ...]

    def __repr__(self) -> str:
        return f"Study({len(self.results):,} results on {self.tables})"

    @property
    def tables(self) -> list[str]:
        """The tables' names."""
        return self.distinct("table")

    def distinct(self, field: str) -> list[Any]:
        """Return the values that a field takes, in order of appearance."""
        return list(dict.fromkeys(getattr(result, field) for result in self.results))

    def where(self, **wanted: Any) -> "Study":
        """Return the results whose fields have the given values."""

        def matches(result: FoldResult) -> bool:
            return all(getattr(result, field) == value for field, value in wanted.items())

        return Study(tuple(filter(matches, self.results)))

    def values(self, field: str) -> Floats:
        """Return a numeric field, shape (results,)."""
        return np.array([getattr(result, field) for result in self.results], dtype=np.float64)

    @property
    def win_rate(self) -> float:
        """The share of results with a lower error than the baseline's."""
        return float(np.mean(self.values("delta") < 0))

    def summary(self) -> str:
        """Return a Markdown table of each fill type's win rate and median Δ."""
        fill_types = self.distinct("fill_type")
        headings = (f"Fill {fill}: folds won, median Δ" for fill in fill_types)
        lines = [["Table", *headings, "Seconds"]]
        for table in self.tables:
            parts = [self.where(table=table, fill_type=fill) for fill in fill_types]
            found = (f"{p.win_rate:.0%}, {np.median(p.values('delta')):+.1%}" for p in parts)
            lines.append([table, *found, f"{self.where(table=table).values('seconds').sum():.0f}"])
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)

    def write_csv(self, path: Path) -> None:
        """Write one line for each result."""
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(FoldResult._fields)
            for result in self.results:
                is_formula = result.table.startswith(("=", "+", "-", "@", "\t", "\r"))
                writer.writerow(result._replace(table="'" * is_formula + result.table))
