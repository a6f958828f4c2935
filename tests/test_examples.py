"""The scripts in examples/. Where the public data is absent, they run on a simulated file of its shape."""

import runpy
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, close, public_path


@pytest.fixture
def example(monkeypatch, capsys, tmp_path):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        return runpy.run_path(str(ROOT / "examples" / f"{name}.py")), capsys.readouterr().out

    return run


@pytest.fixture
def book_file(small_book, tmp_path):
    small_book.to_csv(tmp_path / "book.csv", index=False)
    return tmp_path / "book.csv"


def simulated_cells(rng):
    levels = {"Kilometres": 5, "Zone": 7, "Bonus": 7, "Make": 4}
    cells = pd.MultiIndex.from_product([range(1, n + 1) for n in levels.values()], names=levels).to_frame(
        False
    )
    cells["Insured"] = rng.uniform(200, 900, len(cells))
    cells["Claims"] = rng.poisson(cells["Insured"] * 0.1 * 0.9 ** cells["Bonus"])
    return cells.assign(Payment=rng.gamma(cells["Claims"], 5000))


def simulated_cars(rng, rows=4000):
    choices = {
        "gender": ["F", "M"],
        "area": [*"ABC"],
        "veh_body": ["BUS", "UTE"],
        "agecat": range(1, 7),
        "veh_age": [1, 2],
    }
    cars = pd.DataFrame({name: rng.choice(levels, rows) for name, levels in choices.items()})
    cars = cars.assign(veh_value=rng.gamma(3, 0.6, rows), exposure=rng.uniform(0.1, 1, rows))
    cars["numclaims"] = rng.poisson(cars["exposure"] * 0.85 ** cars["agecat"])
    return cars.assign(claimcst0=rng.gamma(cars["numclaims"], 2000))


def public_or_simulated(name, simulate, folder):
    try:
        return public_path(name)
    except pytest.skip.Exception:
        simulate(np.random.default_rng(0)).to_csv(folder / "data.csv", index=False)
        return folder / "data.csv"


def test_appendix_c_equals_the_built_in_joint_model(example, book_file):
    results, _ = example("yan_appendix_c", book_file)
    errors = np.outer(results["built_in"].stderr, results["built_in"].stderr)
    close(results["ported"].cov / errors, results["built_in"].cov / errors, 0, 1e-6)


def test_the_censored_severity_model_finds_the_truth(example):
    table = example("censored_severity")[0]["table"]
    assert table["truth"].between(table["lower"], table["upper"]).all()
    assert table.loc["truck", "naive"] < table.loc["truck", "lower"]


def test_yans_four_models(example, book_file):
    results, _ = example("yan_offsets", book_file)
    close(np.exp(results["constrained"].params[["driver_age[3]", "driver_age[4]"]]), [1.05, 1.25])
    assert results["extra"].deviance < results["main"].deviance


def test_the_deductible_offset(example):
    assert "is -0.081" in example("deductible_offsets")[1]


def test_grevskott_and_sture(example, tmp_path):
    results, _ = example(
        "grevskott_sture", public_or_simulated("insurance/motorins.csv", simulated_cells, tmp_path)
    )
    close(results["records"]["holdout"]["ratio"], 1, 0.1)


@pytest.mark.filterwarnings("ignore:'veh_value' was fitted from")
@pytest.mark.slow
def test_schirmachers_cycle(example, tmp_path):
    results, _ = example(
        "schirmacher_cycle", public_or_simulated("insurance/dataCar.csv.gz", simulated_cars, tmp_path)
    )
    assert results["merged"].groups and len(list((tmp_path / "pictures").iterdir())) == 19


@pytest.mark.filterwarnings("ignore:The .*prices take:jaxglm.FitWarning")
@pytest.mark.slow
def test_dynamic_pricing_gains_under_the_true_demand(example, tmp_path):
    found, _ = example("dynamic_pricing", "--policies", 4000)
    truth = found["truth"]
    assert truth.loc["profit", "new"] > 1.1 * truth.loc["profit", "current"] > 0
    close(truth.loc["volume", "new"], truth.loc["volume", "current"], 0.02)
    assert (tmp_path / "frontier.png").exists()


def simulated_french(rng, count=4000):
    ranges = {
        "DrivAge": (18, 90),
        "VehAge": (0, 20),
        "VehPower": (4, 12),
        "BonusMalus": (50, 130),
        "Density": (1, 9000),
    }
    policies = pd.DataFrame({name: rng.integers(*ends, count) for name, ends in ranges.items()})
    policies = policies.assign(
        **{name: rng.choice(["a", "b"], count) for name in ("VehBrand", "VehGas", "Region")}
    )
    return policies.assign(IDpol=range(count), Exposure=1.0, ClaimNb=rng.poisson(0.3, count))


