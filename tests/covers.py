"""Plans with optional covers and rounded rates, and the rates by hand that every export must give."""

from decimal import ROUND_HALF_UP, Decimal

import numpy as np
import pandas as pd

from jaxglm import RatingPlan, Relativities

_CASES = [
    # Neither cover, so nothing else is read, and the minimum does not apply.
    (("no", "TPL", None, None, None), 0),
    (("no", "TPL", "new", "n/a", 0.0), 0),
    # Glass only: 40 × 1.5, and then 40 at the minimum.
    (("yes", "TPL", "van", None, 60.0), 60),
    (("Yes", "TPL", "car", "n/a", 40.0), 45),
    # Theft only: 100.005 × 1, whose half goes up.
    (("no", "COMP", "new", "10000", 100.0), 100.01),
    # Both, at the cap and at the collar of today's rate in whole units.
    (("yes", "COMP", "van", "30000", 199.6), 240),
    (("1", "COMP", "car", "10000", 400.0), 360),
    # Not rated: a condition that is missing or neither true nor false, or a value that a cover needs.
    ((None, "TPL", "car", "10000", 50.0), np.nan),
    (("2", "TPL", "car", "10000", 50.0), np.nan),
    (("yes", None, "car", "10000", 50.0), np.nan),
    (("yes", "TPL", None, "10000", 50.0), np.nan),
    (("yes", "TPL", "new", "10000", 50.0), np.nan),
    (("no", "COMP", "car", None, 50.0), np.nan),
    (("yes", "TPL", "car", "10000", None), np.nan),
    # Today's rate rounds to 0, so there is nothing to cap against.
    (("yes", "TPL", "car", "10000", 0.3), np.nan),
]
POLICIES = pd.DataFrame([row for row, _ in _CASES], columns=["glass", "cover", "body", "worth", "premium"])
POLICIES = POLICIES.astype(dict.fromkeys(["glass", "cover", "body", "worth"], object))
RATES = [rate for _, rate in _CASES]


def optional_plan():
    glass = RatingPlan(40, {"body": {"car": 1, "van": 1.5}}, name="glass").when("glass")
    worth = Relativities("cut(worth, [20000])", {"<20000": 1, ">=20000": 2})
    theft = RatingPlan(100.005, [worth], name="theft").when("cover == 'COMP'")
    today = RatingPlan.from_column("premium").round(rate_decimals=0)
    limited = (glass + theft).limit(today, cap=0.2, collar=0.1, minimum=45)
    return limited.round(base_digits=9, rate_decimals=2)


def halves(count):
    """A plan, rows of which many come to exactly half a cent, and their rates in decimal arithmetic."""
    rng = np.random.default_rng(0)
    factors = ["1", "0.7", "1.1", "3", "1.15"]
    amounts = [
        "1.005",
        "2.675",
        "1.0049999",
        "1234567.895",
        *(f"{n / 20:.2f}" for n in rng.integers(1, 10**5, count)),
    ]
    levels = [0] * 4 + rng.integers(len(factors), size=count).tolist()
    table = RatingPlan(1, {"level": dict(enumerate(map(float, factors)))})
    plan = (RatingPlan.from_column("amount") * table).round(rate_decimals=2)
    exact = (Decimal(x) * Decimal(factors[level]) for x, level in zip(amounts, levels, strict=True))
    right = [float(x.quantize(Decimal("0.01"), ROUND_HALF_UP)) for x in exact]
    return plan, pd.DataFrame({"amount": list(map(float, amounts)), "level": levels}), right
