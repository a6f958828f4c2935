"""The models and the plan whose files are kept in formats/.

Running this adds those that the current format versions lack.
"""

import json
import warnings
from unittest import mock

import jax.numpy as jnp
import pandas as pd
from category_models import multinomial, ordered_logit
from helpers import REFERENCE, ROOT

import jaxglm
from jaxglm import GLM, Likelihood, Param, RatingPlan, Relativities
from jaxglm.models.model_writer import VERSION
from jaxglm.pricing.plans import plan_document

FOLDER = ROOT / "tests" / "formats"


def normal(mean, sd, shift, y):
    return -(((y - shift - mean) / sd) ** 2) / 2 - jnp.log(sd)


def two_outcomes(mean, cut, step, eta, a):
    return ordered_logit(mean, cut, step) + multinomial(eta, a)


def load(path):
    return jaxglm.load(path, {"custom": normal, "vectors": two_outcomes}.get(path.stem.rpartition("-")[2]))


def record(fit, book):
    kind = "total" if isinstance(fit.model, GLM) else "mean"
    predictions = fit.predict(book.head(8), kind, level=0.95)[["prediction", "stderr"]]
    return {"aic": fit.aic, "params": fit.params.to_dict(), "predictions": predictions.to_numpy().tolist()}


def samples_of_version_1(book):
    table = Relativities(["b", "cut(age, [50])"], {("u", "<50"): 1.2}, default=1.0)
    first = GLM("count ~ poly(x, 2) + bs(age, df=4)", "poisson", exposure="e", offset=[table, "off"]).fit(
        book
    )
    constraints = {
        "groups": {"a": [["A", "C"]]},
        "fixed": {"b": {"u": 1, "v": 1.1}},
        "bounds": {"a": {"D": (None, 1.1)}},
        "monotone": {"cut(x)": "increasing"},
        "shrink": {"trials": 30.0},
    }
    second = GLM(
        "count ~ a + b + cut(x, [1]) + C(trials)", "poisson", exposure="e", offset=first, **constraints
    )
    double = GLM("loss ~ a + ns(age, df=2)", "tweedie", exposure="e", counts="claims", dispersion="b")
    unclaimed = GLM("loss * (a != 'D') ~ a + x + I(2 * x)", jaxglm.Tweedie(1.5), weights="w", scale="pearson")
    power = GLM(
        "spread ~ a * x", "negative_binomial", link=jaxglm.PowerLink(0.5), replicate="trials", base={"a": "C"}
    )
    params = {"sd": Param([1, 2], lower=0), "shift": Param(1, fixed=True)}
    return {
        "constrained": second.fit(book),
        "double": double.fit(book, reml=True),
        "infinite": unclaimed.fit(book),
        "robust": jaxglm.robust(power.fit(book), "policy"),
        "custom": Likelihood(normal, {"mean": "a + x"}, params, columns={"y": "log(amount)"}).fit(book),
    }


def samples_of_version_2(book):
    with mock.patch("jaxglm.engine.linalg.information._DENSE_BORDER", 0):
        sparse = GLM("count ~ a + C(policy)", "poisson", shrink={"policy": 9.0}).fit(book)
    return {
        "quadrature": GLM("spread ~ x + (1 | policy)", "poisson", exposure="e").fit(book, quadrature=7),
        "crossed": GLM("amount ~ x + (1 + x || a) + (1 | b:trials)", "gamma").fit(book, reml=True),
        "sparse": sparse,
        "recorded": GLM("amount ~ a", "weibull", dispersion="b", truncated=0.01, censored="4 * w").fit(book),
        "inflated": GLM("spread * (x < 1.5) ~ a", "poisson", exposure="e", zero_inflation="b").fit(book),
        "quasi": GLM("amount ~ a + x", jaxglm.Tweedie(2.5)).fit(book),
        "offset": GLM("count ~ b", "poisson", exposure="e", offset=sample_tariff(book)).fit(book),
        "smooth": GLM(
            "count ~ a + s(age, by=a, k=4) + te(x, w, k=3) + mrf(trials)", "poisson", exposure="e"
        ).fit(book),
        "lasso": GLM("count ~ a + C(trials) + x", "poisson", lasso={"x": 3.0}, fuse={"trials": 4.0}).fit(
            book
        ),
    }


def samples_of_version_3(book):
    with mock.patch("jaxglm.design.neighbours._FEWEST_SPARSE", 0):
        sparse = GLM("spread ~ a + mrf(policy)", "poisson", exposure="e").fit(book)
    params = {"cut": Param(0, size=2, increasing=True), "mean.Intercept": Param(0, fixed=True)}
    vectors = Likelihood(
        two_outcomes,
        {"mean": "x", "eta": "b"},
        params,
        columns={"step": "minimum(count, 2)"},
        factors=["step"],
        each={"eta": "a"},
    )
    return {"map": sparse, "vectors": vectors.fit(book)}


SAMPLES = {1: samples_of_version_1, 2: samples_of_version_2, 3: samples_of_version_3}


def sample_plan(book):
    curve = Relativities("age", {30: 1.0, 60: 1.2}, interpolate=True)
    fit = GLM(
        "count ~ a * I(x > 1) + cut(x, [0.5]) + ns(age, df=2)", "poisson", exposure="e", offset=[curve, "off"]
    ).fit(book)
    return RatingPlan.from_fit(fit) * 100 + RatingPlan(
        5, [Relativities("trials", {2: 1.5}, default=1)], name="glass"
    )


def sample_tariff(book):
    curves = RatingPlan.from_fit(GLM("count ~ a + log(x + 5) + trials", "poisson", exposure="e").fit(book))
    limited = (100 * curves).tabulate(book, 0.05).limit("50 * w", cap=0.5, collar=0.2, minimum=40)
    return limited.balance(book, "55 * w * e", exposure="e")


PLANS = {1: sample_plan, 2: sample_tariff}

if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxglm.FitWarning)
    book = pd.read_csv(REFERENCE / "book.csv")
    expected = FOLDER / f"expected-v{VERSION}.json"
    records = json.loads(expected.read_text()) if expected.exists() else {}
    for name, fit in SAMPLES[VERSION](book).items():
        if not (path := FOLDER / f"model-v{VERSION}-{name}.json").exists():
            fit.save(path)
            records[path.name] = record(fit, book)
    expected.write_text(json.dumps(records))
    if not (expected := FOLDER / f"rates-v{plan_document.VERSION}.json").exists():
        plan = PLANS[plan_document.VERSION](book)
        for suffix in ("json", "csv", "xlsx"):
            plan.save(FOLDER / f"plan-v{plan_document.VERSION}.{suffix}")
        expected.write_text(json.dumps(plan.rate(book.head(20)).tolist()))
