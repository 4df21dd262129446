PYTHON ?= python3
VENV ?= .venv
DIST ?= dist
BIN := $(VENV)/bin

export ORT_DISABLE_TELEMETRY := 1
export MLFLOW_DISABLE_TELEMETRY := true
# Idle threads that spin would take the cores from pytest's other workers.
test test-slow test-lowest test-newest: export OMP_WAIT_POLICY := passive
test test-slow test-lowest test-newest: export OPENBLAS_NUM_THREADS := 1
# Only the modules that get imported are byte-compiled, at first use and once.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-lowest test-newest spark wheel lint docs bench accuracy

demo: $(VENV)/installed-mlflow
	$(BIN)/python examples/demo.py

# Compiling first spares each of pytest's workers from doing it.
test: $(VENV)/installed-test
	$(BIN)/softforest compile
	$(BIN)/python -m pytest -n auto --dist loadfile -m "not slow"

# What needs a new interpreter or environment, a server, Node, a browser, Spark or a cluster.
test-slow: $(VENV)/installed-test $(VENV)/installed-guides
	$(BIN)/softforest compile
	$(BIN)/python -m pytest -n auto --dist loadfile -m slow

# Without this and Java, test-slow skips its tests on Spark.
spark: $(VENV)/installed-test-spark

# The suite on the oldest versions that pyproject.toml allows.
test-lowest: $(VENV)/installed-test
	$(BIN)/uv venv --clear --seed --python $(BIN)/python $(VENV)-lowest
	$(BIN)/uv pip install --python $(VENV)-lowest --resolution lowest-direct --editable ".[test]"
	$(VENV)-lowest/bin/softforest compile
	$(VENV)-lowest/bin/python -m pytest -n auto --dist loadfile -m "not slow"

# The suite on the scikit-learn that a plain install gets. That needs Python 3.12 or later, and
# an environment without skl2onnx, which holds it back.
test-newest: | $(BIN)/uv
	$(BIN)/uv venv --clear --seed --python $(PYTHON) $(VENV)-newest
	$(BIN)/uv pip install --python $(VENV)-newest --editable ".[test-core]" "scikit-learn>=1.10"
	$(VENV)-newest/bin/softforest compile
	$(VENV)-newest/bin/python -m pytest -n auto --dist loadfile -m "not slow"

# A build that cannot compile gives a pure wheel, which must not be released.
wheel: | $(BIN)/uv
	rm -f $(DIST)/softforest-*.whl
	SOFTFOREST_PRECOMPILE=all $(BIN)/uv build --python $(BIN)/python --out-dir $(DIST)
	! ls $(DIST)/softforest-*-none-any.whl 2>/dev/null

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

# These are timed, so nothing else should run beside them.
bench: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.threads
	$(BIN)/python -m benchmarks.dask_parts
	$(BIN)/python -m benchmarks.startup
	$(BIN)/python -m benchmarks.growth
	$(BIN)/python -m benchmarks.explain
	$(BIN)/python -m benchmarks.checks cost
	$(BIN)/python -m benchmarks.command
	$(BIN)/python -m benchmarks.paper_tree
	$(BIN)/python -m benchmarks.imputation

accuracy: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.scenarios
	$(BIN)/python -m benchmarks.tabarena --final
	$(BIN)/python -m benchmarks.prepared_peer
	$(BIN)/python -m benchmarks.degradation
	$(BIN)/python -m benchmarks.later_rows
	$(BIN)/python -m benchmarks.adoption
	$(BIN)/python -m benchmarks.additive
	$(BIN)/python -m benchmarks.survival
	$(BIN)/python -m benchmarks.multiple_imputation
	$(BIN)/python -m benchmarks.budget
	$(BIN)/python -m benchmarks.default_tree

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile uv

# The stamp's suffix is the extra to install. uv is faster, but does not read pip's settings.
$(VENV)/installed-%: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".[$*]" \
		|| $(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
