"""Random tables and settings: every model agrees with its copy, or is refused by name.

To try more than the first few seeds: ADOPTION_SEEDS=3000 pytest tests/ensembles/adoption -k random
"""

import os
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from catboost import CatBoostClassifier, CatBoostRegressor
from lightgbm import LGBMClassifier, LGBMRegressor
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import ensemble, preprocessing
from sklearn.compose import ColumnTransformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from xgboost import XGBClassifier, XGBRegressor

from softforest import from_model
from tests.problems import outputs

N_ROWS = 400
LIBRARIES = ["lightgbm", "xgboost", "catboost", "histogram", "forest", "boosting"]
FORMS = ["frame", "pipeline", "matrix"]
LABELS = [
    ["b", "a", "c"],
    ["", " ", "NA", "nan", "x", "X"],
    ["1", "01", "1.0", "2"],
    ["Köln", "Łódź", "Rome"],
    [True, False],
    [30, -1, 10, 20],
    [2**53 + 1, 2**53, 5],
    [f"shop {number}" for number in range(14)],
]
NUMBERS = [
    lambda rng: rng.normal(size=N_ROWS),
    lambda rng: rng.normal(5, 2, N_ROWS).round(1),
    lambda rng: rng.normal(size=N_ROWS).round(2).astype(np.float32),
    lambda rng: rng.poisson(1, N_ROWS),
    lambda rng: rng.choice([-999, 0, 1, 2.5], N_ROWS),
    lambda rng: rng.integers(-9, 9, N_ROWS).astype(np.int8),
    lambda rng: 1_700_000_000 + rng.integers(4000, size=N_ROWS),
    lambda rng: rng.random(N_ROWS) < 0.3,
    lambda rng: rng.lognormal(0, 9, N_ROWS) * (rng.random(N_ROWS) < 0.5),
]
SETTINGS = {
    "lightgbm": [
        {"zero_as_missing": True},
        {"use_missing": False},
        {"boosting_type": "dart"},
        {"boosting_type": "rf", "subsample": 0.6, "subsample_freq": 1},
        {"max_cat_to_onehot": 20},
        {"extra_trees": True},
        {"linear_tree": True},
    ],
    "xgboost": [
        {"booster": "dart", "rate_drop": 0.3},
        {"tree_method": "approx"},
        {"num_parallel_tree": 2},
        {"max_cat_to_onehot": 1},
        {"missing": 0},
        {"missing": -999},
    ],
    "catboost": [{"nan_mode": "Max"}, {"grow_policy": "Depthwise"}, {"one_hot_max_size": 4}],
    "histogram": [{"max_bins": 16}, {"early_stopping": True}],
    "forest": [{"bootstrap": False}, {"min_samples_leaf": 5}],
    "boosting": [{"subsample": 0.7}],
}
#: The setting that each refusal must go with.
REFUSALS = {"linear_tree": "linear leaves", "one_hot_max_size": "by statistics of the target"}
REFUSALS["missing"] = "a code for a missing value and NaN"  # where only one of the two is imputed


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def draw_table(rng, n_categorical, gaps_in):
    """Return a table and a target that depends on every column, and on what is missing."""
    columns, y = {}, rng.normal(0, 0.1, N_ROWS)
    for at in range(3 + n_categorical):
        kind = "number" if at < 3 else "category"
        if kind == "number":
            values = pd.Series(pick(rng, NUMBERS)(rng))
            effect = np.sin(6 * values.rank(pct=True))
        else:
            labels = pick(rng, LABELS)
            codes = rng.integers(len(labels), size=N_ROWS)
            values = pd.Series(pd.Categorical.from_codes(codes, labels, rng.random() < 0.2))
            effect = rng.normal(size=len(labels))[codes]
        is_gap = rng.random(N_ROWS) < pick(rng, [0, 0.15]) * (kind in gaps_in)
        if is_gap.any() and values.dtype != bool:
            values, effect = values.mask(is_gap), np.where(is_gap, rng.normal(), effect)
        columns[f"{kind} {at}"], y = values, y + effect
    return pd.DataFrame(columns).iloc[:, rng.permutation(len(columns))], np.asarray(y)


def draw_model(rng, library, is_classifier, settings, categorical):
    small = {"n_estimators": 4, "max_depth": 4, "random_state": 0}
    quiet = {"verbose": 0, "allow_writing_files": False, "thread_count": 1}
    kinds, fixed = {
        "lightgbm": (
            (LGBMRegressor, LGBMClassifier),
            small | {"verbose": -1, "n_jobs": 1, "min_data_per_group": 5},
        ),
        "xgboost": (
            (XGBRegressor, XGBClassifier),
            small | {"n_jobs": 1, "enable_categorical": True},
        ),
        "catboost": (
            (CatBoostRegressor, CatBoostClassifier),
            small | quiet | {"one_hot_max_size": 20, "cat_features": categorical},
        ),
        "histogram": (
            (ensemble.HistGradientBoostingRegressor, ensemble.HistGradientBoostingClassifier),
            {"max_iter": 4, "random_state": 0},
        ),
        "forest": (
            (ensemble.RandomForestRegressor, ensemble.ExtraTreesClassifier),
            small | {"max_depth": pick(rng, [4, None])},
        ),
        "boosting": (
            (ensemble.GradientBoostingRegressor, ensemble.GradientBoostingClassifier),
            small,
        ),
    }[library]
    return kinds[is_classifier](**fixed | settings)


