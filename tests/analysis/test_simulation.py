"""Each simulator against SciPy's distribution, or against its own density."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from helpers import close
from scipy import special, stats
from simulated_models import MULTINOMIAL, ORDINAL, POISSON, book, poisson

import jaxglm
from jaxglm import GLM, DataError, FitWarning, FormulaError, Likelihood, densities

ROWS = book(600)
DRAWS = 40


def is_uniform(shares):
    assert stats.kstest(np.ravel(shares), "uniform").pvalue > 1e-3


def follows(law, draws):
    """Randomised where the distribution is discrete. The law has a row of parameters for each row."""
    draws = np.asarray(draws).T
    step = law.pmf(draws) if hasattr(law, "pmf") else 0.0
    is_uniform(law.cdf(draws) - step * np.random.default_rng(0).random(draws.shape))


def law_of(family, mean, phi, volume=1.0):
    variance = phi / volume
    return {
        "normal": lambda: stats.norm(mean, np.sqrt(variance)),
        "gamma": lambda: stats.gamma(1 / variance, scale=mean * variance),
        "inverse_gaussian": lambda: stats.invgauss(mean * variance, scale=1 / variance),
        "lognormal": lambda: stats.lognorm(np.sqrt(phi), scale=mean * np.exp(-phi / 2)),
        "weibull": lambda: stats.weibull_min(1 / phi, scale=mean / special.gamma(1 + phi)),
        "pareto": lambda: stats.lomax(1 + 1 / phi, scale=mean / phi),
    }[family]()


def without(*names):
    return ROWS.drop(columns=list(names))


@pytest.mark.parametrize("family", ["normal", "gamma", "inverse_gaussian"])
def test_totals_with_weights_offsets_and_a_modelled_dispersion(family):
    model = GLM("size ~ area", family, exposure="years", weights="w", offset="0.1 * x", dispersion="area")
    fit = model.fit(ROWS)
    rate, phi = fit.predict(ROWS, "rate"), fit.predict(ROWS, "dispersion")
    draws = jaxglm.simulate(fit, without("size"), DRAWS).div(ROWS["years"], axis=0)
    follows(law_of(family, rate, phi, (ROWS["years"] * ROWS["w"]).to_numpy()), draws)


@pytest.mark.parametrize("family", ["lognormal", "weibull", "pareto"])
def test_single_claims(family):
    fit = GLM("heavy ~ area", family).fit(ROWS)
    follows(law_of(family, fit.predict(ROWS), fit.dispersion), jaxglm.simulate(fit, ROWS, DRAWS))


@pytest.mark.parametrize(
    "family",
    [
        "lognormal",
        *(
            pytest.param(each, marks=pytest.mark.slow)
            for each in ("normal", "gamma", "inverse_gaussian", "weibull", "pareto")
        ),
    ],
)
def test_deductibles_and_limits_even_far_in_the_tail(family):
    response = "heavy" if family == "pareto" else "size"
    fit = GLM(f"{response} ~ area", family, truncated="d", censored="top").fit(ROWS.assign(d=0.0, top=np.inf))
    law = law_of(family, fit.predict(ROWS), fit.dispersion)
    passing = np.resize([0.9, 0.3, 0.02, 1e-9], len(ROWS))
    rows = ROWS.assign(d=law.isf(passing), top=law.isf(passing / 5))
    draws = jaxglm.simulate(fit, rows, 15).to_numpy().T
    assert (draws > rows["d"].to_numpy()).all() and (draws <= rows["top"].to_numpy()).all()
    is_censored = draws == rows["top"].to_numpy()
    shares = np.where(is_censored, np.random.default_rng(0).random(draws.shape) / 5, law.sf(draws) / passing)
    for chance in np.unique(passing):
        is_uniform(shares[:, passing == chance])


def test_counts():
    years, w = ROWS["years"].to_numpy(), ROWS["w"].to_numpy()
    fit = GLM("claims ~ area", "poisson", exposure="years").fit(ROWS)
    follows(stats.poisson(fit.predict(ROWS)), jaxglm.simulate(fit, ROWS, DRAWS))
    rates = GLM("claims / years ~ area", "poisson", weights="years").fit(ROWS)
    draws = jaxglm.simulate(rates, without("claims"), DRAWS).mul(years, axis=0)
    close(draws, draws.round(), 1e-12)
    follows(stats.poisson(fit.predict(ROWS)), draws.round())

    fit = GLM("wild ~ area", "negative_binomial", exposure="years").fit(ROWS)
    k = fit.dispersion
    follows(stats.nbinom(1 / k, 1 / (1 + k * fit.predict(ROWS))), jaxglm.simulate(fit, ROWS, DRAWS))
    fit = GLM("wild ~ area", "negative_binomial", weights="w").fit(ROWS.assign(w=w))
    with pytest.warns(FitWarning, match="only multiplies the log-likelihood"):
        jaxglm.simulate(fit, ROWS)


def test_each_way_to_write_a_binomial():
    fit = GLM("sold ~ x", "binomial", exposure="quotes").fit(ROWS)
    draws = jaxglm.simulate(fit, without("sold"), DRAWS)
    follows(stats.binom(ROWS["quotes"].to_numpy(), fit.predict(ROWS, "rate")), draws)
    paired = GLM("cbind(sold, quotes - sold) ~ x", "binomial").fit(ROWS)
    close(jaxglm.simulate(paired, without("sold"), DRAWS), draws)
    shares = GLM("sold / quotes ~ x", "binomial", weights="quotes").fit(ROWS)
    close(jaxglm.simulate(shares, without("sold"), DRAWS).mul(ROWS["quotes"], axis=0), draws)
    with pytest.raises(DataError, match="trials.* not a whole number in 600 rows"):
        jaxglm.simulate(fit, ROWS.assign(quotes=2.5))


def test_extra_zeros():
    fit = GLM("wild ~ area", "poisson", exposure="years", zero_inflation="x").fit(ROWS)
    zero = fit.predict(ROWS, "zero_inflation")
    counted = stats.poisson(fit.predict(ROWS) / (1 - zero))
    draws = jaxglm.simulate(fit, ROWS, DRAWS).to_numpy().T
    step = (1 - zero) * counted.pmf(draws) + zero * (draws == 0)
    is_uniform(zero + (1 - zero) * counted.cdf(draws) - step * np.random.default_rng(0).random(draws.shape))


def test_tweedie():
    fit = GLM("loss ~ area", jaxglm.Tweedie(1.4), exposure="years", weights="w").fit(ROWS)
    years = ROWS["years"].to_numpy()
    draws = jaxglm.simulate(fit, ROWS, 10).to_numpy().T
    shares = densities.tweedie_cdf(
        draws / years, fit.predict(ROWS, "rate"), fit.dispersion / (years * ROWS["w"].to_numpy()), 1.4
    )
    is_uniform(np.where(draws == 0, np.random.default_rng(0).random(draws.shape), 1) * shares)


def test_random_effects_are_new_in_each_draw_and_for_any_level():
    fit = GLM("height ~ x + (1 + x | g)", "normal").fit(ROWS)
    rows = pd.DataFrame({"g": ["g0", "g0", "g1", "new", "new"], "x": [0.0, 2.0, 0.0, 1.0, -1.0]})
    draws = jaxglm.simulate(fit, rows, 1500)
    a, r, b = fit.params[["sd(g)", "cor(Intercept,x|g)", "sd(x|g)"]]
    z = np.column_stack([np.ones(5), rows["x"]])
    same = rows["g"].to_numpy(str)[:, None] == rows["g"].to_numpy(str)
    covariance = same * (z @ [[a * a, a * b * r], [a * b * r, b * b]] @ z.T) + fit.dispersion * np.eye(5)
    white = np.linalg.solve(np.linalg.cholesky(covariance), draws.sub(z @ fit.params[:2], axis=0))
    close(white @ white.T / 1500, np.eye(5), 0, 0.12)
    follows(stats.norm(), white)


def test_the_frame_and_the_seed(tmp_path):
    fit = GLM("claims ~ area + x", "poisson", exposure="years", missing="drop").fit(ROWS)
    rows = without("claims").set_index(ROWS.index[::-1] * 2)
    draws = jaxglm.simulate(fit, rows, 5, seed=3)
    assert draws.index.equals(rows.index) and list(draws) == [0, 1, 2, 3, 4]
    assert draws[[0, 1]].equals(jaxglm.simulate(fit, rows, 2, seed=3))
    assert not draws[0].equals(draws[1]) and not draws.equals(jaxglm.simulate(fit, rows, 5, seed=4))
    fit.save(tmp_path / "fit.json")
    rows.to_csv(tmp_path / "rows.csv", index=False)
    close(jaxglm.simulate(jaxglm.load(tmp_path / "fit.json"), tmp_path / "rows.csv", 5, 3), draws)

    gaps = pd.DataFrame({"area": ["A", "never", "A"], "x": [np.nan, 0, 0], "years": [1, 0, 1e4]})
    with pytest.warns(FitWarning, match=r"makes the outcome NaN in 1 row \(0\)"):
        first, unexposed, last = jaxglm.simulate(fit, gaps)[0]
    assert np.isnan(first) and unexposed == 0 and last > 1000


@pytest.mark.parametrize(
    ("model", "changes", "message"),
    [
        (GLM("claims ~ x", "quasipoisson"), {}, "quasi-likelihood has no distribution.*scale='pearson'"),
        (GLM("size ~ x", jaxglm.Tweedie(2.5)), {}, "quasi-likelihood has no distribution.*power 2.5"),
        (GLM("claims ~ area", "poisson"), {"area": "Z"}, "level 'Z', not seen in the fit.*known levels.$"),
        (GLM("claims ~ x", "poisson"), {"x": 400}, "too large to draw"),
        (GLM("size ~ x", "gamma", link="identity"), {"x": -1e4}, "mean that the gamma family cannot have"),
        (GLM("size ~ x", "gamma", weights="size"), {}, "needs 'size' to draw it"),
        (Likelihood(poisson, {"eta": "x"}), {}, "Give it sample="),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
def test_refusals(model, changes, message):
    fit = model.fit(ROWS)
    with pytest.raises(jaxglm.JaxglmError, match=message):
        jaxglm.simulate(fit, ROWS.assign(**changes))


def test_a_custom_sampler_gets_an_array_for_each_argument():
    def normal(eta, sigma, height):
        return densities.normal(height, eta, sigma**2)

    def draw(rng, eta, sigma, w, shift=0.0):
        assert eta.shape == sigma.shape == w.shape == (len(ROWS),)
        eta += shift + sigma * rng.standard_normal(len(eta))
        return eta

    fit = Likelihood(normal, {"eta": "x"}, {"sigma": jaxglm.Param(1.0, lower=0)}, sample=draw).fit(ROWS)
    draws = jaxglm.simulate(fit, without("height"), DRAWS)
    follows(stats.norm(fit.predict(ROWS, "eta"), fit.params["sigma"]), draws)


def test_categories_come_out_as_their_labels():
    fit = MULTINOMIAL.fit(ROWS)
    draws = jaxglm.simulate(fit, without("tier"), 100)
    chances = special.softmax(fit.predict(ROWS, "eta"), axis=1)
    for place, level in enumerate(["basic", "gold", "plus"]):
        p = np.asarray(chances)[:, place]
        gaps = ((draws == level).sum(axis=1) - 100 * p) / np.sqrt(100 * p * (1 - p))
        assert abs(gaps.mean()) < 0.15 and abs(gaps.std() - 1) < 0.1

    ratings = jaxglm.simulate(ORDINAL.fit(ROWS), without("rating"), 50)
    assert set(ratings.dtypes) == {np.dtype("int64")}
    close(
        [(ratings == level).mean().mean() for level in (1, 2, 3, 4)],
        ROWS["rating"].value_counts(normalize=True).sort_index(),
        0,
        0.015,
    )


def with_sampler(fit, sample):
    model = dataclasses.replace(fit.model, sample=sample)
    return jaxglm.Fit(model, dataclasses.replace(fit.result, spec=model.spec))


@pytest.fixture(scope="module")
def custom():
    return POISSON.fit(ROWS)


@pytest.mark.parametrize(
    ("sample", "message"),
    [
        (lambda rng, eta, years: rng.poisson(np.exp(eta)), "mean that is .* standard errors from 0"),
        (lambda rng, eta, years: rng.poisson(years * np.exp(eta).mean()), "falls with its value"),
        (
            lambda rng, eta, years: rng.poisson(years * np.exp(eta) * rng.gamma(4, 0.25, len(eta))),
            "varies more",
        ),
        (lambda rng, eta, years: np.floor(years * np.exp(eta) + rng.random(len(eta))), "varies less"),
    ],
)
def test_a_sampler_that_disagrees_with_its_likelihood(custom, sample, message):
    with pytest.warns(FitWarning, match=f"disagrees with the log-likelihood.*score of 'eta'.*{message}"):
        jaxglm.simulate(with_sampler(custom, sample), ROWS)


@pytest.mark.parametrize(
    ("sample", "message"),
    [
        (lambda rng, eta, years: rng.poisson(1.0), r"each of the 600 rows.*gave the shape \(\)"),
        (lambda rng, eta, years: rng.poisson(years)[:, None], r"gave the shape \(600, 1\)"),
        (lambda rng, eta, years: None, "gave NoneType"),
        (lambda rng, eta, years: eta * np.nan, "not finite in 600 rows"),
        (lambda rng, eta, years: eta[:, 1], r"fails with IndexError.*eta \(600,\)"),
        (lambda rng, eta, years: np.random.poisson(years), "other outcomes from the same seed"),  # noqa: NPY002
        (lambda rng, eta, years: rng.poisson(years) - 1, "disagrees with the log-likelihood, which is -inf"),
        (lambda eta, years: eta, "generator as its first argument"),
        (lambda rng, eta, yeers: eta, "'yeers', which is not a column"),
        (lambda rng, eta, claims, years: claims, "takes no column that sample= does not"),
        (lambda rng, eta: rng.poisson(np.exp(eta)), "takes 'claims', 'years' that sample= does not"),
    ],
)
def test_a_faulty_sampler(custom, sample, message):
    with pytest.raises(FormulaError, match=message):
        jaxglm.simulate(with_sampler(custom, sample), ROWS)


def test_a_level_out_of_range():
    fit = MULTINOMIAL.fit(ROWS)
    with pytest.raises(FormulaError, match="out of range.*from 0 to 2, for 'basic', 'gold', 'plus'"):
        jaxglm.simulate(with_sampler(fit, lambda rng, eta: rng.integers(1, 4, len(eta))), ROWS)
    with pytest.raises(FormulaError, match="must return numbers.*each level's number"):
        jaxglm.simulate(with_sampler(fit, lambda rng, eta: np.full(len(eta), "gold")), ROWS)


def test_a_right_sampler_is_not_doubted(custom):
    """From rare claims to thousands, and from one row to many. A warning fails the test."""
    rng = np.random.default_rng(0)
    for size in np.logspace(-5, 4, 19):
        rows = ROWS.sample(rng.choice([40, 600]), random_state=rng)
        draws = jaxglm.simulate(custom, rows.assign(years=size * rng.lognormal(0, 2, len(rows))))
        assert (draws >= 0).all(axis=None)
    assert jaxglm.simulate(custom, ROWS.head(1), 3).shape == (1, 3)
