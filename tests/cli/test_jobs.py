"""`jaxglm run`."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, close

import jaxglm
from jaxglm.cli.main import main

JOB = """
data = "rows.csv"
[defaults]
family = "poisson"
exposure = "exposure"
report = false
[models.small]
formula = "claims ~ coverage"
[models.large]
formula = "claims ~ coverage + C(credit)"
fixed = { credit = { 1 = 1.25, 2 = 1 } }
"""


@pytest.fixture
def run(small_book, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxglm.cli.cache.use_compilation_cache", lambda: None)
    small_book.to_csv(tmp_path / "rows.csv", index=False)

    def run(text=JOB, *flags):
        (tmp_path / "job.toml").write_text(text)
        return main(["run", str(tmp_path / "job.toml"), *flags]), *capsys.readouterr()

    return run


def fitted(out):
    return [line.split(":")[0] for line in out.splitlines() if line.endswith(": fitted")]


def test_each_model_has_its_files_and_a_row_in_the_comparison(run, small_book, tmp_path):
    code, out, _ = run(JOB.replace('~ coverage"', '~ coverage"\nreport = true'), "--memory-limit", "50KB")
    results = tmp_path / "job-results"
    assert (
        code == 0 and fitted(out) == ["small", "large"] and "Type 3" in (results / "small.html").read_text()
    )
    fit = jaxglm.GLM(
        "claims ~ coverage + C(credit)", "poisson", exposure="exposure", fixed={"credit": {1: 1.25, 2: 1}}
    ).fit(small_book)
    close(jaxglm.load(results / "large.json").params, fit.params, 1e-9)
    close(pd.read_csv(results / "comparison.csv", index_col=0).loc["large", "aic"], fit.aic, 1e-12)


def test_a_second_run_does_only_what_has_changed(run, small_book, tmp_path):
    run()
    assert fitted(run("# a comment\n" + JOB)[1]) == []
    assert fitted(run(JOB.replace("1.25", "1.3"))[1]) == ["large"]
    (tmp_path / "job-results" / "small.json").write_text("{}")
    assert fitted(run(JOB.replace("1.25", "1.3"))[1]) == ["small"]
    assert fitted(run(JOB, "--force")[1]) == ["small", "large"]
    small_book[::-1].to_csv(tmp_path / "rows.csv", index=False)
    assert fitted(run()[1]) == ["small", "large"]


def test_an_interrupted_run_is_taken_up(run, monkeypatch):
    real = jaxglm.Fit.save

    def save(fit, path):
        if path.name == "large.json":
            raise KeyboardInterrupt
        real(fit, path)

    with monkeypatch.context() as patch:
        patch.setattr(jaxglm.Fit, "save", save)
        assert run()[0] == 130
    assert fitted(run()[1]) == ["large"]


def test_one_failure_stops_no_other_and_leaves_no_stale_file(run, tmp_path):
    run()
    code, out, err = run(JOB.replace('~ coverage"', '~ coverag"').replace("1.25", "1.3"))
    assert code == 1 and fitted(out) == ["large"] and "small: The data has no column 'coverag'" in err
    assert pd.read_csv(tmp_path / "job-results" / "comparison.csv")["status"].tolist() == [
        "failed",
        "converged",
    ]
    assert [path.name for path in tmp_path.glob("job-results/small*")] == ["small.json.outdated"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("exposure =", "exposur =", "[defaults]: The key 'exposur' is not known. Did you mean 'exposure'?"),
        ('"poisson"', '"poison"', "[models.small]: family='poison'"),
        ("models.small", 'models."../small"', "becomes a file's"),
        ("models.small", "models.LARGE", "differ only in case"),
        ("data =", "version = 2\ndata =", "Upgrade jaxglm"),
        ('"rows.csv"', "rows.csv", "is not TOML"),
        ('"rows.csv"', "3", "not of the right type"),
        ('"rows.csv"', '"."', "would be read as data"),
    ],
)
def test_a_wrong_job_is_refused_before_any_work(run, tmp_path, old, new, message):
    code, _, err = run(JOB.replace(old, new))
    assert code == 2 and message in err and not (tmp_path / "job-results").exists()


PRICING = """
[models.size]
formula = "loss ~ coverage"
family = "gamma"
exposure = "claims"
[models.renewal]
data = "offers.csv"
formula = "renewed ~ I(premium / last)"
family = "binomial"
exposure = ""
[plans.risk]
multiply = ["large", "size", 1.05]
export = ["xlsx", "sql"]
[plans.tariff]
add = ["risk"]
tables = { multicar = { 0 = 1.0, 1 = 0.9 } }
round = 2
balance = "1.4 * loss"
exposure = "exposure"
[prices.book]
plan = "tariff"
[prices.offers]
data = "offers.csv"
demand = "renewal"
cost = "risk"
lower = "0.9 * last"
upper = "1.1 * last"
min_volume = 2400
fixed_expenses = 1000
"""


def test_from_a_policy_file_to_the_plan_and_the_priced_book(run, small_book, tmp_path):
    rng, results = np.random.default_rng(0), tmp_path / "job-results"
    offers = small_book.assign(last=400.0, premium=rng.uniform(340, 460, len(small_book)))
    offers.assign(renewed=1 * (rng.random(len(offers)) < 2.2 - offers["premium"] / 250)).to_csv(
        tmp_path / "offers.csv", index=False
    )
    assert run(JOB + PRICING)[0] == 0
    book, quotes = pd.read_csv(results / "book.csv"), pd.read_csv(results / "offers.csv")
    close(book["rate"] @ book["exposure"], 1.4 * small_book["loss"].sum(), 1e-10)
    close(book["rate"], jaxglm.RatingPlan.load(results / "tariff.xlsx").rate(small_book), 1e-12)
    close(
        quotes["quote_cost"],
        1.05
        * np.prod(
            [jaxglm.load(results / f"{n}.json").predict(offers, "rate") for n in ("large", "size")], axis=0
        ),
        1e-12,
    )
    close(quotes["quote_demand"].sum(), 2400, 1e-9)
    out = run(JOB + PRICING.replace("round = 2", "round = 3"))[1]
    assert [line for line in out.splitlines() if line.endswith("written")] == [
        "tariff: written",
        "book: written",
    ]
    code, _, err = run(JOB + PRICING.replace("loss ~ coverage", "loss ~ cover"))
    assert (
        code == 1 and "book: It needs 'tariff', which failed." in err and not (results / "book.csv").exists()
    )


def test_the_jobs_of_every_release_run(run, tmp_path, book):
    book.to_csv(tmp_path / "book.csv", index=False, sep=";", decimal=",")
    for path in (ROOT / "tests" / "formats").glob("job-v*.toml"):
        assert run(path.read_text())[0] == 0
        scored = pd.read_parquet(tmp_path / "results" / "rated.parquet")
        close(scored["rate"] @ book["e"], 5000, 1e-12)


def test_the_manuals_job(run, small_book, tmp_path):
    small_book.to_csv(tmp_path / "policies.csv", index=False)
    job = (ROOT / "docs" / "jobs.md").read_text().split("```toml")[1].split("```")[0]
    assert run(job.replace("[defaults]", "[defaults]\nreport = false\n"))[0] == 0
    close(
        pd.read_csv(tmp_path / "results" / "book.csv").eval("rate * exposure").sum(),
        small_book["loss"].sum() / 0.7,
    )


def test_prices_may_have_their_own_reading_options(run, tmp_path):
    offers = {"premium": [100, 120, 140, 160] * 5, "cost": 80, "renewed": [1, 1, 0, 1, 0] * 4}
    pd.DataFrame(offers).to_csv(tmp_path / "offers.csv", index=False)
    job = """
    data = "offers.csv"
    models.renewal = { formula = "renewed ~ premium", family = "binomial", report = false }
    prices.quotes = { data = { path = "offers.csv", decimal = "." }, demand = "renewal" }
    """
    assert run(job)[0] == 0
    close(pd.read_csv(tmp_path / "job-results" / "quotes.csv")["quote_demand"].sum(), 12)
