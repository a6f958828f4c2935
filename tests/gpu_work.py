"""Every kind of work that a GPU does. Each takes `devices`, and gives numbers to hold against the CPU's.

It needs only jaxglm's core dependencies. `bench/gpu_compile.py` compiles the same work for an H100.
"""

from functools import cache, partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
from category_models import multinomial
from jax.scipy import stats

import jaxglm
from jaxglm import GLM, Likelihood, Param, densities


@cache
def book():
    count, rng = 6000, np.random.default_rng(0)
    rows = pd.DataFrame(
        {
            "area": rng.choice(list("ABCD"), count, p=[0.4, 0.3, 0.2, 0.1]),
            "zone": rng.integers(300, size=count),
            "agent": rng.integers(20, size=count),
            "x": rng.normal(size=count),
            "exposure": rng.uniform(0.3, 1, count),
            "part": np.arange(count) % 12,
        }
    )
    hidden = rng.normal(0, 0.3, 300)[rows["zone"]] + rng.normal(0, 0.2, 20)[rows["agent"]]
    mean = np.exp(0.3 * (rows["area"] == "B") + 0.3 * np.sin(rows["x"]) + hidden)
    rows["claims"] = rng.poisson(rows["exposure"] * mean * rng.gamma(2, 0.5, count))
    rows["loss"] = rng.gamma(2 * rows["claims"], 1.5)
    rows["size"] = rng.gamma(3, 100 * mean)
    rows["tail"] = 100 * mean * rng.pareto(3, count)
    rows["thinned"] = rng.poisson(3 * mean) * (rng.random(count) < 0.7)
    rows["last"] = rng.lognormal(6, 0.3, count)
    rows["premium"] = rows["last"] * rng.uniform(0.8, 1.3, count)
    rows["cost"] = rows["last"] * rng.uniform(0.6, 0.9, count)
    rows["renewed"] = 1 * (rng.logistic(size=count) < 1.5 - 5 * np.log(rows["premium"] / rows["last"]))
    for number in range(7):
        rows[f"f{number}"] = rng.integers(17, size=count).astype(str)
    # Some members of a batch have no claim in this level.
    rows["rare"] = np.where(rows.index < 12, "rare", "usual")
    rows.loc[:11, ["claims", "loss"]] = 0
    rows.loc[0, ["claims", "loss"]] = 1
    return rows


def negative_binomial(eta, k, claims, exposure):
    return densities.negative_binomial(claims, exposure * jnp.exp(eta), k)


def beta_binomial(a, b, thinned):
    return stats.betabinom.logpmf(thinned, 40, jnp.exp(a), jnp.exp(b))


EXPOSED = {"exposure": "exposure"}
POISSON = GLM("claims ~ rare + area * x", "poisson", **EXPOSED)
SERIES = GLM("loss ~ area + x", "tweedie", dispersion="area", **EXPOSED)
CUSTOM = Likelihood(negative_binomial, {"eta": "area + x"}, {"k": Param(0.5, 0.01)})
LEVELS = GLM("claims ~ C(zone) + area + x", "poisson", shrink={"zone": 10.0}, **EXPOSED)
MIXED = GLM("claims ~ area + x + (1 | zone)", "poisson", **EXPOSED)
FAMILIES = {
    "poisson": POISSON,
    "binomial": GLM("minimum(claims, 1) ~ area + x", "binomial"),
    "negative_binomial": GLM("claims ~ area + x", "negative_binomial", **EXPOSED),
    "tweedie": GLM("loss ~ area + x", jaxglm.Tweedie(1.5), scale="pearson", **EXPOSED),
    "pareto": GLM("tail ~ area + x", "pareto"),
    **{
        name: GLM("size ~ area + x", name, link="log")
        for name in ("normal", "gamma", "inverse_gaussian", "lognormal", "weibull")
    },
}
MODELS = {
    "inflated": GLM("thinned ~ area + x", "poisson", zero_inflation="x"),
    "censored": GLM("minimum(size, 600) ~ area + x", "gamma", censored=600),
    "joint": GLM("loss ~ area + x", "tweedie", counts="claims", dispersion="area", **EXPOSED),
    "series": SERIES,
    "custom": CUSTOM,
    "tiers": Likelihood(multinomial, {"eta": "x"}, columns={"tier": "area"}, each={"eta": "tier"}),
    "log-beta": Likelihood(beta_binomial, {"a": "area + x", "b": "1"}),
    "levels": LEVELS,
    "wide": GLM(f"claims ~ {' + '.join(f'f{n}' for n in range(7))} + bs(x, df=10)", "poisson"),
    "separated": GLM("claims ~ area + I(exposure * (claims == 0) * (part == 0))", "poisson"),
    "edges": GLM("claims * (area != 'D') ~ area + x", "poisson", link="identity"),
    "steep": GLM("claims * (area != 'D') ~ area", "poisson", link=jaxglm.PowerLink(2)),
    "smooth": GLM("claims ~ area + s(x)", "poisson", **EXPOSED),
    "smooth-map": GLM("claims ~ area + mrf(zone)", "poisson", **EXPOSED),
}


