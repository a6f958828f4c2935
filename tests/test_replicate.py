"""After a fit, `replicate=k` is the row written k times, in every public function that takes a fit."""

import inspect
import re
from dataclasses import dataclass
from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close

import jaxglm as J
from jaxglm import GLM, densities

pytestmark = pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")


def grouped_book(seed, count=400):
    """The rows that count most are also the dearest, so that counting each once shows in every figure."""
    rng = np.random.default_rng(seed)
    k = rng.choice([1, 2, 5], count)
    rows = pd.DataFrame({"k": k, "policy": np.arange(count), "area": rng.choice(list("ABC"), count)})
    rows["band"] = rng.integers(4, size=count)
    rows["zone"] = rng.choice(list("pqrstuvw"), count)
    rows["x"] = rng.normal(size=count) + 0.3 * k
    rows["years"] = rng.uniform(0.4, 1, count)
    rows["w"] = rng.uniform(0.5, 2, count)
    mean = np.exp(0.5 * (rows["area"] == "B") + 0.2 * rows["x"] + 0.6 * (rows["zone"] < "s"))
    rows["claims"] = rng.poisson(rows["years"] * mean * rng.gamma(2, 0.5, count))
    rows["loss"] = rng.gamma(2 * rows["claims"], 50)
    rows["size"] = 20 + rng.gamma(2, 100 * mean)
    rows["cost"] = 60 + 10 * k + rng.uniform(0, 20, count)
    rows["premium"] = rows["cost"] * rng.uniform(1, 1.8, count)
    rows["sold"] = 1 * (rng.logistic(size=count) < 2 - 6 * np.log(rows["premium"] / rows["cost"]))
    return rows


def repeated(rows):
    return rows.loc[rows.index.repeat(rows["k"])].drop(columns="k").reset_index(drop=True)


def poisson(eta, claims, years):
    return densities.poisson(claims, years * jnp.exp(eta))


def poisson_mean(eta, years):
    return years * jnp.exp(eta)


KINDS = {
    "poisson": ("claims", {"family": "poisson", "exposure": "years"}),
    "quasi": ("claims", {"family": "poisson", "exposure": "years", "scale": "pearson"}),
    "gamma": ("size", {"family": "gamma"}),
    "tweedie": ("loss", {"family": J.Tweedie(1.5), "exposure": "years"}),
    "negative binomial": ("claims", {"family": "negative_binomial", "exposure": "years"}),
    "truncated": ("size", {"family": "lognormal", "truncated": 20}),
    "double": ("size", {"family": "gamma", "dispersion": "x"}),
    "inflated": ("claims", {"family": "poisson", "zero_inflation": "1"}),
    "custom": None,
}
# Each as the terms of a number, and any arguments that go with them.
FEATURES = {
    "plain": ("x", {}),
    "spline": ("ns(x, df=3)", {}),
    "random": ("x + (1 | zone)", {}),
    "shrunk": ("x + zone", {"shrink": {"zone": 5.0}}),
    "monotone": ("x", {"monotone": {"band": "increasing"}}),
    "weighted": ("x", {"weights": "w"}),
}


@dataclass
class Case:
    """One model on one of the two forms of a book. `held` are other rows in the same form."""

    kind: str
    feature: str
    rows: pd.DataFrame
    held: pd.DataFrame
    replicate: str | None

    def model(self, terms="area + C(band) + {}", **more):
        number, arguments = FEATURES[self.feature]
        arguments = arguments | more | {"replicate": self.replicate}
        if self.kind == "custom":
            about = {"mean": poisson_mean, "response": "claims", "exposure": "years"}
            return J.Likelihood(poisson, {"eta": terms.format(number)}, **about | arguments)
        response, own = KINDS[self.kind]
        return GLM(f"{response} ~ {terms.format(number)}", **own | arguments)

    def glm(self, formula, family, **arguments):
        return GLM(formula, family, replicate=self.replicate, **arguments).fit(self.rows)

    def __post_init__(self):
        self.fit = self.model().fit(self.rows)
        self.small = cache(lambda: self.model("C(band) + {}").fit(self.rows))
        self.demand = cache(lambda: self.glm("sold ~ area + log(premium / cost)", "binomial"))

    def by_policy(self, values):
        """What is given for each row, as it is for the first of each policy's."""
        return pd.DataFrame(np.asarray(values)).groupby(self.rows["policy"].to_numpy()).first()


def priced(case, book):
    ranking = book.ranking()
    shares = ranking["share"].groupby(case.rows["policy"][ranking.index].to_numpy()).last()
    by_row = case.by_policy(book.quotes.join(book.components(5000, "inverse")["fixed_expenses"]))
    return [book.table(), book.forecast("x", bins=3), book.volume, book.profit, book.value, by_row, shares]


