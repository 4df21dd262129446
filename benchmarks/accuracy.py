"""Loss as a ratio to the peers': on clean rows, with gaps, and with a column lost.

    python -m benchmarks.accuracy [--tables mine.csv ...]

A table's last column is its target. Only the benchmark tables' figures are written to the docs.
"""

import argparse
import json

import pandas as pd
from joblib import Parallel, delayed

from benchmarks import protocol
from benchmarks.losses import measure
from benchmarks.pages import markdown_table, write_section
from benchmarks.protocol import SHARED, geometric_mean

OURS = "booster", "forest"
PEERS = "catboost", "tuned_lightgbm", "random_forest"
#: Our model, a peer, and the peer's name. The better peer is chosen for each table.
PAIRS = (
    ("booster", "catboost", "CatBoost"),
    ("booster", "tuned_lightgbm", "tuned LightGBM"),
    ("booster", "better", "the better of those two"),
    ("forest", "random_forest", "random forest"),
)
GROUPS = {
    "17 small regression": protocol.REGRESSION,
    "8 small classification": protocol.CLASSIFICATION,
    "11 larger regression": protocol.LARGER_REGRESSION,
    "12 larger classification": protocol.LARGER_CLASSIFICATION,
}
STATES = ["clean", "blanked"]


def reference_losses():
    """Return the peers' recorded losses, by peer and table."""
    recorded = {}
    for name in ("peers.json", "peers_larger.json"):
        for table, peers in json.loads((SHARED / "reference" / name).read_text()).items():
            for peer in set(PEERS) & set(peers):
                losses = peers[peer]["loss"], peers[peer]["loss_blanked"]
                recorded[peer, table] = dict(zip(STATES, losses, strict=True))
    return recorded


def figures_of(model, table, folder):
    figures = measure(model, table, "given", folder)
    if model == "booster":
        figures |= measure(model, table, "retrained", folder)
    return (model, table), figures


def collect(tables, folder, n_jobs):
    """Return every figure, by model and table. Benchmark tables have most peers on record."""
    if tables:
        recorded, jobs = {}, [(model, table) for model in OURS + PEERS for table in tables]
    else:
        recorded, tables = reference_losses(), protocol.SMALL + protocol.LARGER
        jobs = [("booster", table) for table in tables]
        jobs += [("forest", table) for table in protocol.SMALL]  # Only these record its peer.
    measured = Parallel(n_jobs)(delayed(figures_of)(*job, folder) for job in jobs)
    results = pd.DataFrame(recorded | dict(measured)).T
    peers = results.loc["catboost", STATES], results.loc["tuned_lightgbm", STATES]
    better = peers[0].where(peers[0] < peers[1].reindex(peers[0].index), peers[1]).dropna()
    return pd.concat([results, pd.concat({"better": better})])


def ratios(results, model, peer):
    return (results.loc[model, STATES] / results.loc[peer, STATES]).dropna()


def summary(results, groups):
    rows = []
    for model, peer, name in PAIRS:
        of_tables = ratios(results, model, peer)
        for group, tables in groups.items():
            if set(tables) <= set(of_tables.index):
                clean, blanked = (of_tables.loc[list(tables), state] for state in STATES)
                means = geometric_mean(clean), clean.median(), geometric_mean(blanked)
                worst = f"{clean.max():.3f} ({clean.idxmax()})"
                rows.append([f"{model} ÷ {name}", group, *(f"{x:.3f}" for x in means), worst])
    header = ["Loss ratio", "Tables", "Clean", "Clean, median", "Blanked", "Worst table, clean"]
    return markdown_table(header, rows)


def by_table(results):
    columns = {
        "Booster ÷ CatBoost": ratios(results, "booster", "catboost"),
        "Booster ÷ tuned LightGBM": ratios(results, "booster", "tuned_lightgbm"),
        "Forest ÷ random forest": ratios(results, "forest", "random_forest"),
    }

    def cell(of_tables, table):
        pair = of_tables.loc[table] if table in of_tables.index else ()
        return ", ".join(f"{ratio:.3f}" for ratio in pair)

    tables = results.loc["booster"].index
    rows = [[table, *(cell(each, table) for each in columns.values())] for table in tables]
    return markdown_table(["Table", *columns], rows)


def outage(results):
    lost = results.loc["booster", "outage"] / results.loc["booster", "retrained"]
    figures = geometric_mean(lost), lost.median()
    row = [f"{len(lost)}", *(f"{x:.3f}" for x in figures), f"{lost.max():.2f} ({lost.idxmax()})"]
    return markdown_table(["Tables", "Geometric mean", "Median", "Worst table"], [row])


def coverage(results):
    rows, names = [], ("clean coverage", "blanked coverage", "clean worst fifth")
    for model in OURS:
        shares = (results.loc[model].reindex(columns=names)[name].dropna() for name in names)
        rows.append([model, *(f"{s.mean():.1%} ({s.min():.1%} to {s.max():.1%})" for s in shares)])
    return markdown_table(["90% interval", "Clean", "Blanked", "Worst fifth, clean"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", metavar="CSV")
    parser.add_argument("--results", default="benchmark-results", help="Delete it to start again.")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    results = collect(options.tables, options.results, options.jobs)
    sections = {
        "accuracy": summary(results, {"yours": options.tables} if options.tables else GROUPS),
        "tables": by_table(results),
        "outage": outage(results),
        "coverage": coverage(results),
    }
    for name, text in sections.items():
        if options.tables:
            print(text, end="\n\n")
        else:
            write_section(name, text)


if __name__ == "__main__":
    main()
