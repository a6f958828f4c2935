"""Batches of fits, beside a loop of a peer's fits or one fit of our own."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import books
import numpy as np
import pandas as pd
from cases import DEVICES, Case, Side, Work, jaxglm_poisson, poisson_model

_SEGMENTS = 500
_SEGMENT_ROWS = 2000


@dataclass(frozen=True)
class BatchCase(Case):
    """The gap is in units of each column's spread over the members."""

    def disagreement(self, ours: Any, theirs: Any) -> float | None:
        # Past this, an estimate is on its way to infinity and glum has stopped somewhere.
        ours = ours.reset_index(drop=True)[theirs.columns].where(lambda x: x.abs() < 10)
        return float(((theirs - ours).abs() / ours.std()).max().max())


def jaxglm_bootstrap(count: int, book: pd.DataFrame) -> Work:
    import jaxglm

    return lambda: jaxglm.bootstrap(poisson_model(book), book, count, devices=DEVICES).params


def jaxglm_folds(book: pd.DataFrame) -> Work:
    import jaxglm

    return lambda: jaxglm.cross_validate(poisson_model(book), book, 10, devices=DEVICES).params


def jaxglm_segments(book: pd.DataFrame) -> Work:
    import jaxglm

    return lambda: jaxglm.fit_by(poisson_model(book), book, "segment", devices=DEVICES).params


@cache
def beta_model() -> Any:
    """One function for all books, as in a user's script. A new function would be compiled anew."""
    import jax.numpy as jnp
    from jax.scipy.special import expit, gammaln

    import jaxglm

    def loglik(eta, phi, share):
        a, b = expit(eta) * phi, expit(-eta) * phi
        return gammaln(phi) - gammaln(a) - gammaln(b) + (a - 1) * jnp.log(share) + (b - 1) * jnp.log1p(-share)

    return jaxglm.Likelihood(loglik, {"eta": "x0"}, {"phi": jaxglm.Param(5, 0)})


def simulation_study(book: pd.DataFrame, devices: Any) -> pd.DataFrame:
    """Each set's slope, its standard error, and the log-likelihood of a row."""
    import jaxglm

    batch = jaxglm.fit_by(beta_model(), book, "set", devices=devices)
    table = batch.table()
    found = batch.params["eta.x0"], batch.stderr["eta.x0"], table["loglik"] / table["nobs"]
    return pd.concat(found, axis=1, keys=["slope", "stderr", "loglik"])


def jaxglm_simulations(book: pd.DataFrame) -> Work:
    return lambda: simulation_study(book, DEVICES)


def statsmodels_simulations(book: pd.DataFrame) -> Work:
    """From arrays, by Newton's method, which is its quickest, and from the fit to all the sets."""
    from statsmodels.othermod.betareg import BetaModel

    def work() -> pd.DataFrame:
        share, x = book["share"].to_numpy(), np.column_stack([np.ones(len(book)), book["x0"]])
        start = BetaModel(share[:10_000], x[:10_000]).fit(method="newton", disp=False).params
        sets = book.groupby("set").indices.values()
        fits = (BetaModel(share[own], x[own]).fit(start, method="newton", disp=False) for own in sets)
        rows = [(fit.params[1], fit.bse[1], fit.llf / fit.nobs) for fit in fits]
        return pd.DataFrame(rows, columns=["slope", "stderr", "loglik"])

    return work


def _glum_loop(book: pd.DataFrame, members: Iterable[tuple[np.ndarray, Any]]) -> pd.DataFrame:
    """At its quickest: one matrix for all, each fit started from the fit to all rows, and no errors."""
    import tabmat
    from glum import GeneralizedLinearRegressor

    x = tabmat.from_df(book[books.variables(book)], drop_first=True)
    rate, exposure = (book["claims"] / book["exposure"]).to_numpy(), book["exposure"].to_numpy()

    def estimates(x: Any, rate: Any, weight: Any, start: Any) -> np.ndarray:
        model = GeneralizedLinearRegressor(family="poisson", alpha=0, gradient_tol=1e-6, start_params=start)
        try:
            model.fit(x, rate, sample_weight=weight)
        except np.linalg.LinAlgError:
            # A level with no rows makes its Hessian singular. The least of ridges mends that.
            model.set_params(alpha=1e-10).fit(x, rate, sample_weight=weight)
        return np.append(model.intercept_, model.coef_)

    start = estimates(x, rate, exposure, None)
    rows = [estimates(x[own, :], rate[own], exposure[own] * times, start.copy()) for own, times in members]
    return pd.DataFrame(rows, columns=["Intercept", *x.column_names])


def glum_bootstrap(count: int, book: pd.DataFrame) -> Work:
    """On jaxglm's own resamples, so that the answers can be compared."""
    from jaxglm.data.seeds import generator

    def resample(index: int) -> tuple[np.ndarray, np.ndarray]:
        times = np.bincount(generator(0, "bootstrap", index).integers(len(book), size=len(book)))
        return np.flatnonzero(times), times[times > 0]

    return lambda: _glum_loop(book, map(resample, range(count)))


def glum_segments(book: pd.DataFrame) -> Work:
    return lambda: _glum_loop(book, ((own, 1) for own in book.groupby("segment").indices.values()))


def batch_cases(rows: int) -> dict[str, Case]:
    def beside_glum(book: Any, ours: Any, theirs: Any) -> Case:
        return BatchCase(Side("jaxglm", book, ours), Side("a loop of glum", book, theirs, ("glum",)))

    def resamples(book: Any, count: int) -> Case:
        return beside_glum(book, partial(jaxglm_bootstrap, count), partial(glum_bootstrap, count))

    def segments(name: str) -> Case:
        book = partial(books.segmented, name, _SEGMENTS, _SEGMENT_ROWS)
        return beside_glum(book, jaxglm_segments, glum_segments)

    motor = partial(books.simulated, "motor", rows)
    sets = partial(books.shares, 1000)
    return {
        "bootstrap": resamples(partial(books.simulated, "motor", rows // 5), 256),
        "bootstrap-car": resamples(books.data_car, 500),
        "folds": Case(
            Side("jaxglm", motor, jaxglm_folds), Side("jaxglm, motor", motor, jaxglm_poisson), None
        ),
        "simulations": BatchCase(
            Side("jaxglm", sets, jaxglm_simulations),
            Side("a loop of statsmodels", sets, statsmodels_simulations, ("statsmodels.api",)),
        ),
        "segments": segments("motor"),
        "segments-car": segments("dataCar"),
    }
