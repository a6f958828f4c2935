"""Many starts find the best of a likelihood's maxima, and say what else they found."""

import pickle
from dataclasses import replace
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close
from scipy import optimize, special, stats
from strategies import KINDS, OF_FIT, OF_MODEL, choices

import jaxglm
from jaxglm import GLM, ConvergenceError, DataError, FitWarning, FormulaError, Likelihood, Param
from jaxglm.estimators.custom import climbs, many_starts
from jaxglm.estimators.custom.random_starts import within
from jaxglm.estimators.custom.row_sample import on_sample
from jaxglm.estimators.strategy import stages_for
from jaxglm.spec.options import FitOptions


def normals(mu, log_sd, odds, y):
    log_shares = jax.nn.log_softmax(jnp.append(odds, 0.0))
    return jax.nn.logsumexp(log_shares + jax.scipy.stats.norm.logpdf(y, mu, jnp.exp(log_sd)))


MIXTURE = Likelihood(
    normals, params={"mu": Param(0, size=3), "log_sd": Param(0, size=3), "odds": Param(0, size=2)}
)
MEANS, SPREADS, SHARES = np.array([-5.0, 0.0, 8.0]), np.array([1.0, 1.0, 1.5]), np.array([0.5, 0.3, 0.2])


def clusters(rows=600, seed=0):
    rng = np.random.default_rng(seed)
    kind = rng.choice(3, rows, p=SHARES)
    return pd.DataFrame({"y": rng.normal(MEANS[kind], SPREADS[kind])})


def by_em(y, means=MEANS, spreads=SPREADS, shares=SHARES):
    """The log-likelihood that the EM algorithm reaches."""
    y = np.asarray(y)[:, None]
    for _ in range(300):
        joint = np.log(shares) + stats.norm.logpdf(y, means, spreads)
        weights = special.softmax(joint, axis=1)
        totals = weights.sum(axis=0)
        shares, means = totals / len(y), (weights * y).sum(axis=0) / totals
        spreads = np.sqrt((weights * (y - means) ** 2).sum(axis=0) / totals)
    return special.logsumexp(joint, axis=1).sum()


def at(means, log_sd=0.0):
    return {f"mu[{k}]": x for k, x in enumerate(means)} | {f"log_sd[{k}]": log_sd for k in range(3)}


# Two parts share the largest cluster, and the third covers the others.
POOR = at([-5.5, -4.5, 3.0]) | {"log_sd[2]": 1.4}


def cauchy(eta, y):
    return -jnp.log1p((y - eta) ** 2)


