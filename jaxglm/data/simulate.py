"""A simulated motor book with known relativities.

It has the shape that Yan, Guszcza, Flynn and Wu describe in Appendix B of "Applications of the Offset in
Property-Casualty Predictive Modeling" (2009): 50,000 vehicles on 24,993 single-car and 11,038 multi-car
policies, all with property damage cover (PD) and half with comprehensive (COMP). Their data and its true
effects are not public; the effects here are our own, set to give about their numbers of claims.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

VEHICLES = 50_000
SINGLE_CAR_POLICIES = 24_993
MULTI_CAR_POLICIES = 11_038
BASE_FREQUENCY = 0.174
BASE_SEVERITY = 1800.0
SEVERITY_SHAPE = 1.5
# The share of vehicles that are exposed for the whole year.
_FULL_YEARS = 0.6

# The first level of each factor has relativity 1.
FREQUENCY: dict[str, dict[Any, float]] = {
    "coverage": {"PD": 1.0, "COMP": 1.66},
    "multicar": {0: 1.0, 1: 0.78},
    "driver_age": {1: 1.0, 2: 0.85, 3: 0.55, 4: 0.65},
    "pleasure_use": {0: 1.0, 1: 0.8},
    "credit": {0: 1.0, 1: 1.25, 2: 1.0, 3: 0.8, 4: 0.7},
    "territory": {"T1": 1.0, "T2": 1.3, "T3": 1.6, "T4": 2.1},
    "symbol": {1: 1.0, 2: 1.1, 3: 1.25, 4: 1.4, 5: 1.6},
    "at_fault": {"0": 1.0, "1": 1.35, "2+": 1.8},
    "not_at_fault": {"0": 1.0, "1": 1.12, "2+": 1.25},
}
FREQUENCY_PER_POLICY_YEAR = 0.985
SEVERITY: dict[str, dict[Any, float]] = {
    "coverage": {"PD": 1.0, "COMP": 0.35},
    "territory": {"T1": 1.0, "T2": 1.05, "T3": 1.1, "T4": 1.2},
    "symbol": {1: 1.0, 2: 1.05, 3: 1.15, 4: 1.3, 5: 1.5},
}


def simulate_book(seed: int = 0) -> pd.DataFrame:
    """Simulate a motor book of 50,000 vehicles, with Poisson claims of Gamma sizes.

    Args:
        seed: All that the random result depends on.

    Returns:
        A row for each vehicle and coverage, 75,000 in all. The columns `true_frequency` and `true_severity`
        hold the means that generated `claims` and `loss`.

    Example:
        >>> import jaxglm
        >>> book = jaxglm.simulate_book(seed=1)
        >>> book["coverage"].value_counts().to_dict()
        {'PD': 50000, 'COMP': 25000}
    """
    rng = np.random.default_rng(seed)
    third_cars = VEHICLES - SINGLE_CAR_POLICIES - 2 * MULTI_CAR_POLICIES
    cars = np.repeat([1, 2, 3], [SINGLE_CAR_POLICIES, MULTI_CAR_POLICIES - third_cars, third_cars])
    cars = rng.permutation(cars)
    policy = np.repeat(np.arange(len(cars)), cars)
    # One hidden trait drives several factors, so that they are correlated as in a real book.
    trait = rng.normal(size=len(cars))

    def draw(factor: str, shares: list[float], loading: float, per_vehicle: bool = False) -> np.ndarray:
        """Each vehicle's level of a factor, cut from a score that has this `loading` on the trait."""
        shared = trait[policy] if per_vehicle else trait
        score = loading * shared + rng.normal(size=len(shared))
        codes = np.searchsorted(np.quantile(score, np.cumsum(shares)[:-1]), score)
        return np.array(list(FREQUENCY[factor]))[codes if per_vehicle else codes[policy]]

    vehicles = pd.DataFrame(
        {
            "policy": policy + 1,
            "vehicle": np.arange(VEHICLES) - (np.cumsum(cars) - cars)[policy] + 1,
            "multicar": (cars > 1).astype(int)[policy],
            "policy_age": np.minimum(rng.geometric(0.18, len(cars)) - 1, 15)[policy],
            "driver_age": draw("driver_age", [0.15, 0.25, 0.4, 0.2], -0.5, per_vehicle=True),
            "pleasure_use": draw("pleasure_use", [0.55, 0.45], -0.2, per_vehicle=True),
            "credit": draw("credit", [0.1, 0.15, 0.3, 0.25, 0.2], -0.5),
            "territory": draw("territory", [0.3, 0.35, 0.2, 0.15], 0.4),
            "symbol": draw("symbol", [0.15, 0.25, 0.3, 0.2, 0.1], 0.1, per_vehicle=True),
            "at_fault": draw("at_fault", [0.8, 0.15, 0.05], 0.4),
            "not_at_fault": draw("not_at_fault", [0.75, 0.18, 0.07], 0.2),
            "exposure": np.where(
                rng.random(VEHICLES) < _FULL_YEARS, 1.0, rng.uniform(0.1, 1, VEHICLES).round(3)
            ),
        }
    )
    comprehensive = vehicles[rng.permutation(VEHICLES) < VEHICLES // 2]
    book = pd.concat([vehicles.assign(coverage="PD"), comprehensive.assign(coverage="COMP")])
    book = book.sort_index(kind="stable").reset_index(drop=True)

    def product(tables: dict[str, dict[Any, float]]) -> np.ndarray:
        return np.prod([book[factor].map(table) for factor, table in tables.items()], axis=0)

    tenure = FREQUENCY_PER_POLICY_YEAR ** book["policy_age"].to_numpy()
    frequency = BASE_FREQUENCY * product(FREQUENCY) * tenure
    severity = BASE_SEVERITY * product(SEVERITY)
    claims = rng.poisson(frequency * book["exposure"])
    loss = rng.gamma(claims * SEVERITY_SHAPE, severity / SEVERITY_SHAPE)
    return book.assign(claims=claims, loss=loss, true_frequency=frequency, true_severity=severity)
