"""Jobs that start from a file of claims, price by peril, and refresh last year's work."""

import html
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import close

from jaxglm import GLM, RatingPlan
from jaxglm.cli.main import main
from jaxglm.report.assumptions import assumptions_in

HEAD = """
data = "policies.csv"
out = "out"
[claims]
data = "claims.csv"
on = { policy = "number", year = "year" }
amount = "paid"
peril = "peril"
cap = { damage = 900 }
unmatched = "drop"
[defaults]
exposure = "years"
report = false
"""
FREQUENCY = '[models.frequency]\nformula = "claims_damage ~ area + sex + C(year)"\nfamily = "poisson"\n'
SEVERITY = """
[models.severity]
formula = "loss_damage ~ area"
family = "gamma"
exposure = "claims_damage"
large = true
"""
PLANS = """
[plans.damage]
multiply = ["frequency", "severity"]
at = { year = 2025 }
without = "sex"
loaded = { trend = 1.1, "claims handling" = 1.05 }
export = []
[plans.glass]
base_rate = 40
when = "has_glass"
[plans.fee]
base_rate = 25
[plans.tariff]
add = ["damage", "glass", "fee"]
balance = { total = "loss_damage / 0.5", hold = ["fee"] }
export = ["sql"]
dialect = "sqlite"
form = "tables"
"""
JOB = HEAD + FREQUENCY + SEVERITY + PLANS


