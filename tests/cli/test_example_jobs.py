"""The job files in examples/, against rates worked out from their workbooks' sheets with no jaxglm code."""

import re
import runpy
import shutil

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import ROOT, close, public_path
from test_examples import simulated_french

from jaxglm import RatingPlan
from jaxglm.cli.main import main


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxglm.cli.cache.use_compilation_cache", lambda: None)
    monkeypatch.chdir(tmp_path)

    def run(name):
        assert main(["run", str(shutil.copy(ROOT / "examples" / f"{name}.toml", tmp_path))]) == 0
        return tmp_path / f"{name}-results"

    return run


def relativities(sheet, rows):
    """Look each row up in a sheet of levels, or of bands such as "<21", "21 to <25" and ">=25"."""
    lines = [line[:2] for line in sheet.iter_rows(min_row=4, values_only=True) if line[0] is not None]
    (column, _), *levels = lines
    if not levels[0][0].startswith("<"):
        return rows[column].map(dict(levels)).to_numpy(float)
    edges = [float(re.search(r"[\d.]+", band)[0]) for band, _ in levels[1:]]
    return np.array([value for _, value in levels])[np.searchsorted(edges, rows[column], "right")]


def rates_from(path, rows):
    """Each component's rates, and the final ones, as the cover of the workbook says to work them out."""
    book = openpyxl.load_workbook(path)
    parts, others = {}, {}
    for entry, component, _, value, *_ in book["Plan"].iter_rows(min_row=5, values_only=True):
        if entry == "base rate":
            parts[component] = np.full(len(rows), float(value))
        elif entry == "sheet":
            parts[component] *= relativities(book[value], rows)
        elif entry in ("only where", "times column"):
            parts[component] *= rows[value].to_numpy(float)
        else:
            others[entry] = value
    today = parts.pop(others.get("against"), None)
    rates = sum(parts.values())
    if today is not None:
        rates = np.minimum(rates, (1 + others["cap"]) * today)
    assert others["rate decimals"] == 2
    return parts, np.floor(100 * rates + 0.5 + 1e-7) / 100


@pytest.mark.slow
def test_the_review_by_peril(run):
    script = runpy.run_path(str(ROOT / "examples" / "simulated_files.py"))
    script["write_files"]()
    results = run("peril_review")
    rows = pd.read_csv("policies.csv").query("year == 2025")
    parts, rates = rates_from(results / "tariff.xlsx", rows.drop(columns=["year", "sex"]))
    close(RatingPlan.load(results / "tariff.json").rate(rows), rates, 1e-12)
    assert list(parts) == ["damage", "injury", "glass", "fee"] and (parts["fee"] == 30).all()
    assert ((parts["glass"] > 0) == rows["has_glass"]).all()
    changes = rates / rows["premium"] - 1
    assert 0.01 < (changes > 0.1499).mean() < 0.2 and changes.max() < 0.1501
    technical = RatingPlan.load(results / "technical.json").rate(rows)
    close(rates @ rows["exposure"], technical @ rows["exposure"], 1e-6)

    # One year's claims, less the holdout, set each peril's level. Each bound is about three standard errors.
    share = np.average(rows["sex"] == "M", weights=rows["exposure"])
    men, women = (script["true_risk"](rows.assign(sex=sex)) for sex in "MF")
    for peril, loading, bound in (("damage", 1, 0.1), ("injury", 1.1, 0.38), ("glass", 1, 0.1)):
        truth = share * men[peril][0] * men[peril][1] + (1 - share) * women[peril][0] * women[peril][1]
        truth *= 1.076 * loading * 1.3
        close(parts[peril] @ rows["exposure"], truth @ rows["exposure"], bound)
        assert np.corrcoef(parts[peril], truth)[0, 1] > 0.9

    claims = pd.read_csv("claims.csv")
    account = pd.read_csv(results / "reconciliation.csv", index_col=0)
    is_joined = claims["policy"].isin(rows["policy"]) & (claims["paid"] > 0)
    close(account.loc["joined", ["claims", "amount"]], [is_joined.sum(), claims["paid"][is_joined].sum()])
    assert account["claims"].sum() == len(claims)
    assert {"explore.html", "tariff.html", "tariff.sql"} < {path.name for path in results.iterdir()}


def write_french_files():
    try:
        for name in ("freMTPL2freq.csv.gz", "freMTPL2sev.csv"):
            shutil.copy(public_path(f"insurance/{name}"), name)
    except pytest.skip.Exception:
        rng = np.random.default_rng(0)
        policies = simulated_french(rng)
        policies.to_csv("freMTPL2freq.csv.gz", index=False)
        ids = [*policies["IDpol"].repeat(policies["ClaimNb"]), -1, -2]
        claims = pd.DataFrame({"IDpol": ids, "ClaimAmount": rng.lognormal(8, 1.5, len(ids))})
        claims.to_csv("freMTPL2sev.csv", index=False)


@pytest.mark.slow
def test_the_french_tariff(run):
    write_french_files()
    results = run("french_tariff")
    rows, claims = pd.read_csv("freMTPL2freq.csv.gz"), pd.read_csv("freMTPL2sev.csv")
    _, rates = rates_from(results / "liability.xlsx", rows)
    close(RatingPlan.load(results / "liability.json").rate(rows), rates, 1e-12)
    has_policy = claims["IDpol"].isin(rows["IDpol"])
    close(rates @ rows["Exposure"], claims["ClaimAmount"][has_policy].sum(), 1e-6)
    account = pd.read_csv(results / "reconciliation.csv", index_col=0)
    close(account, claims["ClaimAmount"].groupby(~has_policy).agg(["size", "sum"]))
    large = claims["ClaimAmount"][has_policy] > 50_000
    history = " ".join(RatingPlan.load(results / "liability.xlsx").history)
    assert 0.6 * large.sum() < int(re.search(r"(\d+) claims above 50,000", history)[1]) <= large.sum()


def test_the_tutorial_shows_the_job_of_the_example():
    (shown,) = re.findall(r"```toml\n(.*?)```", (ROOT / "docs" / "tutorial.md").read_text("utf-8"), re.S)
    assert (ROOT / "examples" / "peril_review.toml").read_text("utf-8").endswith(shown)
