"""Generated tables with a known truth, for ``benchmarks.scenarios``.

Each function takes a generator and returns a ``Situation``. Its first line says what is hard in it.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

SITUATIONS = {}


class Situation(NamedTuple):
    """The first ``n_training`` rows are for training, and the others for the test."""

    X: pd.DataFrame
    y: np.ndarray
    truth: np.ndarray  # the best possible prediction under the loss
    n_training: int
    loss: str = "squared_error"
    weight: np.ndarray | None = None
    groups: np.ndarray | None = None
    quantile: float = 0.5


def situation(function):
    SITUATIONS[function.__name__.replace("_", " ")] = function
    return function


def table(rng, n_rows, n_columns=5):
    """Return normal columns, and a signal of about unit variance in the first three."""
    X = pd.DataFrame(rng.normal(size=(n_rows, n_columns))).add_prefix("x")
    return X, (0.6 * X["x0"] + np.sin(2 * X["x1"]) * 0.7 + (X["x2"] > 0.5)).to_numpy() - 0.3


def dated(rng, n_rows, step="D"):
    """Return the same, with a date as the first column."""
    X, signal = table(rng, n_rows, 3)
    X.insert(0, "at", pd.date_range("2022-01-03", periods=n_rows, freq=step))
    return X, signal


def noisy(rng, truth, sd=1.0):
    return truth + sd * rng.normal(size=len(truth))


def events(rng, X, logit, n_training, **more):
    chance = special.expit(np.asarray(logit))
    return Situation(X, rng.binomial(1, chance), chance, n_training, "log_loss", **more)


def claim_costs(rng, counts):
    return rng.gamma(counts * 1.0, 1000.0)


@situation
def very_few_rows(rng):
    X, truth = table(rng, 2030)
    return Situation(X, noisy(rng, truth, 0.5), truth, 30)


@situation
def very_many_columns(rng):
    X, truth = table(rng, 1200, 1000)
    return Situation(X, noisy(rng, truth, 0.5), truth, 200)


@situation
def pure_noise(rng):
    X, signal = table(rng, 2500, 20)
    return Situation(X, noisy(rng, 0 * signal), 0 * signal, 500)


@situation
def heavy_tailed_errors(rng):
    X, truth = table(rng, 3000)
    return Situation(X, truth + rng.standard_t(2.2, 3000) / 2, truth, 1000)


@situation
def weights_that_are_precisions(rng):
    X, truth = table(rng, 3000)
    weight = rng.lognormal(0, 2, 3000)
    return Situation(X, noisy(rng, truth, weight**-0.5), truth, 1000, weight=weight)


@situation
def a_few_rows_with_most_of_the_weight(rng):
    X, signal = table(rng, 4000)
    is_heavy = X["x3"].to_numpy() > 1.5
    truth = np.where(is_heavy, -2 * signal, signal)
    return Situation(X, noisy(rng, truth, 0.3), truth, 2000, weight=np.where(is_heavy, 300.0, 1))


@situation
def new_patients(rng):
    X, signal = table(rng, 3000)
    patient = np.arange(3000) // 20
    X["height"] = rng.normal(size=150)[patient]
    y = noisy(rng, signal + rng.normal(size=150)[patient], 0.3)
    return Situation(X, y, signal, 1000, groups=patient)


@situation
def median_of_relative_errors(rng):
    X, signal = table(rng, 3000)
    truth = np.exp(2 * signal)
    y = truth * rng.lognormal(0, 0.1, 3000)
    return Situation(X, y, truth, 1000, "absolute_error", weight=1 / y)


@situation
def median_of_a_small_far_group(rng):
    X, signal = table(rng, 3000)
    X["is_premium"] = rng.random(3000) < 0.05
    truth = signal + 2000 * X["is_premium"].to_numpy()
    return Situation(X, noisy(rng, truth, 0.5), truth, 1000, "absolute_error")


@situation
def median_under_wild_outliers(rng):
    X, truth = table(rng, 3000)
    y = noisy(rng, truth, np.where(rng.random(3000) < 0.05, 100, 0.3))
    return Situation(X, y, truth, 1000, "absolute_error")


@situation
def upper_quantile_of_a_growing_spread(rng):
    X, signal = table(rng, 4000)
    sd = np.exp(X["x3"].to_numpy())
    truth = signal + sd * stats.norm.ppf(0.9)
    return Situation(X, noisy(rng, signal, sd), truth, 2000, "quantile", quantile=0.9)


@situation
def weighted_lower_quantile(rng):
    X, signal = table(rng, 3000)
    size = np.exp(2 * signal)
    y, truth = size * rng.gamma(10, size=3000), size * stats.gamma.ppf(0.1, 10)
    return Situation(X, y, truth, 1000, "quantile", weight=1 / size, quantile=0.1)


@situation
def rare_counts(rng):
    X, signal = table(rng, 9000)
    truth = 0.04 * np.exp(0.7 * signal)
    return Situation(X, rng.poisson(truth), truth, 3000, "poisson")


@situation
def claim_rates_by_exposure(rng):
    X, signal = table(rng, 9000)
    years, truth = rng.uniform(0.02, 1, 9000), 0.2 * np.exp(0.5 * signal)
    return Situation(X, rng.poisson(truth * years) / years, truth, 3000, "poisson", weight=years)


@situation
def claim_costs_by_exposure(rng):
    X, signal = table(rng, 9000)
    years, rate = rng.uniform(0.1, 1, 9000), 0.15 * np.exp(0.5 * signal)
    y = claim_costs(rng, rng.poisson(rate * years)) / years
    return Situation(X, y, 1000 * rate, 3000, "tweedie", weight=years)


@situation
def skewed_amounts(rng):
    X, signal = table(rng, 3000)
    truth = 500 * np.exp(signal)
    return Situation(X, truth * rng.gamma(0.5, 2, 3000), truth, 1000, "gamma")


@situation
def a_rare_class(rng):
    X, signal = table(rng, 12_000)
    return events(rng, X, 1.5 * signal - 5.5, 4000)


@situation
def classes_on_very_few_rows(rng):
    X, signal = table(rng, 2040)
    return events(rng, X, 3 * signal, 40)


@situation
def a_promotion_that_comes_again(rng):
    X, signal = dated(rng, 800)
    X["promotion"] = X.index.isin([*range(200, 220), *range(700, 740)]).astype(int)
    truth = signal + 15 * X["promotion"].to_numpy()
    return Situation(X, noisy(rng, truth), truth, 600)


@situation
def a_recent_change_of_level(rng):
    X, signal = dated(rng, 560)
    truth = signal + 12 * (X.index >= 476)
    return Situation(X, noisy(rng, truth), truth, 500)


@situation
def office_hours(rng):
    X, _ = dated(rng, 1400, "h")
    truth = 8.0 * (X["at"].dt.hour.between(9, 17) & (X["at"].dt.day_of_week < 5)).to_numpy()
    return Situation(X[["at"]], noisy(rng, truth), truth, 1000)


@situation
def faults_that_a_sensor_shows(rng):
    X, _ = dated(rng, 4000, "h")
    is_faulty = np.convolve(rng.random(4000) < 0.003, np.ones(12), "same") > 0
    X["x0"] += 4 * is_faulty
    truth = special.expit(4 * X["x0"].to_numpy() - 8 + special.logit(0.035))
    return Situation(X, is_faulty.astype(int), truth, 2000, "log_loss")


@situation
def counts_on_very_few_rows(rng):
    X, signal = table(rng, 2050)
    truth = 5 * np.exp(signal)
    return Situation(X, rng.poisson(truth), truth, 50, "poisson")


@situation
def counts_over_five_orders_of_magnitude(rng):
    X, signal = table(rng, 3000)
    truth = 20 * np.exp(2.5 * signal)
    return Situation(X, rng.poisson(truth), truth, 1000, "poisson")


@situation
def counts_with_a_rare_hot_spot(rng):
    X, _ = table(rng, 6000)
    X["is_hot"] = rng.random(6000) < 0.01
    truth = np.where(X["is_hot"], 50, 0.05)
    return Situation(X, rng.poisson(truth), truth, 3000, "poisson")


@situation
def overdispersed_counts_of_new_shops(rng):
    X, signal = table(rng, 4000)
    shop, truth = np.arange(4000) // 25, 3 * np.exp(0.5 * signal)
    X["floor"] = rng.normal(size=160)[shop]
    y = rng.poisson(truth * rng.gamma(4, 1 / 4, 160)[shop])
    return Situation(X, y, truth, 1500, "poisson", groups=shop)


@situation
def daily_counts_with_an_outbreak(rng):
    X, _ = dated(rng, 900)
    X["alert"] = X.index.isin([*range(310, 335), *range(800, 830)]).astype(int)
    truth = np.where(X["at"].dt.day_of_week < 5, 4, 2) * (1 + 9 * X["alert"].to_numpy())
    return Situation(X, rng.poisson(truth), truth, 700, "poisson")


@situation
def amounts_with_very_many_columns(rng):
    X, signal = table(rng, 1300, 400)
    truth = np.exp(signal)
    return Situation(X, truth * rng.gamma(5, 0.2, 1300), truth, 300, "gamma")


@situation
def costs_of_a_rare_segment(rng):
    X, _ = table(rng, 8000)
    X["segment"] = rng.choice(["car", "van", "lorry"], 8000, p=[0.9, 0.08, 0.02])
    rate = X["segment"].map({"car": 0.05, "van": 0.2, "lorry": 3}).to_numpy()
    return Situation(X, claim_costs(rng, rng.poisson(rate)), 1000 * rate, 3000, "tweedie")


@situation
def median_on_very_few_rows(rng):
    X, truth = table(rng, 2040)
    return Situation(X, truth + rng.laplace(0, 0.4, 2040), truth, 40, "absolute_error")


@situation
def median_that_is_mostly_zero(rng):
    X, signal = table(rng, 4000)
    truth = 100 * np.maximum(signal - 0.8, 0)
    return Situation(X, truth * rng.lognormal(0, 0.2, 4000), truth, 1500, "absolute_error")


@situation
def median_with_very_many_columns(rng):
    X, truth = table(rng, 1300, 400)
    return Situation(X, truth + rng.standard_t(2, 1300) / 3, truth, 300, "absolute_error")


@situation
def median_after_a_change_of_level(rng):
    X, signal = dated(rng, 660)
    truth = signal + 50 * (X.index >= 570)
    return Situation(X, truth + rng.laplace(0, 0.5, 660), truth, 600, "absolute_error")


@situation
def extreme_quantile_of_a_heavy_tail(rng):
    X, signal = table(rng, 8000)
    y, truth = rng.lognormal(signal), np.exp(signal + stats.norm.ppf(0.99))
    return Situation(X, y, truth, 3000, "quantile", quantile=0.99)


@situation
def quantile_of_groups_far_apart(rng):
    X, signal = table(rng, 4000)
    X["product"] = rng.choice(list("abcd"), 4000, p=[0.7, 0.2, 0.06, 0.04])
    level = signal + X["product"].map({"a": 0, "b": 30, "c": -800, "d": 5000}).to_numpy()
    truth = level + stats.norm.ppf(0.8)
    return Situation(X, noisy(rng, level), truth, 1500, "quantile", quantile=0.8)


@situation
def huber_with_weights_and_a_far_group(rng):
    X, signal = table(rng, 3000)
    X["is_premium"] = rng.random(3000) < 0.08
    truth = signal + 500 * X["is_premium"].to_numpy()
    y = truth + rng.standard_t(3, 3000) / 2
    return Situation(X, y, truth, 1000, "huber", weight=rng.lognormal(0, 1, 3000))


@situation
def classes_with_very_many_columns(rng):
    X, signal = table(rng, 1300, 600)
    return events(rng, X, 3 * signal, 300)


@situation
def a_class_that_was_sampled_down(rng):
    X, signal = table(rng, 4000)
    sampled = events(rng, X, 2 * signal - 1, 1500)
    truth = special.expit(2 * signal - 1 - np.log(50))
    return sampled._replace(truth=truth, weight=np.where(sampled.y == 0, 50.0, 1))


@situation
def classes_of_new_customers(rng):
    X, signal = table(rng, 4000)
    customer = np.arange(4000) // 20
    X["income"] = rng.normal(size=200)[customer]
    drawn = events(rng, X, 2 * signal + rng.normal(size=200)[customer], 1500, groups=customer)
    return drawn._replace(truth=special.expit(2 * signal / np.sqrt(1 + np.pi / 8)))


@situation
def a_new_kind_of_fraud(rng):
    X, signal = dated(rng, 4400, "h")
    is_fraud = (X.index >= 3850) & (X["x2"] > 0)
    return events(rng, X, np.where(is_fraud, 2, signal - 4), 4000)


@situation
def a_wandering_level(rng):
    X, signal = dated(rng, 1060)
    truth = signal + rng.normal(0, 0.2, 1060).cumsum()
    return Situation(X, noisy(rng, truth, 0.5), truth, 1000)


@situation
def errors_that_last_a_day(rng):
    X, signal = dated(rng, 3000, "h")
    X["pressure"] = np.convolve(rng.normal(size=3000), np.ones(48) / 7, "same")
    y = signal + np.convolve(rng.normal(size=3000), np.ones(24) / 5, "same")
    return Situation(X, y, signal, 2000)


@situation
def a_steady_trend_with_a_weekly_cycle(rng):
    X, _ = dated(rng, 790)
    truth = X.index.to_numpy() / 50 + 3 * (X["at"].dt.day_of_week >= 5).to_numpy()
    return Situation(X[["at"]], noisy(rng, truth, 0.5), truth, 730)


@situation
def shops_over_ten_months(rng):
    X, signal = table(rng, 1200)
    shop = np.arange(1200) % 100
    X["month"] = pd.date_range("2024-01-01", periods=12, freq="MS").repeat(100)
    X["shop"] = [f"shop {each}" for each in shop]
    truth = signal + 3 * rng.normal(size=100)[shop]
    return Situation(X, noisy(rng, truth, 0.5), truth, 1000)


@situation
def a_shop_that_opened_lately(rng):
    X, signal = dated(rng, 2200, "6h")
    X["shop"] = rng.choice(["a", "b", "c"], 2200)
    X.loc[(X.index >= 1900) & (rng.random(2200) < 0.5), "shop"] = "new"
    truth = signal + 10 * (X["shop"] == "new").to_numpy()
    return Situation(X, noisy(rng, truth, 0.5), truth, 2000)


@situation
def one_column_that_decides_everything(rng):
    X, _ = table(rng, 3000, 30)
    truth = 10.0 * (X["x7"] > 0.3).to_numpy()
    return Situation(X, noisy(rng, truth), truth, 1000)


@situation
def a_pure_interaction(rng):
    X, _ = table(rng, 4000, 10)
    truth = 2 * np.sign(X["x0"] * X["x1"]).to_numpy()
    return Situation(X, noisy(rng, truth), truth, 1500)


@situation
def missingness_that_tells(rng):
    X, signal = table(rng, 3000)
    is_missing = rng.random(3000) < 0.1
    X["x4"] = X["x4"].mask(is_missing)
    truth = signal + 4 * is_missing
    return Situation(X, noisy(rng, truth, 0.5), truth, 1000)
