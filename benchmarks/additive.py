"""The additive booster beside interpret's Explainable Boosting Machine, on the small tables.

Run ``python -m benchmarks.additive``. It needs interpret-core.
"""

import argparse

import pandas as pd
from joblib import Parallel, delayed

from benchmarks import protocol
from benchmarks.losses import measure
from benchmarks.pages import markdown_table, write_section
from benchmarks.protocol import geometric_mean


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", default="benchmark-results", help="Delete it to start again.")
    folder, tables = parser.parse_args().results, protocol.SMALL

    def figures_of(name):
        jobs = (delayed(measure)(name, table, "first fold", folder) for table in tables)
        return pd.DataFrame(Parallel(-1)(jobs), tables)

    ours, peer = figures_of("additive"), figures_of("ebm")
    ratios, rows = ours / peer, []
    print(ratios.round(3).to_string())
    groups = {"regression": protocol.REGRESSION, "classification": protocol.CLASSIFICATION}
    for task, tables in groups.items():
        loss, seconds = (ratios.loc[list(tables), figure] for figure in ("loss", "seconds"))
        worst = f"{loss.max():.2f} ({loss.idxmax()})"
        means = f"{geometric_mean(loss):.3f}", f"{loss.median():.3f}"
        rows.append([f"{len(tables)} {task}", *means, worst, f"{geometric_mean(seconds):.3f}"])
    header = ["÷ the EBM's", "Loss", "Median loss", "Worst table", "Time to fit"]
    write_section("additive", markdown_table(header, rows))


if __name__ == "__main__":
    main()
