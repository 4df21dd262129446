"""The built-in trees' encoding, in which any category can be told from any other."""

import numpy as np
from scipy import stats

from prtree.features.encoding import (
    MAX_INDICATORS,
    Coding,
    Encoding,
    columns_with_means,
    plain_encoding,
    target_means,
)
from prtree.features.interactions import find_interaction, list_partners
from prtree.jit.arrays import Floats, Integers
from prtree.table.column import Column
from prtree.table.schema import Schema

_MAX_ROWS = 30_000
_PROFILE_SIZE, _MAX_PROFILED_COLUMNS = 3, 64
#: A part of a profile must vary this many times more than chance would make it.
_MIN_PROFILE_CONTRAST = 2.0


def ordered_encoding(schema: Schema) -> Encoding:
    """Return the plain encoding, except that an ordered column is encoded by its rank."""
    return tuple(
        Coding(np.array(column.ranks, np.float64)[:, None])
        if column.ranks
        else plain and plain._replace(keeps_common=True)
        for column, plain in zip(schema.columns, plain_encoding(schema), strict=True)
    )


def rich_encoding(
    schema: Schema,
    cells: Floats,  # (rows, columns)
    targets: Floats,  # (rows, outputs)
    weight: Floats,  # (rows,)
    rng: np.random.Generator,
) -> Encoding:
    """Give each column of many categories a code, a profile and any interaction that it has."""
    encoding = list(ordered_encoding(schema))
    if not (columns := columns_with_means(tuple(encoding))):
        return tuple(encoding)
    drawn = rng.choice(len(cells), min(len(cells), _MAX_ROWS), replace=False)
    cells, targets, weight = cells[drawn], targets[drawn], weight[drawn] / weight[drawn].max()
    partners = list_partners(schema, MAX_INDICATORS)
    values = np.reshape([partner.values(cells) for partner in partners], (-1, len(cells))).T
    ranks = _standard_ranks(schema, cells)
    for at in columns:
        column, known = schema.columns[at], cells[:, at] >= 0
        codes = cells[known, at].astype(np.int64)
        interaction = find_interaction(
            codes, partners, values[known], targets[known], weight[known]
        )
        fixed = _fixed_features(column, codes, ranks[known], weight[known])
        encoding[at] = Coding(fixed, True, interaction, keeps_common=True)
    return tuple(encoding)


def encoding_without_target(schema: Schema, cells: Floats, rng: np.random.Generator) -> Encoding:
    """Return the part of the rich encoding that reads only the cells (rows, columns)."""
    encoding = list(ordered_encoding(schema))
    cells = cells[rng.choice(len(cells), min(len(cells), _MAX_ROWS), replace=False)]
    ranks = _standard_ranks(schema, cells)
    for at in columns_with_means(tuple(encoding)):
        known = cells[:, at] >= 0
        codes, weight = cells[known, at].astype(np.int64), np.ones(known.sum())
        encoding[at] = Coding(_fixed_features(schema.columns[at], codes, ranks[known], weight))
    return tuple(encoding)


def _fixed_features(column: Column, codes: Integers, ranks: Floats, weight: Floats) -> Floats:
    """Return each category's code and profile, shape (categories, features)."""
    code = stats.rankdata(column.frequencies, "ordinal")  # the rank by frequency, with no ties
    order = [np.arange(len(code))] * (column.kind == "code")  # Numbers may mean their order.
    return np.column_stack([code, *order, _profile(codes, len(code), ranks, weight)])


def _standard_ranks(schema: Schema, cells: Floats) -> Floats:
    """Return the numeric columns' ranks (rows, columns), with mean 0, sd 1 or less, and no NaN."""
    numeric = [at for at, column in enumerate(schema.columns) if len(column.quantiles)]
    ranks = np.zeros((len(cells), min(len(numeric), _MAX_PROFILED_COLUMNS)))
    for of_column, at in zip(ranks.T, numeric, strict=False):
        present = ~np.isnan(cells[:, at])
        centred = stats.rankdata(cells[present, at]) - (present.sum() + 1) / 2
        of_column[present] = centred / centred.std() if centred.any() else 0.0
    return ranks


def _profile(codes: Integers, count: int, ranks: Floats, weight: Floats) -> Floats:
    """Return principal components (count, parts) of the categories' means of numeric columns."""
    if not ranks.size:
        return np.empty((count, 0))
    means, size = target_means(codes, count, ranks, weight), np.bincount(codes, minlength=count)
    variances, directions = np.linalg.eigh(np.einsum("c,ci,cj->ij", size, means, means))
    # The largest eigenvalue of pure noise, by Marchenko and Pastur.
    chance = (np.sqrt(np.count_nonzero(size)) + np.sqrt(ranks.shape[1])) ** 2
    clear = directions[:, variances > _MIN_PROFILE_CONTRAST * chance]
    return np.einsum("ci,ip->cp", means, clear[:, ::-1][:, :_PROFILE_SIZE])