def optimized(case):
    limits = {"lower": "0.8 * premium", "upper": "1.3 * premium"}
    least = 1.1 * J.optimize_prices(case.rows, case.demand(), **limits).volume
    best = J.optimize_prices(case.rows, case.demand(), min_volume=least, max_loss_ratio=0.9, **limits)
    with pytest.raises(J.DataError, match="lowest loss ratio") as refusal:
        J.optimize_prices(case.rows, case.demand(), max_loss_ratio=0.1, **limits)
    return [*priced(case, best), best.multipliers, best.frontier(4).reset_index(), str(refusal.value)]


def risk_premium(case):
    large = J.large_claims(case.rows, "size", 600, replicate=case.replicate)
    likely = J.large_claims(case.rows, "size", 600, propensity="area", replicate=case.replicate)
    frequency, severity = case.glm("claims ~ x", "poisson"), case.glm(f"{large.capped} ~ area", "gamma")
    risk = J.RiskPremium({"a": J.ClaimType(frequency, severity, large=large)})
    smooth = risk.smooth("area", case.rows, exposure="years", replicate=case.replicate)
    return [large.count, large.load, likely.excess, likely.propensity, smooth]


def report(case, folder):
    J.write_report(case.fit, folder / "report.html", holdout=case.held)
    tables = re.findall(r"<table.*?</table>", (folder / "report.html").read_text("utf-8"), re.S)
    return [table for table in tables if "Relativity" in table or "gini" in table.lower()]


def reloaded(case, folder):
    case.fit.save(folder / "model.json")
    functions = {"loglik": poisson, "mean": poisson_mean} if case.kind == "custom" else {}
    fit = J.load(folder / "model.json", **functions)
    return [fit, J.holdout(fit, case.rows), J.type3(fit, data=case.rows)]


def on_both(function, *arguments):
    return lambda c: [function(c.fit, *arguments), function(c.fit, *arguments, data=c.held)]


def batch(made):
    return [made.params, made.stderr, made.table().drop(columns="notes", errors="ignore")]


def residual_totals(case):
    """A row's residual is that of one of its copies."""
    of_repeats = ["quantile", "replicate", "least_quantile", "most_quantile"]
    return case.by_policy(J.residuals(case.fit).drop(columns=of_repeats, errors="ignore"))


ANY_MODEL = {
    "Fit": lambda c: [c.fit, c.fit.table(), c.fit.predict(c.held.head(1), level=0.9)],
    "RatingPlan": lambda c: J.RatingPlan.from_fit(c.fit).rebase().tables,
    "actual_vs_expected": on_both(J.actual_vs_expected, "x"),
    "compare": lambda c: [J.compare(c.small(), c.fit), J.compare([c.small(), c.fit])],
    "consistency": lambda c: J.consistency(c.fit, "area", by="policy % 2"),
    "contrast": lambda c: J.contrast(c.fit, lambda p: p[c.fit.params.index[1]]),
    "cross_validate": lambda c: J.cross_validate(c.model(), c.rows, 2, by="policy").table(),
    "bootstrap": lambda c: batch(J.bootstrap(c.model(), c.rows, 2, by="policy")),
    "crunched_residuals": lambda c: J.crunched_residuals(c.fit, bins=5),
    "differences": lambda c: J.differences(c.fit, "area"),
    "double_lift": lambda c: J.double_lift(c.small(), c.fit, c.held),
    "estimate": lambda c: J.estimate(c.fit, lambda p: 2 * p[c.fit.params.index[1]]),
    "fit_by": lambda c: batch(J.fit_by(c.model("C(band) + {}"), c.rows, "area")),
    "fit_many": lambda c: batch(J.fit_many({"one": c.model()}, c.rows)),
    "gini": on_both(J.gini),
    "holdout": on_both(J.holdout),
    "layer_cost": lambda c: c.by_policy(J.layer_cost(c.fit, c.rows, 100, 500, level=0.9)),
    "layer_relativities": lambda c: [
        J.layer_relativities(c.fit, c.rows, deductibles=[0, 300], weights=w) for w in (None, "years")
    ],
    "lift": on_both(J.lift),
    "link_profile": lambda c: J.link_profile(c.fit, [0.0, 0.25]),
    "log_density": lambda c: J.log_density(c.fit)(1.01 * c.fit.params),
    "lorenz": on_both(J.lorenz),
    "merge_levels": lambda c: J.merge_levels(c.fit, terms=["area"]).fit,
    "movement": lambda c: J.movement(c.small(), c.fit),
    "power_profile": lambda c: J.power_profile(c.fit, [1.3, 1.6]),
    "profile_limits": lambda c: J.profile_limits(c.fit, [c.fit.params.index[1]]),
    "random_effects": lambda c: J.random_effects(c.fit, "zone"),
    "rank_terms": lambda c: J.rank_terms(c.small(), ["area", "w"]),
    "relativities": lambda c: [J.relativities(c.fit, term) for term in ("area", "x")],
    "residuals": residual_totals,
    "robust": lambda c: [J.robust(c.fit), J.robust(c.fit, "zone")],
    "simulate": lambda c: J.simulate(c.fit, grouped_book(7), 2),
    "tail": lambda c: J.tail(c.fit, points=6),
    "type1": lambda c: J.type1(c.fit),
    "type3": lambda c: J.type3(c.fit),
}
WITH_FILES = {"load": reloaded, "write_report": report}
OWN_MODELS = {
    "assess_prices": lambda c: priced(c, J.assess_prices(c.rows, c.demand(), proposed="1.1 * premium")),
    "demand_curves": lambda c: c.by_policy(J.demand_curves(c.rows, c.demand(), changes=[0.1])),
    "optimize_prices": optimized,
    "RiskPremium": risk_premium,
    "penalty_path": lambda c: J.penalty_path(c.model(lasso={"area": "cv"}), c.rows, 2, steps=3).params,
}
# These come before a fit, or are tried with another of the names above.
TAKE_NO_FIT = """
    ConvergenceError DataError DataFile FitWarning FormulaError GLM JaxglmError Likelihood Param PowerLink
    Predictions Relativities Tweedie associations densities experience join_claims monitor plot
    simulate_book split
"""
WITH_RISK_PREMIUM = {"ClaimType", "large_claims"}


