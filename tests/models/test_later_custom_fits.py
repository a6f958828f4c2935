"""A later fit reuses the work of an earlier one, but only if the function still computes the same."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close
from jax import lax
from jax.scipy import stats
from statsmodels.othermod.betareg import BetaModel

from jaxglm import Likelihood, densities
from jaxglm.engine.traced import Traced

SHIFT = 0.0
TABLE = np.zeros(2_000)
ROWS = pd.DataFrame({"y": np.random.default_rng(0).normal(size=50)})


def by_default(a, shift=0.0):
    return a + shift


def with_a_rule():
    scales = [1.0]
    square = jax.custom_jvp(lambda x: x * x)
    square.defjvps(lambda change, _, x: scales[0] * 2 * x * change)
    return lambda a: square(a), scales


CHANGES = {
    "a global": (lambda a: a + SHIFT, lambda patch: patch.setitem(globals(), "SHIFT", 5.0)),
    "a default": (by_default, lambda patch: patch.setattr(by_default, "__defaults__", (5.0,))),
    "one entry of a table": (lambda a: a + jnp.asarray(TABLE).sum(), lambda _: TABLE.put(1_000, 5.0)),
    "a loop's body": (
        lambda a: lax.fori_loop(0, 2, lambda _, x: x + SHIFT, a),
        lambda patch: patch.setitem(globals(), "SHIFT", 2.5),
    ),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_between_two_fits_counts(name, monkeypatch):
    mean, change = CHANGES[name]
    model = Likelihood(lambda a, y: densities.normal(y, mean(a), 1.0), params={"a": 0})
    close(model.fit(ROWS).params.item(), ROWS["y"].mean())
    change(monkeypatch)
    close(model.fit(ROWS).params.item(), ROWS["y"].mean() - 5)


def test_programs_are_equal_only_if_they_compute_the_same():
    forms = [
        *(lambda a, b: a - b, lambda a, b: b - a, lambda a, b: a**2 - b, lambda a, b: a**3 - b),
        *(lambda a, b: a * 0.1, lambda a, b: a * np.nextafter(0.1, 1)),
        *(lambda a, b: densities.poisson(a, b), lambda a, b: stats.beta.logpdf(0.5, a, b)),
        *(lambda a, b: jnp.where(a > 0, a, b), lambda a, b: jnp.where(a > 0, b, a)),
        *(lambda a, b: jax.jit(jnp.sin)(a), lambda a, b: jax.jit(jnp.cos)(a)),
        *(
            lambda a, b: lax.cond(a > 0, jnp.sin, jnp.cos, b),
            lambda a, b: lax.cond(a > 0, jnp.cos, jnp.sin, b),
        ),
    ]
    first, again = ([Traced.of(form, "ab").fingerprint for form in forms] for _ in range(2))
    assert first == again and len(set(first)) == len(forms)


def test_a_change_in_a_derivative_of_ones_own_counts():
    function, scales = with_a_rule()
    first, again = Traced.of(function, "a"), Traced.of(function, "a")
    scales[0] = 2.0
    assert first == again != Traced.of(function, "a")


def test_the_traces_of_a_fit_are_not_pickled():
    roles = Likelihood(lambda a, y: -((y - a) ** 2), params={"a": 0}).fit(ROWS).result.roles
    copy = pickle.loads(pickle.dumps(roles))
    assert roles.first_traces and copy == roles and not copy.first_traces


def test_a_beta_regression_by_jaxs_density():
    rng = np.random.default_rng(1)
    x = rng.normal(size=300)
    share = rng.beta(12 * np.exp(0.4 * x), 9)

    def loglik(eta, log_phi, share):
        phi = jnp.exp(log_phi)
        return stats.beta.logpdf(share, phi * jax.nn.sigmoid(eta), phi * jax.nn.sigmoid(-eta))

    fit = Likelihood(loglik, {"eta": "x", "log_phi": "x"}).fit(pd.DataFrame({"x": x, "share": share}))
    design = np.column_stack([np.ones(len(x)), x])
    theirs = BetaModel(share, design, design).fit(fit.params.to_numpy(), method="newton", disp=False)
    close(fit.params, theirs.params, 1e-8)
    close(fit.stderr, theirs.bse, 1e-8)
    close(fit.loglik, theirs.llf, 1e-12)
