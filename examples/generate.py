"""Write one of the guides' simulated tables as a CSV file in the current folder.

Usage: python examples/generate.py patients | loans | policies | sensors | shops
"""

import argparse

import numpy as np
import pandas as pd
from scipy.special import expit


def patients(rng, n_rows=6000):
    """Simulate four hospitals that test lactate mostly in the ill, and one that tests everyone."""
    hospital = rng.choice(["north", "south", "east", "west", "new"], n_rows)
    age, severity = rng.normal(62, 14, n_rows).clip(18, 98), rng.normal(size=n_rows)
    kidneys = 0.5 * severity + rng.normal(0, 0.8, n_rows)
    looks_ill = rng.normal(size=n_rows)  # What the doctor sees, and no column records.
    table = pd.DataFrame(
        {
            "hospital": hospital,
            "age": age.round(),
            "admission": rng.choice(["planned", "emergency"], n_rows),
            "heart_rate": rng.normal(88 + 10 * severity, 10).round(),
            "creatinine": rng.lognormal(0.4 * kidneys, 0.1).round(2),
            "urea": rng.lognormal(1.9 + 0.4 * kidneys, 0.15).round(1),
            "lactate": rng.lognormal(0.5 + 0.35 * severity, 0.2).round(1),
        }
    )
    logit = -2.4 + 0.03 * (age - 62) + 0.7 * severity + 0.6 * kidneys + looks_ill
    logit += 0.5 * (table["admission"] == "emergency")
    is_tested = (hospital == "new") | (rng.random(n_rows) < expit(2.5 * looks_ill - 1))
    table["lactate"] = table["lactate"].where(is_tested)
    return table.assign(died=(rng.random(n_rows) < expit(logit)).astype(int))


def loans(rng, n_rows=6000):
    """Simulate loans with their outcome. A tenth of the applicants gave no income."""
    table = pd.DataFrame(
        {
            "age": rng.integers(21, 70, n_rows),
            "income": rng.lognormal(10.6, 0.4, n_rows).round(-2),
            "debt_share": rng.beta(2, 5, n_rows).round(2),
            "late_payments": rng.poisson(0.6, n_rows),
            "purpose": rng.choice(["car", "home", "business"], n_rows),
        }
    )
    logit = -3.5 - 1.5 * np.log(table["income"] / 40_000) + 4 * table["debt_share"]
    logit += 0.7 * table["late_payments"] + 0.6 * (table["purpose"] == "business")
    table["income"] = table["income"].mask(rng.random(n_rows) < 0.1)
    return table.assign(defaulted=(rng.random(n_rows) < expit(logit)).astype(int))


def policies(rng, n_rows=12_000):
    """Simulate car policies that ran for up to a year, with the number and cost of their claims."""
    table = pd.DataFrame(
        {
            "driver_age": rng.integers(18, 80, n_rows),
            "car_value": rng.lognormal(9.5, 0.5, n_rows).round(-2),
            "area": rng.choice(["city", "suburb", "country"], n_rows),
            "years": rng.uniform(0, 1.3, n_rows).clip(max=1).round(2),
        }
    )
    rate = 0.15 + 0.6 * np.exp((18 - table["driver_age"]) / 12)
    claims = rng.poisson(table["years"] * rate * np.where(table["area"] == "city", 1.5, 1))
    cost = rng.gamma(2 * claims, table["car_value"] / 20).round()
    table["car_value"] = table["car_value"].mask(rng.random(n_rows) < 0.1)
    return table.assign(claims=claims, cost=cost)


def sensors(rng, n_days=150, days_before_change=120):
    """Simulate a building's hourly power, which rises when a new tenant moves in."""
    time = pd.date_range("2024-04-01", periods=24 * n_days, freq="h")
    day = np.arange(len(time)) // 24
    outside = rng.normal(18, 4, n_days)[day] - 5 * np.cos((time.hour - 3) * 2 * np.pi / 24)
    is_open = (time.hour >= 8) & (time.hour < 18) & (time.day_of_week < 5)
    readings = pd.DataFrame(
        {
            "outside_temp": rng.normal(outside, 0.3),
            "roof_temp": rng.normal(1.2 * outside, 1.2),
            "humidity": rng.normal(90 - 1.5 * outside, 6),
        }
    )
    power = 40 + 25 * is_open + 3 * np.maximum(outside - 16, 0) + 8 * (day >= days_before_change)
    readings = readings.mask(rng.random(readings.shape) < 0.03).round(1)
    readings.insert(0, "time", time)
    return readings.assign(power=rng.normal(power, 3).round(1))


def shops(rng, n_shops=25, n_days=200):
    """Simulate the daily sales of shops that differ in size, and whose demand wanders."""
    days, names = pd.date_range("2024-01-01", periods=n_days), [f"S{n}" for n in range(n_shops)]
    table = pd.MultiIndex.from_product([names, days], names=["shop", "day"]).to_frame(index=False)
    table["promotion"] = (rng.random(len(table)) < 0.1).astype(int)
    level = rng.normal(4, 1, (n_shops, 1)) + rng.normal(0, 0.02, (n_shops, n_days)).cumsum(axis=1)
    lift = 0.4 * table["promotion"] + 0.3 * (table["day"].dt.day_of_week == 5)
    table["sales"] = rng.poisson(np.exp(level.ravel() + lift))
    return table[rng.random(len(table)) > 0.03]  # Some days were not recorded.


if __name__ == "__main__":
    makers = {maker.__name__: maker for maker in (patients, loans, policies, sensors, shops)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=makers)
    name = parser.parse_args().table
    makers[name](np.random.default_rng(0)).to_csv(f"{name}.csv", index=False)
