"""The categories that MLflow turns into missing values before a model sees the request."""

import io
from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd

from prtree.base.estimator import ModelEstimator
from prtree.table.reading.messages import warn_of_input

_LONGEST_GAP_WORD = len("#N/A N/A")


def warn_of_lost_categories(estimators: Iterable[Any]) -> None:
    """Name each column with a category, such as "NA" or "None", that pandas reads as NaN."""
    lost = {
        name: words
        for estimator in estimators
        for name, categories in _categories(estimator)
        if (words := _read_as_gaps(categories))
    }
    if lost:
        columns = "; ".join(f"{words} in column {name!r}" for name, words in lost.items())
        warn_of_input(
            f"MLflow's server reads these categories as missing in a CSV request: {columns}. Send "
            "this model JSON, as dataframe_records or dataframe_split, or rename the categories."
        )


def _categories(estimator: Any) -> Iterator[tuple[str, Iterable[Any]]]:
    if isinstance(estimator, ModelEstimator) and hasattr(estimator, "model_"):
        for column in estimator.model_.schema.columns:
            if not (column.ignored or column.notation.gap_category):
                yield column.name, column.categories
    elif isinstance(categories := getattr(estimator, "categories_", None), list):  # An encoder.
        positions = (f"x{position}" for position in range(len(categories)))
        yield from zip(getattr(estimator, "feature_names_in_", positions), categories, strict=False)


def _read_as_gaps(categories: Iterable[Any]) -> list[str]:
    """Return the categories that ``pandas.read_csv``, which MLflow uses, reads as NaN."""
    words = [str(w) for w in categories if isinstance(w, str) and 0 < len(w) <= _LONGEST_GAP_WORD]
    plain = [word for word in words if word.isascii() and word.isprintable() and word.strip()]
    if not plain:
        return []
    text = pd.DataFrame({"word": plain}).to_csv(index=False)
    gaps = pd.read_csv(io.StringIO(text), dtype=object)["word"].isna()
    return [word for word, is_gap in zip(plain, gaps, strict=True) if is_gap]
