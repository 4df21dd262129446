"""Running the study: distributing the fits that are not yet in the journal."""

import math
from collections.abc import Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from tqdm import tqdm

from prtree.base.parameters import N_JOBS, check_value, integer
from prtree.jit.arrays import Table
from softforest.study.fitting import FoldedTable, FoldScore, compile_tree, fold_table, score_method
from softforest.study.journal import Journal, Key
from softforest.study.protocol import CONFIGURATIONS, N_FOLDS, Configuration
from softforest.study.results import FoldResult, Study
from softforest.training.tasks import limit_jobs


def run_study(
    tables: Mapping[str, tuple[Table, Any]],
    output: str | Path,
    *,
    baseline: Mapping[str, Sequence[float]] | None = None,
    n_folds: int = N_FOLDS,
    configurations: Sequence[Configuration] = CONFIGURATIONS,
    figures: bool = True,
    n_jobs: int | None = None,
    random_state: int = 0,
    verbose: bool = True,
) -> Study:
    """Compare the paper's 81 configurations of ``PRTreeRegressor`` with a pruned CART tree.

    Row ``i`` is in fold ``i % n_folds``. Each fit is recorded as it ends, so a second call with the
    same ``output`` does only what is left.

    Parameters
    ----------
    tables : mapping of name to (X, y)
    output : str or Path
        The folder for ``results.csv``, ``delta.png``, ``win_rate.png``, ``run_time.png`` and
        ``journal.jsonl``.
    baseline : mapping of name to a list of float, optional
        Each table's baseline RMSE on each fold. By default it is that of scikit-learn's tree,
        pruned by 10-fold cross-validation, which routes missing values differently from ``rpart``.
    n_folds : int, default=15
    configurations : list of Configuration, default=the paper's 81
    figures : bool, default=True
        Whether to draw the figures, which needs the ``plot`` extra.
    n_jobs : int or None, default=None
        As in ``joblib.Parallel``, so ``joblib.parallel_config`` chooses the backend.
    random_state : int, default=0
        Seeds the rows that choose σ and the pruning.
    verbose : bool, default=True
        Whether to show a progress bar on stderr.

    Returns
    -------
    Study

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from softforest.study import Configuration, run_study
    >>> tables = {"diabetes": load_diabetes(return_X_y=True)}
    >>> one = [Configuration(2, "var", "gaussian", None)]
    >>> study = run_study(tables, "study", n_folds=3, configurations=one, verbose=False)
    >>> study
    Study(3 results on ['diabetes'])
    """
    if figures:  # Imported first, so that a missing extra is reported before the work.
        from softforest.study.figures import write_figures
    check_value("n_folds", n_folds, integer(2))
    check_value("n_jobs", n_jobs, N_JOBS)
    check_value("random_state", random_state, integer(0))
    folded = _check_tables(tables, int(n_folds), int(random_state))
    supplied = None if baseline is None else _check_baseline(baseline, list(folded), n_folds)
    configurations = list(dict.fromkeys(Configuration(*given) for given in configurations))
    if not configurations:
        raise ValueError("configurations is empty. Omit it to run the paper's 81.")
    output = Path(output)
    output.mkdir(parents=True, exist_ok=True)
    journal = Journal(output / "journal.jsonl")
    methods = configurations if supplied else [None, *configurations]
    _fill_journal(journal, list(folded.values()), methods, n_jobs, verbose)

    results = []
    for name, table in folded.items():
        fingerprint = table.fingerprint()
        for fold in range(n_folds):
            key = Key(fingerprint, fold, None)
            reference = supplied[name][fold] if supplied else journal.scores[key].rmse
            for configuration in configurations:
                score = journal.scores[key._replace(method=configuration)]
                delta = _relative(score.rmse, reference)
                results.append(FoldResult(name, fold, *configuration, *score, reference, delta))
    study = Study(tuple(results))
    study.write_csv(output / "results.csv")
    if figures:
        write_figures(study, output)
    return study


def _check_tables(tables: Any, n_folds: int, random_state: int) -> dict[str, FoldedTable]:
    if not isinstance(tables, Mapping) or not tables:
        raise ValueError('tables must map at least one name to its data: {"name": (X, y)}.')
    folded = {}
    for name, pair in tables.items():
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(f"Table {name!r} must be a pair, (X, y).")
        try:
            folded[str(name)] = fold_table(pair[0], pair[1], n_folds, random_state)
        except ValueError as error:
            raise ValueError(f"Table {name!r}: {error}") from None
    return folded


def _check_baseline(baseline: Any, names: list[str], n_folds: int) -> dict[str, list[float]]:
    checked = {}
    for name in names:
        try:
            errors = np.array(baseline[name], dtype=np.float64)
        except (LookupError, TypeError, ValueError):
            errors = np.empty(0)
        if errors.shape != (n_folds,) or not (np.isfinite(errors) & (errors >= 0)).all():
            raise ValueError(
                f"The baseline must give table {name!r} a list of {n_folds} RMSEs, one per fold."
            )
        checked[name] = errors.tolist()
    return checked


def _fill_journal(
    journal: Journal,
    tables: list[FoldedTable],
    methods: Sequence[Configuration | None],
    n_jobs: int | None,
    verbose: bool,
) -> None:
    by_fingerprint = {table.fingerprint(): table for table in tables}
    keys = [
        Key(fingerprint, fold, method)
        for fingerprint, table in by_fingerprint.items()
        for fold in range(table.n_folds)
        for method in methods
    ]
    left = [key for key in keys if key not in journal.scores]
    if not left:
        return
    compile_tree()  # Once here, rather than in every worker at the same time.
    # A task is one row of the heat maps on one fold: long enough to be worth sending.
    rows = groupby(left, lambda key: (key.fingerprint, key.fold, key.method and key.method[:2]))
    tasks = (delayed(_score_keys)(by_fingerprint[row[0]], list(part)) for row, part in rows)
    done = len(keys) - len(left)
    with tqdm(total=len(keys), initial=done, desc="study", unit="fit", disable=not verbose) as bar:
        parallel = Parallel(limit_jobs(n_jobs), return_as="generator_unordered", batch_size=1)
        for scores in parallel(tasks):
            journal.record(scores)
            bar.update(len(scores))


def _score_keys(table: FoldedTable, keys: list[Key]) -> dict[Key, FoldScore]:
    return {key: score_method(table, key.fold, key.method) for key in keys}


def _relative(rmse: float, reference: float) -> float:
    if reference == 0:
        return math.inf if rmse > 0 else 0.0
    return (rmse - reference) / reference
