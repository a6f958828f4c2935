"""The cases of claim distributions, beside lifelines and statsmodels."""

from __future__ import annotations

import re
from functools import partial

import books
import numpy as np
import pandas as pd
from cases import DEVICES, Answer, Case, Side, Work


def _ours(book: pd.DataFrame, response: str, family: str, **arguments: str) -> Work:
    import jaxglm

    model = jaxglm.GLM(f"{response} ~ {' + '.join(books.variables(book))}", family, base="first", **arguments)

    def work() -> Answer:
        fit = model.fit(book, devices=DEVICES)
        return pd.concat([fit.params, fit.stderr], axis=1)

    return work


def _dummies(book: pd.DataFrame) -> pd.DataFrame:
    columns = pd.get_dummies(book[books.variables(book)], drop_first=True, dtype=float)
    return columns.rename(columns=lambda name: re.sub(r"_(.*)", r"[\1]", name))


def lifelines_weibull(book: pd.DataFrame) -> Work:
    """Its intercept is of the Weibull's scale and not of its mean, so only the others are compared."""
    from lifelines import WeibullAFTFitter

    def work() -> Answer:
        rows = _dummies(book).assign(amount=book["amount"], is_seen=book["amount"] < book["limit"])
        fit = WeibullAFTFitter().fit(rows, "amount", "is_seen")
        table = pd.DataFrame({"estimate": fit.params_, "stderr": fit.standard_errors_})
        return table.loc["lambda_"].drop("Intercept")

    return work


def statsmodels_inflated(book: pd.DataFrame) -> Work:
    """From the Poisson fit. Its errors differ from those of R's pscl, so they are not compared."""
    from statsmodels.discrete.count_model import ZeroInflatedPoisson
    from statsmodels.discrete.discrete_model import Poisson

    def work() -> Answer:
        x = _dummies(book).assign(Intercept=1.0)
        arrays = book["claims"].to_numpy(), x.to_numpy()
        exposure = book["exposure"].to_numpy()
        plain = Poisson(*arrays, exposure=exposure, check_rank=False).fit(disp=False, skip_hessian=True)
        model = ZeroInflatedPoisson(*arrays, exposure=exposure, check_rank=False)
        fit = model.fit(np.r_[-1.0, plain.params], "bfgs", maxiter=1000, gtol=1e-7, disp=False)
        return pd.DataFrame({"estimate": fit.params, "stderr": fit.bse}, ["zero.Intercept", *x])[["estimate"]]

    return work


def claim_cases(rows: int) -> dict[str, Case]:
    book = partial(books.recorded, rows // 5)
    weibull = partial(_ours, response="amount", family="weibull", censored="limit")
    inflated = partial(_ours, response="claims", family="poisson", exposure="exposure", zero_inflation="1")
    return {
        "weibull": Case(
            Side("jaxglm", book, weibull), Side("lifelines", book, lifelines_weibull, ("lifelines",))
        ),
        "zero-inflated": Case(
            Side("jaxglm", book, inflated),
            Side("statsmodels", book, statsmodels_inflated, ("statsmodels.api",)),
        ),
    }
