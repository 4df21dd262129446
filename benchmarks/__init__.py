"""Accuracy, speed and memory, each beside a peer. Run one as ``python -m benchmarks.NAME``."""

import os

os.environ.update(ORT_DISABLE_TELEMETRY="1", MLFLOW_DISABLE_TELEMETRY="true")
