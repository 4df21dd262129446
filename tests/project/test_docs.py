"""Every code block of the docs, and every example, runs."""

import importlib
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.prerequisites import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)
#: The guides run generate.py, and the others have tests of their own, under tests/export.
TESTED_APART = {"demo.py", "generate.py", "registry_to_serving.py"}
EXAMPLES = sorted(path for path in ROOT.glob("examples/*.py") if path.name not in TESTED_APART)

#: What a guide says that its code shows, in the names of that code.
CLAIMS = {
    "clinical.md": """
assert findings["column"].tolist() == ["lactate"]
bias = [abs(each.predict_proba(X_test)[:, 1].mean() - y_test.mean()) for each in (portable, local)]
assert max(bias) < 0.5 * (model.predict_proba(X_test)[:, 1].mean() - y_test.mean())
""",
    "credit.md": """
assert profit(y_test, decider.predict(X_test)) > profit(y_test, model.predict(X_test))
assert served.predict(applicants).tolist() == [0, 1]
assert set(reasons) == {"debt_share", "late_payments"}
""",
    "forecasting.md": """
error = lambda each, rows: root_mean_squared_error(y[rows.index], each.predict(rows))
assert error(model.without_columns(["outside_temp"]), stuck) < 0.4 * error(model, stuck)
assert error(model.recalibrated(X[recent], y[recent]), X[later]) < 0.5 * error(model, X[later])
assert (sold[~before] - forecast).abs().sum() < 0.8 * (sold - sales["level"])[~before].abs().sum()
assert 0.85 < inside.mean() < 0.96
""",
    "pricing.md": """
assert 0.9 < new["cost"].sum() / cost.predict(new[columns]).sum() < 1.1
assert np.allclose(cost.predict(quotes.assign(years=0.5)), cost.predict(quotes) / 2)
assert np.corrcoef(in_two_parts, cost.predict(new[columns]))[0, 1] > 0.9
""",
    "retraining.md": """
assert daily_loss(flavor.load_model("models:/power@champion")).equals(daily_loss(challengers[best]))
assert daily_loss(challengers[best]).mean() < 0.3 * daily_loss(champion).mean()
""",
    "imputation.md": """
fits = [sm.OLS.from_formula("ozone ~ temp_el_monte + humidity", each).fit() for each in tables]
estimates = pd.DataFrame([fit.params for fit in fits])
variance = pd.DataFrame([fit.bse**2 for fit in fits]).mean() + (1 + 1 / 20) * estimates.var()
assert abs(pooled(tables).params / estimates.mean() - 1).max() < 1e-9
assert abs(pooled(tables).bse**2 / variance - 1).max() < 1e-9
""",
    "mlflow.md": """
assert abs(result.metrics["auc"] - roc_auc_score(y, model.predict_proba(X)[:, 1])) < 1e-9
""",
    "existing-model.md": """
assert safe.score(patchy, y_test) > original.score(patchy, y_test) + 0.1
assert standby.score(outage, y_test) > original.score(outage, y_test) + 0.1
""",
    "deploying.md": """
assert np.allclose(probabilities, model.predict_proba(X[:1].assign(age=np.nan)), atol=1e-4)
""",
    "tuning.md": """
automl.fit(X, y, task="classification", skip_transform=False)
assert not any(each["training_gaps"] for each in automl.model.estimator.check_input(X))
assert not TableVectorizer().fit_transform(X).drop(columns="age").isna().any(axis=None)
""",
}


def run_page(page):
    namespace = {"__name__": "__main__"}
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        else:
            subprocess.run(["bash", "-euo", "pipefail", "-c", code], check=True)
    exec(CLAIMS.get(page.name, ""), namespace)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_a_pages_code_runs(page, tmp_path):
    shutil.copytree(ROOT / "examples" / "data", tmp_path / "examples" / "data")
    shutil.copy(ROOT / "examples" / "generate.py", tmp_path / "examples")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    # In a process of its own, as pages set MLflow's and Dask's global state.
    code = f"from tests.project.test_docs import *; run_page(Path({str(page)!r}))"
    run = subprocess.run(
        [sys.executable, "-c", code],
        cwd=tmp_path,
        env=os.environ | {"PATH": path, "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr[-3000:]


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_an_example_runs_and_shows_something(example, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(example)])
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out or any(tmp_path.iterdir())


def anchors_of(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors_of(target), f"{path}#{anchor}"


@pytest.mark.parametrize(
    "module",
    ["", ".dask", ".plots", ".report", ".study", "_export", "_export.mlflow"],
)
def test_the_api_reference_lists_every_public_name(module):
    module = importlib.import_module(f"softforest{module}")
    listed = (ROOT / "docs" / "api.md").read_text(encoding="utf-8").split()
    public = [name for name in module.__all__ if callable(getattr(module, name))]
    assert {f"{module.__name__}.{name}" for name in public} <= set(listed)
