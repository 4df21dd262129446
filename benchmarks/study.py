"""The paper's study on its five tables, printed as the tables of docs/study.md.

Run ``python -m benchmarks.study [--images]``.
"""

import argparse
import json
import shutil
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.protocol import ROOT, SHARED, read_table
from softforest.study import run_study

TABLES = ("crime", "ozone", "auto_mpg", "automobile", "garment")
FACTORS = {
    "Fill type": ("fill_type",),
    "Kernel": ("kernel", "kernel_param"),
    "Proxy criterion": ("proxy_crit",),
}


def print_table(title, header, rows):
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|---{'|---:' * (len(header) - 1)}|")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def factor_range(study, fields):
    """Return how far apart a factor's best and worst levels are, in points of win rate."""
    levels = {tuple(getattr(result, field) for field in fields) for result in study.results}
    rates = [study.where(**dict(zip(fields, level, strict=True))).win_rate for level in levels]
    return f"{100 * np.ptp(rates):.0f}"


def beside_r(study, recorded):
    for fill_type in range(3):
        theirs = recorded[f"prtree_fill{fill_type}"]["rmse"]
        ours = study.where(fill_type=fill_type, kernel="gaussian", proxy_crit="both").values("rmse")
        yield f"{np.mean(ours[: len(theirs)]):.3g} / {np.mean(theirs):.3g}"


def run_trees(reference, output, images):
    tables = {name: read_table(name) for name in TABLES}
    by_cart = run_study(tables, output)
    study = run_study(tables, output, baseline={name: reference[name]["rpart"] for name in tables})
    print(f"\nAgainst rpart\n\n{study.summary()}")
    print(f"\nAgainst scikit-learn's tree\n\n{by_cart.summary()}")
    parts = {name: study.where(table=name) for name in tables}
    print_table(
        "Range of the win rate, in points",
        ["Table", *FACTORS],
        (
            [name, *(factor_range(part, f) for f in FACTORS.values())]
            for name, part in parts.items()
        ),
    )
    print_table(
        "Mean RMSE, ours / R's",
        ["Table", "Fill 0", "Fill 1", "Fill 2"],
        ([name, *beside_r(part, reference[name])] for name, part in parts.items()),
    )
    if images:
        for name in ("delta", "win_rate"):
            shutil.copy(output / f"{name}.png", ROOT / "docs" / "images" / f"study_{name}.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--output", type=Path, default=ROOT / "build" / "study", help="resumes from here"
    )
    parser.add_argument("--images", action="store_true", help="copy the figures to docs/images")
    arguments = parser.parse_args()
    recorded = json.loads((SHARED / "reference" / "r_study.json").read_text())["tables"]
    with threadpool_limits(1):
        run_trees(recorded, arguments.output, arguments.images)
