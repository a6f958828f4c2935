"""A thin tail with a prior: jaxglm gives the log-likelihood, and BlackJAX draws from the posterior.

    pip install blackjax
    python examples/bayesian_severity.py

A few dozen large claims say little about the shape of their tail, and a high layer's price rests on it. The
prior says what such tails are like elsewhere. The claims are simulated.
"""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm
from scipy import stats

import jaxglm
from jaxglm import densities

jax.config.update("jax_enable_x64", True)

TRUE_SHAPE, PRIOR_SHAPE, PRIOR_DEVIATION = 0.4, 0.35, 0.1
WARM_UP, DRAWS = 500, 2000

rng = np.random.default_rng(3)
claims = pd.DataFrame({"vehicle": rng.choice(["car", "truck"], 80)})
scales = claims["vehicle"].map({"car": 50_000, "truck": 80_000})
claims["excess"] = stats.genpareto.rvs(TRUE_SHAPE, scale=scales, random_state=rng)


def loglik(log_scale, shape, excess):
    return densities.generalized_pareto(excess, jnp.exp(log_scale), shape)


fit = jaxglm.Likelihood(loglik, {"log_scale": "vehicle"}, {"shape": 0.1}, base="first").fit(claims)
log_likelihood = jaxglm.log_density(fit)
shape_at = fit.params.index.get_loc("shape")


def log_posterior(vector):
    """The prior of the coefficients is flat."""
    return log_likelihood(vector) + norm.logpdf(vector[shape_at], PRIOR_SHAPE, PRIOR_DEVIATION)


warm_up_key, draws_key = jax.random.split(jax.random.key(0))
warm_up = blackjax.window_adaptation(blackjax.nuts, log_posterior)
(state, settings), _ = warm_up.run(warm_up_key, jnp.asarray(fit.params.to_numpy()), num_steps=WARM_UP)
sampler = blackjax.nuts(log_posterior, **settings)


def draw(state, key):
    state, info = sampler.step(key, state)
    return state, (state.position, info.is_divergent)


_, (positions, divergent) = jax.lax.scan(draw, state, jax.random.split(draws_key, DRAWS))
draws = pd.DataFrame(np.asarray(positions), columns=fit.params.index)
table = pd.DataFrame(
    {
        "estimate": fit.params,
        "stderr": fit.stderr,
        "posterior mean": draws.mean(),
        "posterior sd": draws.std(),
    }
)
print(table.round(3), f"\n{int(divergent.sum())} of {DRAWS:,} steps diverged.", sep="\n")

chances = stats.genpareto.sf(1e6, draws["shape"], scale=np.exp(draws["log_scale.Intercept"]))
low, high = np.quantile(chances, [0.05, 0.95])
print(f"A car's excess passes a million with the chance {chances.mean():.2%} (90%: {low:.2%} to {high:.2%}).")
