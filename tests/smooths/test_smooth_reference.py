"""Smooths against mgcv."""

import numpy as np
import pytest
from helpers import as_printed, close, from_r, misspecified, public
from smooth_models import AS_IN_R, curved

from jaxglm import GLM, Likelihood, Param, densities

pytestmark = [misspecified, pytest.mark.filterwarnings("ignore:neighbours= names '13'")]
ROWS = curved()
NEW = ROWS.head(8).assign(zone=[13, *ROWS["zone"][1:8]])
MGCV = from_r("smooth")
# Where the link is not canonical, mgcv's edf and errors are from the expected information.
NOT_CANONICAL = ("gamma", "inverse_gaussian", "negative_binomial", "tweedie", "double")
SLOW = ("surface_by", "gamma_inverse", "inverse_gaussian", "negative_binomial", "tweedie", "random", "double")


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n in SLOW)) for n in AS_IN_R])
def test_against_mgcv(name):
    expected = MGCV[name]
    information = {"information": "expected"} if name in NOT_CANONICAL[:2] else {}
    fit = AS_IN_R[name].fit(ROWS, reml="REML" in expected["call"], **information)
    options = {"random": "mode"} if name == "random" else {}
    predicted = fit.predict(NEW, "link", level=0.95, **options)
    offset = np.log(NEW["e"]) if "offset" in expected["call"] else 0
    close(predicted["prediction"] + offset, expected["link"], 0, 1e-4)
    smooths = fit.result.statistics.smooths
    close(
        [s.edf for s in smooths], expected["edf"][: len(smooths)], 0, 0.02 if name in NOT_CANONICAL else 3e-3
    )
    ratio = 1.0
    if fit.result.glm.family.dispersion == "scale" and name != "double":
        close(fit.dispersion, expected["scale"], 1e-4)
        # mgcv's errors are at Fletcher's estimate of the scale, and not at the one that it maximised.
        ratio = np.sqrt(expected["reported_scale"] / expected["scale"])
    if name == "random":
        # mgcv takes the variance as known, which matters only for a level that is far from the others.
        excess = predicted["stderr"] / expected["stderr"] - 1
        assert 0 < excess.min() < 1e-3 and excess.median() < 0.01
    else:
        close(predicted["stderr"] * ratio, expected["stderr"], 0.03 if name in NOT_CANONICAL[2:] else 2e-3)


@pytest.mark.parametrize("name", ["poisson", "binomial", "by_factor", "surface"])
def test_the_tests_of_smooths_are_near_mgcvs(name):
    smooths = AS_IN_R[name].fit(ROWS, reml=True).result.statistics.smooths
    close([s.test_df for s in smooths], MGCV[name]["test_df"], 0.01)
    close([s.statistic for s in smooths], MGCV[name]["statistic"], 0.03)


def test_a_strength_is_mgcvs_sp():
    smooths = AS_IN_R["poisson"].fit(ROWS, reml=True).result.statistics.smooths
    close([s.strengths[0] for s in smooths], MGCV["poisson"]["strengths"], 2e-3)


@pytest.mark.slow
def test_a_likelihood_of_ones_own_has_smooths_in_any_predictor():
    def normal(mean, log_variance, level):
        return densities.normal(level, mean, np.e**log_variance)

    fit = Likelihood(normal, {"mean": "a + s(age) + s(x)", "log_variance": "s(x)"}).fit(ROWS, reml=True)
    close(fit.predict(NEW, "mean"), MGCV["double"]["link"], 0, 1e-4)
    close(fit.edf[["mean.s(age)", "mean.s(x)", "log_variance.s(x)"]], MGCV["double"]["edf"], 0, 0.02)


@pytest.mark.slow
def test_a_scalar_of_a_likelihood_is_chosen_with_the_strengths():
    def normal(mean, variance, level, w):
        return densities.normal(level, mean, variance / w)

    fit = Likelihood(normal, {"mean": "a + s(age) + s(x)"}, {"variance": Param(1, lower=0)}).fit(
        ROWS, reml=True
    )
    close(fit.params["variance"], MGCV["normal"]["scale"], 1e-4)
    close(fit.predict(NEW, "mean"), MGCV["normal"]["link"], 0, 1e-4)


@pytest.mark.filterwarnings("ignore:k looks too small")
def test_belgian_motor():
    book = public("insurance/beMTPL97.csv.gz")
    model = GLM("nclaims ~ fuel + s(ageph) + s(bm) + te(long, lat)", "poisson", exposure="expo")
    fit = model.fit(book, reml=True)
    as_printed([fit.deviance, *fit.edf[2:]], "87008.20 6.064 5.692 17.804")
    as_printed(fit.predict(book.head(3), "rate"), "0.177747 0.144708 0.127683")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "seed", "terms", "term", "edf"),
    [
        (
            30_000,
            1,
            "VehGas + s(DrivAge) + s(BonusMalus) + s(log(Density)) + (1 | Region)",
            "s(log(Density))",
            2.65,
        ),
        (10_000, 3, "s(DrivAge) + s(BonusMalus) + s(log(Density)) + s(VehAge)", "s(BonusMalus)", 4.48),
    ],
)
def test_a_straight_line_is_not_taken_for_the_peak(rows, seed, terms, term, edf):
    """gam(ClaimNb ~ terms + offset(log(Exposure)), poisson, method="REML"), with bs="cr" and bs="re"."""
    book = public("insurance/freMTPL2freq.csv.gz").sample(rows, random_state=seed)
    book["ClaimNb"] = book["ClaimNb"].clip(upper=4)
    fit = GLM(f"ClaimNb ~ {terms}", "poisson", exposure="Exposure").fit(book, reml=True)
    close(fit.edf[term], edf, 0, 0.02)
