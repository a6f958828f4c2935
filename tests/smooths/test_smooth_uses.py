"""Fits with smooths and lassos, in everything that takes a fit."""

import json
import pickle
from contextlib import nullcontext
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import close, misspecified, rates_in_sqlite, read_back, same_fit
from scipy import stats
from smooth_models import PAIRS_WITH_ROWS, counts, curved

import jaxglm
from jaxglm import GLM, FitWarning, FormulaError, RatingPlan
from jaxglm.cli.main import main
from jaxglm.sklearn import GLMRegressor

pytestmark = misspecified
ROWS = curved().astype({"zone": int})
MODELS = {
    "curves": counts("a + s(age) + s(x, by=a, k=5)", monotone={"age": "decreasing"}),
    "maps": counts("te(u, v, k=4) + mrf(zone) + s(x, by=z, k=4)", neighbours={"zone": PAIRS_WITH_ROWS}),
    "lassos": counts("C(age) + C(g) + s(x) + z", fuse={"age": 20.0}, lasso={"g": 9.0, "z": 5.0}),
    "random": counts("a + s(x) + (1 | g)"),
}


@cache
def fitted(name):
    return (MODELS.get(name) or counts(name)).fit(ROWS)


def test_a_curve_is_what_the_model_charges_with_its_bayesian_limits():
    fit = fitted("a + s(age)")
    table = jaxglm.relativities(fit, "age")
    median = table.index[table["relativity"] == 1].item()
    ages = np.append(table.index, median)
    links = fit.predict({"age": ages, "a": ["A"] * len(ages)}, "link")
    close(table["relativity"], np.exp(links[:-1] - links[-1]))
    close(table["exposure"], ROWS.groupby("age")["e"].sum())
    assert table["upper"].iloc[0] > table["relativity"].iloc[0] > table["lower"].iloc[0] > 1
    axes = jaxglm.plot(table).axes[0]
    close(axes.lines[0].get_ydata(), table["relativity"])


def test_a_surface_a_map_and_curves_by_level():
    fit = fitted("maps")
    surface = jaxglm.relativities(fit, "te(u, v, k=4)")
    rows = surface.index.to_frame(index=False).assign(zone=1, x=0.5, z=0.0)
    assert np.ptp(np.log(surface["relativity"] / fit.predict(rows, "rate"))) < 1e-12
    assert jaxglm.plot(surface).axes[0].get_xlabel() == "u"
    zones = jaxglm.relativities(fit, "zone")
    close(np.log(zones["relativity"]) @ zones["exposure"], 0, 0, 1e-6)
    assert len(zones) == 24 and (zones["lower"] < zones["upper"]).all()
    assert len(jaxglm.plot(jaxglm.relativities(fitted("curves"), "x:a")).legends[0].texts) == 3


def test_tests_beside_and_of_smooths():
    fit = fitted("a + s(age)")
    (smooth,) = fit.result.statistics.smooths
    tests = jaxglm.type3(fit)
    close(tests.loc["s(age)", "pvalue"], stats.chi2.sf(smooth.statistic, smooth.test_df))
    close(tests.loc["a", "statistic"], jaxglm.compare(fitted("s(age)"), fit)["statistic"].item())
    close(tests.loc["a", "statistic"], jaxglm.type3(fit, "wald").loc["a", "statistic"], 0.02)
    bent = jaxglm.compare(fitted("a + age"), fit).iloc[0]
    close(bent[["df", "statistic"]], [smooth.test_df - 1, 2 * (fit.loglik - fitted("a + age").loglik)])
    assert jaxglm.rank_terms(fit, ["s(x)", "s(z)"]).index[0] == "s(x)"
    close(
        jaxglm.profile_limits(fit, "a[B]")[["lower", "upper"]],
        fit.table().loc[["a[B]"], ["lower", "upper"]],
        0,
        1e-3,
    )
    close(jaxglm.residuals(fit)["leverage"].sum(), fit.edf.sum())
    assert jaxglm.consistency(fit, "age", 2).index.nlevels == 2
    with pytest.raises(FormulaError, match="robust cannot take smooths"):
        jaxglm.robust(fit)


def test_leverages_count_a_lassos_ties_once():
    fit = fitted("lassos")
    close(jaxglm.residuals(fit)["leverage"].sum(), fit.edf.sum())


