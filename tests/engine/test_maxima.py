"""Where a maximum exists it is found: among collinear columns, on an edge, or at infinity."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close, misspecified
from jax.scipy.special import betainc, gammaln
from scipy import optimize, stats

import jaxglm
from jaxglm import GLM, FitWarning, Likelihood, Param, PowerLink, densities
from jaxglm.analysis.inference import merging
from jaxglm.engine.solvers.degenerate import _Maximisation
from jaxglm.engine.solvers.newton import Status


@pytest.fixture(scope="module")
def years():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"yr": rng.integers(2005, 2025, 900), "g": rng.choice(list("abc"), 900)})
    frame = frame.assign(u=frame["yr"] - 2015, x=rng.normal(size=900))
    return frame.assign(y=rng.poisson(np.exp(0.002 * frame["u"] ** 3 - 0.1 * frame["u"])))


@pytest.mark.parametrize(
    "terms",
    [
        "{0} + I({0}^2) + I({0}^3)",
        "x + I({0}^3) + g + {0} + I({0}^2)",
        "g * ({0} + I({0}^2) + I({0}^3))",
        "{0} + I({0}^2) + I({0}^3) + I({0}^4)",
    ],
)
def test_powers_of_a_year_fit_as_the_centred_ones_do(years, terms):
    raw, centred = (GLM(f"y ~ {terms.format(name)}", "poisson").fit(years) for name in ("yr", "u"))
    close(raw.loglik, centred.loglik, 1e-8)
    close(raw.predict(years, level=0.95), centred.predict(years, level=0.95), 2e-5)
    close(jaxglm.RatingPlan.from_fit(raw).rate(years), centred.predict(years), 2e-5)
    assert raw.df_resid == centred.df_resid


def test_each_power_of_a_year_has_its_own_test(years):
    terms = ["yr", "I(yr ** 2)", "I(yr ** 3)"]
    fit = GLM("y ~ " + " + ".join(terms), "poisson").fit(years)
    without = [GLM("y ~ " + " + ".join(sorted(set(terms) - {t})), "poisson").fit(years).loglik for t in terms]
    close(jaxglm.type3(fit)["statistic"], 2 * (fit.loglik - np.array(without)), 1e-6)
    in_parts = fit.model.fit(pd.concat([years] * 3), memory_limit="50KB")
    close(in_parts.loglik, 3 * fit.loglik, 1e-9)


def test_only_an_exact_alias_claims_to_change_nothing(years):
    powers = " + ".join(f"I(yr^{n})" for n in range(1, 7))
    near = years.assign(z=(years["g"] == "a") + 1e-7 * years["x"])
    for terms in (powers, "g + z"):
        with pytest.warns(FitWarning, match="too close to earlier columns"):
            fit = GLM(f"y ~ {terms}", "poisson").fit(near)
        assert "not affected" not in " ".join(fit.warnings)
    with pytest.warns(FitWarning, match="not affected"):
        GLM("y ~ yr + x + I(0.3 * x - yr)", "poisson").fit(years)


def on_an_edge(model, data):
    with pytest.warns(FitWarning, match="edge of its range.* on a bound"):
        fit = model.fit(data)
    assert "bound" in set(fit.table()["status"])
    return fit


def test_the_log_binomial_of_r():
    # glm(cbind(y, n - y) ~ x, binomial("log"), start = c(-1, 0))
    data = {"x": [-1, 0, 1], "y": [10, 18, 5], "n": [18, 27, 5]}
    fit = on_an_edge(GLM("y ~ x", "binomial", link="log", exposure="n"), data)
    close([*fit.params, fit.loglik], [-0.344616, 0.344616, -3.719536], 1e-5)
    close(fit.predict(data)[2], 5, 1e-9)


@pytest.mark.parametrize(
    ("family", "power"),
    [
        *(("poisson", power) for power in (0.25, 0.5, 1, 2)),
        ("negative_binomial", 1),
        (jaxglm.Tweedie(1.9), 1),
    ],
)
@misspecified
@pytest.mark.slow
def test_a_level_with_no_claims_rests_on_a_mean_of_zero(family, power):
    data = pd.DataFrame({"g": list("AAAABBBBCC"), "y": [0, 1, 2, 9, 1, 14, 3, 0, 0, 0]})
    model = GLM("y ~ g", family, link=PowerLink(power))
    fit, others = on_an_edge(model, data), model.fit(data[:8])
    close([fit.loglik, fit.dispersion], [others.loglik, others.dispersion])
    close(fit.stderr[:2], others.stderr[:2], 1e-5)
    close(fit.predict(data), [3] * 4 + [4.5] * 4 + [0, 0], atol=1e-4)
    null = GLM("y ~ 1", family).fit(data)
    close(jaxglm.type3(fit)["statistic"], [2 * (fit.loglik - null.loglik)])


@pytest.mark.filterwarnings("ignore:The maximum puts")
@pytest.mark.parametrize(
    ("family", "power"), [("binomial", 0), ("binomial", 1), ("poisson", 1), ("poisson", 0.5)]
)
@pytest.mark.slow
def test_simulated_maxima_on_edges_are_those_of_a_constrained_optimiser(family, power):
    on_edges = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x = np.column_stack([np.ones(40), rng.uniform(size=40), rng.integers(0, 2, 40)])
        line = np.clip(x @ [-0.1, 1.0, 0.15], 0, 1)
        y = rng.binomial(1, line) if family == "binomial" else rng.poisson(3 * line ** (1 / power))

        def loss(beta, x=x, y=y):
            mu = np.maximum(x @ beta, 1e-300) ** (1 / power) if power else np.exp(x @ beta)
            law = stats.poisson(mu) if family == "poisson" else stats.bernoulli(np.minimum(mu, 1 - 1e-15))
            return -np.maximum(law.logpmf(y), -50).sum()

        limits = (0, np.inf if family == "poisson" else 1) if power else (-np.inf, 0)
        start = [0.5 if power else -1, 0, 0]
        peer = optimize.minimize(loss, start, constraints=optimize.LinearConstraint(x, *limits), tol=1e-12)
        data = {"y": y, "x": x[:, 1], "g": x[:, 2]}
        fit = GLM("y ~ x + g", family, link=PowerLink(power)).fit(data)
        assert fit.loglik > -peer.fun - 1e-6, seed
        close(fit.loglik, -loss(fit.params.to_numpy()), 1e-9)
        on_edges += bool(fit.warnings)
    assert on_edges >= 3


def test_a_resample_is_not_held_by_the_edges_of_rows_that_it_lacks():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": np.linspace(0, 1, 40)})
    data["y"] = rng.poisson(np.maximum(8 * data["x"] - 2, 0))
    model = GLM("y ~ x", "poisson", link="identity")
    with pytest.warns(FitWarning, match="edge"):
        halves = jaxglm.fit_by(model, data.assign(half=data["x"] > 0.5), "half")
    close(halves.params.loc[True], model.fit(data[data["x"] > 0.5]).params)


def lomax(eta, shape, y):
    return jnp.log(shape) - eta - (shape + 1) * jnp.log1p(y / jnp.exp(eta))


def lomax_that_cancels(eta, shape, y):
    return jnp.log(shape) + shape * eta - (shape + 1) * jnp.log(y + jnp.exp(eta))


@pytest.mark.parametrize("function", [lomax, lomax_that_cancels])
@pytest.mark.slow
def test_a_lomax_on_light_tails_is_the_exponential(function):
    rng = np.random.default_rng(1)
    data = {"g": rng.choice(list("AB"), 300), "y": rng.gamma(1.3, 500, 300)}
    exponential = GLM("y ~ g", "gamma", scale=1.0).fit(data)
    with pytest.warns(FitWarning, match="No finite estimate exists for eta.Intercept, shape"):
        fit = Likelihood(function, {"eta": "g"}, {"shape": Param(3, lower=0)}).fit(data)
    close(fit.params, [np.inf, exponential.params.iloc[1], np.inf], 1e-4)
    close(fit.loglik, exponential.loglik, 1e-6)


@pytest.mark.slow
def test_a_negative_binomial_size_levels_off_at_the_poisson():
    def by_size(eta, size, y):
        ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
        return ways + size * jnp.log(size) + y * eta - (size + y) * jnp.log(size + jnp.exp(eta))

    # Far out it is rounding that ends the search, in another way for each sample.
    for seed in range(14):
        y = np.random.default_rng(seed).binomial(5, 0.3, 300)
        with pytest.warns(FitWarning, match="No finite estimate exists for size"):
            fit = Likelihood(by_size, {"eta": "1"}, {"size": Param(2, lower=0)}).fit({"y": y})
        close(fit.params, [np.log(y.mean()), np.inf])


def test_what_jax_cannot_differentiate_is_explained():
    def capped(eta, k, y):
        mu = jnp.exp(eta)
        tail = jnp.log(betainc(3.0, 1 / k, k * mu / (1 + k * mu)))
        return jnp.where(y >= 3, tail, densities.negative_binomial(y, mu, k))

    data = {"y": [0, 0, 1, 2, 3, 3, 0, 1]}
    with pytest.raises(jaxglm.FormulaError, match="cannot differentiate capped.*sum of the probabilities"):
        Likelihood(capped, {"eta": "1"}, {"k": Param(1, lower=0)}).fit(data)
    fit = GLM("y ~ 1", "poisson").fit(data)
    with pytest.raises(jaxglm.FormulaError, match="cannot differentiate"):
        fit.predict(data, lambda mu: betainc(mu, 2.0, 0.5), level=0.95)
    with pytest.raises(jaxglm.FormulaError, match="cannot differentiate"):
        jaxglm.estimate(fit, lambda p: betainc(jnp.exp(p["Intercept"]), 2.0, 0.5))


def test_a_limit_may_be_infinite():
    rng = np.random.default_rng(0)
    limit = rng.choice([2000, np.inf], 300)
    data = {"y": np.minimum(rng.exponential(1500, 300), limit), "limit": limit}
    model = Likelihood(lambda eta, y, limit: jnp.where(y < limit, -eta, 0) - y / jnp.exp(eta), {"eta": "1"})
    fit = model.fit(data)
    mean = data["y"].sum() / (data["y"] < limit).sum()
    close(fit.params, [np.log(mean)])
    close(fit.predict(data, lambda eta, limit: jnp.minimum(jnp.exp(eta), limit)), np.minimum(mean, limit))
    with pytest.raises(jaxglm.DataError, match="not finite in .* rows.*'limit' is infinite"):
        Likelihood(lambda eta, limit: -eta - limit / jnp.exp(eta), {"eta": "1"}).fit(data)


def test_a_coordinate_held_on_its_bound_is_released_when_the_others_have_moved():
    """b is held at 0, where it belongs while a is 0. At the best a, the way up leads off that bound."""
    model = Likelihood(
        lambda a, b, y: -((a - y) ** 2) - (b - a + 1) ** 2, params={"a": 0.0, "b": Param(0.0, lower=0)}
    )
    objective = model.fit({"y": [3.0, 5.0]}).result.training.objective
    state = _Maximisation(objective, objective, np.zeros(2), np.zeros(2), np.zeros((2, 0)), None, False)
    state.on_bounds = np.array([1])
    point = state._fix(np.array([1]), objective.evaluate(np.zeros(2)))
    optimum = jaxglm.engine.solvers.newton.maximise(state.surface, point, 20)
    close(state.position(optimum.theta), [2.5, 0])
    released = state.next_start(optimum)
    assert not len(state.fixed)
    optimum = jaxglm.engine.solvers.newton.maximise(state.surface, released, 20)
    assert optimum.status is Status.CONVERGED
    close(state.position(optimum.theta), [4, 3])


@pytest.mark.filterwarnings("ignore:No finite estimate")
@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.slow
def test_many_levels_merge_with_few_refits_and_as_if_with_all(ordered, monkeypatch):
    rng = np.random.default_rng(0)
    g = rng.integers(0, 90, 4000)
    data = {"g": g, "x": rng.normal(size=4000), "y": rng.poisson(3 * np.exp(g // 30 * 0.5) * (g % 40 > 0))}
    fit = GLM("y ~ C(g) + x", "poisson").fit(data)
    refits, refitted = [], merging.refitted
    monkeypatch.setattr(merging, "refitted", lambda *given: refits.append(1) or refitted(*given))
    quick = jaxglm.merge_levels(fit, ordered=ordered)
    assert len(refits) < len(quick.steps) - 30
    monkeypatch.setattr(merging, "_FEW_GROUPS", 1000)
    slow = jaxglm.merge_levels(fit, ordered=ordered)
    assert quick.groups == slow.groups
    close(quick.steps["loglik"][3:], slow.steps["loglik"][3:], 1e-5)