@pytest.mark.slow
def test_the_french_resamples_are_all_fitted_together(example, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxglm.batches.members.Members._fit_alone", None)
    path = public_or_simulated("insurance/freMTPL2freq.csv.gz", simulated_french, tmp_path)
    found, _ = example("french_resamples", path, "--resamples", 64)
    assert found["relativities"]["stderr over the model's"].between(0.7, 1.6).all()
    assert found["deviances"].shape == (10, 2) and found["deviances"].notna().all(axis=None)


def test_french_tariff_on_a_file_of_its_shape(example, tmp_path):
    rng = np.random.default_rng(0)
    policies = simulated_french(rng)
    ids = [*policies["IDpol"].repeat(policies["ClaimNb"] * (policies["IDpol"] > 99)), -1, -2]
    policies.to_csv(tmp_path / "policies.csv", index=False)
    pd.DataFrame({"IDpol": ids, "ClaimAmount": rng.lognormal(8, 1.5, len(ids))}).to_csv(
        tmp_path / "claims.csv", index=False
    )
    found, out = example("french_tariff", "policies.csv", "claims.csv")
    assert "2 amounts" in out and f"{(policies['ClaimNb'][:100] > 0).sum()} policies" in out
    close(found["impact"].summary()["new"], found["claims"]["ClaimAmount"].sum(), 1e-10)


def test_french_tariff_reports_the_unmatched_claims(example):
    _, out = example(
        "french_tariff", *(public_path(f"insurance/freMTPL2{name}") for name in ("freq.csv.gz", "sev.csv"))
    )
    assert "195 amounts" in out and "9,116 policies" in out


def simulated_histories(rng, policies=1000):
    rows = pd.DataFrame({"policyID": np.arange(3 * policies) // 3, "period": np.arange(3 * policies) % 3 + 1})
    for name in ("agecat", "valuecat"):
        rows[name] = rng.integers(3, size=policies)[rows["policyID"]]
    return rows.assign(numclaims=rng.poisson(rng.lognormal(-1.5, 1.2, policies)[rows["policyID"]]))


@pytest.mark.slow
def test_experience_rating_beats_the_class_plan(example, tmp_path):
    found, _ = example(
        "experience_rating", public_or_simulated("grouped/ClaimsLong.csv.gz", simulated_histories, tmp_path)
    )
    assert found["holdout"].loc["deviance"].idxmin() == "with experience"
    assert found["scale"]["relativity"].is_monotonic_increasing


def simulated_belgians(rng, policies=20_000):
    places = pd.DataFrame({"postcode": range(1000, 9900, 150)}).assign(
        long=rng.random(60), lat=rng.random(60)
    )
    rows = places.sample(policies, replace=True, random_state=0, ignore_index=True).assign(expo=1.0)
    for name, ends in {"ageph": (18, 90), "bm": (0, 20), "power": (30, 120)}.items():
        rows[name] = rng.integers(*ends, policies)
    for name in ("coverage", "fuel", "fleet"):
        rows[name] = rng.choice(["a", "b"], policies)
    rate = np.exp(-2 + 20 / rows["ageph"] + rows["bm"] / 20 + np.sin(3 * rows["long"]) * rows["lat"])
    return rows.assign(nclaims=rng.poisson(rate))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
def test_curves_and_a_map_beat_bands(example, tmp_path):
    found, _ = example(
        "belgian_curves", public_or_simulated("insurance/beMTPL97.csv.gz", simulated_belgians, tmp_path)
    )
    deviances = found["holdout"].loc["deviance"]
    assert deviances[["surface and credibility", "neighbours"]].max() < deviances["bands"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:By this fit, a typical claim")
def test_the_lower_french_layers_cost_what_was_paid(example, tmp_path):
    def claims(rng):
        return pd.DataFrame(
            {"IDpol": rng.integers(99, size=20_000), "ClaimAmount": 1500 * rng.pareto(1.4, 20_000)}
        )

    def policies(rng):
        return pd.DataFrame({"IDpol": range(99), "DrivAge": rng.integers(18, 90, 99)})

    (tmp_path / "claims").mkdir()
    found, _ = example(
        "french_layers",
        public_or_simulated("insurance/freMTPL2freq.csv.gz", policies, tmp_path),
        public_or_simulated("insurance/freMTPL2sev.csv", claims, tmp_path / "claims"),
    )
    assert found["best"].model.family == "pareto"
    close(found["layers"]["expected"][:2], found["layers"]["actual"][:2], 0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
def test_covers_are_not_steps_on_one_scale(example, tmp_path):
    def customers(rng):
        rows = simulated_belgians(rng).assign(
            agec=rng.integers(15, size=20_000), use=lambda rows: rows["fuel"]
        )
        utility = np.outer(rows["agec"], [0, 0.05, -0.3]) + rng.gumbel(size=(len(rows), 3))
        return rows.assign(coverage=np.array(["TPL", "TPL+", "TPL++"])[utility.argmax(axis=1)])

    found, _ = example("cover_choice", public_or_simulated("insurance/beMTPL97.csv.gz", customers, tmp_path))
    assert found["held_out"].idxmax() == "multinomial"
    close(found["by_age"]["multinomial"], found["by_age"]["actual"], 0, 0.05)