@pytest.mark.parametrize("name", MODELS)
def test_saving(name, tmp_path):
    fit = fitted(name)
    fit.save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 2
    for copy in (jaxglm.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(fit))):
        assert copy.summary() == fit.summary() and copy.model == fit.model and copy.groups == fit.groups
        close(copy.edf, fit.edf, 1e-13)
        with pytest.warns(FitWarning, match="too narrow") if name == "lassos" else nullcontext():
            close(copy.predict(ROWS, level=0.9), fit.predict(ROWS, level=0.9), 1e-12)
    close(jaxglm.residuals(copy, data=ROWS)["leverage"], jaxglm.residuals(fit)["leverage"], 1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_a_plan_has_the_rates(name, tmp_path):
    fit = fitted(name)
    rows = ROWS.head(50).assign(x=np.linspace(0.01, 0.99, 50))
    expected = fit.predict(rows, "rate")
    plan = RatingPlan.from_fit(fit)
    close(plan.rebase().rate(rows), expected, 1e-11)
    for copy in read_back(plan, tmp_path):
        close(copy.rate(rows), expected, 1e-11)
    close(rates_in_sqlite(plan, rows), expected, 1e-10)


def test_a_smooth_fit_is_an_offset():
    fit = fitted("maps")
    rows = ROWS.assign(known=fit.predict(ROWS, "link"))
    same_fit(counts("a", offset=fit).fit(ROWS), counts("a", offset="known").fit(rows))


@pytest.mark.parametrize("model", [counts("a + s(x)"), counts("a + C(u)", fuse={"u": 9.0})])
def test_batches(model):
    segments = jaxglm.fit_by(model, ROWS, "w")
    alone = model.fit(ROWS[ROWS["w"] == 2])
    close(segments.params.loc[2, "a[B]"], alone.params["a[B]"], 0, 2e-3)
    folds = jaxglm.cross_validate(model, ROWS, 2)
    first = folds.predictions["fold"] == 0
    inside = first & ROWS["x"].between(0.05, 0.95)
    close(folds.predictions["prediction"][inside], model.fit(ROWS[~first]).predict(ROWS[inside]), 5e-3)
    assert jaxglm.bootstrap(model, ROWS, 4).params["a[B]"].nunique() == 4
    close(jaxglm.fit_many([model, counts("a")], ROWS).table()["aic"].iloc[0], model.fit(ROWS).aic)


def test_scikit_learn():
    regressor = GLMRegressor("s(x) + C(u)", exposure="e", fuse={"u": 9.0}).fit(ROWS, ROWS["count"])
    close(regressor.predict(ROWS), counts("s(x) + C(u)", fuse={"u": 9.0}).fit(ROWS).predict(ROWS))


def test_a_smooth_of_price_in_a_demand_model():
    rng = np.random.default_rng(0)
    book = pd.DataFrame({"premium": rng.integers(80, 200, 3000) * 1.0, "cost": 70.0})
    book["renewed"] = 1 * (rng.logistic(size=len(book)) < 3 - (book["premium"] / 80) ** 2)
    demand = GLM("renewed ~ s(premium)", "binomial").fit(book)
    prices = np.linspace(90, 190, 10_001)
    profits = (prices - 70) * demand.predict({"premium": prices})
    best = jaxglm.optimize_prices(book.head(3), demand, lower=90, upper=190)
    close(best.quotes["price"], [prices[profits.argmax()]] * 3, 1e-4)


@pytest.mark.parametrize("name", ["maps", "lassos"])
def test_the_report(name, tmp_path):
    jaxglm.write_report(fitted(name), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Smooths" in page and page.count("<img") >= 8 and "Not shown" not in page


def test_the_command_line_and_a_job(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("jaxglm.cli.cache.use_compilation_cache", lambda: None)
    monkeypatch.chdir(tmp_path)
    ROWS.to_csv("rows.csv", index=False)
    pd.DataFrame(PAIRS_WITH_ROWS, columns=["zone", "neighbour"]).to_csv("pairs.csv", index=False)
    flags = ["--family", "poisson", "--exposure", "e", "--reml", "--out", "model.json"]
    assert main(["fit", "rows.csv", "count ~ a + s(age)", *flags]) == 0
    assert "Smooths" in capsys.readouterr().out
    assert main(["predict", "model.json", "rows.csv", "--out", "out.csv"]) == 0
    close(pd.read_csv("out.csv")["prediction"], counts("a + s(age)").fit(ROWS, reml=True).predict(ROWS))
    (tmp_path / "job.toml").write_text("""
        data = "rows.csv"
        plans.tariff = { multiply = ["frequency"] }
        prices.book = { plan = "tariff" }
        [models.frequency]
        formula = "count ~ s(x) + mrf(zone) + C(age)"
        family = "poisson"
        exposure = "e"
        neighbours.zone = "pairs.csv"
        fuse.age = 20
        report = false
    """)
    assert main(["run", "job.toml"]) == 0
    fit = counts("s(x) + mrf(zone) + C(age)", neighbours={"zone": PAIRS_WITH_ROWS}, fuse={"age": 20}).fit(
        ROWS
    )
    close(pd.read_csv("job-results/book.csv")["rate"], fit.predict(ROWS, "rate"), 1e-5)
    pd.DataFrame(PAIRS_WITH_ROWS).to_csv("pairs.csv", index=False, header=False)
    assert main(["run", "job.toml"]) != 0
    assert "headings" in capsys.readouterr().err