def _fit(model, devices, copies=1, **options):
    fit = model.fit(pd.concat([book()] * copies), devices=devices, **options)
    return fit.params, fit.stderr, [fit.loglik]


def _predictions(model, devices):
    fit = model.fit(book(), devices=devices)
    return fit.predict(book()), fit.predict(book(), level=0.95), jaxglm.holdout(fit, book())


def _residuals(model, devices):
    return [jaxglm.residuals(model.fit(book(), devices=devices))]


def _prices(devices):
    demand = GLM("renewed ~ area + log(premium / last) + cut(premium / last, [1.1])", "binomial").fit(
        book(), devices=devices
    )
    limits = {"lower": "0.85 * last", "upper": "1.25 * last", "min_volume": 0.8 * len(book())}
    return [jaxglm.optimize_prices(book(), demand, devices=devices, **limits).table().select_dtypes("number")]


def _batch(make, model, argument, devices):
    batch = make(model, book(), argument, devices=devices)
    assert (batch.status == "converged").all()
    return batch.params, batch.stderr, batch.loglik, batch.table().select_dtypes("number")


WORK = {
    **{f"family-{name}": partial(_fit, model) for name, model in FAMILIES.items()},
    **{f"model-{name}": partial(_fit, model) for name, model in MODELS.items()},
    "model-streamed": partial(_fit, POISSON, memory_limit="100KB"),
    "random-laplace": partial(_fit, MIXED, quadrature=1),
    "random-fourth-derivatives": partial(_fit, MIXED, copies=20, quadrature=1),
    "random-quadrature": partial(_fit, MIXED, quadrature=7),
    "random-crossed": partial(_fit, GLM("size ~ x + (1 | zone) + (1 | agent)", "normal"), reml=True),
    "predict-poisson": partial(_predictions, POISSON),
    "predict-random": partial(_predictions, MIXED),
    "predict-residuals": partial(_residuals, SERIES),
    "predict-prices": _prices,
    "batch-resamples": partial(_batch, jaxglm.bootstrap, POISSON, 16),
    "batch-levels": partial(_batch, jaxglm.bootstrap, LEVELS, 4),
    "batch-series": partial(_batch, jaxglm.bootstrap, SERIES, 4),
    "batch-folds": partial(_batch, jaxglm.cross_validate, FAMILIES["gamma"], 3),
    "batch-segments": partial(_batch, jaxglm.fit_by, POISSON, "part"),
    "batch-custom": partial(_batch, jaxglm.fit_by, CUSTOM, "part"),
    "batch-models": lambda devices: [jaxglm.fit_many([POISSON, LEVELS], book(), devices=devices).params],
}
