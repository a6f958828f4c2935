"""A multinomial choice among tiers of cover."""

from __future__ import annotations

import re
from functools import cache, partial
from typing import Any

import books
import numpy as np
import pandas as pd
import scipy.sparse as sp
from cases import DEVICES, Answer, Case, Side, Work

# Few enough that the passes do not hide the compiling.
_FEW_ROWS = 20_000


def _with_tiers(book: pd.DataFrame, count: int, seed: int) -> pd.DataFrame:
    """Each customer takes the tier of the highest utility. Every seed has the same true effects."""
    truth = np.random.default_rng(2026)
    utility = np.random.default_rng([seed, 1]).gumbel(size=(len(book), count))
    for _, column in book[books.variables(book)].items():
        if column.dtype == "category":
            utility += truth.normal(0, 0.15, (len(column.cat.categories), count))[column.cat.codes]
        else:
            utility += np.outer(column, truth.normal(0, 0.2, count))
    return book.assign(tier=utility.argmax(axis=1))


def _motor(rows: int, seed: int) -> pd.DataFrame:
    return _with_tiers(books.simulated("motor", rows, seed), 5, seed)


def _small(tiers: int, seed: int) -> pd.DataFrame:
    return _with_tiers(books.portfolio([3, 7], 2, _FEW_ROWS, seed), tiers, seed)


@cache
def _loglik() -> Any:
    import jax

    return lambda eta, tier: jax.nn.log_softmax(eta)[tier]


def jaxglm_choice(book: pd.DataFrame) -> Work:
    import jaxglm

    terms = " + ".join(books.variables(book))
    model = jaxglm.Likelihood(_loglik(), {"eta": terms}, each={"eta": "tier"}, base="first")

    def work() -> Answer:
        fit = model.fit(book, devices=DEVICES)
        return pd.concat([fit.params, fit.stderr], axis=1)

    return work


def _names(columns: Any, tiers: int) -> list[str]:
    terms = [re.sub(r"_(.*)", r"[\1]", name) for name in columns]
    return [f"eta[{tier}].{term}" for tier in range(1, tiers + 1) for term in terms]


def statsmodels_choice(book: pd.DataFrame) -> Work:
    from statsmodels.discrete.discrete_model import MNLogit

    def work() -> Answer:
        x = pd.get_dummies(book[books.variables(book)], drop_first=True, dtype=float).assign(Intercept=1.0)
        fit = MNLogit(book["tier"].to_numpy(), x.to_numpy(), check_rank=False).fit(tol=1e-6, disp=False)
        found = {"estimate": fit.params.T.ravel(), "stderr": fit.bse.T.ravel()}
        return pd.DataFrame(found, _names(x, fit.params.shape[1]))

    return work


def sklearn_choice(book: pd.DataFrame) -> Work:
    """On a sparse matrix, by newton-cg, which reaches the maximum sooner than lbfgs or newton-cholesky."""
    from sklearn.linear_model import LogisticRegression
    from sklearn.preprocessing import OneHotEncoder

    def work() -> Answer:
        factors, numbers = book.select_dtypes("category"), book.filter(regex=r"^x\d")
        encoder = OneHotEncoder(drop="first")
        codes = encoder.fit_transform(factors.apply(lambda column: column.cat.codes))
        x = sp.hstack([codes, numbers.to_numpy()], format="csr")
        fit = LogisticRegression(C=np.inf, solver="newton-cg", tol=1e-6).fit(x, book["tier"])
        by_tier = np.column_stack([fit.coef_, fit.intercept_])
        columns = [f"{name}_{level}" for name in factors for level in factors[name].cat.categories[1:]]
        names = _names([*columns, *numbers, "Intercept"], len(by_tier) - 1)
        return pd.DataFrame({"estimate": (by_tier[1:] - by_tier[0]).ravel()}, names)

    return work


def choice_cases(rows: int) -> dict[str, Case]:
    motor = partial(_motor, rows)
    ours = Side("jaxglm", motor, jaxglm_choice)
    statsmodels = Side("statsmodels", motor, statsmodels_choice, ("statsmodels.api",))
    sklearn = Side("scikit-learn", motor, sklearn_choice, ("sklearn.linear_model", "sklearn.preprocessing"))
    ten, three = (Side(f"jaxglm, {count} tiers", partial(_small, count), jaxglm_choice) for count in (10, 3))
    return {
        "tiers": Case(ours, statsmodels, later_fits=False),
        "tiers-sklearn": Case(ours, sklearn),
        "tiers-10": Case(ten, three, None),
    }
