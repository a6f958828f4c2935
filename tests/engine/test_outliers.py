"""One value far from all others, such as a code for a missing value, in a row with no claims."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close

from jaxglm import GLM, ConvergenceError, DataError, FitWarning, Likelihood, RatingPlan, Tweedie


@pytest.fixture
def rows():
    """Claims fall with x, and the first row has none."""
    rng = np.random.default_rng(0)
    x = rng.integers(1, 7, 1000).astype(float)
    claims = rng.poisson(np.exp(-0.2 * x) * rng.gamma(2, 0.5, len(x)))
    claims[0] = 0
    return pd.DataFrame({"x": x, "claims": claims, "loss": rng.gamma(2.0 * claims, 100)})


def with_code(rows, code):
    return rows.assign(x=rows["x"].mask(rows.index == 0, code))


@pytest.mark.parametrize("code", [10**7 - 1, 10**14 - 1])
@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("claims", "poisson"),
        ("claims", "negative_binomial"),
        ("I(claims > 0)", "binomial"),
        ("loss", Tweedie(1.5)),
    ],
)
def test_a_row_whose_mean_falls_to_zero_leaves_the_fit_of_the_others(rows, response, family, code):
    model = GLM(f"{response} ~ x", family)
    with pytest.warns(FitWarning, match=f"'x' reaches {code}, so far from its other values"):
        fit = model.fit(with_code(rows, code))
    without = model.fit(rows[1:])
    close(fit.params, without.params)
    close(fit.stderr, without.stderr)
    close(fit.loglik, without.loglik, 1e-10)
    assert len(fit.warnings) == 1


@pytest.mark.parametrize("code", [-1e8, -1e14])
def test_a_row_whose_mean_would_soar_holds_the_slope_near_zero(rows, code):
    with pytest.warns(FitWarning, match="'x' reaches -1"):
        fit = GLM("claims ~ x", "poisson").fit(with_code(rows, code))
    others = rows[1:]
    # At the maximum, the far row's mean times its x balances the score of the others.
    score = others["x"] @ (others["claims"] - others["claims"].mean())
    close(fit.params["Intercept"] + fit.params["x"] * code, np.log(score / code), 1e-5)


def test_an_outlier_in_a_level_with_no_claims_does_not_alias_its_column(rows):
    rows["area"] = np.where(rows.index == 0, "thin", "town")
    with pytest.warns(FitWarning) as caught:
        fit = GLM("claims ~ area + x", "poisson").fit(with_code(rows, 1e12))
    assert not any("Aliased" in str(warning.message) for warning in caught)
    close(fit.params["x"], GLM("claims ~ x", "poisson").fit(rows[1:]).params["x"])


@pytest.mark.parametrize(
    "model",
    [
        GLM("claims ~ poly(x, 2)", "poisson"),
        GLM("loss ~ x", "tweedie", counts="claims", dispersion="x"),
        Likelihood(lambda eta, claims: claims * eta - jnp.exp(eta), {"eta": "x"}),
    ],
)
def test_a_fit_that_an_outlier_puts_out_of_reach_is_refused_by_its_value(rows, model):
    with pytest.raises(ConvergenceError, match=r"'x' reaches 1e\+20"):
        model.fit(with_code(rows, 1e20))


def test_a_plan_that_cannot_hold_an_outlier_s_relativity_points_to_it(rows):
    with pytest.warns(FitWarning, match="'x' reaches 9999999"):
        fit = GLM("claims ~ x", "poisson").fit(with_code(rows, 9999999))
    with pytest.raises(DataError, match="Mend any outlier"):
        RatingPlan.from_fit(fit)


def test_a_skewed_or_mostly_zero_column_has_no_outlier(rows):
    rng = np.random.default_rng(1)
    rows["value"] = rng.lognormal(10, 1.5, len(rows))
    rows["extra"] = rows["value"] * (rows.index % 50 == 0)
    assert not GLM("claims ~ value + extra", "poisson").fit(rows).warnings
