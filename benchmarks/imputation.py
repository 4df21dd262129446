"""The imputer's errors and time, beside missForest's and miceforest's.

Run ``python -m benchmarks.imputation``.
"""

import time
import warnings
from itertools import product

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from threadpoolctl import threadpool_limits

from benchmarks.pages import markdown_table, write_section
from benchmarks.protocol import blank, geometric_mean, read_table
from softforest import SoftBoostImputer

NUMERIC = (
    "abalone", "auto_mpg", "boys", "california", "concrete", "diabetes", "ozone", "pima",
    "wine_red", "nhanes_bp",
)  # fmt: skip
WITH_TEXT = "adult", "automobile_price", "bank_marketing", "titanic"
N_PASSES = 4
FOREST = {"n_estimators": 50, "max_features": "sqrt", "random_state": 0}


def split(name):
    """Return blanked training rows, blanked test rows, and the test rows as they were."""
    X = pd.concat(read_table(name), axis=1)
    if name in NUMERIC:
        X = X.select_dtypes("number")
        X = X.loc[:, (X.std() > 0) & (X.count() > 200)].iloc[:, :15]
        X = (X - X.mean()) / X.std()
    X = X.astype({each: float if X[each].dtype.kind in "fi" else "category" for each in X})
    X = X.sample(min(len(X), 2000), random_state=0).set_axis(range(min(len(X), 2000)))
    X = X.set_axis([f"c{at}" for at in range(X.shape[1])], axis=1)
    blanked, n_training = blank(X, 0), int(0.7 * len(X))
    test, truth = (each[n_training:].reset_index(drop=True) for each in (blanked, X))
    return blanked[:n_training], test, truth


def ours(training, test):
    return SoftBoostImputer(n_jobs=1, random_state=0).fit(training).transform(test)


def first_guesses(training):
    text = training.select_dtypes("category")
    return {c: training[c].mode()[0] if c in text else training[c].mean() for c in training}


def miss_forest(training, test):
    if len(text := training.select_dtypes("category").columns):
        return miss_forest_with_text(training, test, text)
    imputer = IterativeImputer(RandomForestRegressor(**FOREST), max_iter=N_PASSES, random_state=0)
    return imputer.set_output(transform="pandas").fit(training).transform(test)


def miss_forest_with_text(training, test, text):
    """Run the same passes with a classifier for text, which ``IterativeImputer`` cannot."""
    both = pd.concat([training, test], ignore_index=True)
    is_training, gaps = both.index < len(training), both.isna()
    both = both.fillna(first_guesses(training))
    for name in list(gaps.sum().sort_values().index) * N_PASSES:
        forest = (RandomForestClassifier if name in text else RandomForestRegressor)(**FOREST)
        X, known = pd.get_dummies(both.drop(columns=name)), is_training & ~gaps[name]
        both.loc[gaps[name], name] = forest.fit(X[known], both[name][known]).predict(X[gaps[name]])
    return both[~is_training].reset_index(drop=True)


def mice_forest(training, test):
    from miceforest import ImputationKernel

    # Without mean matching it fills in its best guess, as the others do.
    kernel = ImputationKernel(training, mean_match_candidates=0, random_state=0)
    kernel.mice(N_PASSES, num_threads=1)
    # impute_new_data of 6.0.5 returned only its random start, so its models are applied here.
    filled = test.fillna(first_guesses(training))
    for iteration, name in product(range(1, N_PASSES + 1), kernel.model_training_order):
        model = kernel.get_model(name, dataset=0, iteration=iteration)
        guess = model.predict(filled[model.feature_name()], num_threads=1)
        if test[name].dtype == "category":
            codes = guess.argmax(axis=1) if guess.ndim == 2 else guess.round().astype(int)
            guess = test[name].cat.categories[codes]
        filled[name] = test[name].fillna(pd.Series(guess, dtype=test[name].dtype))
    return filled


METHODS = {"`SoftBoostImputer`": ours, "missForest": miss_forest, "miceforest": mice_forest}


def measure(method, name):
    """Return the RMSE or the share of wrong categories, and the CPU time."""
    training, test, truth = split(name)
    start = time.process_time()
    filled = method(training, test)
    seconds, is_scored = time.process_time() - start, test.isna() & truth.notna()
    if name in NUMERIC:
        return np.sqrt(((filled - truth) ** 2)[is_scored].stack().mean()), seconds
    text = truth.select_dtypes("category").columns
    is_wrong = filled[text].astype(str) != truth[text].astype(str)
    return is_wrong.to_numpy()[is_scored[text]].mean(), seconds


def seconds_on_generated(n_rows):
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=(n_rows, 8)) @ rng.normal(size=(8, 50)) / 2
    X = blank(pd.DataFrame(np.tanh(hidden) + 0.3 * rng.normal(size=hidden.shape)), 0)
    start = time.perf_counter()
    SoftBoostImputer(n_jobs=2, random_state=0).fit_transform(X)
    return time.perf_counter() - start


def main():
    tables, results = [*NUMERIC, *WITH_TEXT], {}
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        ours(*split("titanic")[:2])  # This loads the compiled code.
        for label, method in METHODS.items():
            measured = [measure(method, name) for name in tables]
            results[label] = pd.DataFrame(measured, tables, ["error", "seconds"])
    rows = []
    for label, own in results.items():
        error, seconds = (own / results["missForest"]).loc[list(NUMERIC)].T.to_numpy()
        worst = f"{error.max():.3f} ({NUMERIC[error.argmax()]})"
        figures = f"{geometric_mean(error):.3f}", worst, f"{geometric_mean(seconds):.2f}"
        wrong = (f"{share:.1%}" for share in own["error"][list(WITH_TEXT)])
        rows.append([label, figures[0], "" if label == "missForest" else worst, figures[2], *wrong])
    header = ["Imputer", "RMSE ÷ missForest's", "Worst table", "Time ÷ missForest's", *WITH_TEXT]
    small, large = map(seconds_on_generated, (10_000, 100_000))
    growth = (
        f"On two cores, `fit_transform` takes {small:.0f} s for 10,000 generated rows of 50 "
        f"columns, and {large:.0f} s for 100,000."
    )
    write_section("imputation", f"{markdown_table(header, rows)}\n\n{growth}")


if __name__ == "__main__":
    main()
