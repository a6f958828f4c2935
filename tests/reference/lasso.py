"""Writes lasso.json with glum. Run it in this folder: python lasso.py"""

import json
from pathlib import Path

import pandas as pd
from glum import GeneralizedLinearRegressor

rows = pd.read_csv("curved.csv")
x = rows[["a", "u", "x", "z"]].astype({"a": "category", "u": "category"})
cases = {
    "poisson": (rows["count"] / rows["e"], rows["e"], 30.0),
    "gamma": (rows["amount"], 1 + 0 * rows["e"], 9.0),
}
found = {}
for family, (rate, weight, strength) in cases.items():
    model = GeneralizedLinearRegressor(
        family=family,
        link="log",
        alpha=strength / weight.sum(),
        l1_ratio=1,
        gradient_tol=1e-12,
        max_iter=10_000,
    )
    model.fit(x, rate, sample_weight=weight)
    params = {"Intercept": model.intercept_, **dict(zip(model.feature_names_, model.coef_, strict=True))}
    found[family] = {"strength": strength, "params": params}
Path("lasso.json").write_text(json.dumps(found) + "\n")
