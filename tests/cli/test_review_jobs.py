"""A rate review as a job, with no Python."""

import datetime
import shutil

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import ROOT, close, public_path, rates_in_sqlite
from tariff_books import tariff_book

import jaxglm
from jaxglm import GLM, RatingPlan
from jaxglm.cli.job_rows import Holdout
from jaxglm.cli.main import main
from jaxglm.data.table import Table

HEAD = """
data = "rows.csv"
[defaults]
exposure = "years"
report = false
"""
FREQUENCY = '[models.frequency]\nformula = "claims ~ area + ns(age, df=2)"\nfamily = "poisson"\n'
SEVERITY = '[models.severity]\nformula = "loss ~ area"\nfamily = "gamma"\nexposure = "claims"\n'
TODAY = '[plans.today]\ncolumn = "premium"\n'
TARIFF = """
[plans.tariff]
multiply = ["frequency", "severity"]
tabulate = 0.02
adjust = { area = { C = 1.05 } }
round = 3
against = "today"
limit = { cap = 0.15, collar = 0.1, minimum = 900 }
balance = "1.02 * premium * years"
"""


@pytest.fixture(scope="module")
def rows():
    return tariff_book().assign(policy=np.arange(3000) // 3)


@pytest.fixture
def run(rows, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxglm.cli.cache.use_compilation_cache", lambda: None)
    monkeypatch.chdir(tmp_path)
    rows.to_csv("rows.csv", index=False)

    def run(text, *flags):
        (tmp_path / "job.toml").write_text('out = "out"\n' + text)
        return main(["run", "job.toml", *flags]), "".join(capsys.readouterr())

    return run


def frequency_of(rows, **arguments):
    return GLM("claims ~ area + ns(age, df=2)", "poisson", exposure="years", **arguments).fit(rows)


def test_a_review_gives_what_the_library_does(run, rows, tmp_path):
    job = f'holdout = "policy >= 800"{HEAD}{FREQUENCY}{SEVERITY}large = {{ cap = 2000 }}\n{TODAY}{TARIFF}'
    job += 'actual = "loss"\n[prices.book]\nplan = "tariff"\nformat = "xlsx"\nfilter = "age < 30"\n'
    code, said = run(job)
    assert code == 0 and "the holdout takes 600" in said and "premium +2.00%" in said
    build = rows[rows["policy"] < 800]
    large = jaxglm.large_claims(build, "loss", 2000, counts="claims")
    severity = GLM(f"{large.capped} ~ area", "gamma", exposure="claims").fit(build)
    plan = RatingPlan.from_fit(frequency_of(build)) * RatingPlan.from_fit(severity) * large.load
    plan = plan.tabulate(rows, 0.02, exposure="years").adjust({"area": {"C": 1.05}}).round(3)
    plan = plan.limit("premium", cap=0.15, collar=0.1, minimum=900)
    plan = plan.balance(rows, "1.02 * premium * years", exposure="years")
    close(RatingPlan.load("out/tariff.xlsx").rate(rows), plan.rate(rows), 1e-9)
    close(pd.read_excel("out/book.xlsx")["rate"], plan.rate(rows[rows["age"] < 30]), 1e-9)
    impact = pd.read_csv("out/tariff-impact.csv", index_col=[0, 1])
    close(impact.loc["area", "new"], (plan.rate(rows) * rows["years"]).groupby(rows["area"]).sum(), 1e-9)
    judged = jaxglm.holdout(frequency_of(build), rows[rows["policy"] >= 800])
    close(pd.read_csv("out/comparison.csv")["holdout_deviance"][0], judged["deviance"], 1e-9)
    assert "Double lift" in (tmp_path / "out" / "tariff.html").read_text()
    assert run(job)[1].count("skipped") == 5
    assert run(job.replace(">= 800", ">= 900"))[1].count("skipped") == 1


@pytest.mark.parametrize("flags", [(), ("--memory-limit", "40KB")])
@pytest.mark.parametrize("holdout", ["0.3", '{ share = 0.3, by = "policy", seed = 4 }'])
def test_a_filter_and_a_holdout_pick_the_same_rows_however_they_are_read(holdout, flags, run, rows):
    job = f"filter = ['policy > 300', \"area != 'C'\"]\nholdout = {holdout}{HEAD}{FREQUENCY}"
    job += "filter = 'age > 20'\n"
    assert run(job + f"report = {str(bool(flags)).lower()}", *flags)[0] == 0
    setting = {"share": 0.3, "by": "policy", "seed": 4} if "by" in holdout else 0.3
    is_out = Holdout.of(setting).holds(Table(rows.set_axis(rows.index + 1)))
    assert abs(is_out.mean() - 0.3) < 0.04
    assert "by" not in holdout or (pd.Series(is_out).groupby(rows["policy"]).nunique() == 1).all()
    expected = frequency_of(rows[~is_out].query("policy > 300 and area != 'C' and age > 20"))
    close(jaxglm.load("out/frequency.json").params, expected.params, 1e-8)


def test_offsets_from_models_and_plans_set_the_order(run, rows):
    job = HEAD + '[models.top]\nformula = "claims ~ sex"\nfamily = "poisson"\n'
    job += 'offset = [{ plan = "base" }, "log(age)"]\n[models.tier]\nformula = "claims ~ sex"\n'
    job += f'family = "poisson"\noffset = {{ model = "frequency" }}\n{FREQUENCY}'
    job += '[plans.base]\nmultiply = ["frequency", 2]\n[plans.all]\nmultiply = ["top"]\n'
    assert run(job)[0] == 0
    first = frequency_of(rows)
    tier = GLM("claims ~ sex", "poisson", exposure="years", offset=first).fit(rows)
    top = GLM("claims ~ sex", "poisson", exposure="years", offset=[first, "log(age)"]).fit(rows)
    close(jaxglm.load("out/tier.json").predict(rows), tier.predict(rows), 1e-8)
    close(RatingPlan.load("out/all.json").rate(rows), top.predict(rows, "rate"), 1e-8)
    assert "tier: fitted" in run(job.replace("df=2", "df=3"))[1]
    code, said = run(job.replace("ns(age, df=2)", "agee"))
    assert code == 1 and "tier: It needs 'frequency', which failed" in said


def test_a_propensity_of_large_claims_is_a_second_part(run, rows):
    job = f'{HEAD}{FREQUENCY}{SEVERITY}large = {{ cap = 2000, propensity = "area" }}\n'
    job += '[plans.risk]\nmultiply = ["frequency", "severity"]\n'
    for text in (job, job + "export = []"):
        assert run(text)[0] == 0
        plan = RatingPlan.load("out/risk.json")
        assert list(plan.components) == ["risk"] and len(plan.tariff.parts) == 2
        close(plan.rate(rows) @ rows["years"], rows["loss"].sum(), 1e-8)


def test_a_table_can_be_named_as_earlier_releases_did(run, rows):
    job = f'{HEAD}{FREQUENCY}{SEVERITY}large = {{ cap = 2000, propensity = "area" }}\n'
    job += '[plans.fee]\nbase_rate = 9\n[plans.risk]\nmultiply = ["severity", "frequency"]\nexport = []\n'
    job += '[plans.all]\nadd = ["risk", "fee"]\ntables.sex = { F = 1, M = 1.1 }\nexport = []\n'
    job += 'adjust."large severity x frequency x tables: area" = { C = 3.0 }\n'
    assert run(job)[0] == 0
    plan = RatingPlan.load("out/all.json")
    assert list(plan.components) == ["risk", "fee"]
    assert [plan.tables[f"risk (part {n}): area"]["relativity"]["C"] == 3 for n in (1, 2)] == [False, True]


def test_a_balance_to_a_change_from_today(run, rows):
    job = f"{HEAD}{TODAY}[plans.flat]\nbase_rate = 1\nreport = false\nbalance = {{ change = 0.05 }}\n"
    code, said = run(job)
    assert code == 2 and "needs against" in said
    assert "premium +5.00%" in run(job + 'against = "today"')[1]
    close(
        RatingPlan.load("out/flat.json").base_rate, 1.05 * np.average(rows.premium, weights=rows.years), 1e-9
    )


def test_an_edited_workbook_is_read_and_balanced_again(run, rows, tmp_path):
    run(HEAD + FREQUENCY + SEVERITY + TODAY + TARIFF + "report = false")
    book = openpyxl.load_workbook("out/tariff.xlsx")
    job = f'{HEAD}{TODAY}[plans.final]\nread = "edited.xlsx"\nbalance = 2e6\n'
    for relativity in (1.2, 1.3):
        book["area"]["B6"] = relativity
        book.save("edited.xlsx")
        assert "final: written" in run(job)[1]
        final = RatingPlan.load("out/final.json")
        assert final.tables["area"]["relativity"]["B"] == relativity
    close(final.rate(rows) @ rows["years"], 2e6, 1e-12)
    assert (final.rate(rows) >= 0.9 * rows["premium"] - 1e-9).all()
    code, said = run(job.replace("edited.xlsx", "out/final.xlsx"))
    assert code == 2 and "both reads and writes" in said and (tmp_path / "out" / "final.xlsx").exists()


@pytest.mark.parametrize(
    ("old", "new", "code", "message"),
    [
        ("collar = 0.1", "collar = -0.2", 2, "collar is above the cap"),
        ('"1.02 * premium * years"', "{ change = 5 }", 2, "write 0.05"),
        ('exposure = "claims"', 'weights = "claims"\nlarge = { cap = 5 }', 2, "cannot go with weights"),
        ("tabulate = 0.02", "tabulate = 2.0", 2, "between 0 and 1"),
        ('against = "today"', 'against = "premium"', 2, "no 'premium' to use here"),
        ('family = "poisson"', 'family = "poisson"\noffset = { plan = "tariff" }', 2, "none can come first"),
        ('family = "poisson"', 'family = "poisson"\noffset = "today"', 2, '{ plan = "today" }'),
        ('family = "poisson"', 'family = "poisson"\nlarge = { cap = 5 }', 2, "severity or a Tweedie"),
        ("data =", 'filter = "agee > 3"\ndata =', 2, "Did you mean 'age'"),
        ("data =", "holdout = 25.0\ndata =", 2, "between 0 and 1"),
        ("data =", 'filter = "age > 300"\ndata =', 1, "leaves none of the 3,000 rows"),
        ("data =", 'filter = "age"\ndata =', 1, "neither true nor false"),
        ("1.02 *", "1.5 *", 1, "The limits allow only totals from"),
        ("C = 1.05", "Z = 1.05", 1, "no level 'Z'"),
        ('column = "premium"', 'column = "premium - 900"', 1, "not a positive number"),
    ],
)
def test_bad_input_is_named_and_no_tariff_is_written(old, new, code, message, run, tmp_path):
    found, said = run((HEAD + FREQUENCY + SEVERITY + TODAY + TARIFF).replace(old, new))
    assert found == code and message in said
    assert not list(tmp_path.glob("out/tariff*"))


def test_predict_writes_a_workbook_whose_text_stays_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    RatingPlan(100, {"area": {"=A1": 1.5, "007": 2.0}}).save("plan.json")
    (tmp_path / "book.csv").write_text("area,size,id\n=A1,1.5,12345678901234567\n007,,2\n")
    assert main(["predict", "plan.json", "book.csv", "--out", "rated.xlsx"]) == 0
    sheet = openpyxl.load_workbook("rated.xlsx").active
    assert [(row[0], row[1], row[3]) for row in list(sheet.values)[1:]] == [
        ("=A1", 1.5, 150),
        ("007", None, 200),
    ]
    assert (sheet["A2"].data_type, sheet["C2"].value, sheet.freeze_panes) == ("s", "12345678901234567", "A2")
    day = datetime.datetime(2026, 1, 31)
    pd.DataFrame({"area": ["007"], "day": [day]}).to_parquet("book.parquet")
    assert main(["predict", "plan.json", "book.parquet", "--out", "rated.xlsx"]) == 0
    assert openpyxl.load_workbook("rated.xlsx").active["B2"].value == day
    monkeypatch.setattr("jaxglm.data.xlsx.MOST_ROWS", 1)
    assert main(["predict", "plan.json", "book.csv", "--out", "long.xlsx"]) == 2
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".csv", ".json", ".parquet", ".xlsx"]


@pytest.mark.slow
def test_the_belgian_review(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxglm.cli.cache.use_compilation_cache", lambda: None)
    book = pd.read_csv(shutil.copy(public_path("insurance/beMTPL97.csv.gz"), tmp_path))
    assert main(["run", str(shutil.copy(ROOT / "examples" / "belgian_review.toml", tmp_path))]) == 0
    results = tmp_path / "belgian_review-results"
    tariff = RatingPlan.load(results / "tariff.xlsx")
    rates = tariff.rate(book)
    changes = rates / RatingPlan.load(results / "current.json").rate(book) - 1
    close(rates @ book["expo"], book["amount"].sum() / 0.7, 1e-10)
    close([changes.min(), changes.max(), rates.min()], [-0.1, 0.15, 150], 1e-10)
    assert all("relativity" in table for table in tariff.tables.values())
    close(rates_in_sqlite(tariff, book[::200]), rates[::200], 1e-12)
    assert (results / "tariff.html").exists() and (results / "tariff.sql").exists()
