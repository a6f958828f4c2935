"""The log-likelihood as a JAX function: its values beside SciPy's, and its Hessian beside the fit's."""

import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, ROOT, close, misspecified
from scipy import special, stats

import jaxglm
from jaxglm import GLM, DataError, FitWarning, FormulaError, Likelihood, Param, log_density

pytestmark = misspecified


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


def counts(terms="a + x", **arguments):
    return GLM(f"count ~ {terms}", "poisson", exposure="e", base="first", **arguments)


def check_maximum(fit, tolerance=1e-6):
    """At the estimates it has the fit's value, no slope, and the fit's covariance."""
    function, at, free = log_density(fit), fit.params.to_numpy(), fit.stderr.notna().to_numpy()
    value, slopes = jax.jit(jax.value_and_grad(function))(at)
    errors = fit.stderr.to_numpy()[free]
    close(value, fit.loglik, 1e-10)
    close(slopes[free] * errors, 0, 0, 1e-4)
    covariance = np.linalg.inv(-np.array(jax.jit(jax.hessian(function))(at))[np.ix_(free, free)])
    scale = np.outer(errors, errors)
    close(covariance / scale, fit.cov.to_numpy()[np.ix_(free, free)] / scale, 0, tolerance)
    return function


def test_any_point_is_the_sum_of_scipys_densities(book, float64):
    fit = counts("a + x + age", weights="w", offset="off", replicate="trials").fit(book)
    function = check_maximum(fit)
    points = fit.params.to_numpy() + np.random.default_rng(0).normal(0, 0.02, (5, len(fit.params)))
    design = np.column_stack([np.ones(len(book)), pd.get_dummies(book["a"]).iloc[:, 1:], book[["x", "age"]]])
    means = book["e"].to_numpy() * np.exp(points @ design.T + book["off"].to_numpy())
    close(
        jax.vmap(function)(points),
        stats.poisson.logpmf(book["count"], means) @ (book["w"] * book["trials"]),
        1e-12,
    )
    assert function(fit.params[::-1]) == function(list(fit.params))
    with pytest.raises(FormulaError, match="one vector of .* use jax.vmap"):
        function(points)


MODELS = {
    "curves": GLM("amount ~ a * x + ns(age, df=3)", "gamma", weights="w", scale="pearson"),
    "inflated": GLM("spread ~ x", "poisson", zero_inflation="1"),
    "tweedie": GLM("loss ~ a + x", "tweedie", dispersion="x"),
}


@pytest.mark.parametrize(
    "name", ["curves", *(pytest.param(name, marks=pytest.mark.slow) for name in list(MODELS)[1:])]
)
def test_the_hessian_gives_the_covariance(name, book, float64):
    check_maximum(MODELS[name].fit(book))


@pytest.mark.slow
def test_the_gradient_passes_the_loops_of_a_censored_gamma(float64):
    rows = pd.read_csv(REFERENCE / "claims.csv")
    fit = GLM("amount ~ x", "gamma", censored="limit", dispersion="1").fit(rows)
    close(jax.grad(log_density(fit))(fit.params.to_numpy()) * fit.stderr.to_numpy(), 0, 0, 1e-4)


def hurdle(eta, zero, shape, power, loss):
    # The second branch is NaN in the rows that do not take it.
    amount = shape * (power * jnp.log(loss) - eta) - loss**power * jnp.exp(-eta) - jax.lax.lgamma(shape)
    return jnp.where(loss == 0, jnp.log(zero), jnp.log1p(-zero) + amount - jnp.log(loss))


@pytest.mark.slow
def test_a_likelihood_with_bounds_a_constant_and_an_unused_nan(book, float64, tmp_path):
    params = {"zero": Param(0.5, 0, 1), "shape": Param(1, lower=0), "power": Param(1, fixed=True)}
    fit = Likelihood(hurdle, {"eta": "a + x"}, params).fit(book)
    function, at = check_maximum(fit), fit.params
    assert function(at.mask(at.index == "zero", 1.01)) == -np.inf
    assert function(at.mask(at.index == "power", 2)) == function(at)
    assert np.isnan(function(at.mask(at.index == "zero")))

    fit.save(tmp_path / "fit.json")
    loaded = jaxglm.load(tmp_path / "fit.json", hurdle)
    with pytest.raises(DataError, match="Pass them as data="):
        log_density(loaded)
    close(log_density(loaded, data=book)(0.9 * at), function(0.9 * at), 1e-12)


def test_cuts_keep_their_order_and_a_coefficient_its_bound(book, float64):
    def ordinal(eta, cut, rating):
        return jnp.log(jnp.diff(jax.nn.sigmoid(cut - eta), prepend=0.0, append=1.0)[rating])

    params = {"cut": Param(0, size=2, increasing=True), "eta.x": Param(0, upper=9)}
    model = Likelihood(ordinal, {"eta": "0 + x"}, params, factors=["rating"])
    function = check_maximum(model.fit(book.assign(rating=book["count"].clip(upper=2))))
    assert np.isfinite(function([9, 0, 0.1])) and function([0, 0.1, 0]) == function([9.1, 0, 1]) == -np.inf


