"""A booster on a Dask cluster beside one on one machine: its loss, its time and its memory.

``python -m benchmarks.dask_parts [local] [default] [sixteen] [large]`` runs some of the fits, by
default all. The figures are kept between runs, and the page shows those that have been run.
"""

import argparse
import json
import re
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client

import softforest.dask
from benchmarks.generated import BLOCK_ROWS, ROWS, interactions
from benchmarks.pages import ROOT, markdown_table, write_section
from softforest import SoftBoostRegressor

#: Each fit on Dask: its multiple of the rows, its parts and its cluster. The large table is 800 MB.
ON_DASK = {
    "default": (1, None, {"n_workers": 2}),
    "sixteen": (1, 16, {"n_workers": 2}),
    "large": (5, None, {"n_workers": 8, "memory_limit": "750MB"}),
}
FITS = ("local", *ON_DASK)
RESULTS = ROOT / "build" / "dask_parts.json"


def write_files(folder, n_rows):
    """Write the training rows as Parquet files, and return the test rows."""
    tables = interactions()
    test = next(tables)
    for start, table in zip(range(0, n_rows, BLOCK_ROWS), tables, strict=False):
        table[: n_rows - start].to_parquet(Path(folder, f"{start:09}.parquet"), index=False)
    return test


def warm_up():
    """Load the compiled code, which is no part of a fit's time."""
    X = np.random.default_rng(0).random((400, 3))
    SoftBoostRegressor(n_jobs=1).fit(X[:, 1:], X[:, :2].sum(axis=1)).predict(X[:, 1:])


def peak_bytes():
    """Return this process's largest resident size. getrusage would count its parent's too."""
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def fit_locally(model, folder):
    table = pd.read_parquet(folder)
    start = time.perf_counter()
    model.fit(table.drop(columns="y"), table["y"])
    return {"where": "one machine, 2 threads", "seconds": time.perf_counter() - start}


def fit_on_dask(model, folder, n_parts, cluster):
    with Client(
        **cluster, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as client:
        client.run(warm_up)
        workers, start = set(client.nthreads()), time.perf_counter()
        softforest.dask.fit(model, dd.read_parquet(folder), "y", n_parts=n_parts)
        seconds, peaks = time.perf_counter() - start, client.run(peak_bytes)
    if set(peaks) != workers:
        raise SystemExit("A worker was restarted, so its peak memory is unknown.")
    limit = f" of {cluster['memory_limit']}" if "memory_limit" in cluster else ""
    where = f"{len(workers)} workers{limit}, {model.n_parts_} parts"
    return {"where": where, "seconds": seconds, "peak": max(peaks.values())}


def measure(name, n_rows):
    multiple, n_parts, cluster = ON_DASK.get(name, (1, None, None))
    model, n_rows = SoftBoostRegressor(n_jobs=2, random_state=0), multiple * n_rows
    with tempfile.TemporaryDirectory() as folder:
        test = write_files(folder, n_rows)
        if cluster:
            result = fit_on_dask(model, folder, n_parts, cluster)
        else:
            result = fit_locally(model, folder)
    errors = model.predict(test.drop(columns="y")) - test["y"]
    return result | {"rows": n_rows, "rmse": np.sqrt(np.mean(errors**2)), "splits": model.n_splits_}


def describe(result, local):
    return [
        f"{result['rows']:,}",
        result["where"],
        f"{result['rmse']:.3f}",
        f"{result['rmse'] / local['rmse']:.3f}",
        f"{result['seconds']:.0f} s",
        f"{result['seconds'] / local['seconds']:.2f}",
        f"{result['peak'] / 1e6:.0f} MB" if "peak" in result else "",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fits", nargs="*", default=FITS, help=f"some of {', '.join(FITS)}")
    parser.add_argument(
        "--rows", type=int, default=ROWS, help="fewer, for a trial that is not kept"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.fits) - set(FITS):
        parser.error(f"there is no fit called {', '.join(unknown)}")
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    warm_up()
    for name in arguments.fits:
        results[name] = measure(name, arguments.rows)
        print(name, results[name], flush=True)
        if arguments.rows == ROWS:
            RESULTS.parent.mkdir(exist_ok=True)
            RESULTS.write_text(json.dumps(results))
    if arguments.rows == ROWS and "local" in results:
        header = ["Rows", "Where", "Test RMSE", "÷ one machine's", "Time", "÷ one machine's"]
        rows = [describe(results[name], results["local"]) for name in FITS if name in results]
        write_section("dask", markdown_table([*header, "A worker's peak memory"], rows))


if __name__ == "__main__":
    main()
