"""The bias and the coverage of a coefficient that is pooled over ``sample``'s tables.

Run ``python -m benchmarks.multiple_imputation``.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import statsmodels.api as sm
from joblib import Parallel, delayed
from scipy import special, stats

from benchmarks.pages import markdown_table, write_section
from softforest import SoftBoostImputer

N_ROWS, N_TABLES, N_REPEATS = 500, 5, 400


class Design(NamedTuple):
    """The columns are x, z and y. The coefficient that is judged is truly 1."""

    shape: Callable = np.positive  # what makes x of a standard Gaussian
    has_product: bool = False
    is_binary: bool = False

    def estimate(self, table):
        """Return the coefficient and its variance."""
        x, z, y = table.T
        terms = np.column_stack([x * z] * self.has_product + [x, z, np.ones_like(x)])
        model = (sm.Logit if self.is_binary else sm.OLS)(y, terms)
        fitted = model.fit(disp=False) if self.is_binary else model.fit()
        return fitted.params[0], fitted.bse[0] ** 2


DESIGNS = {
    "Linear": Design(),
    "Skewed `x`": Design(shape=lambda x: np.exp(0.6 * x)),
    "Logistic outcome": Design(is_binary=True),
    "Interaction": Design(has_product=True),
}


def simulate(name, n_rows, rng):
    """Return a table (rows, 3), and the same with missing values."""
    design, z = DESIGNS[name], rng.normal(size=n_rows)
    x = design.shape(0.6 * z + 0.8 * rng.normal(size=n_rows))
    mean = x + 0.5 * z + design.has_product * x * z
    y = mean + (rng.logistic if design.is_binary else rng.normal)(size=n_rows)
    y = (y > 0) * 1.0 if design.is_binary else y
    whole = np.column_stack([x, z, y])
    # Being missing depends on y as strongly in every design.
    chance = special.expit(1.1 * stats.zscore(y) - 0.6)
    lacks = rng.random((n_rows, 3)) < np.column_stack([chance, 0.2 + 0 * y, 0 * y])
    return whole, np.where(lacks, np.nan, whole)


def pooled(estimates, variances):
    """Return the estimate by Rubin's rules, and whether its 95% interval holds 1."""
    between = (1 + 1 / len(estimates)) * np.var(estimates, ddof=1)
    total = np.mean(variances) + between
    reach = stats.t.ppf(0.975, (len(estimates) - 1) * (total / between) ** 2) * np.sqrt(total)
    return np.mean(estimates), abs(np.mean(estimates) - 1) < reach


def repeat(name, seed):
    _, table = simulate(name, N_ROWS, np.random.default_rng([1, seed]))
    estimate, imputer = DESIGNS[name].estimate, SoftBoostImputer(n_jobs=1, random_state=seed)
    several = pooled(*np.transpose(list(map(estimate, imputer.sample(table, N_TABLES)))))
    complete = table[~np.isnan(table).any(axis=1)]
    return *several, estimate(imputer.fit_transform(table))[0], estimate(complete)[0]


def main():
    rows = []
    for name in DESIGNS:
        repeats = Parallel(-1)(delayed(repeat)(name, seed) for seed in range(N_REPEATS))
        several, coverage, one, complete = np.mean(repeats, axis=0)
        rows.append([name, f"{several:.3f}", f"{coverage:.1%}", f"{one:.2f}", f"{complete:.2f}"])
    header = ["Design", "Pooled estimate", "Coverage", "After `transform`", "Complete rows only"]
    write_section("multiple-imputation", markdown_table(header, rows))


if __name__ == "__main__":
    main()
