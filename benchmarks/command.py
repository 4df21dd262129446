"""The command's start-up time, and ``predict``'s peak memory as its table grows.

Run with ``python -m benchmarks.command``. The peer reads the whole file with pandas and predicts.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

ROWS = (100_000, 1_000_000)
COMMAND = [sys.executable, "-m", "softforest_cli"]
# In its own process, because a child's peak memory starts from that of its parent.
WRITE_TABLE = """
import sys, numpy as np, pandas as pd, pyarrow as pa, pyarrow.csv
rng, n_rows = np.random.default_rng(0), int(sys.argv[2])
table = pd.DataFrame(rng.normal(size=(n_rows, 8)).round(5)).add_prefix("x")
table["target"] = table.x0 * table.x1 + np.sin(table.x2)
table["x3"] = table.x3.mask(rng.random(n_rows) < 0.2)
table["group"] = rng.choice(list("abcde"), n_rows)
table.to_parquet(sys.argv[1] + ".parquet")
pyarrow.csv.write_csv(pa.table(table), sys.argv[1] + ".csv")
"""
PEER = """
import sys, pandas as pd, softforest_export
table = pd.read_csv(sys.argv[2]).drop(columns="target")
pd.Series(softforest_export.load(sys.argv[1]).predict(table)).to_csv(sys.stdout, index=False)
"""


class Cost(NamedTuple):
    """What one process used."""

    wall_seconds: float
    cpu_seconds: float
    peak_megabytes: float


def measure(*line):
    start = time.perf_counter()
    with subprocess.Popen(list(map(str, line)), stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"Failed: {line}")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return Cost(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, megabytes)


def main():
    for name, line in {
        "--help": [*COMMAND, "--help"],
        "python": [sys.executable, "-c", ""],
    }.items():
        print(f"{name:8} {min(measure(*line).wall_seconds for _ in range(5)):.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        stem, model = Path(folder) / "table", Path(folder) / "model.softforest"
        measure(sys.executable, "-c", WRITE_TABLE, stem, 2000)
        measure(
            *COMMAND, "fit", f"{stem}.csv", "-t", "target", "-o", model, "--set=n_estimators=50"
        )
        lines = {
            "predict, CSV": [*COMMAND, "predict", model, f"{stem}.csv"],
            "predict, Parquet": [*COMMAND, "predict", model, f"{stem}.parquet"],
            "pandas, CSV": [sys.executable, "-c", PEER, model, f"{stem}.csv"],
        }
        for n_rows in ROWS:
            measure(sys.executable, "-c", WRITE_TABLE, stem, n_rows)
            for name, line in lines.items():
                _, seconds, megabytes = measure(*line)
                print(f"{name:17} {n_rows:>9,} rows {megabytes:5.0f} MB {seconds:5.1f} CPU s")


if __name__ == "__main__":
    main()
