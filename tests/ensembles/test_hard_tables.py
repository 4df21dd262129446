"""Awkward tables, and changes that must not matter, for all five estimators."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from softforest import PRTreeRegressor, SoftBoostRegressor, SoftForestRegressor
from tests.problems import (
    CLASSIFIERS,
    ENSEMBLES,
    ESTIMATORS,
    REGRESSORS,
    outputs,
    problem,
    quick,
    regression,
    rmse,
)

seeds = st.integers(0, 2**31)
few_examples = settings(max_examples=3)


@pytest.mark.parametrize("kind", REGRESSORS)
@pytest.mark.parametrize("n_rows", [1, 2, 3, 40])
def test_a_constant_target_is_predicted_exactly(kind, n_rows):
    X, _ = regression(n_rows)
    model = kind(random_state=0).fit(X, np.full(n_rows, 0.1))
    assert_allclose(model.predict(regression(9, seed=1, gaps=0.3)[0]), 0.1, rtol=1e-14)


@pytest.mark.parametrize("kind", REGRESSORS)
@pytest.mark.parametrize("value", [np.nan, 7.0])
def test_columns_that_say_nothing_give_the_mean(kind, value):
    model = kind(random_state=0).fit(np.full((100, 2), value), np.arange(100.0))
    assert model.predict([[1, np.nan]])[0] == pytest.approx(49.5, abs=1)


def with_idle_columns(X):
    return np.column_stack([X, np.full(len(X), np.nan), np.ones(len(X))])


def with_wild_value(X):
    return np.vstack([np.full(4, 1e12), X[1:]])


AWKWARD = {
    "one column": lambda X: X[:, :1],
    "idle columns": with_idle_columns,
    "a row of gaps": lambda X: np.vstack([np.full(4, np.nan), X[1:]]),
    "one wild value": with_wild_value,
    "tiny and huge": lambda X: X * [1e-30, 1e30, 1e30, 1e-30],
    "extreme": lambda X: X * [1e150, 1e-150, 1, 1],
    "timestamps": lambda X: 1.7e9 + 10 * X,
    "fortran": np.asfortranarray,
    "float32": lambda X: X.astype(np.float32),
    "integers": lambda X: (100 * X).astype(np.int16),
}


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_awkward_table_is_still_learned(kind, case):
    (X, y), (new, new_y) = problem(kind), problem(kind, seed=1)
    X = AWKWARD[case](X)
    X.flags.writeable = False
    model = kind(random_state=0).fit(X, y)
    assert model.score(AWKWARD[case](new)[1:], new_y[1:]) > 0.75
    assert np.isfinite(outputs(model, X)).all()
    assert np.isfinite(outputs(model, np.full_like(X[:1], np.nan, dtype=float))).all()
    assert len(model.predict(X[:0])) == 0


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_far_more_columns_than_rows(kind):
    X, y = problem(kind, n_rows=40)
    X = np.column_stack([X, np.random.default_rng(0).normal(size=(40, 1500))])
    assert quick(kind).fit(X, y).score(X, y) > 0.5


@pytest.mark.parametrize("kind", REGRESSORS)
def test_fifty_thousand_categories(kind):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"id": [f"c{code}" for code in range(50_000)], "x": rng.normal(size=50_000)})
    small = (
        {"smoothing": 0.5, "max_leaf_nodes": 4} if kind is PRTreeRegressor else {"max_splits": 400}
    )
    model = quick(kind, **small).fit(X, X["x"] + rng.normal(size=50_000))
    assert rmse(model.predict(X[:500]), X["x"][:500]) < 0.4


@pytest.mark.parametrize("kind", CLASSIFIERS)
@pytest.mark.parametrize("n_rows", [2, 100])
def test_a_class_with_one_member(kind, n_rows):
    X, y = problem(kind, n_rows=n_rows)
    y[0] = "lone"
    model = kind(random_state=0).fit(X, y)
    assert "lone" in model.classes_
    assert_allclose(model.predict_proba(X).sum(axis=1), 1)


@pytest.mark.parametrize("kind", ENSEMBLES)
@few_examples
@given(seeds)
def test_the_model_does_not_depend_on_the_threads(kind, seed):
    X, y = problem(kind, n_rows=120, seed=seed, gaps=0.1)
    one, three = (kind(n_jobs=n_jobs, random_state=seed).fit(X, y) for n_jobs in (1, 3))
    assert_array_equal(outputs(one, X), outputs(three, X))


@pytest.mark.parametrize("kind", ESTIMATORS)
@few_examples
@given(seeds)
def test_a_zero_weight_is_a_dropped_row(kind, seed):
    X, y = problem(kind, n_rows=120, seed=seed, gaps=0.1)
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(X, columns=list("abcd")).assign(
        text=[f"t{i}" for i in rng.integers(40, size=120)]
    )
    weight = rng.integers(3, size=120)
    kept = weight > 0
    dropped = kind(random_state=seed).fit(X[kept], y[kept], weight[kept])
    assert_array_equal(outputs(kind(random_state=seed).fit(X, y, weight), X), outputs(dropped, X))


@pytest.mark.parametrize("kind", REGRESSORS)
@few_examples
@given(seeds, st.lists(st.integers(-40, 40), min_size=5, max_size=5))
def test_a_power_of_two_changes_only_the_unit(kind, seed, powers):
    X, y = regression(120, seed, gaps=0.1)
    *units, unit = 2.0 ** np.array(powers)
    scaled = kind(random_state=seed).fit(X * units, y * unit).predict(X * units)
    assert_allclose(scaled / unit, kind(random_state=seed).fit(X, y).predict(X), atol=1e-10)


@pytest.mark.parametrize("kind", REGRESSORS)
@few_examples
@given(seeds, st.floats(1e-3, 1e3), st.floats(-1e6, 1e6))
def test_another_shift_or_scale_gives_as_good_a_model(kind, seed, scale, shift):
    (X, y), (new, new_y) = regression(seed=seed), regression(seed=seed + 1)
    moved = kind(random_state=0).fit(X * scale + shift, y * scale + shift)
    plain = kind(random_state=0).fit(X, y).score(new, new_y)
    assert moved.score(new * scale + shift, new_y * scale + shift) > plain - 0.01


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_fit_leaves_its_input_alone_and_keeps_no_view_of_it(kind):
    X, y = problem(kind, gaps=0.1)
    given_arrays = X, y, np.arange(300.0) % 4 + 1
    copies = [array.copy() for array in given_arrays]
    model = kind(random_state=0).fit(*given_arrays)
    for array, copy in zip(given_arrays, copies, strict=True):
        assert_array_equal(array, copy)
    before, X[:], y[:] = outputs(model, X), 0, y[0]
    assert_array_equal(outputs(model, copies[0]), before)


@pytest.mark.parametrize("kind", [SoftBoostRegressor, SoftForestRegressor])
def test_a_rows_prediction_does_not_depend_on_its_batch(kind):
    model = kind(random_state=0).fit(*regression())
    X, _ = regression(6000, seed=1, gaps=0.1)
    whole = model.predict(X)
    assert_array_equal(model.predict(X[::-1])[::-1], whole)
    assert_array_equal([model.predict(row[None])[0] for row in X[-5:]], whole[-5:])


LAYOUTS = {
    "fortran": np.asfortranarray,
    "strided": lambda values: values.repeat(2, axis=-1)[..., ::2],
    "unaligned": lambda values: np.frombuffer(b"." + values.tobytes(), offset=1).reshape(-1, 4),
}


@pytest.mark.parametrize("kind", REGRESSORS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_layout_in_memory_changes_no_answer_and_needs_no_other_code(kind, layout):
    X, y = regression(80, gaps=0.1)
    targets = np.outer(y, [1, 2, -1, 3])
    plain = quick(kind).fit(X, targets)
    other = quick(kind).fit(LAYOUTS[layout](X), LAYOUTS[layout](targets))
    for method in ("predict", "membership", "gradient"):
        assert_allclose(getattr(other, method)(LAYOUTS[layout](X)), getattr(plain, method)(X))
    assert_allclose(other.explain(LAYOUTS[layout](X)).values, plain.explain(X).values)