def two_camps(rows=300, seed=0):
    """Under a Cauchy density there is a maximum in each camp. That at 12 is the higher."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"a": rng.choice(list("ABC"), rows), "x": rng.normal(size=rows)})
    data["g"] = rng.integers(10, size=rows).astype(str)
    camp = 12.0 * (np.arange(rows) % 5 >= 2)
    effects = 0.5 * (data["a"] == "B") + 0.5 * np.sin(2 * data["x"]) + 0.1 * data["g"].astype(int)
    return data.assign(y=camp + effects + 0.5 * rng.normal(size=rows))


CAMPS = two_camps()
LOW, HIGH = {"eta.Intercept": 0.0}, {"eta.Intercept": 12.0}
LOCATION = Likelihood(cauchy, {"eta": "a + x"})


@pytest.fixture(params=["alone", "together"])
def either_way(request, monkeypatch):
    """A short list is climbed one by one, and a long one as a batch."""
    if request.param == "together":
        monkeypatch.setattr(many_starts, "_SHORT_LIST", 0)


def failed(fit):
    return fit.result.statistics.maxima["failed"]


def test_forty_starts_reach_what_em_does_from_the_truth():
    data = clusters()
    one = MIXTURE.fit(data, start=POOR)
    fit = MIXTURE.fit(data, start=POOR, starts=40)
    close(fit.loglik, by_em(data["y"]), 1e-10)
    assert one.loglik < fit.loglik - 50
    maxima = fit.maxima
    assert list(maxima) == ["loglik", "starts"] and maxima["loglik"][0] == fit.loglik
    assert maxima["starts"].sum() + failed(fit) == 40 and maxima["starts"][0] > 5
    assert (maxima["loglik"].diff().dropna() < -1e-5).all()
    assert np.isclose(maxima["loglik"], one.loglik, rtol=1e-10).sum() == 1
    assert "Maxima from 40 starts" in fit.summary() and "only once" not in fit.summary()
    assert fit.iterations["stage"].iloc[0] == "starts"
    close(fit.stderr, MIXTURE.fit(data, start=fit).stderr)


@pytest.mark.parametrize(
    ("scale", "shift"), [(1e3, 2e4), (1e-3, 0), pytest.param(1, -300, marks=pytest.mark.slow)]
)
def test_the_units_of_the_data_do_not_matter(scale, shift):
    data = clusters(seed=1)
    fit = MIXTURE.fit(data * scale + shift, starts=40)
    close(fit.loglik + len(data) * np.log(scale), by_em(data["y"]), 1e-9)


def test_the_seed_settles_the_result():
    first, again, other = (MIXTURE.fit(clusters(), start=POOR, starts=20, seed=seed) for seed in (3, 3, 4))
    assert first.params.equals(again.params) and first.maxima.equals(again.maxima)
    assert not first.maxima.equals(other.maxima)


def test_a_fit_that_is_already_the_best_is_left_as_it_is():
    data, start = clusters(), at([8.0, -5.0, 0.0])
    one = MIXTURE.fit(data, start=start)
    for starts in (1, 20, [POOR, at(MEANS)]):
        assert MIXTURE.fit(data, start=start, starts=starts).params.equals(one.params)


@pytest.mark.usefixtures("either_way")
def test_parts_in_another_order_are_the_same_maximum():
    data = clusters()
    poor = MIXTURE.fit(data, start=POOR)
    fit = MIXTURE.fit(
        data, start=POOR, starts=[at(MEANS), at(MEANS[::-1]), pd.Series(at(np.roll(MEANS, 1))), poor]
    )
    close(fit.maxima["loglik"], [by_em(data["y"]), poor.loglik], 1e-10)
    assert fit.maxima["starts"].tolist() == [3, 2]


def test_an_increasing_vector_stays_so():
    data = clusters()
    model = replace(MIXTURE, params={**MIXTURE.params, "mu": Param(0, size=3, increasing=True)})
    fit = model.fit(data, start=POOR, starts=30)
    close(fit.loglik, by_em(data["y"]), 1e-10)
    close(fit.params[:3], MEANS, 0, 0.4)
    constraints = fit.result.training.objective.constraints
    thetas = np.random.default_rng(0).normal(size=(50, 8))
    close(within(constraints, thetas), np.hstack([np.sort(thetas[:, :3]), thetas[:, 3:]]), 0, 1e-12)


def test_many_rows_are_sampled_but_the_maxima_are_of_all():
    data = clusters(4000)
    one = MIXTURE.fit(data, start=POOR)
    fit = MIXTURE.fit(data, start=POOR, starts=30)
    close(fit.loglik, by_em(data["y"]), 1e-10)
    assert fit.maxima["starts"].sum() + failed(fit) == 30
    assert np.isclose(fit.maxima["loglik"], one.loglik, rtol=1e-10).sum() == 1


def test_a_sample_keeps_the_outliers_and_the_expectation():
    y = np.append(np.random.default_rng(0).normal(size=3000), [1e6, -1e6])
    fit = Likelihood(cauchy, {"eta": "1"}).fit({"y": y})
    training = fit.result.training
    with jax.enable_x64(True):
        samples = [on_sample(training.objective, training.problem.theta, 300, seed) for seed in range(30)]
        values = [each.evaluate(training.problem.theta).value for each in samples]
        assert all(np.ptp(each.store.gathered().columns["y"]) == 2e6 for each in samples)
    close(np.mean(values), fit.loglik, 0, 4 * stats.sem(values))
    close(np.mean([each.store.count for each in samples]), 300, 0.1)


def counts_of_three_kinds():
    rng = np.random.default_rng(5)
    x, kind = rng.normal(size=900), rng.choice(3, 900, p=[0.5, 0.3, 0.2])
    means = np.exp(np.array([0.5, 2.0, 3.0])[kind] + np.array([0.6, -0.5, 0.3])[kind] * x)
    return pd.DataFrame({"x": 40 + 10 * x, "y": rng.poisson(means)})


def poissons(a, b, c, odds, y):
    etas = jnp.stack([a, b, c])
    log_shares = jax.nn.log_softmax(jnp.append(odds, 0.0))
    return jax.nn.logsumexp(log_shares + y * etas - jnp.exp(etas)) - jax.scipy.special.gammaln(y + 1)


@pytest.mark.slow
def test_a_mixture_of_regressions_against_flexmix():
    # With d the rows of counts_of_three_kinds():
    # set.seed(1); f <- stepFlexmix(y ~ x, data = d, k = 3, nrep = 20, model = FLXMRglm(family = "poisson"),
    #   control = list(tolerance = 1e-14, iter.max = 5000, minprior = 0)); logLik(f); parameters(f); prior(f)
    loglik = -2536.9298683916
    coefficients = [[-1.92385374, 0.060786108], [1.80046416, 0.030033793], [3.91475506, -0.047906266]]
    shares = [0.50267437, 0.18754054, 0.30978509]
    model = Likelihood(poissons, dict.fromkeys("abc", "x"), {"odds": Param(0, size=2)})
    fit = model.fit(counts_of_three_kinds(), starts=40)
    close(fit.loglik, loglik, 1e-10)
    found = fit.params.to_numpy()
    order = np.argsort(found[:6:2])
    close(found[:6].reshape(3, 2)[order], coefficients, 1e-5)
    close(special.softmax(np.append(found[6:], 0))[order], shares, 1e-5)


def wave(frequency, size, t, y):
    return -((y - size * jnp.sin(frequency * t)) ** 2) / 2


def waves():
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 10, 200)
    return pd.DataFrame({"t": t, "y": np.sin(4.2 * t) + rng.normal(size=200)})


def test_each_maximum_of_a_wave_is_one_of_its_profile():
    data = waves()

    def profile(frequency):
        column = np.sin(frequency * data["t"])
        return -(data["y"] @ data["y"] - (column @ data["y"]) ** 2 / (column @ column)) / 2

    grid = np.linspace(0.5, 6, 400)
    heights = np.array([-np.inf, *map(profile, grid), -np.inf])
    peaks = [profile(0.5), profile(6)]
    for x in grid[(heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:])]:
        limits = max(x - 0.02, 0.5), min(x + 0.02, 6)
        peaks.append(
            -optimize.minimize_scalar(lambda x: -profile(x), bounds=limits, options={"xatol": 1e-9}).fun
        )
    fit = Likelihood(wave, params={"frequency": Param(1, 0.5, 6), "size": 1}).fit(data, starts=60)
    close(fit.loglik, max(peaks), 1e-10)
    assert len(fit.maxima) > 8
    assert np.abs(np.subtract.outer(fit.maxima["loglik"].to_numpy(), peaks)).min(axis=1).max() < 1e-6


def test_the_points_of_a_grid_are_among_the_starts():
    data = waves()
    # At a size of 0 the points of the grid are level, so a single fit takes the first.
    model = Likelihood(wave, params={"frequency": Param([1.0, 4.15]), "size": 0})
    fit = model.fit(data, starts=2)
    close(fit.params["frequency"], 4.2, 0.02)
    assert fit.loglik > model.fit(data).loglik + 20
    assert "reached only once" in fit.summary()


def two_normals(mu, sd, y):
    return jax.nn.logsumexp(jax.scipy.stats.norm.logpdf(y, mu, sd)) - jnp.log(2.0)


def with_ties():
    rng = np.random.default_rng(0)
    return {"y": np.concatenate([rng.normal(-2, 1, 100), rng.normal(2, 1, 100), np.full(25, 6.0)])}


@pytest.mark.usefixtures("either_way")
def test_a_spike_is_a_failure_and_does_not_win():
    model = Likelihood(two_normals, params={"mu": Param(0, size=2), "sd": Param(1, lower=0, size=2)})
    spike = {"mu[0]": 0, "sd[0]": 2, "mu[1]": 6.0, "sd[1]": 0.1}
    fit = model.fit(with_ties(), start={"mu[0]": -2, "mu[1]": 2}, starts=[spike])
    assert fit.params[2:].min() > 0.5 and failed(fit) == 1
    assert "1 start rose without limit" in fit.summary()


@pytest.mark.parametrize(("ties", "message"), [(25, "only the bound of sd"), (3, "only a handful of rows")])
def test_a_spike_that_a_bound_stops_wins_with_a_warning(ties, message):
    y = np.append(np.random.default_rng(0).normal(size=150), np.full(ties, 0.5))

    def lopsided(mu, sd, y):
        return jax.nn.logsumexp(jax.scipy.stats.norm.logpdf(y, mu, sd) + jnp.log(np.array([0.97, 0.03])))

    model = Likelihood(lopsided, params={"mu": Param(0, size=2), "sd": Param(1, lower=1e-4, size=2)})
    with pytest.warns(FitWarning, match=f"may be spurious: .*{message}"):
        fit = model.fit({"y": y}, start={"mu[1]": -2.0}, starts=[{"mu[1]": 0.5, "sd[1]": 2e-4}])
    assert fit.params["sd[1]"] == 1e-4


def pareto(shape, least, y):
    return jnp.log(shape) + shape * jnp.log(least) - (shape + 1) * jnp.log(y + least)


@pytest.mark.usefixtures("either_way")
def test_a_start_that_fails_does_not_stop_the_others():
    y = stats.lomax.rvs(3, scale=2, size=300, random_state=0)
    model = Likelihood(pareto, params={"shape": -0.5, "least": 1})
    with pytest.raises(DataError, match="not finite"):
        model.fit({"y": y})
    shape, _, least = stats.lomax.fit(y, floc=0)
    for starts in (20, [{"shape": 1}, {"shape": -2}]):
        fit = model.fit({"y": y}, starts=starts)
        close(fit.params, [shape, least], 1e-3)
        assert failed(fit) >= 1 and len(fit.maxima) == 1
    with pytest.raises(DataError, match="not finite.*from 2 other starts either"):
        model.fit({"y": y}, starts=[{"shape": -1}, {"shape": -2}])
    with pytest.raises(ConvergenceError, match="after 2 iterations.*from 4 other starts either") as caught:
        model.fit({"y": y}, start={"shape": 90}, starts=5, max_iterations=2)
    assert len(caught.value.iterations) == 2


def test_a_level_with_no_claims_leaves_one_maximum():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.choice(list("ABC"), 300, p=[0.6, 0.35, 0.05])})
    data["y"] = rng.poisson(1.0 * (data["a"] != "C"))
    model = Likelihood(lambda eta, y: y * eta - jnp.exp(eta), {"eta": "a"})
    with pytest.warns(FitWarning, match="No finite estimate"):
        fit = model.fit(data, starts=15)
    assert fit.maxima["starts"].tolist() == [15] and fit.params["eta.a[C]"] == -np.inf


def test_the_models_own_start_counts_beside_a_list_only_if_it_wins():
    low, high = (LOCATION.fit(CAMPS, start=start) for start in (LOW, HIGH))
    close(LOCATION.fit(CAMPS, starts=[low, HIGH, LOW]).maxima, [[high.loglik, 1], [low.loglik, 2]], 1e-10)
    assert LOCATION.fit(CAMPS, starts=[HIGH]).maxima["starts"].tolist() == [1]
    model = replace(LOCATION, params={"eta.Intercept": 12.0})
    close(model.fit(CAMPS, starts=[LOW]).maxima, [[high.loglik, 1], [low.loglik, 1]], 1e-10)


FEATURES = {
    "ridge": ({"shrink": {"a": 5.0}}, {}),
    "lasso": ({"lasso": {"a": 3.0}}, {}),
    "order": ({"monotone": {"a": "increasing"}}, {}),
    "bound": ({"params": {"eta.x": Param(0.5, lower=0.4)}}, {}),
    "fixed": ({"params": {"eta.x": Param(0.3, fixed=True)}}, {}),
    "replicate": ({"replicate": "1 + (a == 'B') / 2"}, {}),
    "file": ({}, {"memory_limit": "5KB"}),
    "tuned ridge": ({"shrink": {"a": "cv"}}, {}),
    "smooth": ({"predictors": {"eta": "a + s(x, k=6)"}}, {}),
    "smooth and order": ({"predictors": {"eta": "a + s(x, k=6)"}, "monotone": {"a": "increasing"}}, {}),
    "random effects": ({"predictors": {"eta": "a + (1 | g)"}}, {"quadrature": 1}),
}
SLOW = ("smooth", "tuned ridge", "smooth and order", "random effects")


@pytest.mark.parametrize("name", [pytest.param(x, marks=[pytest.mark.slow] * (x in SLOW)) for x in FEATURES])
def test_beside_each_feature_the_fit_is_that_from_the_better_camp(name):
    arguments, options = FEATURES[name]
    model = replace(LOCATION, **arguments)
    # Unlike start=, this also bears on the trial fits that choose strengths.
    high = replace(model, params={**(model.params or {}), **HIGH}).fit(CAMPS, **options)
    for starts in ([HIGH, LOW], 12):
        fit = model.fit(CAMPS, start=LOW, starts=starts, **options)
        close(fit.params, high.params, 1e-3, 1e-3)
        assert fit.maxima["loglik"][0] == fit.loglik and len(fit.maxima) > 1
        order = fit.maxima.get("penalised", fit.maxima["loglik"])
        assert order.is_monotonic_decreasing
    if name in ("ridge", "lasso"):
        low = model.fit(CAMPS, start=LOW)
        effects = low.params.filter(like="a[")
        paid = 5.0 * (effects**2).sum() / 2 if name == "ridge" else 3.0 * effects.abs().sum()
        close(model.fit(CAMPS, starts=[HIGH, LOW]).maxima.iloc[1], [low.loglik, 1, low.loglik - paid])


@pytest.mark.parametrize(
    "way", ["tiles", "wide", "long", pytest.param("accelerator", marks=pytest.mark.slow)]
)
def test_every_way_of_climbing_finds_the_same_maxima(way, monkeypatch):
    expected = LOCATION.fit(CAMPS, starts=[HIGH, LOW, LOW]).maxima
    monkeypatch.setattr(many_starts, "_SHORT_LIST", 0)
    if way == "wide":
        monkeypatch.setattr(climbs, "_MOST_COORDINATES", 0)
    elif way == "long":
        monkeypatch.setattr("jaxglm.engine.batch.copies._MOST_TILED_ROWS", 0)
    elif way == "accelerator":
        monkeypatch.setenv("JAXGLM_ACCELERATOR_PATH", "1")
    close(LOCATION.fit(CAMPS, starts=[HIGH, LOW, LOW]).maxima, expected, 1e-10)
    close(LOCATION.fit(CAMPS, start=LOW, starts=12).loglik, expected["loglik"][0], 1e-10)


def test_refits_stay_at_the_best_maximum_and_draw_no_starts(monkeypatch):
    fit, high = LOCATION.fit(CAMPS, start=LOW, starts=12), LOCATION.fit(CAMPS, start=HIGH)
    monkeypatch.setattr(climbs.Climber, "started", None)
    close(jaxglm.type3(fit).select_dtypes("number"), jaxglm.type3(high).select_dtypes("number"))
    close(jaxglm.profile_limits(fit, ["eta.x"]), jaxglm.profile_limits(high, ["eta.x"]))
    assert jaxglm.robust(fit).maxima.equals(fit.maxima)


def test_the_maxima_are_saved_and_any_fit_has_its_own(tmp_path):
    fit = LOCATION.fit(CAMPS, start=LOW, starts=12)
    fit.save(tmp_path / "fit.json")
    for other in (jaxglm.load(tmp_path / "fit.json", cauchy), pickle.loads(pickle.dumps(fit))):
        assert other.maxima.equals(fit.maxima) and "Maxima from 12 starts" in other.summary()
    for one in (LOCATION.fit(CAMPS), GLM("y ~ a", "normal").fit(CAMPS)):
        assert one.maxima.to_dict("list") == {"loglik": [one.loglik], "starts": [1]}
        assert "Maxima" not in one.summary()
        one.save(tmp_path / "one.json")
        assert "maxima" not in (tmp_path / "one.json").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"starts": x}, "must be from 1 to 10,000") for x in (0, -1, 10**6)),
        *(({"starts": x}, "starts= takes a whole number") for x in (2.5, True, "40", [], [1, 2], LOW)),
        *(({"starts": 3, "seed": x}, "seed=.* must be a whole number") for x in (-1, 0.5, None, "a")),
        (
            {"starts": [LOW, {"eta.Intercep": 1}]},
            r"starts\[1\] names 'eta.Intercep', which is not a parameter",
        ),
        ({"starts": [{"eta.x": "high"}]}, r"starts\[0\] gives 'eta.x' the value 'high'"),
    ],
)
def test_bad_starts_are_refused(options, message):
    with pytest.raises(FormulaError, match=message):
        LOCATION.fit(CAMPS, **options)


def test_the_starts_wrap_the_ordinary_stages_of_every_combination():
    for of_model, of_fit in product(choices(OF_MODEL), choices(OF_FIT)):
        terms = " + ".join(["a + b + c", *(x for x in of_model.values() if isinstance(x, str))])
        arguments = {k: v for x in of_model.values() if isinstance(x, dict) for k, v in x.items()}
        options = FitOptions(**{k: v for x in of_fit.values() for k, v in x.items()})
        try:
            spec = KINDS["custom"](terms, **arguments).spec
            plain = stages_for(spec, options)
        except FormulaError:
            continue
        *_, set_up, last = stages_for(spec, replace(options, starts=5))
        assert last.name == "starts" and [set_up, *last.within] == plain[-1 - len(last.within) :]
    with pytest.raises(FormulaError, match="starts= is for a Likelihood"):
        stages_for(GLM("y ~ a", "poisson").spec, FitOptions(starts=5))
