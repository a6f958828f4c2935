"""Maps whose zones are a sparse block: against mgcv, against the dense fit, and by what they hold."""

import pickle
import tracemalloc
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, close, from_r

import jaxglm
from jaxglm import GLM, DataError, Likelihood, RatingPlan

pytestmark = pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
slow = pytest.mark.slow


def square(side):
    zones = range(1, side**2 + 1)
    return [(z, z + 1) for z in zones if z % side] + [(z, z + side) for z in zones if z + side <= side**2]


def book(side, rows):
    rng = np.random.default_rng(0)
    zone = rng.integers(side**2, size=rows)
    data = pd.DataFrame({"zone": zone + 1, "a": rng.choice(list("ABC"), rows)})
    data = data.assign(x=rng.random(rows).round(2), g=rng.integers(20, size=rows))
    effect = 0.6 * np.sin(zone % side / 3) * np.cos(zone // side / 4)
    mean = np.exp(effect + 0.2 * (data["a"] == "B") + np.sin(4 * data["x"]) / 2 + np.sin(data["g"] / 3) / 3)
    shape = 3 * np.exp(effect)
    return data.assign(count=rng.poisson(mean), amount=rng.gamma(shape, mean / shape))


def model(terms, family="poisson", pairs=None, **arguments):
    response = "count" if family == "poisson" else "amount"
    return GLM(f"{response} ~ {terms}", family, neighbours={"zone": pairs or PAIRS}, **arguments)


def poisson(eta, count):
    return count * eta - jnp.exp(eta)


# Some of these zones have no rows.
PAIRS = square(15)
ROWS = book(15, 1000)
# The last five rows of the square are cut off, and the zones 1 to 3 are islands.
BROKEN = [(a, b) for a, b in PAIRS if (a > 150) == (b > 150) and a > 3]


def dense():
    return mock.patch("jaxglm.design.neighbours._FEWEST_SPARSE", 10**9)


def test_a_thousand_zones_are_as_in_mgcv():
    expected = from_r("map")
    fit = model("a + s(age) + mrf(zone)", pairs=square(32)).fit(pd.read_csv(REFERENCE / "map.csv"), reml=True)
    assert fit.result.estimates.covariance.zones is not None
    found = fit.predict(pd.DataFrame({"zone": range(1, 1025), "a": "B", "age": 40}), "link", level=0.95)
    close(found["prediction"], expected["link"], 0, 1e-4)
    close(found["stderr"], expected["stderr"], 2e-4)
    close([smooth.edf for smooth in fit.result.statistics.smooths], expected["edf"], 2e-4)


FITS = {
    "pieces and islands": lambda: model("a + mrf(zone)", pairs=BROKEN).fit(ROWS),
    "a piece with no claims": lambda: model("a + mrf(zone)", pairs=BROKEN).fit(
        ROWS.assign(count=ROWS["count"] * (ROWS["zone"] <= 150))
    ),
    "no intercept": lambda: model("0 + mrf(zone) + x").fit(ROWS, reml=True),
    "a curve and a second map": lambda: model("s(x) + mrf(g) + mrf(zone)").fit(ROWS),
    "constraints": lambda: model(
        "a + cut(x, [0.3, 0.6]) + mrf(zone)",
        monotone={"cut(x)": "increasing"},
        bounds={"a": {"B": (None, 1.05)}},
    ).fit(ROWS),
    "a lasso": lambda: model("a + C(g) + mrf(zone)", lasso={"g": 5.0}).fit(ROWS),
    "in the dispersion too": lambda: model("a + mrf(zone)", "gamma", dispersion="mrf(zone)").fit(ROWS),
    "custom": lambda: Likelihood(poisson, {"eta": "a + mrf(zone)"}, neighbours={"zone": PAIRS}).fit(ROWS),
    "optax": lambda: model("a + mrf(zone)").fit(ROWS, optimizer="lbfgs"),
    "random effects": lambda: model("a + mrf(zone) + (1 | g)").fit(ROWS),
}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[slow] * (i > 2)) for i, n in enumerate(FITS)])
def test_a_sparse_fit_is_the_dense_one(name):
    fit = FITS[name]()
    with dense():
        expected = FITS[name]()
    assert expected.result.estimates.covariance.zones is None
    assert fit.result.estimates.covariance.zones is not None or name == "random effects"
    # The search for the strengths ends within about this.
    close(fit.params, expected.params, 0, 3e-4)
    close(fit.stderr, expected.stderr, 1e-3)
    close(fit.edf, expected.edf, 1e-3, 1e-3)
    assert fit.warnings == expected.warnings
    if isinstance(fit.model, GLM):
        close(fit.predict(ROWS, level=0.9), expected.predict(ROWS, level=0.9), 1e-3)


def uses(fit):
    yield fit.table().select_dtypes("number")
    yield fit.cov
    yield jaxglm.relativities(fit, "zone")
    yield fit.predict(ROWS, level=0.9)
    yield jaxglm.type3(fit, "wald")
    yield jaxglm.type3(fit)
    yield jaxglm.differences(fit, "a")


