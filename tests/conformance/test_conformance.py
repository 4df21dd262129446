"""Every answer that a task declares is the same on every route, or is refused by name.

A long run: ``SOFTFOREST_CONFORMANCE_CASES=500 pytest tests/conformance -n auto``.
"""

import os
from functools import cache

import numpy as np
import pandas as pd
import pytest

from prtree.answers import PREDICTED
from softforest_export.one_model import answers_of
from tests.conformance.draws import draw_case
from tests.conformance.routes import (
    ROUTES,
    NoWayToAskError,
    RefusedError,
    a_plain_onnx_client,
    ask_python,
    lean_mlflow,
    the_command,
)

N_CASES = int(os.environ.get("SOFTFOREST_CONFORMANCE_CASES", "14"))
# The tables are odd on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@cache
def case_and_answers(seed):
    """Return a case, and each answer with what Python gives: an array, or a refusal."""
    case, expected = draw_case(seed), []
    for answer in answers_of(case.model):
        try:
            expected.append((answer, ask_python(case.model, case, answer)))
        except RefusedError as refusal:
            expected.append((answer, refusal))
    return case, expected


def may_refuse(route, case, answer):
    """Return a word that a refusal must hold, if the docs say that this route lacks the answer."""
    if route is lean_mlflow and answer.needs == "trees":
        return answer.name
    if route is the_command and case.offset is not None and case.offset.shape[1] > 1:
        return "offset"
    return None


def assert_agree(given, expected, answer, case, route):
    given, model = given.reshape(expected.shape), case.model.model_
    if not answer.axes:  # A label may differ only where its probability is at the border.
        differs = given != expected
        scored = ask_python(case.model, case, model.task.answers.scored)
        nudged = [model.task.labels(scored + by) for by in 1e-3 * np.eye(scored.shape[1])]
        nudged += [model.task.labels(scored - 1e-3)]
        assert (np.array(nudged) == given).any(axis=0)[differs].all(), case.recipe
        return
    unit = model.task.unit(model.target_scale).max()
    tolerance = 1e-3 if route is a_plain_onnx_client else 2e-5
    is_close = np.isclose(given, expected, rtol=tolerance, atol=tolerance * unit)
    if answer.needs == "intervals" and model.intervals.dispersion is not None:
        # Rounding may tip a count to the next one.
        is_close |= (np.abs(given - expected) == 1) & (is_close.mean() > 0.97)
    assert is_close.all(), (answer.name, np.abs(given - expected).max() / unit, case.recipe)


@pytest.mark.parametrize("seed", range(N_CASES))
def test_python_gives_each_answer_its_declared_axes(seed):
    case, expected = case_and_answers(seed)
    model = case.model.model_
    for answer, result in expected:
        if isinstance(result, RefusedError):
            assert (answer.needs, model.intervals) == ("intervals", None), result
        else:
            n_squeezed = PREDICTED in answer.axes and result.ndim == len(answer.axes)
            assert result.ndim == 1 + len(answer.axes) - n_squeezed
            assert len(result) == len(case.X)
            assert not pd.isna(result).any()


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("seed", range(N_CASES))
def test_a_route_agrees_with_python_or_refuses_by_name(seed, route, tmp_path):
    case, expected = case_and_answers(seed)
    for ask in route(case, tmp_path).values():
        for answer, result in expected:
            try:
                given = ask(answer)
            except NoWayToAskError:
                assert answer.name != "predict"
            except RefusedError as refusal:
                if not isinstance(result, RefusedError):
                    word = may_refuse(route, case, answer)
                    if word is None or word not in str(refusal):
                        pytest.fail(f"{answer.name} was refused: {refusal} {case.recipe}")
            else:
                assert not isinstance(result, RefusedError), (str(result), case.recipe)
                assert_agree(given, result, answer, case, route)
