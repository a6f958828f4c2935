"""The benchmark's data. Rating variables are named f0, f1, ... (factors) and x0, x1, ... (numbers)."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

SHARED = Path(os.environ.get("JAXGLM_SHARED", Path(__file__).resolve().parents[2] / "shared"))
# For each book, its count of numbers and two sets of level counts, so that no result rests on one packing.
SHAPES = {
    "motor": (3, [2, 2, 4, 5, 6, 6, 8, 10, 12, 15, 22, 50], [2, 3, 3, 5, 7, 7, 9, 11, 13, 17, 24, 41]),
    "tariff": (
        0,
        [2, 2, 2, 2, 3, 3, 3, 4, 4, 4, 5, 5, 5, 6, 6, 7, 8, 8, 9, 10, 10, 12, 12, 15, 16, 20, 20, 25, 40, 60],
        [2, 2, 2, 3, 3, 3, 3, 4, 5, 5, 5, 6, 6, 7, 7, 7, 9, 9, 9, 11, 11, 13, 14, 17, 17, 19, 23, 27, 35, 54],
    ),
    "territory": (2, [2, 4, 5, 6, 8, 12, 22, 3000], [3, 3, 5, 7, 9, 13, 19, 2300]),
    "dense": (50, [], []),
}
# A claim's Gamma shape, which makes the Tweedie power 3.2 / 2.2.
_CLAIM_SHAPE = 1.2
# Each variable's correlation with a hidden risk, through which they all go together.
_FACTOR_CORRELATION = 0.5
_NUMBER_LOADING = 0.4


class Absent(Exception):
    """A public data set is not on this machine."""


def shared(name: str) -> Path:
    if not (SHARED / name).exists():
        raise Absent(f"needs {name}, in the folder that JAXGLM_SHARED names")
    return SHARED / name


def _skewed_codes(hidden: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Levels whose shares fall as a power of their rank."""
    shares = (np.arange(count) + 2.0) ** -0.7
    edges = special.ndtri(np.cumsum(shares)[:-1] / shares.sum())
    noise = np.sqrt(1 - _FACTOR_CORRELATION**2) * rng.standard_normal(len(hidden))
    return np.digitize(_FACTOR_CORRELATION * hidden + noise, edges)


def portfolio(levels: list[int], numbers: int, rows: int, seed: int) -> pd.DataFrame:
    """A book with compound Poisson losses. Every seed has the same true effects."""
    rng = np.random.default_rng(seed)
    truth = np.random.default_rng(2026)
    hidden = rng.standard_normal(rows)
    book = {}
    # The logarithms of the frequency and of the severity.
    logs = np.tile([-2.0, 7.0], (rows, 1))
    for index, count in enumerate(levels):
        codes = _skewed_codes(hidden, count, rng)
        book[f"f{index}"] = pd.Categorical.from_codes(codes, [f"L{code:04d}" for code in range(count)])
        logs += truth.normal(0, [0.15, 0.08], (count, 2))[codes]
    for index in range(numbers):
        book[f"x{index}"] = _NUMBER_LOADING * hidden + rng.standard_normal(rows)
        logs += np.outer(book[f"x{index}"], truth.normal(0, [0.05, 0.03]))
    frequency, severity = np.exp(logs).T
    book["exposure"] = rng.uniform(0.05, 1, rows)
    book["claims"] = rng.poisson(book["exposure"] * frequency)
    book["loss"] = rng.gamma(_CLAIM_SHAPE * book["claims"], severity / _CLAIM_SHAPE)
    return pd.DataFrame(book)


def simulated(name: str, rows: int, seed: int, shape: int = 0) -> pd.DataFrame:
    numbers, *levels = SHAPES[name]
    return portfolio(levels[shape], numbers, rows, seed)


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


def shares(sets: int, seed: int) -> pd.DataFrame:
    """Simulated sets of 100 rows each, from one beta regression with a precision of 10."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(100 * sets)
    mean = special.expit(0.3 + 0.5 * x)
    return pd.DataFrame(
        {"set": np.arange(len(x)) // 100, "x0": x, "share": rng.beta(10 * mean, 10 - 10 * mean)}
    )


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


def recorded(rows: int, seed: int) -> pd.DataFrame:
    """Five factors and two numbers, with a Weibull amount up to a limit and a count with extra zeros."""
    rng = np.random.default_rng(seed)
    book = portfolio([3, 5, 7, 9, 20], 2, rows, seed)
    effect = 0.2 * book["x0"] + sum(0.2 * np.sin(book[f"f{j}"].cat.codes + 1.0 * j) for j in range(5))
    limit = rng.choice([2000.0, 5000.0, 20_000.0], rows)
    amount = np.minimum(1000 * np.exp(effect) * rng.weibull(0.8, rows), limit)
    claims = rng.poisson(book["exposure"] * np.exp(effect)) * (rng.random(rows) > 0.3)
    return book.assign(amount=amount, limit=limit, claims=claims)


def as_text(book_of: Callable[[int], pd.DataFrame], seed: int) -> pd.DataFrame:
    book = book_of(seed)
    return book.astype(dict.fromkeys(book.select_dtypes("category"), "str"))
