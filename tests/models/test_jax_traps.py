"""What JAX accepts without a word, in a function of the user's, is announced."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close
from jax import lax
from jax.experimental.ode import odeint

import jaxglm
from jaxglm import GLM, DataError, FitWarning, FormulaError, Likelihood, Param, densities
from jaxglm.engine import traps

RATES = np.array([0.1, 0.2, 0.4, 0.8])
RATES_IN_FLOAT32 = jnp.asarray(RATES)
WHOLE_IN_FLOAT32 = jnp.array([0.0, 1.0, 2.5, 3.0])


def rows(seed=0, count=240):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"x": rng.normal(size=count), "k": rng.integers(0, 4, count), "g": rng.integers(0, 12, count)},
        index=np.arange(count) + 1000,
    )
    return data.assign(y=1 + data["x"] + rng.normal(size=12)[data["g"]] + rng.normal(size=count))


def entry(table, i):
    return jnp.asarray(table)[i.astype(int)]


def squares(mean, y):
    return -((y - mean) ** 2) / 2


def announced(action):
    """The text of each warning, and of any refusal."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            action()
        except DataError as error:
            return [str(error)]
    return [str(each.message) for each in said]


# Terms of a column k from 0 to 3 and a number x. Each has a sound form, its trap, and what is said of that.
TERMS = [
    (lambda k, x: entry(RATES, k), lambda k, x: entry(RATES, k + 1), "out of range, in"),
    (
        lambda k, x: jnp.where(k < 3, entry(RATES[:3], k), 0),
        lambda k, x: jnp.where(k > 1, entry(RATES[:3], k), 0),
        "out of range, in",
    ),
    (
        lambda k, x: (k > 0) * jnp.log(entry(RATES, k - 1)),
        lambda k, x: jnp.log(entry(RATES, k - 1)),
        "negative index",
    ),
    (
        lambda k, x: jnp.asarray(RATES[:3]).at[k.astype(int)].get(mode="clip"),
        lambda k, x: entry(RATES, k + jnp.arange(2)).sum(),
        "out of range, in",
    ),
    (
        lambda k, x: lax.fori_loop(0, 2, lambda j, total: total + entry(RATES, k // 2 + j), 0.0),
        lambda k, x: lax.fori_loop(0, 2, lambda j, total: total + entry(RATES, k + j), 0.0),
        "out of range, in",
    ),
    (
        lambda k, x: lax.switch(k.astype(int) % 2, [lambda: 0.0, lambda: 0.3]),
        lambda k, x: lax.switch(k.astype(int), [lambda: 0.0, lambda: 0.3]),
        "out of range, in",
    ),
    (
        lambda k, x: jax.nn.one_hot(k.astype(int), 4) @ RATES,
        lambda k, x: jax.nn.one_hot(k.astype(int) + 1, 4) @ RATES,
        "sets nothing",
    ),
    (
        lambda k, x: jnp.zeros(4).at[k.astype(int)].set(1.0) @ RATES,
        lambda k, x: jnp.zeros(3).at[k.astype(int)].set(1.0) @ RATES[:3],
        "sets nothing",
    ),
    (
        lambda k, x: (k.astype(int) * 100) ** 7 / 1e18,
        lambda k, x: (k.astype(int) * 1000) ** 7 / 1e25,
        "integer arithmetic",
    ),
    (lambda k, x: 2 // (k.astype(int) + 1), lambda k, x: 2 // k.astype(int), "integer arithmetic"),
    (lambda k, x: entry(WHOLE_IN_FLOAT32, k), lambda k, x: entry(RATES_IN_FLOAT32, k), "float32 array"),
    (lambda k, x: jnp.log1p(k), lambda k, x: jnp.log1p(k.astype(jnp.int32)), "computes in float32"),
    (lambda k, x: jnp.interp(x, RATES, RATES), lambda k, x: x - x.mean(), "not of the column"),
]
FITS = {
    "x": lambda model, data: model.fit(data),
    "x + C(g)": lambda model, data: jaxglm.bootstrap(model, data, 2, 0),
    "s(x)": lambda model, data: model.fit(data),
    "x + (1 | g)": lambda model, data: model.fit(data, quadrature=1),
}


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 1)) for seed in range(2 * len(TERMS))]
)
def test_a_trap_is_announced_exactly_when_it_is_planted(seed):
    rng = np.random.default_rng(seed)
    sound, trap, message = TERMS[seed // 2]
    is_planted = seed % 2
    other = TERMS[rng.integers(len(TERMS))][0]
    wrap = [lambda function: function, jax.jit, jax.checkpoint][rng.integers(3)]
    terms = rng.choice(list(FITS), p=[0.55, 0.15, 0.15, 0.15]) if seed > 1 else "x"
    is_in_mean = rng.random() < 0.25

    def expected(eta, k, x):
        return eta + other(k, x) + wrap(trap if is_planted else sound)(k, x)

    def loglik(eta, k, x, y):
        return squares(eta + other(k, x) if is_in_mean else expected(eta, k, x), y)

    model = Likelihood(loglik, {"eta": str(terms)}, mean=expected if is_in_mean else None)
    said = announced(lambda: FITS[terms](model, rows(seed)))
    assert [message in text for text in said] == [True] * is_planted, said


def test_an_index_past_the_end_names_its_rows_and_line():
    def choice(a, b, k):
        return jax.nn.log_softmax(jnp.array([0, a, b]))[k.astype(int)]

    data = rows()
    past = data.index[data["k"] == 3]
    with pytest.raises(DataError, match=rf"`return jax.nn.*in {len(past)} rows \({past[0]}, {past[1]}"):
        Likelihood(choice, params={"a": 0, "b": 0}).fit(data)


@pytest.mark.slow
def test_an_index_past_the_end_is_found_in_the_last_part_of_a_file(tmp_path):
    data = rows(count=60_000)
    data.iloc[-1, data.columns.get_loc("k")] = 4
    data.to_parquet(path := tmp_path / "rows.parquet", index=False, row_group_size=5_000)
    model = Likelihood(lambda eta, k, y: squares(eta + entry(RATES, k), y), {"eta": "x"})
    with pytest.raises(DataError, match=r"in 1 row \(60000"):
        model.fit(path, memory_limit="4MB")


def test_a_likelihood_without_indices_runs_no_further_program(monkeypatch):
    monkeypatch.setattr(traps, "is_affected", None)
    data = rows()
    fit = Likelihood(lambda eta, y: densities.normal(y, eta, 1.0), {"eta": "1"}).fit(data)
    close(fit.params, [data["y"].mean()], 1e-9)


def laplace(width, terms="x"):
    def loglik(eta, s, y):
        return -jnp.log(2 * s) - jnp.sqrt((y - eta) ** 2 + width**2) / s

    return Likelihood(loglik, {"eta": terms}, {"s": Param(10, lower=0)})


def test_a_kink_that_is_barely_rounded_off_is_announced_and_the_advice_holds():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    data = {"x": x, "y": 500 + 100 * x + (errors := rng.laplace(0, 50, 200))}
    with pytest.warns(FitWarning, match="curvature.*as at a kink.*a third of the residuals' spread"):
        laplace(1e-3).fit(data)
    advised = jaxglm.robust(laplace(errors.std() / 3).fit(data))
    close(advised.stderr["eta.x"], 50 / np.sqrt(200), 0.3)


@pytest.mark.slow
def test_a_median_between_two_rows_is_announced_as_a_kink():
    data = {"y": 500 + np.random.default_rng(0).laplace(0, 50, 200)}
    with pytest.warns(FitWarning, match="curvature.*as at a kink"):
        laplace(1e-3, "1").fit(data)


@pytest.mark.slow
def test_a_parameter_that_the_derivatives_do_not_see():
    def fitted(loglik):
        return announced(lambda: Likelihood(loglik, params={"a": 0}).fit(rows()))

    def steadied(a, y):
        parts = jnp.array([squares(a, y), squares(a + 1, y)])
        top = lax.stop_gradient(parts.max())
        return top + jnp.log(jnp.exp(parts - top).sum())

    assert "reads 'a' only through a comparison" in fitted(lambda a, x, y: squares(1.0 * (x > a), y))[-1]
    (said,) = fitted(lambda a, x, y: squares(a + x * lax.stop_gradient(a) / 2, y))
    assert "its derivatives do not show" in said
    assert not fitted(steadied)
    assert not fitted(lambda a, y: jnp.where(abs(y - a) < 1, squares(a, y), 0.5 - abs(y - a)))


def test_a_bound_on_an_additive_predictor_is_announced_and_the_advice_holds():
    data = {"y": 100 + rows()["y"].to_numpy()}
    bounded = Likelihood(squares, {"mean": "1"}, bounds={"mean.Intercept": (0, 200)})
    with pytest.warns(FitWarning, match=r"mean.Intercept is held at log\(200\).*with a Param"):
        bounded.fit(data)
    close(Likelihood(squares, params={"mean": Param(0, 0, 200)}).fit(data).params, [data["y"].mean()], 1e-9)


@pytest.mark.parametrize(
    ("function", "is_log"),
    [
        (lambda eta, y: densities.poisson(y, 2 * jnp.exp(eta)), True),
        (lambda eta, y: jax.nn.log_sigmoid((2 * y - 1) * eta), True),
        (lambda eta, y: densities.normal(jnp.log(y), eta, 1.0), True),
        (lambda eta, y: densities.normal(y, eta + jnp.log(y), 1.0), False),
        (lambda eta, y: jnp.logaddexp(squares(eta, y), squares(-eta, y)), False),
    ],
)
def test_which_predictors_are_on_the_log_scale(function, is_log):
    reading = traps.reading_of(traps.Traced.of(function, ["eta", "y"]))
    assert ("eta" in reading.on_log_scale([])) == is_log


@pytest.mark.slow
def test_columns_taken_for_those_of_pandas():
    data = rows().assign(answer=lambda data: np.where(data["k"] > 1, "Y", "N"))
    column = data["y"].to_numpy()
    with pytest.warns(FitWarning, match="counts 240 times"):
        Likelihood(lambda a: squares(a, column).sum(), params={"a": 0}).fit(data)
    with pytest.warns(FitWarning, match="compares with text, and does not depend on 'answer'"):
        Likelihood(lambda a, answer, y: squares(a + (answer == "Y"), y), params={"a": 0}).fit(data)


def test_a_jitted_helper_is_traced_as_it_is_now():
    shifts = [0.0]
    helper = jax.jit(lambda a: a + shifts[0])
    model = Likelihood(lambda a, y: squares(helper(a), y), params={"a": 0})
    before = model.fit(rows()).params.item()
    shifts[0] = 5.0
    close(model.fit(rows()).params.item(), before - 5)


def test_a_mean_that_has_changed_since_the_fit():
    scales = [1.0]
    fit = Likelihood(squares, {"mean": "1"}, mean=lambda mean: scales[0] * mean).fit(rows())
    scales[0] = 2.0
    with pytest.warns(FitWarning, match="no longer computes the mean that was fitted"):
        fit.predict(rows())


@pytest.mark.slow
def test_a_function_of_the_parameters():
    fit = GLM("y ~ x", "normal").fit(rows())
    with pytest.warns(FitWarning, match="float32 array"):
        jaxglm.estimate(fit, lambda p: p["x"] * RATES_IN_FLOAT32)
    with pytest.warns(FitWarning, match="reads 'Intercept' only through"):
        jaxglm.estimate(fit, lambda p: p["x"] + jnp.round(p["Intercept"]))
    with pytest.raises(FormulaError, match="out of range"):
        jaxglm.contrast(fit, lambda p: jnp.array([p["x"], p["Intercept"]])[2])
    close(jaxglm.estimate(fit, lambda p: max(p["x"], 0))["stderr"], [fit.stderr["x"]])
    with pytest.raises(FormulaError, match="names of parameters, not a function"):
        jaxglm.profile_limits(fit, lambda p: p["x"])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda a, k: jnp.asarray(RATES)[k] * a, r"\[i\.astype\(int\)\]"),
        (lambda a, k: [1, 2][k] * a, r"\[i\.astype\(int\)\]"),
        (lambda a, k: {0: 1}[k] * a, r"\[i\.astype\(int\)\]"),
        (lambda a, k: a[0] * k, "each is a single number"),
        (lambda a, k: len(k) * a, "each is a single number"),
        (lambda a, k: jnp.arange(k).sum() * a, "length differs from row to row"),
        (lambda a, k: jnp.where(k & k > 0, a, 0), "Compare it first"),
        (lambda a, k: RATES[:3] @ (a * RATES), "fails with TypeError"),
    ],
)
def test_jaxs_own_exceptions_become_refusals_with_the_line(function, message):
    with pytest.raises(FormulaError, match=rf"at line \d+.*{message}"):
        Likelihood(function, params={"a": [0, 1]}).fit(rows())


@pytest.mark.slow
def test_an_ode_gets_advice_that_bears_on_it():
    def decay(rate, x, y):
        return squares(odeint(lambda c, _, r: -r * c, 1.0 + 0 * rate, jnp.array([0, abs(x)]), rate)[1], y)

    with pytest.raises(FormulaError, match=r"odeint.*jax\.lax\.scan") as refusal:
        Likelihood(decay, params={"rate": 0.5}).fit(rows())
    assert "Tweedie" not in str(refusal.value)


def test_a_text_outcome_is_told_how_to_number_its_categories():
    def fitted(**arguments):
        return Likelihood(squares, params={"mean": 0}, columns={"y": "tier"}, **arguments).fit(data)

    data = {"tier": ["tin", "gold", "tin", "silver"]}
    with pytest.raises(DataError, match=r"add factors=\['y'\]"):
        fitted()
    close(fitted(factors=["y"]).params, [(2 + 0 + 2 + 1) / 4])
