"""A job on grouped rows gives what it does on those rows written out, in every kind of step."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import close

from jaxglm import RatingPlan
from jaxglm.cli.main import main
from jaxglm.pricing.book import Book

MODELS = """
[models.frequency]
formula = "claims ~ area + age"
family = "poisson"
[models.severity]
formula = "loss ~ area"
family = "gamma"
exposure = "claims"
"""
TODAY = '[plans.today]\ncolumn = "premium"\n'
TARIFF = '[plans.tariff]\nmultiply = ["frequency", "severity"]\nexport = []\n'
PRICES = """
[models.demand]
formula = "sold ~ log(premium)"
family = "binomial"
exposure = ""
[prices.book]
demand = "demand"
cost = "0.3 * premium"
lower = "0.8 * premium"
upper = "1.5 * premium"
min_volume = 620
fixed_expenses = 1000
"""


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"k": rng.choice([0, 1, 2, 9], 400, p=[0.04, 0.5, 0.26, 0.2]), "policy": np.arange(400)}
    )
    rows["area"] = rng.choice(list("ABC"), 400)
    rows["age"] = rng.integers(20, 30, 400) + 5 * (rows["k"] > 2)
    rows["years"] = rng.uniform(0.4, 1, 400)
    rows["premium"] = np.where(rows["k"] > 2, 150, 250) * rng.uniform(0.8, 1.2, 400)
    rows["claims"] = rng.poisson(rows["years"] * np.exp(0.04 * (rows["age"] - 20)))
    rows["loss"] = rng.gamma(2 * rows["claims"], 50)
    rows["sold"] = 1 * (rng.logistic(size=400) < -3 * np.log(rows["premium"] / 200))
    return rows


@pytest.fixture
def run(rows, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxglm.cli.cache.use_compilation_cache", lambda: None)
    monkeypatch.chdir(tmp_path)
    rows.to_csv("grouped.csv", index=False)
    rows.loc[rows.index.repeat(rows["k"])].drop(columns="k").to_csv("long.csv", index=False)

    def run(data, steps, defaults="", top=""):
        head = f'data = "{data}.csv"\nout = "{data}"\n{top}\n[defaults]\nexposure = "years"\nreport = false\n'
        (tmp_path / "job.toml").write_text(f"{head}{defaults}\n{steps}")
        code, (out, err) = main(["run", "job.toml"]), capsys.readouterr()
        assert code == 0, err
        return out, err

    return run


def drawn_steps(seed):
    rng = np.random.default_rng(seed)

    def one_of(*keys):
        return f"{rng.choice(keys)}\n"

    steps = MODELS + one_of("", "large = { cap = 150 }", 'large = { cap = 150, propensity = "area" }')
    steps += TODAY + TARIFF + 'against = "today"\nactual = "loss"\n'
    steps += one_of("", "tabulate = 0.05") + one_of(
        "", "adjust.area = { C = 1.05 }" if "prop" not in steps else ""
    )
    steps += one_of("", "limit = { cap = 0.6, collar = 0.6 }")
    return steps + one_of('balance = "loss / 0.7"', "balance = { change = 0.02 }", "balance = 130000")


def same_tariff(rows):
    close(*(RatingPlan.load(f"{data}/tariff.json").rate(rows) for data in ("grouped", "long")))
    return (pd.read_csv(f"{data}/tariff-impact.csv") for data in ("grouped", "long"))


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 3))])
def test_a_review(seed, run, rows):
    steps, top = drawn_steps(seed) + "report = false", ["", 'holdout = "policy >= 300"'][seed % 2]
    said = run("grouped", steps, 'replicate = "k"', top), run("long", steps, "", top)
    pd.testing.assert_frame_equal(*same_tariff(rows), rtol=1e-6)
    assert "replicate" not in said[0][1]
    figures = (pd.read_csv(f"{data}/comparison.csv").select_dtypes("number") for data in ("grouped", "long"))
    pd.testing.assert_frame_equal(*figures, rtol=1e-6)


@pytest.mark.slow
def test_a_tariffs_report(run, tmp_path):
    steps = f'{MODELS}{TODAY}{TARIFF}against = "today"\nactual = "loss"\nlimit = {{ cap = 0.1 }}'
    pages = []
    for data, defaults in (("grouped", 'replicate = "k"'), ("long", "")):
        run(data, steps, defaults, 'holdout = "policy >= 300"')
        page = (tmp_path / data / "tariff.html").read_text("utf-8")
        tables = re.findall(r"<table.*?</table>", page, re.S)
        # Those that list single rows number them as their files do.
        pages.append([re.sub(r"(grouped|long)\.csv[^<]*", "", x) for x in tables if ">row<" not in x])
    assert len(pages[0]) > 5 and pages[0] == pages[1]


@pytest.mark.parametrize("seed", [1, pytest.param(4, marks=pytest.mark.slow)])
def test_a_replicate_that_is_not_written_out_gives_the_same_money(seed, run, rows, monkeypatch):
    monkeypatch.setattr("jaxglm.cli.job_replicate._MOST_REPEATED", 0)
    steps = drawn_steps(seed) + "report = false"
    assert "Counts and shares of rows take each row once" in run("grouped", steps, 'replicate = "k"')[1]
    run("long", steps)
    close(*(table[["exposure", "old", "new"]] for table in same_tariff(rows)))


@pytest.mark.parametrize("most", [10**6, 0])
def test_an_average_a_held_fee_and_claims_by_peril(most, run, rows, monkeypatch):
    monkeypatch.setattr("jaxglm.cli.job_replicate._MOST_REPEATED", most)
    reports = []
    monkeypatch.setattr("jaxglm.cli.run.save_report", lambda *_, **about: reports.append(about))
    steps = '[plans.risk]\nbase_rate = 99\ntables.area = { A = 1, B = 2, C = 5 }\nwithout = "area"\n'
    steps += f'[plans.fee]\nbase_rate = 9\n{TODAY}[plans.tariff]\nadd = ["risk", "fee"]\nexport = []\n'
    steps += 'against = "today"\nbalance = { total = "loss / 0.7", hold = ["fee"] }\n'
    steps += 'actual = { risk = "loss", fee = "0" }\n'
    run("grouped", steps, 'replicate = "k"'), run("long", steps)
    close(*(table[["exposure", "old", "new"]] for table in same_tariff(rows)))
    mean = np.average(rows["area"].map({"A": 1, "B": 2, "C": 5}), weights=rows["k"] * rows["years"])
    close(RatingPlan.load("grouped/risk.json").base_rate, 99 * mean)
    for about in reports:
        close(
            Book.of(about["data"]).amounts("actual", about["actual"]["risk"]).sum(), rows["loss"] @ rows["k"]
        )
        assert about["actual"]["fee"] == "0"


@pytest.mark.slow
def test_prices(run):
    said = run("grouped", PRICES, 'replicate = "k"')[0], run("long", PRICES)[0]
    assert len({text.partition("Totals of book")[2].partition("written")[0] for text in said}) == 1
    grouped, long = (pd.read_csv(f"{x}/book.csv").groupby("policy").first() for x in ("grouped", "long"))
    close(grouped.loc[long.index].filter(like="quote_"), long.filter(like="quote_"))
    close(grouped["quote_demand"] @ grouped["k"], 620)


def test_whose_replicate_a_plan_takes(run, rows, tmp_path):
    def base_rate(keys, defaults, data="grouped"):
        said = run(data, f"[plans.a]\nbase_rate = 1\nbalance = 1000\n{keys}", defaults)[1]
        assert not said
        return RatingPlan.load(tmp_path / data / "a.json").base_rate

    counted, once = 1000 / (rows["years"] @ rows["k"]), 1000 / rows["years"].sum()
    default = 'replicate = "k"'
    close(base_rate("", ""), once)
    for keys, defaults in [("", default), (default, ""), ('exposure = "years * k"', default)]:
        close(base_rate(keys, defaults), counted)
    close(base_rate('data = "long.csv"', default), counted)
    close(base_rate('replicate = ""', default), once)
    close(base_rate('replicate = "k / 4"', default), 4 * counted)


@pytest.mark.parametrize(("defaults", "own"), [('weights = "k"', ""), ("", 'replicate = "k"\n')])
def test_a_plan_that_counts_rows_otherwise_than_its_model_says_so(defaults, own, run):
    steps = f'[models.a]\nformula = "claims ~ area"\nfamily = "poisson"\n{own}'
    steps += '[plans.b]\nmultiply = ["a"]\nexport = []\n'
    assert "this plan" not in run("grouped", steps, defaults)[1]
    steps += "balance = 1000\n"
    advised = re.findall(r"replicate='k?'(?=\.)", run("grouped", steps, defaults)[1])
    assert len(advised) == 2
    for key in advised:
        assert "this plan" not in run("grouped", steps + key, defaults)[1]