def draw_steps(rng, X, must_impute):
    scalers = [
        *(preprocessing.StandardScaler(), preprocessing.MinMaxScaler(clip=rng.random() < 0.5)),
        *(preprocessing.MaxAbsScaler(), preprocessing.RobustScaler(), "passthrough"),
    ]
    imputers = [
        SimpleImputer(strategy="median", add_indicator=True),
        SimpleImputer(strategy="constant", fill_value=-999),
        SimpleImputer() if must_impute else "passthrough",
    ]
    encoders = [
        preprocessing.OneHotEncoder(handle_unknown="ignore"),
        preprocessing.OneHotEncoder(drop=pick(rng, ["first", "if_binary"]), sparse_output=False),
        preprocessing.OneHotEncoder(max_categories=3),
        preprocessing.OrdinalEncoder(encoded_missing_value=-1 if must_impute else np.nan),
    ]
    numbers, categories = (list(X.filter(like=kind)) for kind in ("number", "category"))
    parts = [("n", make_pipeline(pick(rng, imputers), pick(rng, scalers)), numbers[:2])]
    for name in categories:
        fills = [SimpleImputer(strategy="most_frequent")] * (X[name].dtype == object)
        steps = make_pipeline(*fills[: rng.integers(2)], pick(rng, encoders))
        parts.append((name, steps, [name if rng.random() < 0.5 else X.columns.get_loc(name)]))
    remainder = pick(rng, ["drop", SimpleImputer() if must_impute else "passthrough"])
    return ColumnTransformer(parts, remainder=remainder, sparse_threshold=pick(rng, [0, 1]))


def draw_case(seed):
    """Return an unfitted model, its settings, a table and a target."""
    rng = np.random.default_rng(seed)
    library, form = (
        LIBRARIES[seed % len(LIBRARIES)],
        FORMS[(seed + seed // len(LIBRARIES)) % len(FORMS)],
    )
    has_categories = form == "pipeline" or (form == "frame" and library in LIBRARIES[:4])
    gaps_in = {"catboost": ["number"], "boosting": []}.get(library, ["number", "category"])
    X, y = draw_table(
        rng, 2 * has_categories, ["number", "category"] if form == "pipeline" else gaps_in
    )
    n_classes, settings = pick(rng, [0, 2, 3]), pick(rng, [{}, *SETTINGS[library]])
    if n_classes:
        y = np.digitize(y, np.quantile(y, np.arange(1, n_classes) / n_classes))
    categorical = list(X.filter(like="category"))
    model = draw_model(rng, library, n_classes > 0, settings, categorical * (form == "frame"))
    if form == "pipeline":
        X = X.astype(dict.fromkeys(categorical[:1], object))
        X = X.astype(dict.fromkeys(X.select_dtypes(bool), np.int8))  # SimpleImputer refuses these.
        takes_gaps = library in ("lightgbm", "xgboost", "histogram")
        steps = draw_steps(rng, X, must_impute=not takes_gaps)
        if library == "histogram":
            steps.set_params(sparse_threshold=0)
        model = make_pipeline(steps, model)
    elif form == "matrix":
        X = X.to_numpy(pick(rng, [np.float32, np.float64]), copy=True)
        if rng.random() < 0.3:
            X = np.nan_to_num(X).clip(-1e15, 1e15).astype(np.int64)
        elif library in LIBRARIES[:2] and rng.random() < 0.5:
            X = sparse.csr_matrix(X)
        elif library in ("lightgbm", "catboost", "histogram"):
            X[::11, 0], X[::13, 0] = np.inf, -np.inf
    return model, settings, X, y


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(int(os.environ.get("ADOPTION_SEEDS", "12"))))
def test_a_random_model_agrees_or_is_refused_by_name(seed):
    model, settings, X, y = draw_case(seed)
    training = X[:300]
    try:
        outputs(model.fit(training, y[:300]), X)
    except Exception as error:
        pytest.skip(f"The library itself refuses this table: {error}"[:120])
    try:
        adopted = from_model(model, training)
    except ValueError as error:
        if not any(reason in str(error) for name, reason in REFUSALS.items() if name in settings):
            raise
        return
    # With imputation off, a missing cell takes the original's branch, if training had any there.
    copy = adopted.model_
    cells, had_gaps = copy.schema.cells(X), [column.gap_share > 0 for column in copy.schema.columns]
    copy = replace(copy, features=replace(copy.features, gap_model=None))
    rows = (~np.isnan(cells) | had_gaps).all(axis=1)
    expected = np.reshape(outputs(model, X), (N_ROWS, -1))
    assert_allclose(copy.predict(X)[rows], expected[rows], atol=1e-5)
    is_complete = ~np.isnan(cells[:, [not column.ignored for column in copy.schema.columns]]).any(
        axis=1
    )
    assert_allclose(
        np.reshape(outputs(adopted, X), (N_ROWS, -1))[is_complete], expected[is_complete], atol=1e-5
    )
    if copy.link.gives_probabilities:
        lead = np.diff(np.sort(expected))[:, -1]
        is_complete &= (lead == 0) | (lead > 1e-15)  # Its own last bit can break a tie.
        assert_array_equal(adopted.predict(X)[is_complete], np.ravel(model.predict(X))[is_complete])
