"""Price generated car policies: a Tweedie loss, an exposure, and a monotonic constraint.

Usage: python examples/insurance.py [PICTURE.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor
from sklearn.metrics import mean_tweedie_deviance

from softforest import SoftBoostRegressor

N_POLICIES, N_TRAINING = 16_000, 12_000

rng = np.random.default_rng(0)
X = pd.DataFrame(
    {
        "driver_age": rng.uniform(18, 80, N_POLICIES),
        "car_value": rng.lognormal(9.5, 0.5, N_POLICIES),
        "area": pd.Categorical(rng.choice(["city", "suburb", "country"], N_POLICIES)),
    }
)
exposure = rng.uniform(0.1, 1, N_POLICIES)  # in years


def claims_a_year(rows):
    young = np.exp((18 - rows["driver_age"]) / 12)
    return (0.15 + 0.6 * young) * np.where(rows["area"] == "city", 1.5, 1)


cost = rng.gamma(2 * rng.poisson(claims_a_year(X) * exposure), X["car_value"] / 20)
X.loc[rng.random(N_POLICIES) < 0.1, "car_value"] = np.nan
old, new = slice(N_TRAINING), slice(N_TRAINING, None)

policies = X.assign(years=exposure)
model = SoftBoostRegressor(
    loss="tweedie",
    exposure_column="years",
    monotonic_cst={"driver_age": -1, "car_value": 1},
    smoothing=0.3,
    random_state=0,
).fit(policies[old], cost[old])
peer = LGBMRegressor(objective="tweedie", monotone_constraints=[-1, 1, 0], verbose=-1)
peer.fit(X[old], cost[old] / exposure[old], sample_weight=exposure[old])

premiums = {
    "softforest": model.predict(policies[new]),
    "LightGBM": peer.predict(X[new]) * exposure[new],
}
for name, premium in premiums.items():
    deviance = mean_tweedie_deviance(cost[new], premium, power=1.5)
    balance = premium.sum() / cost[new].sum()
    print(f"{name:10} deviance {deviance:.1f}, premiums ÷ claims {balance:.2f}")

drivers = X.iloc[[0] * 200].assign(driver_age=np.linspace(18, 80, 200), car_value=14_000.0)
figure, ax = plt.subplots(figsize=(7, 3.4), layout="constrained")
ax.plot(drivers["driver_age"], 1400 * claims_a_year(drivers), "k--", linewidth=1, label="truth")
ax.plot(drivers["driver_age"], peer.predict(drivers), color="#D55E00", label="LightGBM")
ax.plot(
    drivers["driver_age"],
    model.predict(drivers.assign(years=1)),
    color="#0072B2",
    label="softforest",
)
ax.set(xlabel="driver's age", ylabel="premium for a year", title="Both may only fall with age")
ax.spines[["top", "right"]].set_visible(False)
ax.legend(frameon=False)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "monotone.png", dpi=130)
