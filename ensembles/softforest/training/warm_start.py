"""What a warm start keeps from the earlier fit, and the changes that it has to refuse."""

from typing import NoReturn

import numpy as np

from prtree.base.training import LabelledRows
from prtree.features.encoding import Encoding, plain_encoding
from prtree.features.rich_encoding import ordered_encoding
from prtree.model import Model
from prtree.table.reading.messages import listed
from prtree.table.schema import Schema
from prtree.table.settings import ReadingSettings
from softforest.training.constraints import column_directions, read_interactions
from softforest.training.gaps import GapSettings
from softforest.training.results import EnsembleFit
from softforest.training.settings import EnsembleSettings


def encoding_like(model: Model, settings: EnsembleSettings) -> Encoding:
    """Keep a model's tables, but refit the target means, so that no row sees its own target."""
    kinds = (ordered_encoding if settings.estimator is None else plain_encoding)(model.schema)
    return tuple(
        None
        if kind is None or table is None
        else kind._replace(fixed=table[:, kind.takes_means * model.n_outputs :])
        for kind, table in zip(kinds, model.features.tables, strict=True)
    )


def check_reading(reading: ReadingSettings, schema: Schema) -> None:
    """Refuse to read the new rows in another way than the earlier ones."""
    for column, codes in zip(schema.columns, reading.gap_codes(schema.names), strict=True):
        wanted, known = set(codes), set(column.notation.gaps)
        # The command adds the codes of its file, whose other columns are the spare ones.
        if wanted - known or (known - wanted and not schema.spare_names):
            _refuse("missing_values")
    for at in reading.categorical_positions(schema.names):
        if schema.columns[at].kind == "number":
            _refuse("categorical_features")


def check_warm_start(rows: LabelledRows, settings: EnsembleSettings, earlier: EnsembleFit) -> None:
    """Refuse rows that would undo the earlier trees, and settings that those would break."""
    if rows.classes is not None and len(absent := np.delete(rows.classes, rows.class_index)):
        raise ValueError(
            f"y has no row of the class {listed(map(str, absent))}, so the new trees would teach "
            "the model never to predict it. Add some of the earlier rows of every class, or set "
            "warm_start=False to start again."
        )
    gaps, gap_model = GapSettings.of(settings, rows.schema), earlier.model.features.gap_model
    if gap_model is not None:
        if settings.estimator is not None:
            raise ValueError("warm_start cannot add trees of the paper's kind to built-in ones.")
        if not gaps.infers:
            _refuse("infer_missing")
        if (gaps.uninformative != gap_model.patterns.uninformative).any():
            _refuse("missing_as_signal")
    wanted = column_directions(settings.monotonic_cst, rows)
    if wanted is not None and ((wanted != 0) & (wanted != earlier.monotonic_cst)).any():
        _refuse("monotonic_cst")
    interactions = read_interactions(settings.interaction_cst, rows.schema)
    if interactions not in (None, earlier.interaction_cst):
        _refuse("interaction_cst")


def _refuse(parameter: str) -> NoReturn:
    raise ValueError(
        f"The trees already fitted did not have this {parameter}, so warm_start cannot apply it. "
        "Restore its earlier value, or set warm_start=False to start again."
    )
