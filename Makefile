PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

export ORT_DISABLE_TELEMETRY := 1
export MLFLOW_DISABLE_TELEMETRY := true
# Only the modules that get imported are byte-compiled, at first use and once.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-lowest lint docs bench accuracy

demo: $(VENV)/installed-mlflow
	$(BIN)/python examples/demo.py

test: $(VENV)/installed-test
	$(BIN)/python -m pytest -n auto --dist loadfile -m "not slow"

# Installs into new environments, runs the docs' code, and reruns the compiled code's tests.
test-slow: $(VENV)/installed-test
	$(BIN)/python -m pytest -n auto -m slow

# The suite on the oldest versions that pyproject.toml allows.
test-lowest: $(VENV)/installed-test
	$(BIN)/uv venv --clear --seed --python $(BIN)/python $(VENV)-lowest
	$(BIN)/uv pip install --python $(VENV)-lowest --resolution lowest-direct --editable ".[test]"
	$(VENV)-lowest/bin/python -m pytest -n auto --dist loadfile -m "not slow"

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

bench: $(VENV)/installed-test
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.budget
	$(BIN)/python -m benchmarks.growth

accuracy: $(VENV)/installed-test
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.adoption
	$(BIN)/python -m benchmarks.degradation

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The stamp's suffix is the extra to install.
$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
