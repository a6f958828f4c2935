"""A simulated book of three perils, one of them optional, and the plans that are right for it."""

import numpy as np
import pandas as pd

from jaxglm import RatingPlan

AGES = "cut(age, [25, 40, 60])"
DAMAGE = {
    "area": {"A": 1.0, "B": 1.3, "C": 1.7},
    AGES: {"<25": 2.0, "25 to <40": 1.2, "40 to <60": 1.0, ">=60": 1.1},
}
PLANS = {
    "damage": RatingPlan(150, DAMAGE, name="damage"),
    "injury": RatingPlan(90, {"area": {"A": 1.0, "B": 0.9, "C": 0.6}}, name="injury"),
    "theft": RatingPlan(40, {"alarm": {"yes": 1.0, "no": 2.5}}, name="theft").when("has_theft"),
}
ACTUAL = {name: f"loss_{name}" for name in PLANS}
FEE = RatingPlan(30, name="fee")


def peril_book(rows=4000, seed=0):
    rng = np.random.default_rng(seed)
    book = pd.DataFrame(
        {
            "area": rng.choice(["A", "B", "C"], rows, p=[0.5, 0.3, 0.2]),
            "age": rng.integers(18, 81, rows),
            "has_theft": rng.random(rows) < 0.5,
            "years": rng.uniform(0.2, 1, rows),
        }
    )
    book["alarm"] = pd.Series(rng.choice(["yes", "no"], rows)).where(book["has_theft"])
    for name, severity in (("damage", 1000), ("injury", 4000), ("theft", 800)):
        claims = rng.poisson(PLANS[name].rate(book) * book["years"] / severity)
        book[f"loss_{name}"] = rng.gamma(2 * claims, severity / 2)
    book["loss_theft"] = book["loss_theft"].where(book["has_theft"])
    by_age = np.where(book["age"] < 25, 1.3, 1)
    return book.assign(premium=(330 + 70 * book["has_theft"]) * by_age * rng.lognormal(0, 0.08, rows))
