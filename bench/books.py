"""The benchmark's data. Rating variables are named f0, f1, ... (factors) and x0, x1, ... (numbers)."""

from __future__ import annotations

import os
import runpy
from pathlib import Path

import numpy as np
import pandas as pd

SHARED = Path(os.environ.get("JAXGLM_SHARED", Path(__file__).resolve().parents[2] / "shared"))


def shared(name: str) -> Path:
    if not (SHARED / name).exists():
        raise SystemExit(f"{SHARED / name} is missing. Set JAXGLM_SHARED to the folder that holds {name}.")
    return SHARED / name


def simulated(workload: str, rows: int, seed: int) -> pd.DataFrame:
    portfolios = runpy.run_path(str(shared("portfolios.py")))
    return portfolios["portfolio"](*portfolios["WORKLOADS"][workload], rows, seed)


def french(seed: int) -> pd.DataFrame:
    """All 678,013 policies of freMTPL2freq, shuffled, with the variables of Noll et al.'s GLM1."""
    data = pd.read_csv(shared("data/insurance/freMTPL2freq.csv.gz")).sample(frac=1, random_state=seed)
    factors = [
        data["VehPower"].clip(upper=9),
        np.digitize(data["VehAge"], [1, 11]),
        np.digitize(data["DrivAge"], [21, 26, 31, 41, 51, 71]),
        data["VehBrand"],
        data["VehGas"],
        data["Region"],
    ]
    numbers = [data["BonusMalus"].clip(upper=150), np.log(data["Density"]), data["Area"].map(ord) - 64]
    return pd.DataFrame(
        {f"f{j}": pd.Categorical(np.asarray(values).astype(str)) for j, values in enumerate(factors)}
        | {f"x{j}": np.asarray(values, float) for j, values in enumerate(numbers)}
        | {
            "exposure": data["Exposure"].clip(upper=1).to_numpy(),
            "claims": data["ClaimNb"].clip(upper=4).to_numpy(),
        }
    )


def french_curves(copies: int, seed: int) -> pd.DataFrame:
    """Those policies so many times over, with five factors, and four numbers that are not banded."""
    data = pd.read_csv(shared("data/insurance/freMTPL2freq.csv.gz")).sample(frac=1, random_state=seed)
    factors = [
        data["VehPower"].clip(upper=9),
        *(data[name] for name in ("VehBrand", "VehGas", "Region", "Area")),
    ]
    numbers = [
        data["DrivAge"],
        data["VehAge"].clip(upper=30),
        data["BonusMalus"].clip(upper=150),
        np.log(data["Density"]),
    ]
    book = pd.DataFrame(
        {f"f{j}": pd.Categorical("L" + values.astype(str)) for j, values in enumerate(factors)}
        | {f"x{j}": np.asarray(values, float) for j, values in enumerate(numbers)}
    )
    book["exposure"] = data["Exposure"].clip(upper=1).to_numpy()
    book["claims"] = data["ClaimNb"].clip(upper=4).to_numpy()
    return pd.concat([book] * copies, ignore_index=True)


def variables(book: pd.DataFrame) -> list[str]:
    return [name for name in book if name[0] in "fx"]


def data_car(seed: int) -> pd.DataFrame:
    """The 67,856 policies of dataCar, with all its rating variables. The seed is not used."""
    data = pd.read_csv(shared("data/insurance/dataCar.csv.gz"))
    factors = data[["veh_body", "veh_age", "gender", "area", "agecat"]].astype(str).astype("category")
    book = factors.set_axis([f"f{j}" for j in range(factors.shape[1])], axis=1)
    return book.assign(x0=data["veh_value"], exposure=data["exposure"], claims=data["numclaims"])


def segmented(workload: str, segments: int, rows: int, seed: int) -> pd.DataFrame:
    book = simulated(workload, segments * rows, seed) if workload != "dataCar" else data_car(seed)
    book = book.sample(segments * rows, replace=workload == "dataCar", random_state=seed, ignore_index=True)
    return book.assign(segment=book.index % segments)


def write_parquet(folder: Path, files: int, rows: int) -> None:
    """Motor, with a new seed for each file."""
    for seed in range(files):
        simulated("motor", rows, seed).to_parquet(folder / f"{seed:04}.parquet")


def renewals(rows: int, seed: int) -> pd.DataFrame:
    """Motor, with offers at random changes of price, and who took them."""
    book, rng = simulated("motor", rows, seed), np.random.default_rng([seed, 1])
    last, change, market = (
        rng.lognormal(6, 0.4, rows),
        rng.uniform(0.75, 1.35, rows),
        rng.lognormal(0, 0.1, rows),
    )
    score = 1.5 + 0.2 * book["x0"] - 5 * np.log(change) - 2 * np.log(change / market)
    prices = {
        "last": last,
        "premium": last * change,
        "market": last * market,
        "cost": last * rng.uniform(0.6, 0.9, rows),
    }
    return book.assign(**prices, renewed=1 * (rng.logistic(size=rows) < score))


def crossed(rows: int, seed: int) -> pd.DataFrame:
    """Five small factors and two numbers, and the grouping factors g0 and g1 of 3,000 and 10,000 levels."""
    portfolio = runpy.run_path(str(shared("portfolios.py")))["portfolio"]
    return portfolio([3, 5, 7, 9, 20, 3000, 10000], 2, rows, seed).rename(columns={"f5": "g0", "f6": "g1"})


def claims_long(seed: int) -> pd.DataFrame:
    """The 40,000 policies of ClaimsLong, with three years each, shuffled."""
    data = pd.read_csv(shared("data/grouped/ClaimsLong.csv.gz")).sample(frac=1, random_state=seed)
    factors = data[["agecat", "valuecat", "period"]].map("L{}".format).astype("category")
    return factors.set_axis(["f0", "f1", "f2"], axis=1).assign(g0=data["policyID"], claims=data["numclaims"])


def three_years(policies: int, seed: int) -> pd.DataFrame:
    """Three rows for each policy, whose risks differ with a standard deviation of 0.7 on the log scale."""
    rng = np.random.default_rng(seed)
    policy = np.arange(3 * policies) // 3
    area = rng.integers(6, size=policies)[policy]
    rate = np.exp(-1.5 + 0.1 * area + rng.normal(0, 0.7, policies)[policy])
    return pd.DataFrame({"f0": pd.Categorical(area), "g0": policy, "claims": rng.poisson(rate)})