@pytest.fixture(scope="module")
def files():
    rng = np.random.default_rng(0)
    policies = pd.DataFrame({"policy": np.arange(2000) // 2, "year": 2024 + np.arange(2000) % 2})
    for name, levels in {
        "area": [*"ABC"],
        "sex": [*"FMM"],
        "has_glass": [0, 1],
        "age": range(20, 70),
    }.items():
        policies[name] = rng.choice(levels, 2000)
    policies["years"] = rng.uniform(0.3, 1, 2000).round(3)
    claims = pd.DataFrame(
        {"number": rng.integers(1010, size=1500), "year": rng.choice([2024, 2025, 2025], 1500)}
    )
    claims["peril"] = rng.choice(["damage", "damage", "glass"], 1500)
    claims["paid"] = rng.lognormal(6, 1, 1500).round(2) * (rng.random(1500) > 0.02)
    return policies, claims


@pytest.fixture(scope="module")
def book(files):
    """The join, in plain pandas."""
    policies, claims = files
    damage = claims.query("peril == 'damage' and paid > 0").rename(columns={"number": "policy"})
    damage = damage.assign(claims_damage=1, loss_damage=damage["paid"], capped=damage["paid"].clip(upper=900))
    totals = damage.groupby(["policy", "year"])[["claims_damage", "loss_damage", "capped"]].sum()
    return policies.join(totals, on=["policy", "year"]).fillna(0)


@pytest.fixture
def run(files, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxglm.cli.cache.use_compilation_cache", lambda: None)
    monkeypatch.chdir(tmp_path)
    for table, name in zip(files, ("policies.csv", "claims.csv"), strict=True):
        table.to_csv(name, index=False)

    def run(text, *flags):
        (tmp_path / "job.toml").write_text(text)
        return main(["run", "job.toml", *flags]), "".join(capsys.readouterr())

    return run


def page(name):
    return html.unescape(Path("out", name).read_text("utf-8"))


@pytest.mark.parametrize("flags", [(), pytest.param(("--memory-limit", "40KB"), marks=pytest.mark.slow)])
def test_perils_are_priced_from_the_two_files(flags, run, files, book):
    job = f'filter = "policy >= 50"\nholdout = "policy >= 900"{JOB}'
    code, said = run(job + '[prices.book]\nplan = "tariff"\nfilter = "claims_damage > 0"', *flags)
    assert code == 0 and "1,500 claims: joined" in said and said.count("warning") == 1
    assert "scales the flat fee 'glass'" in said and "balance = { ... }" in said
    account = pd.read_csv("out/reconciliation.csv", index_col=0)
    close(account[["claims", "amount"]].sum(), [1500, files[1]["paid"].sum()])
    assert account.loc["no policy", "claims"] == (files[1]["number"] >= 1000).sum()

    rows, build = book.query("policy >= 50"), book.query("50 <= policy < 900")
    frequency = GLM("claims_damage ~ area + sex + C(year)", "poisson", exposure="years").fit(build)
    severity = GLM("capped ~ area", "gamma", exposure="claims_damage").fit(build)
    shares = rows.groupby("sex")["years"].sum() / rows["years"].sum()
    damage = sum(x * frequency.predict(rows.assign(year=2025, sex=sex), "rate") for sex, x in shares.items())
    damage *= severity.predict(rows, "rate") * build["loss_damage"].sum() / build["capped"].sum() * 1.1 * 1.05
    close(RatingPlan.load("out/damage.json").rate(rows), damage, 1e-7)
    risk = damage + 40 * rows["has_glass"]
    rates = 25 + risk * (rows["loss_damage"].sum() / 0.5 - 25 * rows["years"].sum()) / (risk @ rows["years"])
    tariff = RatingPlan.load("out/tariff.json")
    assert list(tariff.components) == ["damage", "glass", "fee"]
    assert "loaded by 1.05 for claims handling: applies to damage" in tariff.history
    close(tariff.rate(rows[["area", "has_glass"]]), rates, 1e-7)

    priced = pd.read_csv("out/book.csv")
    close(
        priced[["loss_damage", "rate"]],
        rows.assign(rate=rates).query("claims_damage > 0")[["loss_damage", "rate"]],
        1e-7,
    )
    *statements, query = Path("out/tariff.sql").read_text().split(";\n\n")
    database = sqlite3.connect(":memory:")
    rows.to_sql("book", database)
    database.executescript(";".join(statements))
    close(pd.read_sql(query, database).sort_values("index")["rate"], rates, 1e-7)
    database.close()


def test_a_changed_file_of_claims_leaves_nothing_stale(run, files):
    job = HEAD + FREQUENCY + '[plans.other]\nbase_rate = 1\ndata = "other.csv"\n'
    shutil.copy("policies.csv", "other.csv")
    assert run(job)[0] == 0
    assert run(job)[1].count("skipped") == 3
    files[1][1:].to_csv("claims.csv", index=False)
    said = run(job)[1]
    assert "1,499 claims" in said and "frequency: fitted" in said and "other: unchanged" in said
    assert "frequency: fitted" in run(job.replace('"paid"', '"2 * paid"'))[1]
    code, said = run(job.replace('unmatched = "drop"', ""))
    assert code == 2 and "There is no policy for" in said and "count them in reconciliation.csv" in said
    assert {path.name for path in Path("out").glob("[!.]*") if path.suffix != ".outdated"} == {"other.json"}


@pytest.mark.parametrize("flags", [(), ("--memory-limit", "40KB")])
def test_a_first_look_takes_its_perils_from_the_join(flags, run, book, monkeypatch):
    notes = []
    monkeypatch.setattr("jaxglm.report.document.write_look", lambda look, path, **about: notes.append(about))
    code, said = run(HEAD + '[explore]\nfilter = "age < 60"\nnotes = "As at March."', *flags)
    assert code == 0 and "rows look dirty" in said and notes == [{"notes": "As at March."}]
    table = pd.read_csv("out/explore.csv", index_col=["variable", "peril", "level"]).sort_index()
    assert set(table.index.levels[0]) <= set(book.columns[:7])
    totals = book.query("age < 60").groupby("area")[["years", "claims_damage", "loss_damage"]].sum()
    close(table.loc["area", "damage"][["exposure", "claims", "cost"]], totals)


def test_last_years_bands_and_rates_in_cents(run, book):
    job = HEAD + '[models.frequency]\nformula = "claims_damage ~ age"\nfamily = "poisson"\n'
    job += '[plans.old]\nread = "old.json"\nexport = []\n[plans.new]\nmultiply = ["frequency", 777]\n'
    job += 'tabulate = { like = "old" }\nround = { rate_decimals = 2 }\nexport = []\n'
    for edge in (30, 45):
        bands = {f"<{edge}": 2.0, f">={edge}": 1.0}
        RatingPlan(1, {f"cut(age, [{edge}])": bands}).save("old.json")
        assert "new: written" in run(job)[1]
        new = RatingPlan.load("out/new.json")
        assert list(new.tables["age"].index) == list(bands) and new.tables["age"]["relativity"].iloc[1] == 1
        close(new.rate(book), new.rate(book).round(2), 1e-14)


@pytest.mark.slow
def test_a_refit_is_reported_against_last_years_and_judged_on_a_later_year(run, book):
    model = GLM("claims_damage ~ area", "poisson", exposure="years")
    Path("last").mkdir()
    model.fit(book[:900]).save("last/frequency.json")
    job = f'holdout = "year == 2025"{HEAD}rebalance = true\n[models.frequency]\nfamily = "poisson"\n'
    job += 'formula = "claims_damage ~ area"\nreport = true\nagainst = "last"\nnotes = ["A wet spring."]\n'
    job += '[plans.damage]\nmultiply = ["frequency", 600]\nexport = []\n[plans.fee]\nbase_rate = 5\n'
    job += '[plans.tariff]\nadd = ["damage", "fee"]\nexport = []\nnotes = "For the committee."\n'
    job += 'actual = { damage = "loss_damage", fee = "0" }\n'
    assert run(job)[0] == 0
    old, new = (rows for _, rows in book.groupby("year"))
    rates = old.groupby("area")["claims_damage"].sum() / old.groupby("area")["years"].sum()
    factor = new["claims_damage"].sum() / (new["area"].map(rates) @ new["years"])
    close(pd.read_csv("out/comparison.csv")[["holdout_ratio", "holdout_rebalanced_by"]], [[1, factor]], 1e-7)
    assert all(
        words in page("frequency.html")
        for words in ("A wet spring.", "What the refit changed", "is rebalanced")
    )
    assert all(
        words in page("tariff.html")
        for words in ("For the committee.", "claims in loss_damage", "is rebalanced")
    )
    assert run(job)[1].count("skipped") == 5
    model.fit(book[:800]).save("last/frequency.json")
    assert "frequency: fitted" in run(job)[1]
    code, said = run(job.replace('"last"', '"out"'))
    assert code == 2 and "both reads and writes" in said
    RatingPlan(1).save("last/frequency.json")
    assert run(job)[0] == 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('amount = "paid"', "", "'amount' is missing"),
        ('amount = "paid"', 'amount = "payd"', "Did you mean 'paid'"),
        ('policy = "number"', 'polcy = "number"', "Did you mean 'policy'"),
        ('data = "claims.csv"', 'data = "policies.csv"', "is the file of claims"),
        ('data = "claims.csv"', 'data = "absent.csv"', "absent.csv"),
        ("damage = 900", "damage = 900, theft = 5", "peril 'theft', which no claim has"),
        ("damage = 900", "glass = 900", "has none for loss_damage"),
        ("large = true", "large = { cap = 500 }", "has 900 for loss_damage"),
        ("report = false", 'replicate = "age"', "cannot go with replicate"),
        ("[claims]", 'scheduler = "none.json"\n[claims]', "cannot go with a scheduler"),
        ("large = true", 'against = "last.json"', "cannot go with report = false"),
        ("large = true", 'against = "last.json"\nreport = true', "no file last.json to read a model"),
        ("large = true", "rebalance = true", "Give one"),
        ("[plans.fee]", "[plans.claims]", "Two names are the same"),
        ("{ year = 2025 }", "{ year = [2024, 2025] }", "one value for each column"),
        ('without = "sex"', "without = [1]", "takes a column"),
        ("trend = 1.1", "trend = -0.1", "positive multiple"),
        ('when = "has_glass"', 'when = "has_glass >"', "has_glass >"),
        ('hold = ["fee"]', 'hold = ["fees"]', "Did you mean 'fee'"),
        ('hold = ["fee"]', "change = 0.1", "A balance has one of"),
        ('form = "tables"', 'form = "table"', "'tables'"),
        ('form = "tables"', 'actual = { theft = "loss_glass" }', "no component"),
        ('form = "tables"', "round = { rate_decimals = -1 }", "decimals"),
        ('form = "tables"', 'tabulate = { like = "2024.xlsx" }', "read = '2024.xlsx'"),
        ('form = "tables"', "rebalance = true", "needs a holdout"),
        ('form = "tables"', 'notes = "a"\nreport = false', "cannot go with report = false"),
    ],
)
def test_a_bad_key_is_named_before_any_work(old, new, message, run):
    code, said = run(JOB.replace(old, new))
    assert code == 2 and message in said and not list(Path().glob("out/[!.]*"))


def test_a_formula_of_several_lines_is_no_assumption(book):
    plan = RatingPlan.from_fit(GLM("claims_damage ~ area\n    + sex", "poisson").fit(book))
    assert "area + sex" in plan.history[0] and assumptions_in(plan.history) == []


def test_policies_that_have_a_joined_column_already_are_refused(run, files):
    files[0].assign(Loss_Glass=0).to_csv("policies.csv", index=False)
    code, said = run(HEAD)
    assert code == 2 and "'loss_glass' already" in said


def test_a_first_look_does_not_ignore_a_replicate(run):
    job = 'data = "policies.csv"\n[defaults]\nreplicate = "age"\n[explore]\n'
    code, said = run(job)
    assert code == 2 and "cannot go with replicate" in said
