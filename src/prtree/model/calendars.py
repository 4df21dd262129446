"""Telling a model's columns whose calendar it reads, since only then does a date's zone matter."""

from collections.abc import Container
from dataclasses import replace

from prtree.features import Features
from prtree.features.derived import CYCLES
from prtree.table.schema import Schema


def with_calendars(schema: Schema, features: Features, read: list[Container[int]]) -> Schema:
    """Mark the columns that have a calendar feature in any of the arrays of those ``read``."""
    dates = [
        each.column
        for feature, each in enumerate(features.derived, features.first_derived)
        if each.kind in CYCLES and any(feature in some for some in read)
    ]
    columns = tuple(
        column
        if column.has_calendar == (at in dates)
        else replace(column, has_calendar=at in dates)
        for at, column in enumerate(schema.columns)
    )
    return schema if columns == schema.columns else replace(schema, columns=columns)
