"""Small fits beside statsmodels, and motor beside the peers that are slower than glum."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial

import books
import numpy as np
import pandas as pd
from cases import Answer, Case, Side, Work, jaxglm_poisson, own_poisson

_SMALL_FITS = 50


def small_book(seed: int) -> pd.DataFrame:
    """300 rows with two factors and two numbers, and claims in every level."""
    book = books.portfolio([3, 5], 2, 300, seed)
    return book.assign(claims=np.random.default_rng(seed).poisson(3 * book["exposure"]))


def repeated(prepared: Callable[[pd.DataFrame], Work], book: pd.DataFrame) -> Work:
    work = prepared(book)
    return lambda: [work() for _ in range(_SMALL_FITS)][-1]


def statsmodels_formula(book: pd.DataFrame) -> Work:
    import statsmodels.api as sm

    formula = "claims ~ " + " + ".join(books.variables(book))

    def work() -> Answer:
        fit = sm.GLM.from_formula(
            formula, book, family=sm.families.Poisson(), exposure=book["exposure"]
        ).fit()
        return pd.DataFrame({"estimate": fit.params, "stderr": fit.bse}).rename(partial(re.sub, r"T\.", ""))

    return work


def pyfixest_poisson(book: pd.DataFrame) -> Work:
    """It absorbs the factors, which is its quickest way, and then reports only the numbers."""
    import pyfixest

    factors, numbers = (" + ".join(book.filter(regex=rf"^{kind}\d")) for kind in "fx")
    rows = book.assign(offset=np.log(book["exposure"]))
    options = {"offset": "offset", "vcov": "iid", "lean": True, "copy_data": False, "store_data": False}

    def work() -> Answer:
        return pyfixest.fepois(f"claims ~ {numbers} | {factors}", rows, **options).coef().to_frame("estimate")

    return work


def rustystats_poisson(book: pd.DataFrame) -> Work:
    import polars
    import rustystats

    rows = polars.from_pandas(book)
    terms = {name: {"type": "categorical" if name[0] == "f" else "linear"} for name in books.variables(book)}

    def work() -> Answer:
        fit = rustystats.glm_dict("claims", terms, rows, family="poisson", exposure="exposure").fit()
        found = pd.DataFrame({"estimate": fit.params, "stderr": fit.bse()}, fit.feature_names)
        return found.filter(regex=r"^x\d", axis=0)

    return work


def superglm_poisson(book: pd.DataFrame) -> Work:
    """It is not asked for standard errors."""
    import superglm

    x = book[books.variables(book)]
    rate = (book["claims"] / book["exposure"]).to_numpy()

    def work() -> Answer:
        features = {name: superglm.Categorical() if name[0] == "f" else superglm.Numeric() for name in x}
        model = superglm.SuperGLM(family="poisson", selection_penalty=0.0, features=features)
        model.fit(x, rate, sample_weight=book["exposure"].to_numpy())
        numbers = list(x.filter(regex=r"^x\d"))
        first = x.head(1)
        ratios = [
            model.predict(first.assign(**{n: first[n] + 1}))[0] / model.predict(first)[0] for n in numbers
        ]
        return pd.DataFrame({"estimate": np.log(ratios)}, numbers)

    return work


def peer_cases(rows: int) -> dict[str, Case]:
    motor = partial(books.simulated, "motor", rows)
    statsmodels = Side(
        "statsmodels", small_book, partial(repeated, statsmodels_formula), ("statsmodels.api",)
    )
    peers = {"pyfixest": pyfixest_poisson, "rustystats": rustystats_poisson, "superglm": superglm_poisson}
    return {
        "small": Case(Side("jaxglm", small_book, partial(repeated, jaxglm_poisson)), statsmodels),
        "small-own": Case(Side("jaxglm", small_book, partial(repeated, own_poisson)), statsmodels),
        **{
            f"motor-{name}": Case(Side("jaxglm", motor, jaxglm_poisson), Side(name, motor, prepared, (name,)))
            for name, prepared in peers.items()
        },
    }
