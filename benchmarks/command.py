"""The peak memory and CPU time of ``softforest predict`` as its table grows.

Run with ``python -m benchmarks.command``. The peer reads the whole file with pandas and predicts.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from benchmarks.pages import markdown_table, write_section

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

    cpu_seconds: float
    peak_megabytes: float


def measure(*line):
    with subprocess.Popen(list(map(str, line)), stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"Failed: {line}")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return Cost(usage.ru_utime + usage.ru_stime, megabytes)


def main():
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
        rows = {name: [name] for name in lines}
        for n_rows in ROWS:
            measure(sys.executable, "-c", WRITE_TABLE, stem, n_rows)
            for name, line in lines.items():
                seconds, megabytes = measure(*line)
                rows[name].append(f"{megabytes:.0f} MB, {seconds:.1f} s")
    header = ["Peak memory and CPU time", *(f"{n_rows:,} rows" for n_rows in ROWS)]
    write_section("command", markdown_table(header, rows.values()))


if __name__ == "__main__":
    main()
