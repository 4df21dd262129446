"""Draw a booster's exact Shapley values with shap's plots. Needs ``pip install shap``."""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import shap

from softforest import SoftBoostClassifier

table = pd.read_csv(Path(__file__).parent / "data" / "titanic.csv")
X, y = table.drop(columns="target"), table["target"]
explanation = SoftBoostClassifier(random_state=0).fit(X, y).explain(X)
without_age = int(X["age"].isna().to_numpy().argmax())

for plot, values in [
    (shap.plots.bar, explanation),
    (shap.plots.beeswarm, explanation),
    (shap.plots.waterfall, explanation[without_age]),
    (shap.plots.scatter, explanation[:, "age"]),
]:
    plot(values, show=False)
    path = f"shap-{plot.__name__}.png"
    plt.savefig(path, bbox_inches="tight")
    plt.close("all")
    print(f"Wrote {path}")