def test_what_is_made_of_a_sparse_fit_is_what_the_dense_one_gives(tmp_path):
    held = model("a + x + mrf(zone)", shrink={"zone": 4.0})
    fit = held.fit(ROWS)
    with dense():
        expected = list(uses(held.fit(ROWS)))
    for found, wanted in zip(uses(fit), expected, strict=True):
        close(found, wanted, 1e-7, 1e-10)
    fit.save(tmp_path / "map.json")
    for copy in (jaxglm.load(tmp_path / "map.json"), pickle.loads(pickle.dumps(fit))):
        close(copy.predict(ROWS, level=0.9), expected[3], 1e-7)


@slow
def test_batches_and_comparisons_beside_a_map():
    held = model("a + x + mrf(zone)", shrink={"zone": 4.0})
    with dense():
        expected = jaxglm.bootstrap(held, ROWS, 3).params
    close(jaxglm.bootstrap(held, ROWS, 3).params, expected, 0, 1e-4)
    fit = held.fit(ROWS)
    smaller = model("x + mrf(zone)", shrink={"zone": 4.0}).fit(ROWS)
    close(jaxglm.compare(smaller, fit, "wald").iloc[0], jaxglm.type3(fit, "wald").loc["a"])


@pytest.mark.parametrize("pairs", [PAIRS, BROKEN])
def test_the_test_of_a_large_map_is_near_the_exact_one(pairs):
    held = model("a + mrf(zone)", pairs=pairs, shrink={"zone": 6.0})
    (exact,) = held.fit(ROWS).result.statistics.smooths
    with mock.patch("jaxglm.results.smooth_tests._MOST_DENSE", 0):
        (found,) = held.fit(ROWS).result.statistics.smooths
    close([found.edf, found.test_df], [exact.edf, exact.test_df], 1e-6)
    # That is a quarter of the chi-square's standard deviation.
    close(found.statistic, exact.statistic, 0, np.sqrt(2 * exact.test_df) / 4)


@slow
def test_a_large_table_of_variances_is_the_product_of_two_narrow_ones():
    rows = ROWS.assign(x=ROWS["x"] + ROWS.index % 3 / 300)
    with mock.patch("jaxglm.design.quadratic._LARGE_TABLE", 0):
        found = model("a + C(g) + s(x) + mrf(zone)").fit(rows)
    close(found.params, model("a + C(g) + s(x) + mrf(zone)").fit(rows).params, 0, 1e-8)


@slow
def test_nothing_grows_with_the_square_of_the_zones(tmp_path):
    rows = book(60, 14_400)
    model("a + mrf(zone)", pairs=square(30)).fit(book(30, 3600)).save(tmp_path / "quarter.json")
    smaller = model("mrf(zone)", pairs=square(60)).fit(rows)
    tracemalloc.start()
    try:
        fit = model("a + mrf(zone)", pairs=square(60)).fit(rows)
        fit.save(tmp_path / "map.json")
        loaded = jaxglm.load(tmp_path / "map.json")
        assert np.isfinite(jaxglm.relativities(loaded, "zone")["lower"]).all()
        assert np.isfinite(loaded.predict(rows, level=0.9)["stderr"]).all()
        close(RatingPlan.from_fit(loaded).rate(rows), fit.predict(rows))
        assert jaxglm.compare(smaller, fit)["pvalue"].item() < 1e-6
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # One dense matrix of the zones would take twice this.
    assert peak < 4 * 3600**2
    assert (tmp_path / "map.json").stat().st_size < 4.5 * (tmp_path / "quarter.json").stat().st_size


@pytest.mark.parametrize(
    ("terms", "arguments", "message"),
    [
        ("mrf(zone) + (1 | g)", {}, r"Beside random effects.*3,600 of them in 'mrf\(zone\)'"),
        ("mrf(zone)", {"monotone": {"zone": "increasing"}}, "Under monotone="),
        ("mrf(zone) + mrf(home)", {}, r"Besides its largest map.*'mrf\(home\)'.*2.0 GB is free"),
        ("mrf(zone) + C(row)", {}, r"Besides its largest factor.*'mrf\(zone\)'"),
    ],
)
def test_a_map_that_must_be_dense_is_refused_at_once(terms, arguments, message):
    rows = book(60, 10_000).assign(row=np.arange(10_000) % 4000, home=np.arange(10_000) % 2500)
    with mock.patch("jaxglm.encoding.room.free_memory", lambda: 2e9), pytest.raises(DataError, match=message):
        model(terms, pairs=square(60), **arguments).fit(rows)


def test_a_surface_that_would_take_too_long_is_refused_at_once():
    rows = pd.DataFrame(np.random.default_rng(0).random((160_000, 2)), columns=["u", "v"]).assign(count=1)
    with pytest.raises(DataError, match="1,600 columns at each of 160,000 points.*Lower k"):
        GLM("count ~ te(u, v, k=40)", "poisson").fit(rows)