def test_every_public_name_is_tried_or_takes_no_fit():
    assert {*ANY_MODEL, *WITH_FILES, *OWN_MODELS, *WITH_RISK_PREMIUM, *TAKE_NO_FIT.split()} == {*J.__all__}
    for name in TAKE_NO_FIT.split():
        if inspect.isfunction(function := getattr(J, name)):
            assert "Fit" not in str(inspect.signature(function))


def assert_same(one, other, rtol=2e-4):
    if isinstance(one, J.Fit):
        one, other = ([f.params, f.stderr, f.loglik, f.bic, f.nobs, f.dispersion] for f in (one, other))
    if isinstance(one, dict):
        assert list(one) == list(other)
        one, other = list(one.values()), list(other.values())
    if isinstance(one, list):
        for pair in zip(one, other, strict=True):
            assert_same(*pair, rtol)
    elif isinstance(one, (pd.DataFrame, pd.Series)):
        one, other = pd.DataFrame(one), pd.DataFrame(other)
        pd.testing.assert_frame_equal(one, other, check_dtype=False, rtol=rtol, atol=1e-6)
    elif one is None or isinstance(one, str):
        assert one == other
    else:
        close(one, other, rtol, 1e-8)


@cache
def cases(kind, feature, seed):
    rows, held = grouped_book(seed), grouped_book(seed + 1000)
    return Case(kind, feature, rows, held, "k"), Case(kind, feature, repeated(rows), repeated(held), None)


def outcome(function, case):
    try:
        return function(case)
    except J.FormulaError as refusal:
        return str(refusal)


def drawn(seed):
    rng = np.random.default_rng(seed)
    while True:
        kind, feature = list(KINDS)[seed % len(KINDS)], str(rng.choice(list(FEATURES)))
        if (kind, feature) not in {("quasi", "random"), ("custom", "weighted")}:
            return kind, feature, seed


@pytest.mark.slow
@pytest.mark.parametrize("name", [*ANY_MODEL, *WITH_FILES])
@pytest.mark.parametrize("model", [("gamma", "plain", 0), drawn(3)], ids=str)
def test_a_function_of_a_fit(model, name, tmp_path):
    function = ANY_MODEL.get(name) or (lambda case: WITH_FILES[name](case, tmp_path))
    assert_same(*(outcome(function, case) for case in cases(*model)))


@pytest.mark.slow
@pytest.mark.parametrize("name", OWN_MODELS)
def test_prices_and_risk_premiums(name):
    assert_same(*(OWN_MODELS[name](case) for case in cases("gamma", "plain", 0)))


def test_a_replicate_that_is_in_the_weights_already_counts_once():
    case = cases("gamma", "plain", 0)[0]
    tables = (J.layer_relativities(case.fit, case.rows, limits=[200, 900], weights=w) for w in (None, "k"))
    close(*tables)


@pytest.mark.filterwarnings("error::jaxglm.FitWarning")
def test_a_replicate_that_a_risk_premium_would_drop_is_named():
    case = cases("gamma", "plain", 0)[0]
    large = J.large_claims(case.rows, "size", 600)
    frequency = case.glm("sold ~ x", "poisson", scale="pearson")
    with pytest.warns(J.FitWarning, match="replicate='k', but large_claims"):
        J.ClaimType(frequency, case.glm(f"{large.capped} ~ area", "gamma"), large=large)
    risk = J.RiskPremium({"a": J.ClaimType(frequency)})
    with pytest.warns(J.FitWarning, match="replicate='k', but smooth"):
        once = risk.smooth("area", case.rows, exposure="years")
    close(risk.smooth("area", case.rows, exposure="years", replicate=None).params, once.params)
    counted = risk.smooth("area", case.rows, exposure="years", replicate="k")
    close(risk.smooth("area", case.rows, exposure="years * k").params, counted.params)
