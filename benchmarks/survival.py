"""The survival booster's Brier score and time to fit, beside its peers'.

Run ``python -m benchmarks.survival``. The peers' scores are on record. The random survival forest
is timed in the same run.
"""

import json
import time
import warnings

import numpy as np
import pandas as pd
from lifelines import KaplanMeierFitter
from threadpoolctl import threadpool_limits

from benchmarks.pages import markdown_table, write_section
from benchmarks.protocol import SHARED, geometric_mean, table_folds
from softforest import SoftBoostSurvival

FOLDER = SHARED / "data" / "survival"
PEERS = {
    "xgboost_cox": "XGBoost's Cox loss, cross-validated",
    "survival_forest": "scikit-survival's random survival forest",
}
#: It puts a censoring after an event at the same time.
_JUST_AFTER = 1e-7


def read(table):
    rows = pd.read_csv(FOLDER / f"{table}.csv", keep_default_na=False, na_values=[""])
    return rows.iloc[:, :-2], rows[["event", "time"]]


def brier_terms(survival, y, horizons, censoring):
    """Return each test row's weighted squared error, as a mean over the horizons."""
    time, event = y["time"].to_numpy()[:, None], y["event"].to_numpy()[:, None] > 0
    at_exit = censoring.predict(y["time"]).to_numpy().reshape(-1, 1)
    at_horizon = censoring.predict(horizons + 2 * _JUST_AFTER).to_numpy()
    ended = ((time <= horizons) & event) * survival**2 / at_exit
    return (ended + (time > horizons) * (1 - survival) ** 2 / at_horizon.clip(1e-12)).mean(axis=1)


def cpu_seconds(fit, *arguments):
    start = time.process_time()
    fit(*arguments)
    return time.process_time() - start


def forest_seconds(X, y):
    from sksurv.ensemble import RandomSurvivalForest

    target = np.rec.fromarrays([y["event"] > 0, y["time"]], names="event,time")
    forest = RandomSurvivalForest(min_samples_leaf=15, random_state=0)
    return cpu_seconds(forest.fit, pd.get_dummies(X).astype(float), target)


def measure(table, seed=0):
    X, y = read(table)
    horizons = np.unique(np.quantile(y["time"][y["event"] > 0], np.arange(1, 10) / 10))
    is_censored = y["event"] == 0
    censoring = KaplanMeierFitter().fit(y["time"] + _JUST_AFTER * is_censored, is_censored)
    terms, seconds = {"brier": [], "brier_blanked": []}, []
    for X_train, y_train, *tests, truth in table_folds(table, X, y):
        model = SoftBoostSurvival(n_jobs=1, random_state=seed)
        seconds.append(cpu_seconds(model.fit, X_train, y_train))
        for of_state, rows in zip(terms.values(), tests, strict=True):
            curves = model.predict_survival_function(rows, horizons)
            of_state.append(brier_terms(curves, truth, horizons, censoring))
    scores = {state: np.concatenate(parts).mean() for state, parts in terms.items()}
    return scores | {"seconds": seconds[-1], "forest_seconds": forest_seconds(X_train, y_train)}


def main():
    peers = json.loads((SHARED / "reference" / "peers_survival.json").read_text())
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=UserWarning):
        SoftBoostSurvival(n_jobs=1).fit(*read("lung"))  # This loads the compiled code.
        ours = pd.DataFrame(map(measure, peers), list(peers))
    recorded = {
        peer: pd.DataFrame({t: peers[t][peer] for t in peers}).T for peer in ["cox", *PEERS]
    }
    scores = {"`SoftBoostSurvival`": ours} | {PEERS[peer]: recorded[peer] for peer in PEERS}
    times = [f"{geometric_mean(ours['seconds'] / ours['forest_seconds']):.2f}", "", "1.00"]
    rows = []
    for (label, own), seconds in zip(scores.items(), times, strict=True):
        clean, blanked = (
            own[state] / recorded["cox"][state] for state in ("brier", "brier_blanked")
        )
        means = (f"{geometric_mean(ratios):.3f}" for ratios in (clean, blanked))
        rows.append([label, *means, f"{clean.max():.3f} ({clean.idxmax()})", seconds])
    header = ["Brier score ÷ ridge Cox regression's", "Clean", "Blanked", "Worst table, clean"]
    write_section("survival", markdown_table([*header, "Time to fit ÷ the forest's"], rows))


if __name__ == "__main__":
    main()
