"""Code for the widest vectors gives the right numbers."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import special as jax_special
from scipy import special

import jaxglm
from jaxglm.engine.wide_vectors import widened

OF_NUMPY = [
    *("arctan", "arctan2", "arcsin", "arccos", "sin", "cos", "tan", "sinh", "cosh", "tanh", "arcsinh"),
    *("arctanh", "exp", "exp2", "expm1", "log", "log1p", "sqrt", "cbrt", "floor", "rint", "power"),
]
OF_SCIPY = ["erf", "erfc", "erfinv", "expit", "gammaln", "digamma", "i0e", "ndtr", "ndtri", "xlogy"]


@partial(jax.jit, static_argnums=0)
def applied(function, *arguments):
    return function(*arguments)


@pytest.mark.parametrize("name", OF_NUMPY + OF_SCIPY)
def test_a_function_is_that_of_numpy_or_scipy(name):
    ours, theirs = (
        getattr(module, name) for module in ((jnp, np) if name in OF_NUMPY else (jax_special, special))
    )
    arguments = np.random.default_rng(0).normal(0, 2, (theirs.nin, 1024))
    with jax.enable_x64(True), np.errstate(all="ignore"):
        np.testing.assert_allclose(widened(applied, 1)(ours, *arguments), theirs(*arguments), 1e-9, 1e-14)


def cauchit(eta, renewed):
    chance = 0.5 + jnp.arctan(eta) / jnp.pi
    return jnp.log(jnp.where(renewed == 1, chance, 1 - chance))


@pytest.mark.slow
def test_an_arctangent_is_fitted_alone_and_in_batches():
    import statsmodels.api as sm

    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=3000), "half": np.arange(3000) % 2})
    rows["renewed"] = 1 * (rng.standard_cauchy(3000) < 0.3 + rows["x"])
    model = jaxglm.Likelihood(cauchit, {"eta": "x"})

    def expected(rows):
        family = sm.families.Binomial(sm.families.links.Cauchy())
        return sm.GLM(rows["renewed"], sm.add_constant(rows["x"]), family).fit(tol=1e-13).params

    folds = jaxglm.cross_validate(model, rows, 3)
    np.testing.assert_allclose(model.fit(rows).params, expected(rows), 1e-5)
    np.testing.assert_allclose(jaxglm.fit_by(model, rows, "half").params.iloc[0], expected(rows[::2]), 1e-5)
    np.testing.assert_allclose(folds.params.iloc[0], expected(rows[folds.predictions["fold"] != 0]), 1e-5)
