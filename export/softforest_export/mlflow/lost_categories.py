"""The categories that MLflow turns into missing values before a model sees the request."""

from collections.abc import Iterable, Iterator
from typing import Any

from prtree.base.table_estimator import TableEstimator
from prtree.table.reading.messages import warn_of_input
from prtree.table.reading.words import PANDAS_GAP_WORDS


def warn_of_lost_categories(estimators: Iterable[Any]) -> None:
    """Name each column with a category, such as "NA" or "None", that pandas reads as NaN."""
    lost = {
        name: words
        for estimator in estimators
        for name, categories in _categories(estimator)
        if (words := [str(word) for word in categories if word in PANDAS_GAP_WORDS])
    }
    if lost:
        columns = "; ".join(f"{words} in column {name!r}" for name, words in lost.items())
        warn_of_input(
            f"MLflow's server reads these categories as missing in a CSV request: {columns}. Send "
            "this model JSON, as dataframe_records or dataframe_split, or rename the categories."
        )


def _categories(estimator: Any) -> Iterator[tuple[str, Iterable[Any]]]:
    if isinstance(estimator, TableEstimator) and hasattr(estimator, "model_"):
        for column in estimator.model_.schema.columns:
            if not (column.ignored or column.notation.gap_category):
                yield column.name, column.categories
    elif isinstance(categories := getattr(estimator, "categories_", None), list):  # An encoder.
        positions = (f"x{position}" for position in range(len(categories)))
        yield from zip(getattr(estimator, "feature_names_in_", positions), categories, strict=False)
