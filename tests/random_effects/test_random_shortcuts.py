"""What only large fits do, on small ones: the Hessian by autodiff, the rough climb, and refusing a rule."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import close, from_r, misspecified, same_fit
from random_models import AS_IN_R, counts, glm, grouped

from jaxglm import GLM, FormulaError, Likelihood
from jaxglm.engine.linalg import sparse
from jaxglm.engine.linalg.information import Factorisation
from jaxglm.engine.mixed import kernels, laplace_hessian, marginal
from jaxglm.engine.mixed.marginal import Marginal
from jaxglm.errors import OutOfMemory
from jaxglm.problem.surfaces import marginal_of

pytestmark = misspecified
ROWS = grouped()


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.fixture
def autodiff(monkeypatch):
    """One grouping's Hessian comes from autodiff, and it is an error to take a difference."""
    monkeypatch.setattr(marginal, "_WORTH_COMPILING", 0)
    monkeypatch.setattr(laplace_hessian, "_LEVELS_AT_ONCE", 7)
    monkeypatch.delattr(Marginal, "_difference")


def is_as_in_r(name):
    model, options = AS_IN_R[name]
    fit, expected = model.fit(ROWS, **options), from_r("random")[name]
    close(fit.loglik, expected["loglik"], 1e-10)
    close(fit.params[:4], expected["coef"], 0, 1e-6)
    close(fit.stderr[:4], expected["stderr"], 1e-5)


def slopes_of(function, theta):
    steps = 1e-6 * np.eye(len(theta))
    return np.array([(function(theta + step) - function(theta - step)) / 2e-6 for step in steps])


@pytest.mark.parametrize("name", ["weighted_counts", slow("uncorrelated"), slow("negative_binomial")])
def test_the_hessian_by_autodiff_gives_rs_errors(name, autodiff):
    is_as_in_r(name)


@pytest.mark.parametrize(
    "model",
    [
        counts("(1 + x | g)", shrink={"a": 3.0}, replicate="part"),
        slow(counts("C(g) + (1 | h)", shrink={"g": 3.0})),
        slow(GLM("count ~ 0 + (1 + a | h)", "poisson")),
        slow(glm("amount ~ a + (1 + x | t | g)", "gamma", dispersion="x + (1 | t | g)")),
    ],
)
@pytest.mark.filterwarnings("ignore:.*on its bound")
def test_the_hessian_by_autodiff_is_the_slope_of_the_gradient(model, autodiff):
    training = model.fit(ROWS, quadrature=1).result.training
    theta = training.problem.theta + 0.03

    def gradient(theta):
        return marginal_of(training.problem, training.function).evaluate(theta, curvature=False).gradient

    found = marginal_of(training.problem, training.function).evaluate(theta).information.dense()
    scales = np.sqrt(np.abs(np.outer(found.diagonal(), found.diagonal())))
    close(found / scales, -slopes_of(gradient, theta) / scales, 0, 1e-6)


def limited_exp(order):
    """exp, with only so many derivatives."""
    function = jax.custom_jvp(lambda x: jnp.exp(x))

    @function.defjvp
    def _(point, change):
        if not order:
            raise NotImplementedError("no further derivative")
        return function(*point), limited_exp(order - 1)(*point) * change[0]

    return function


@pytest.mark.slow
def test_a_function_with_only_three_derivatives_takes_differences(monkeypatch):
    expected = GLM("count ~ a + x + (1 | g)", "poisson", base="first").fit(ROWS, quadrature=1)
    monkeypatch.setattr(marginal, "_WORTH_COMPILING", 0)
    exp = limited_exp(3)
    model = Likelihood(lambda count, eta: count * eta - exp(eta), {"eta": "a + x + (1 | g)"}, base="first")
    fit = model.fit(ROWS, quadrature=1)
    close([*fit.params, *fit.stderr], [*expected.params, *expected.stderr], 1e-5)


def test_a_long_function_takes_differences(monkeypatch):
    monkeypatch.setattr(marginal, "_WORTH_COMPILING", 0)
    monkeypatch.setattr(laplace_hessian, "_LONGEST", 10)
    monkeypatch.delattr(kernels, "moments")
    is_as_in_r("weighted_counts")


@pytest.mark.slow
def test_the_hessian_by_autodiff_wherever_the_rows_live(autodiff, monkeypatch, tmp_path):
    rows = pd.concat([ROWS] * 8, ignore_index=True)
    rows.to_csv(tmp_path / "rows.csv", index=False)
    model = counts("(1 + x | g)")
    whole = model.fit(rows, quadrature=1)
    same_fit(model.fit(tmp_path / "rows.csv", quadrature=1, memory_limit="100KB"), whole, 1e-6)
    monkeypatch.setenv("JAXGLM_ACCELERATOR_PATH", "1")
    same_fit(model.fit(rows, quadrature=1), whole, 1e-6)


@pytest.mark.parametrize("name", ["crossed", slow("nested"), slow("slopes"), slow("poisson_reml")])
def test_a_rough_climb_ends_at_rs_estimates(name, monkeypatch):
    monkeypatch.setattr(Marginal, "has_wide_core", True)
    is_as_in_r(name)


def test_a_rough_climb_saves_dense_inverses(monkeypatch):
    inverses = []
    invert = Factorisation.inverse_of_core
    monkeypatch.setattr(Factorisation, "inverse_of_core", lambda self: inverses.append(1) or invert(self))
    model = counts("(1 | g) + (1 | h)")
    plain = model.fit(ROWS)
    without = len(inverses)
    monkeypatch.setattr(Marginal, "has_wide_core", True)
    same_fit(model.fit(ROWS), plain, 1e-6)
    assert len(inverses) - without < without


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*on its bound")
def test_the_rough_gradient_is_that_of_the_rough_value():
    training = counts("(1 + x | g) + (1 + x | h) + (1 | g:part)").fit(ROWS).result.training
    surface = marginal_of(training.problem, training.function).with_roughness(True)
    theta = training.problem.theta + 0.1
    slopes = slopes_of(lambda theta: surface.integral(theta, exact=True).value, theta)
    close(surface.evaluate(theta, curvature=False).gradient, slopes, 1e-3, 1e-3)


@pytest.mark.parametrize("share", [0.0, 0.03, 1.0])
def test_sparse_products_are_the_dense_ones(share, monkeypatch):
    monkeypatch.setattr(sparse, "_CACHED", 500)
    monkeypatch.setattr(sparse, "_PIECE", 500)
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(200, 90)) * (rng.random((200, 90)) < share * rng.exponential(2, (200, 1)))
    dense[:, [0, 40, 89]] = 0
    matrix, weights = sp.csr_array(dense), rng.random(200)
    square = np.cov(rng.normal(size=(90, 100)))
    close(sparse.weighted_gram(matrix, weights), dense.T * weights @ dense, 1e-12, 1e-12)
    close(sparse.sampled_product(matrix, square), (dense @ square)[dense != 0], 1e-12, 1e-12)


def test_a_rule_of_too_much_work_or_memory_is_refused(monkeypatch):
    model = counts("(1 + x + w | g)")
    with pytest.raises(FormulaError, match=r"216,000 nodes.* 151,200,000 times. Give at most 49 points"):
        model.fit(ROWS, quadrature=60)
    monkeypatch.setattr(sparse, "free_memory", lambda: 1e9)
    with pytest.raises(OutOfMemory, match=r"40 points needs .* 64,000 array.*Give fewer with quadrature="):
        model.fit(ROWS, quadrature=40)
