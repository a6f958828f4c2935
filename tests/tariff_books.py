"""A simulated book with smooth effects, a map and a current premium, and plans of it."""

import numpy as np
import pandas as pd

from jaxglm import GLM, RatingPlan


def tariff_book(rows=3000, seed=0):
    rng = np.random.default_rng(seed)
    book = pd.DataFrame(
        {
            "area": rng.choice(["A", "B", "C"], rows, p=[0.5, 0.3, 0.2]),
            "sex": rng.choice(["F", "M"], rows),
            "zone": rng.integers(100, 140, rows),
            "age": rng.integers(18, 81, rows),
            "value": rng.gamma(3, 5000, rows),
            "east": rng.uniform(-1, 1, rows),
            "north": rng.uniform(50, 52, rows),
            "years": rng.uniform(0.2, 1, rows),
        }
    )
    effect = (
        0.3 * (book["area"] == "B")
        + 0.8 * np.exp(-(book["age"] - 18) / 12)
        + 0.2 * np.log(book["value"] / 1e4)
    )
    effect += 0.4 * np.sin(2 * book["east"]) * (book["north"] - 51) + rng.normal(0, 0.25, 140)[book["zone"]]
    claims = rng.poisson(0.8 * book["years"] * np.exp(effect))
    premium = 1100 * np.exp(0.2 * (book["area"] == "C") + rng.normal(0, 0.2, rows))
    return book.assign(claims=claims, loss=rng.gamma(claims, 1000), premium=premium)


def plan_of(terms, book, **arguments):
    return RatingPlan.from_fit(GLM(f"claims ~ {terms}", "poisson", exposure="years", **arguments).fit(book))
