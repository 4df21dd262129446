"""What a warm start keeps from the earlier fit, and the changes that it has to refuse."""

from dataclasses import replace
from typing import NoReturn

import numpy as np
from scipy import stats

from prtree.base.training import LabelledRows, TrainingSet
from prtree.features.derived import NAME
from prtree.features.encoding import Coding, Encoding, plain_encoding
from prtree.features.gaps.drawing import draw_gaps
from prtree.features.rich_encoding import ordered_encoding
from prtree.model import Model
from prtree.table.reading.messages import listed
from prtree.table.schema import Schema
from prtree.table.settings import ReadingSettings
from softforest.training.constraints import column_directions, read_interactions
from softforest.training.gaps import GapSettings
from softforest.training.results import EnsembleFit
from softforest.training.seen_rows import Overlap, find_overlap
from softforest.training.settings import EnsembleSettings
from softforest.training.unlearnable import imputed_cells

#: Fewer held-out rows cannot show that the added trees help.
MIN_JUDGED_ROWS = 10
#: A gain is clear if chance gives one as large no more often than this.
_MAX_CHANCE = 0.02
#: A few rows make most of a loss, so it takes about this many for each degree of freedom.
_ROWS_PER_FREEDOM = 10


def chance_errors(n_rows: int) -> float:
    """Return by how many standard errors added trees may seem to help some rows by chance."""
    return float(stats.t.isf(_MAX_CHANCE, n_rows / _ROWS_PER_FREEDOM))


def overlap_with(rows: LabelledRows, earlier: EnsembleFit) -> Overlap:
    """Tell how many of the first fit's rows are among these, which have their class weights."""
    if earlier.seen_rows is not None:
        return find_overlap(rows, earlier.seen_rows)
    # A fit on Dask or by an earlier release has no fingerprint, but it has its targets' sd.
    is_same = np.allclose(rows.target_scale, earlier.model.target_scale, rtol=1e-9, atol=0)
    return Overlap.SAME if is_same else Overlap.NONE


def with_kept_features(
    rows: LabelledRows,
    model: Model,
    overlap: Overlap,
    settings: EnsembleSettings,
    rng: np.random.Generator,
) -> TrainingSet:
    """Give the rows a fitted model's features, and a matrix that shows what ``predict`` reads."""
    features, gaps = model.features, GapSettings.of(settings, rows.schema)
    if overlap is Overlap.NONE:
        encoding = tuple(None if table is None else Coding(table) for table in features.tables)
    else:
        encoding = _encoding_like(model, settings)
    data = gaps.fill_uninformative(rows.encoded_by(encoding, rng), rng)
    if gaps.infers and features.gap_model is None:  # Copies would widen the trees' matrix.
        features = replace(features, gap_model=gaps.fit(data, rng))
    shown = data if overlap is Overlap.SAME else _with_imputations_drawn(data, model, rng)
    # The earlier features stay, but no row's own target enters its values in the matrix.
    shown = shown.read_by(replace(features, derived=())).with_derived(features.derived, rng)
    if overlap is Overlap.SAME:
        return replace(shown, features=features)
    # Trees must see the kept means wherever the row's own target hardly sways them. The other
    # derived features stay as they are, rounded for the growers.
    if overlap is Overlap.NONE:
        is_safe = np.ones(len(features), np.bool_)
        is_safe[features.first_derived :] = [each.kind == NAME for each in features.derived]
    else:  # Cross-fitting has left the rows of a common category with their refitted means.
        refitted = replace(shown.features, tables=data.features.tables)
        is_safe = shown.matrix == refitted.matrix_for_growers(shown.cells)
    matrix = np.where(is_safe, features.matrix_for_growers(shown.cells), shown.matrix)
    return replace(data, features=features, matrix=matrix)


def _with_imputations_drawn(
    data: TrainingSet, model: Model, rng: np.random.Generator
) -> TrainingSet:
    """Fill the cells that ``predict`` imputes. Trees would otherwise learn from their absence."""
    gap_model, imputed = model.features.gap_model, imputed_cells(model, data.cells)
    if gap_model is None or not imputed.any():
        return data
    without_copies = replace(gap_model, copied=gap_model.copied[:0])
    drawn = draw_gaps(without_copies, data.cells, data.matrix, np.asarray(imputed.any(axis=0)), rng)
    return replace(data, cells=np.where(imputed, drawn, data.cells)).encoded_by(data.encoding, rng)


def _encoding_like(model: Model, settings: EnsembleSettings) -> Encoding:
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
    if reading.roles(schema.names) != [column.role for column in schema.columns]:
        _refuse("offset_column or exposure_column")
    for at in reading.categorical_positions(schema.names):
        if schema.columns[at].kind == "number":
            _refuse("categorical_features")


def check_warm_start(rows: LabelledRows, settings: EnsembleSettings, earlier: EnsembleFit) -> None:
    """Refuse rows that would undo the earlier trees, and settings that those would break."""
    if rows.strata is not None and len(absent := np.delete(rows.task.output_names, rows.strata)):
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
