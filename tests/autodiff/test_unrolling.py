"""A function of short vectors has the same derivatives element by element as JAX gives it whole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from jax.scipy.special import gammaln, logsumexp

from jaxglm.engine.rows import second_order
from jaxglm.engine.traced import Packing, Traced

NAMES = ("v0", "v1", "v2")
TABLE = np.array([0.3, -1.2, 2.0])
FUNCTIONS = {
    "softmax": lambda v, i: jnp.log(jax.nn.softmax(v)[i]) + logsumexp(v * TABLE),
    "running": lambda v, i: jnp.cumsum(v**2)[i] * jnp.cumprod(v)[::-1][i] + jnp.prod(v[::2]),
    "shifted": lambda v, i: jnp.append(v, 1.0)[i + 1] * jnp.where(i > 0, jnp.exp(v)[i - 1], 2.0),
    "window": lambda v, i: (
        jax.lax.dynamic_slice(jnp.tanh(v), (i,), (2,)) @ v[1:] + jnp.asarray(TABLE)[i] * v[0]
    ),
    "masked": lambda v, i: jnp.where(jnp.arange(3) <= i, gammaln(v**2 + 1), 0).sum() + v.max() * v.min(),
    "no rule": lambda v, i: (
        jnp.sort(v)[i] * jax.nn.log_sigmoid(v)[i] + jnp.outer(v, v).sum() + jnp.pad(v, 1)[i]
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_derivatives_are_those_of_jax(name):
    function = FUNCTIONS[name]
    v, i = np.random.default_rng(0).normal(size=(6, 3)), np.arange(6) % 3
    traced = Traced.of(function, ["v", "i"], Packing({"v": NAMES}, ["i"]))
    with jax.enable_x64(True):
        values = dict(zip(NAMES, v.T, strict=True)) | {"i": 1.0 * i}
        value, gradient, hessian = jax.jit(lambda values: second_order(traced, NAMES, values))(values)
        all_three = jax.jit(
            jax.vmap(lambda *x: (function(*x), jax.grad(function)(*x), jax.hessian(function)(*x)))
        )
        expected = jax.device_get(all_three(v, i))
    close(value, expected[0], 1e-12)
    close([gradient[name] for name in NAMES], expected[1].T, 1e-11, 1e-13)
    close(list(hessian.values()), expected[2][:, *np.triu_indices(3)].T, 1e-11, 1e-13)
