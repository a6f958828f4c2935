"""Each level's mode, mean and standard deviation, beside lme4 and direct integration."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close, from_r
from random_models import AS_IN_R, counts, glm, grouped
from scipy import optimize, special

import jaxglm
from jaxglm import FormulaError, Likelihood, densities, random_effects

LME4 = {
    "slopes": AS_IN_R["weighted_normal"],
    "restricted": (glm("level ~ a + x + (1 | g)", "normal", weights="w"), {"reml": True}),
    "nested": AS_IN_R["nested"],
}


@pytest.mark.parametrize("case", [pytest.param("slopes", marks=pytest.mark.slow), "restricted", "nested"])
def test_modes_and_deviations_are_those_of_lme4(case):
    model, options = LME4[case]
    fit = model.fit(grouped(), **options)
    for grouping, effects in from_r("levels_and_tails")[case]["groupings"].items():
        for effect, expected in effects.items():
            table = random_effects(fit, f"{effect.strip('()')} | {grouping}")
            assert list(table) == ["mode", "mean", "sd"] and table.index.name == grouping
            close(table.loc[expected["level"], "mode"], expected["mode"], 0, 1e-5)
            close(table.loc[expected["level"], "sd"], expected["sd"], 1e-4)
            if model.family == "normal":
                close(table["mean"], table["mode"], 0, 1e-8)


def test_thin_levels_by_direct_integration(tmp_path):
    rows = grouped().head(120)
    fit = glm("flag ~ x + (1 | g)", "binomial").fit(rows)
    table = random_effects(fit, "g")
    intercept, slope, sigma = fit.params
    grid = np.linspace(-10, 10, 2001) * sigma
    for level, own in rows.groupby("g"):

        def log_posterior(b, own=own):
            eta = np.add.outer(b, intercept + slope * own["x"].to_numpy())
            return special.log_expit((2 * own["flag"].to_numpy() - 1) * eta).sum(-1) - (b / sigma) ** 2 / 2

        weights = special.softmax(log_posterior(grid))
        mean = weights @ grid
        mode = optimize.minimize_scalar(lambda b: -log_posterior(b)).x
        close(table.loc[str(level)], [mode, mean, np.sqrt(weights @ (grid - mean) ** 2)], 0, 1e-5)
    assert (table["mean"] - table["mode"]).abs().max() > 0.01
    fit.save(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(random_effects(jaxglm.load(tmp_path / "fit.json"), "g"), table)


@pytest.mark.slow
def test_effects_in_two_predictors_by_direct_integration():
    def loglik(centre, spread, level):
        return densities.normal(level, centre, jnp.exp(spread))

    rows = grouped()
    rows["level"] *= np.random.default_rng(0).lognormal(0, 0.3, 13)[rows["h"]]
    fit = Likelihood(loglik, {"centre": "x + (1 | h)", "spread": "(1 | h)"}).fit(rows)
    table, p = random_effects(fit, "h"), fit.params
    assert list(table["mode"]) == ["centre.Intercept", "spread.Intercept"]
    pd.testing.assert_frame_equal(
        random_effects(fit, "spread.h"), table.xs("spread.Intercept", axis=1, level=1)
    )

    own = rows[rows["h"] == 3]
    b = np.stack(np.meshgrid(*[np.linspace(-2.5, 2.5, 201)] * 2)).reshape(2, -1)
    gaps = (own["level"] - p["centre.Intercept"] - p["centre.x"] * own["x"]).to_numpy() - b[0][:, None]
    spread = p["spread.Intercept"] + b[1]
    prior = (b[0] / p["centre.sd(h)"]) ** 2 + (b[1] / p["spread.sd(h)"]) ** 2
    weights = special.softmax(-((gaps**2).sum(1) * np.exp(-spread) + len(own) * spread + prior) / 2)
    close(table["mean"].loc["3"], b @ weights, 0, 1e-4)
    close(table["sd"].loc["3"], np.sqrt(b**2 @ weights - (b @ weights) ** 2), 1e-3)


def test_the_modes_are_what_predict_adds():
    rows = grouped()
    fit = counts("(1 + x | g)").fit(rows, quadrature=1)
    modes = random_effects(fit, "g")["mode"].loc[rows["g"].astype(str)].to_numpy()
    p = fit.params
    fixed = p["Intercept"] + p["x"] * rows["x"] + rows["a"].map({"A": 0, "B": p["a[B]"], "C": p["a[C]"]})
    close(fit.predict(rows, "link", random="mode"), fixed + modes[:, 0] + modes[:, 1] * rows["x"], 0, 1e-10)
    with pytest.raises(FormulaError, match="'a', which is not one grouping factor.*Choose from 'g'"):
        random_effects(fit, "a")


def test_a_fit_without_random_effects_is_refused():
    with pytest.raises(FormulaError, match="no random effects"):
        random_effects(glm("flag ~ a", "binomial").fit(grouped()), "a")
