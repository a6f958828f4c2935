"""Write policies.csv and claims.csv: a simulated motor book with three perils, for peril_review.toml.

python examples/simulated_files.py [--last-year 2025] [--policies 30000]

`true_risk` has the true effects. A year's rows are the same whichever years are written with it.
"""

import argparse

import numpy as np
import pandas as pd

AREAS = {"A": 0.75, "B": 1.0, "C": 1.25, "D": 1.6}
VEHICLES = {"small": 0.8, "family": 1.0, "large": 1.4}
INFLATION = 0.05
# The standard deviation of the logarithm of a claim.
SPREADS = {"damage": 0.9, "injury": 1.3, "glass": 0.4}


def true_risk(rows):
    """Each peril's expected claims in a year of cover, and its expected cost of one claim."""
    area, vehicle = rows["area"].map(AREAS), rows["vehicle"].map(VEHICLES)
    driver = (1 + 1.2 * np.exp((18 - rows["age"]) / 8)) * np.where(rows["sex"] == "M", 1.2, 1.0)
    prices = (1 + INFLATION) ** (rows["year"] - 2025)
    # Something for the next review to find.
    change = np.where((rows["year"] >= 2026) & (rows["area"] == "C"), 1.6, 1.0)
    return {
        "damage": (0.08 * area * driver * change, 1800 * vehicle * prices),
        "injury": (0.012 * area * driver, 7000 * prices),
        "glass": (0.10 * rows["has_glass"], 400 * vehicle * prices),
    }


def year_of_policies(year, count):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"policy": np.arange(count) + 100_001, "year": year})
    rows["age"] = 18 + (np.round(62 * rng.beta(1.6, 2.2, count)).astype(int) + year - 2025) % 63
    rows["area"] = rng.choice(list(AREAS), count, p=[0.25, 0.35, 0.25, 0.15])
    rows["vehicle"] = rng.choice(list(VEHICLES), count, p=[0.3, 0.5, 0.2])
    rows["sex"] = np.where(rng.random(count) < np.where(rows["vehicle"] == "large", 0.7, 0.45), "M", "F")
    rows["has_glass"] = rng.random(count) < 0.5
    # A fifth of the rows cover only the end of the year.
    rng = np.random.default_rng([year, 0])
    days = np.where(rng.random(count) < 0.2, rng.integers(30, 365, count), 365)
    end = pd.Timestamp(year, 12, 31)
    rows = rows.assign(start=end - pd.to_timedelta(days - 1, "D"), end=end, exposure=(days / 365).round(4))
    # Today's rate for a year is flatter than the risk.
    relativity = rows["area"].map(AREAS) ** 0.8 * rows["vehicle"].map(VEHICLES) ** 0.4
    age = np.select([rows["age"] < 25, rows["age"] < 35], [1.5, 1.2], 1.0)
    return rows.assign(premium=(410 * relativity * age + 55 * rows["has_glass"]).round(2))


def year_of_claims(year, rows):
    rng = np.random.default_rng([year, 1])
    found = []
    for peril, (frequency, severity) in true_risk(rows).items():
        hit = rows.assign(mean=severity).loc[rows.index.repeat(rng.poisson(frequency * rows["exposure"]))]
        days = rng.integers(0, (hit["end"] - hit["start"]).dt.days + 1)
        paid = hit["mean"] * rng.lognormal(-(SPREADS[peril] ** 2) / 2, SPREADS[peril], len(hit))
        dates = hit["start"] + pd.to_timedelta(days, "D")
        found.append(hit[["policy"]].assign(date=dates, peril=peril, paid=paid.round(2)))
    claims = pd.concat(found)
    # Like a real file, it also has claims that cost nothing, and some on policies of another book.
    nil = claims.sample(frac=0.03, random_state=rng).assign(paid=0.0)
    strays = claims.sample(8, random_state=rng).assign(policy=rng.integers(1, 100_000, 8))
    return pd.concat([claims, nil, strays]).sort_values("date", kind="stable")


def write_files(last_year=2025, policies=30_000):
    """Write the three years up to `last_year` in the current folder."""
    years = {year: year_of_policies(year, policies) for year in range(last_year - 2, last_year + 1)}
    pd.concat(years.values()).to_csv("policies.csv", index=False)
    pd.concat(year_of_claims(*each) for each in years.items()).to_csv("claims.csv", index=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--last-year", type=int, default=2025)
    parser.add_argument("--policies", type=int, default=30_000)
    write_files(**vars(parser.parse_args()))