@pytest.mark.slow
def test_a_predictor_for_each_level(book, float64):
    def choice(eta, a):
        return jax.nn.log_softmax(eta)[a]

    check_maximum(Likelihood(choice, {"eta": "b + x"}, each={"eta": "a"}).fit(book))


def test_float32_is_refused_and_numpy_is_served_without_changing_the_settings(book):
    fit = counts().fit(book)
    function = log_density(fit)
    assert type(function(fit.params)) is np.float64 and not jax.config.jax_enable_x64
    close(function(fit.params), fit.loglik, 1e-13)
    for use in (jax.jit(function), jax.grad(function), lambda x: function(jnp.asarray(x))):
        with pytest.raises(FormulaError, match="float32.*jax_enable_x64"):
            use(fit.params.to_numpy())


@pytest.mark.filterwarnings("ignore:Aliased")
def test_constraints_hold_and_constants_are_not_read(book):
    model = counts("a + b + x + I(2 * x)", monotone={"a": "decreasing"}, fixed={"b": {"u": 1, "v": 1.3}})
    fit = model.fit(book)
    function, at = log_density(fit), fit.params
    assert function(at.mask(at.index == "a[B]", 0.01)) == -np.inf
    assert function(at.mask(at.index.isin(["b[v]", "I(2 * x)"]), 5)) == function(at)


@pytest.mark.parametrize("penalty", [{"shrink": {"a": 30}}, {"lasso": {"a": 10}}, {"terms": "a + s(age)"}])
def test_a_penalty_is_left_out(penalty, book):
    fit = counts(**penalty).fit(book)
    close(log_density(fit)(fit.params), stats.poisson.logpmf(book["count"], fit.predict(book)).sum(), 1e-11)


@pytest.mark.parametrize("terms", ["a", "z"])
def test_rows_with_no_claims_count_at_any_finite_value(terms, book, float64):
    # Along z, the intercept and the slope go to opposite infinities.
    book = book.assign(count=book["count"] * (book["a"] != "B"), z=2.0 + (book["a"] == "B"))
    with pytest.warns(FitWarning, match="No finite estimate"):
        fit = counts(terms).fit(book)
    function = log_density(fit)
    close(function(fit.params), fit.loglik, 1e-12)
    assert np.isfinite(jax.grad(function)(fit.params.to_numpy())).all()
    close(function(np.zeros(len(fit.params))), stats.poisson.logpmf(book["count"], book["e"]).sum(), 1e-12)


def test_a_mean_on_the_edge_of_its_range():
    rows = {"x": [0.0, 0, 1, 2, 3, 4], "n": [0, 0, 1, 1, 4, 6]}
    with pytest.warns(FitWarning):
        fit = GLM("n ~ x", "poisson", link="identity").fit(rows)
    function = log_density(fit)
    close(function(fit.params), fit.loglik, 1e-9)
    assert not np.isfinite(function([-0.1, 1.2]))


def test_a_file_in_parts_gives_the_same_function(small_book, tmp_path):
    small_book.to_csv(tmp_path / "book.csv", index=False)
    model = GLM("claims ~ coverage + territory", "poisson", exposure="exposure")
    whole, in_parts = model.fit(small_book), model.fit(tmp_path / "book.csv", memory_limit="100kB")
    assert not in_parts.result.training.problem.encoded.in_memory
    close(log_density(in_parts)(whole.params + 0.1), log_density(whole)(whole.params + 0.1), 1e-12)


def test_holding_a_dispersion_that_matters_draws_a_warning():
    rows = pd.read_csv(REFERENCE / "claims.csv")
    rows = rows[rows["amount"] > 1500].assign(deductible=1500)
    fit = GLM("amount ~ x", "lognormal", truncated="deductible").fit(rows)
    with pytest.warns(FitWarning, match="leaves Intercept less doubt.*dispersion='1'"):
        log_density(fit)


def test_what_has_no_density_is_refused(book):
    with pytest.raises(FormulaError, match="quasi-likelihood"):
        log_density(counts(scale="pearson").fit(book))
    with pytest.raises(FormulaError, match="cannot take random effects"):
        log_density(counts("a + (1 | policy)").fit(book, quadrature=1))


@pytest.mark.slow
def test_blackjax_finds_the_posterior_of_a_thin_tail():
    pytest.importorskip("blackjax")
    try:
        found = runpy.run_path(str(ROOT / "examples" / "bayesian_severity.py"))
    finally:
        jax.config.update("jax_enable_x64", False)
    # The posterior on a grid, from SciPy's density.
    claims, draws = found["claims"], found["draws"]
    axes = [np.linspace(x.min(), x.max(), 25) for _, x in draws.items()]
    car, truck, shape = grid = np.stack(np.meshgrid(*axes)).reshape(3, -1, 1)
    scale = np.exp(car + truck * (claims["vehicle"] == "truck").to_numpy())
    loglik = stats.genpareto.logpdf(claims["excess"], shape, scale=scale).sum(axis=1)
    weights = special.softmax(loglik + stats.norm.logpdf(shape[:, 0], 0.35, 0.1))
    close((draws.mean() - grid[..., 0] @ weights) / draws.std(), 0, 0, 0.15)
