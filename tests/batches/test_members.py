"""Whatever the model, a member that is fitted with others reports what its own fit does."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close, is_own_fit

import jaxglm
from jaxglm import GLM, Likelihood, Param, densities
from jaxglm.batches.batch import Batch, measures
from jaxglm.batches.members import Members
from jaxglm.batches.together import Together
from jaxglm.data.seeds import generator

pytestmark = pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")


def negative_binomial(eta, k, claims, exposure):
    return densities.negative_binomial(claims, exposure * jnp.exp(eta), k)


def normal_with_floor(mu, floor, spare, size):
    return densities.normal(jnp.log(size), mu, floor**2) - 0 * spare


def tweedie(eta, phi, p, loss):
    return densities.tweedie(loss, jnp.exp(eta + 1), phi, p)


def book(count):
    rng = np.random.default_rng(1)
    rows = pd.DataFrame(
        {
            "area": rng.choice(list("ABCD"), count, p=[0.4, 0.3, 0.2, 0.1]),
            "band": rng.integers(5, size=count),
            "zone": rng.integers(60, size=count),
            "x": rng.normal(3, 1, count),
            "exposure": rng.uniform(0.3, 1, count),
            "w": rng.uniform(0.5, 2, count),
            "copies": rng.integers(1, 4, count),
            "part": np.arange(count) % 3,
        }
    )
    mean = np.exp(0.3 * (rows["area"] == "B") + 0.2 * (rows["x"] - 3) + 0.02 * rows["band"])
    rows["claims"] = rng.poisson(rows["exposure"] * mean * rng.gamma(1.5, 1 / 1.5, count))
    rows["loss"] = rng.gamma(2 * rows["claims"], 1.5)
    rows["size"] = rng.gamma(3, mean * 100)
    rows["tail"] = 100 * mean * rng.pareto(3, count)
    rows["thinned"] = rng.poisson(3 * mean) * (rng.random(count) < 0.7)
    # One level has no claims at all, and the others lose theirs, or their rows, in some members.
    rows["rare"] = "usual"
    rows.loc[:12, "rare"] = np.repeat(["one claim", "two claims", "no claim", "one row"], [4, 4, 4, 1])
    rows.loc[:12, "claims"] = [1, 0, 0, 0, 1, 1, 0, 0, 0, 0, 0, 0, 1]
    rows.loc[:12, "loss"] = 2.0 * rows["claims"]
    return rows


FREQUENCY = {"family": "poisson", "exposure": "exposure"}
QUICK = {
    "poisson": GLM("claims ~ area + rare + x", **FREQUENCY),
    "gamma": GLM("size ~ area * x", "gamma", weights="w"),
    "bounded": GLM(
        "claims ~ area + C(band)",
        **FREQUENCY,
        base="first",
        monotone={"band": "increasing"},
        bounds={"area": {"B": (None, 1.3)}},
    ),
}
SLOW = {
    "quasi": GLM("claims ~ rare + area * x", **FREQUENCY, scale="pearson", replicate="copies / 2"),
    "replicated": GLM("claims ~ area + x", **FREQUENCY, replicate="copies"),
    "levels": GLM("claims ~ C(zone) + area + x", **FREQUENCY),
    "shrunk": GLM("claims ~ C(zone) + rare + x", **FREQUENCY, shrink={"zone": 20.0, "rare": 2.0}),
    "shrunk gamma": GLM("size ~ C(zone) + x", "gamma", shrink={"zone": 50.0}),
    "fixed": GLM(
        "claims ~ area + C(band) + x + I(2 * x)",
        **FREQUENCY,
        fixed={"area": {"A": 1.0, "B": 1.2}},
        groups={"band": [[0, 1]]},
    ),
    "curve": GLM("claims ~ bs(x, df=5)", **FREQUENCY),
    "binomial": GLM("minimum(claims, 1) ~ area + rare + x", "binomial", link="cloglog"),
    "normal": GLM("size ~ area + x", "normal", scale="deviance"),
    "held scale": GLM("size ~ area + x", "inverse_gaussian", link="log", scale=0.001),
    "negative binomial": GLM("claims ~ area + rare + x", "negative_binomial", exposure="exposure"),
    "tweedie": GLM("loss ~ area + rare + x", jaxglm.Tweedie(1.4), exposure="exposure"),
    "power": GLM("loss ~ area + x", "tweedie", exposure="exposure", scale="pearson"),
    "double": GLM(
        "loss ~ area + rare", "tweedie", exposure="exposure", dispersion="x + rare", counts="claims"
    ),
    "series": GLM("loss ~ area + x", "tweedie", exposure="exposure", dispersion="area"),
    "lognormal": GLM("size ~ area + x", "lognormal"),
    "censored": GLM("minimum(size, 600) ~ area + x", "gamma", censored=600),
    "weibull": GLM("size + 20 ~ area + x", "weibull", truncated=20),
    "pareto": GLM("tail ~ x", "pareto"),
    "inflated": GLM("thinned ~ area + x", "poisson", zero_inflation="x"),
    "custom": Likelihood(negative_binomial, {"eta": "area + x"}, {"k": Param(0.5, 0.01)}),
    "custom on a bound": Likelihood(
        normal_with_floor, {"mu": "area"}, {"floor": Param(1, 0.67), "spare": Param(2, fixed=True)}
    ),
    "custom series": Likelihood(tweedie, {"eta": "x"}, {"phi": Param(2, 0), "p": Param(1.5, 1.01, 1.99)}),
}
MODELS = [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]


@pytest.fixture
def alone(monkeypatch):
    """The numbers of the members that get a fit of their own."""
    found, fit_alone = [], Members._fit_alone
    monkeypatch.setattr(Members, "_fit_alone", lambda self, k: found.append(k) or fit_alone(self, k))
    return found


def same_as_own_fits(batch):
    table = Batch.table(batch)
    for label in batch:
        own = batch[label]
        is_own_fit(batch, label, own)
        row = measures(own)
        close(table.loc[label, list(row)], list(row.values()), 1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_resamples(name, alone):
    batch = jaxglm.bootstrap((QUICK | SLOW)[name], book(3000), 6)
    same_as_own_fits(batch)
    assert not alone


@pytest.mark.parametrize("name", MODELS)
def test_segments(name, alone):
    same_as_own_fits(jaxglm.fit_by((QUICK | SLOW)[name], book(3000), "part"))
    assert not alone


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("count", [1500, 3000])
def test_folds(name, count, alone):
    rows = book(count)
    batch = jaxglm.cross_validate((QUICK | SLOW)[name], rows, 3)
    table, predictions = batch.table().drop(columns="status"), batch.predictions
    assert not alone
    for fold in batch:
        own, held_out = batch[fold], predictions["fold"] == fold
        close(table.loc[fold], jaxglm.holdout(own, rows[held_out]), 1e-4)
        if own.result.has_mean:
            close(predictions["prediction"][held_out], own.predict(rows[held_out]), 1e-5)


def test_standard_errors_may_be_those_of_the_expected_information(alone):
    model, rows = GLM("size ~ area + x", "gamma"), book(3000)
    for batch in (
        jaxglm.bootstrap(model, rows, 2, information="expected"),
        jaxglm.fit_by(model, rows, "part", information="expected"),
    ):
        assert batch[0].result.statistics.information == "expected"
        same_as_own_fits(batch)
    assert not alone


def test_thousands_of_levels_are_fitted_together(alone):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"zone": rng.integers(2000, size=40_000), "x": rng.normal(size=40_000)})
    rows["claims"] = rng.poisson(0.3 * np.exp(0.2 * rows["x"] + 2 * (rows["zone"] == 0)))
    batch = jaxglm.bootstrap(GLM("claims ~ C(zone) + x", "poisson", base="first"), rows, 3)
    assert np.isinf(batch.params).any(axis=None)
    same_as_own_fits(batch)
    assert not alone


@pytest.mark.parametrize("count", [1500, 3000])
def test_a_resample_with_no_single_maximum_gets_its_own_fit(count, alone):
    """Only one row tells x from its twin, and only one keeps `marked` from separating the rows."""
    rows = book(count)
    rows["twin"] = rows["x"] + (rows.index == 12)
    rows["marked"] = rows["w"] * ((rows["claims"] == 0) & (rows.index % 20 == 0) | (rows.index == 12))
    lacking = [k for k in range(12) if 12 not in generator(0, "bootstrap", k).integers(count, size=count)]
    assert 0 < len(lacking) < 12
    for term, value in (("twin", np.nan), ("marked", -np.inf)):
        alone.clear()
        batch = jaxglm.bootstrap(GLM(f"claims ~ x + {term}", "poisson"), rows, 12)
        assert alone == lacking
        close(batch.params.loc[lacking, term], [value] * len(lacking))
        same_as_own_fits(batch)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 12))])
def test_thin_members_are_the_same_together_and_one_by_one(seed, alone, monkeypatch):
    rng = np.random.default_rng(seed)
    rows = book(2400).assign(part=rng.integers(12, size=2400), u=rng.random(2400))
    for name, levels in (("a", 6), ("b", 4)):
        shares = 0.22 ** np.arange(levels)
        rows[name] = rng.choice(rng.permutation(list("PQRSTU"))[:levels], 2400, p=shares / shares.sum())
    rows["claims"] *= rng.random(2400) < 0.4
    response, family = [("claims", "poisson"), ("minimum(claims, 1)", "binomial")][seed % 2]
    terms = ["a + b + x", "a + area * b", "b * u + a"][seed % 3]
    scale = {"scale": "pearson"} if seed % 4 == 0 else {}
    model = GLM(f"{response} ~ {terms}", family, base="first" if seed < 6 else "largest", **scale)
    makers = [
        lambda: jaxglm.fit_by(model, rows, "part"),
        lambda: jaxglm.bootstrap(model, rows, 6),
        lambda: jaxglm.cross_validate(model, rows, 3),
    ]
    together = [make() for make in makers]
    assert len(alone) < sum(map(len, together))
    monkeypatch.setattr(Together, "of", lambda *_: None)
    for batch, make in zip(together, makers, strict=True):
        one_by_one = make()
        errors = one_by_one.stderr.fillna(1.0)
        close(batch.params / errors, one_by_one.params / errors, 0, 1e-4)
        close(batch.stderr, one_by_one.stderr, 1e-4)
        close(*(Batch.table(each).drop(columns="status") for each in (batch, one_by_one)), 1e-5)
    close(batch.predictions, one_by_one.predictions, 1e-4)


@pytest.mark.parametrize(
    "penalty", ["shrink", *(pytest.param(x, marks=pytest.mark.slow) for x in ("lasso", "fuse"))]
)
def test_each_member_chooses_its_own_strength(penalty):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"age": rng.integers(20, 36, 800), "state": rng.choice(["wavy", "flat"], 800)})
    rows["claims"] = rng.poisson(np.where(rows["state"] == "wavy", np.exp(1.2 * np.sin(rows["age"])), 1))
    model = GLM("claims ~ C(age)", "poisson", base="first", **{penalty: {"age": "cv"}})
    batch = jaxglm.fit_by(model, rows, "state")
    for state, own in rows.groupby("state"):
        fit = model.fit(own)
        close(getattr(batch[state].model, penalty)["age"], getattr(fit.model, penalty)["age"], 1e-3)
        close(batch.params.loc[state], fit.params, 1e-3, 1e-6)


@pytest.mark.parametrize("start", [-2.5, -0.1, 0.1])
def test_every_member_sets_out_from_a_given_start(start):
    """The pooled fit goes to the peak on the start's side. The last segment has its valley elsewhere."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"y": rng.normal(4, 1, 3000), "part": np.arange(3000) // 1000})
    rows["tilt"] = np.where(rows["part"] == 2, -0.6, 0.3)

    def loglik(centre, tilt, y):
        return densities.normal(y, centre**2 + tilt * centre, 1.0)

    model, given = Likelihood(loglik, params={"centre": 1.0}), {"start": {"centre": start}}
    batch = jaxglm.fit_by(model, rows, "part", **given)
    for part, own in rows.groupby("part"):
        is_own_fit(batch, part, model.fit(own, **given))
    folds = jaxglm.cross_validate(model, rows, 2, **given)
    is_own_fit(folds, 0, model.fit(rows[folds.predictions["fold"] != 0], **given))


def test_a_custom_likelihood_that_drifts_in_all_the_rows_does_so_in_each_resample():
    model = Likelihood(lambda eta, claims: claims * eta - jnp.exp(eta), {"eta": "rare"})
    assert (jaxglm.bootstrap(model, book(3000), 2).params["eta.rare[no claim]"] == -np.inf).all()


def test_constraints_that_the_data_presses_hard_do_not_stall_a_resample(alone):
    rows = book(3000).assign(step=lambda rows: rows["x"].clip(1, 5).round())
    model = GLM("claims ~ area + C(step)", "poisson", replicate="100", monotone={"step": "decreasing"})
    same_as_own_fits(jaxglm.bootstrap(model, rows, 6))
    assert not alone
