"""The cases with random effects, beside GPBoost and glmmTMB."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import books
import numpy as np
import pandas as pd
from cases import DEVICES, Answer, Case, Side, Work
from in_r import in_r

# GPBoost's log-determinant of crossed factors is a random estimate, so it agrees only to so many errors.
_CROSSED_TOLERANCE = 0.5
_GLMMTMB = """
fit <- glmmTMB(claims ~ f0 + f1 + f2 + (1 | g0), book, poisson, control = glmmTMBControl(parallel = 2))
write.csv(summary(fit)$coefficients$cond)
"""


def _groups(book: pd.DataFrame) -> list[str]:
    return [name for name in book if name.startswith("g")]


def _model(book: pd.DataFrame, further: list[str], **arguments: Any) -> Any:
    import jaxglm

    terms = " + ".join([*books.variables(book), *further])
    exposure = "exposure" if "exposure" in book else None
    return jaxglm.GLM(f"claims ~ {terms}", "poisson", exposure=exposure, base="first", **arguments)


def jaxglm_random(quadrature: Any, book: pd.DataFrame) -> Work:
    model = _model(book, [f"(1 | {name})" for name in _groups(book)])

    def work() -> Answer:
        fit = model.fit(book, quadrature=quadrature, devices=DEVICES)
        return pd.concat([fit.params, fit.stderr], axis=1)

    return work


def jaxglm_shrunk(book: pd.DataFrame) -> Work:
    model = _model(book, _groups(book), shrink=dict.fromkeys(_groups(book), 40.0))
    return lambda: model.fit(book, devices=DEVICES).stderr


def gpboost_random(settings: dict[str, Any], book: pd.DataFrame) -> Work:
    """It is not asked for errors, which would take it longer."""
    import gpboost

    def work() -> Answer:
        x = pd.get_dummies(book[books.variables(book)], drop_first=True, dtype=float).assign(Intercept=1.0)
        codes = np.column_stack([pd.factorize(book[name])[0] for name in _groups(book)])
        offset = np.log(book["exposure"].to_numpy()) if "exposure" in book else None
        model = gpboost.GPModel(group_data=codes, likelihood="poisson")
        model.fit(book["claims"].to_numpy(float), x.to_numpy(), params=settings, offset=offset)
        names = [*x.columns.str.replace(r"_(.*)", r"[\1]", regex=True), *(f"sd({g})" for g in _groups(book))]
        estimates = np.append(model.get_coef(), np.sqrt(model.get_cov_pars()))
        return pd.DataFrame({"estimate": estimates}, names)

    return work


def random_cases(rows: int) -> dict[str, Case]:
    def ours(book: Any, quadrature: Any = "auto", name: str = "jaxglm") -> Side:
        return Side(name, book, partial(jaxglm_random, quadrature))

    def gpboost(book: Any, **settings: Any) -> Side:
        return Side("GPBoost", book, partial(gpboost_random, settings), ("gpboost",))

    crossed = partial(books.crossed, rows)
    shrunk = Side("jaxglm", crossed, jaxglm_shrunk)
    glmmtmb = Side("glmmTMB, Laplace", books.claims_long, partial(in_r, "glmmTMB", _GLMMTMB), (), "glmmTMB")
    fewer = ours(partial(books.three_years, rows // 10), name="jaxglm, a tenth of the levels")
    # At its default delta_rel_conv, GPBoost stops short of the maximum.
    converged = gpboost(crossed, delta_rel_conv=1e-7)
    return {
        "crossed": Case(ours(crossed), converged, _CROSSED_TOLERANCE, later_fits=False),
        "crossed-shrink": Case(shrunk, replace(ours(crossed), name="jaxglm, crossed"), None),
        "claims-laplace": Case(ours(books.claims_long, 1), gpboost(books.claims_long, delta_rel_conv=1e-9)),
        "claims-quadrature": Case(ours(books.claims_long), glmmtmb, None),
        "levels-x10": Case(ours(partial(books.three_years, rows)), fewer, None),
    }
