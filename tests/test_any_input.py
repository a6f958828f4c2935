"""Seeded trials of the promise that any input gives a result or a `JaxglmError`, and of the stated limits."""

import contextlib
import json
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import ROOT

import jaxglm
from jaxglm import GLM, DataError, DataFile, FormulaError, JaxglmError, RatingPlan
from jaxglm.cli.job import read_job
from jaxglm.data.opening import open_source
from jaxglm.design.learning import Evaluated, learn_variables, points_in
from jaxglm.design.terms import Design
from jaxglm.estimators.estimator import columns_needed
from jaxglm.models.model_writer import checksum

ROWS = pd.DataFrame(
    {"y": [1, 0, 3, 2], "x": [0.5, -1, 2e3, 0], "a": ["u", "é", "u", "v"], "d": ["2020-01-31"] * 4}
)
ODD_VALUES = [None, -1, 1e308, "", "x", "1 +", [], [[]], {}, {"$": "GLM"}, True, [1, "a"], 10**12]
TRIALS = 300


@contextlib.contextmanager
def result_or_refusal():
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(JaxglmError):
        yield


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.integers(1, 4)):
        at, size = rng.integers(len(data) + 1), rng.integers(4)
        data[at : at + size] = rng.choice(
            [rng.bytes(size), b",", b'"', b"\n", b";", b"%", b"-", b"", b"1e999", b"Total"]
        )
    return bytes(data[: rng.integers(len(data) + 1)] if rng.random() < 0.1 else data)


def altered(document, rng):
    node = document = json.loads(json.dumps(document))
    while True:
        key = list(node)[rng.integers(len(node))] if isinstance(node, dict) else rng.integers(len(node))
        if not (isinstance(node[key], (dict, list)) and node[key]) or rng.random() < 0.15:
            node[key] = ODD_VALUES[rng.integers(len(ODD_VALUES))]
            return document
        node = node[key]


def test_formulas():
    pieces = [
        "x",
        "a",
        "d",
        "y",
        "0",
        "1",
        "2",
        "1e999",
        "-1",
        "+",
        "-",
        "*",
        "/",
        ":",
        "**",
        "^",
        "(",
        ")",
        "(",
        ")",
        ",",
        "==",
        "<",
        "'u'",
        "`",
        "[",
        "]",
        "=",
        "%",
        ".",
        "~",
        ";",
        "\\",
        "lambda",
    ]
    pieces += [
        f"{name}(" for name in ("I", "C", "log", "cut", "poly", "bs", "ns", "clip", "year", "minimum", "eval")
    ]
    pieces += ["x + ", "x)", "a)", "x, 2)", "x, [0])", "x, df=3)", " + a", "):a"] * 4
    rng, table, evaluated = np.random.default_rng(0), open_source(ROWS).read(ROWS), 0
    for _ in range(20 * TRIALS):
        with result_or_refusal():
            model = GLM("y ~ " + "".join(rng.choice(pieces, rng.integers(1, 7))), "poisson")
            open_source(ROWS).check(columns_needed(model.spec, []))
            part = Evaluated.of(model.spec.atoms, table, "rows")

            def each(function, part=part):
                return [function(part)]

            variables = learn_variables(each, points_in(each), None)
            evaluated += (
                part.rows(variables.values(), {}).count
                and Design.of(model.spec.formulas["eta"], variables, 1).size > 0
            )
    assert evaluated > 50


@pytest.mark.parametrize("suffix", ["csv", "tsv", "csv.gz", "parquet", "feather", "xlsx", "xpt"])
def test_readers(suffix, tmp_path):
    path, rng = tmp_path / f"rows.{suffix}", np.random.default_rng(1)
    writers = {
        "tsv": lambda: ROWS.to_csv(path, sep="\t", decimal=",", encoding="utf-16"),
        "parquet": lambda: ROWS.to_parquet(path),
        "feather": lambda: ROWS.to_feather(path),
        "xlsx": lambda: ROWS.to_excel(path),
        "xpt": lambda: pyreadstat.write_xport(ROWS, str(path)),
    }
    writers.get(suffix, lambda: ROWS.to_csv(path))()
    whole = path.read_bytes()
    assert DataFile(path, decimal="," if suffix == "tsv" else None).read()["x"].tolist() == ROWS["x"].tolist()
    for _ in range(TRIALS):
        path.write_bytes(damaged(whole, rng))
        with result_or_refusal():
            assert isinstance(DataFile(path).read(), pd.DataFrame)


@pytest.mark.parametrize("name", ["constrained", "double"])
def test_the_model_loader_even_if_the_checksum_is_made_to_fit(name, tmp_path):
    whole, rng, path = (
        (ROOT / "tests" / "formats" / f"model-v1-{name}.json").read_bytes(),
        np.random.default_rng(2),
        tmp_path / "m.json",
    )
    for trial in range(TRIALS):
        document = altered(json.loads(whole), rng)
        document.pop("checksum")
        path.write_bytes(
            json.dumps(document | {"checksum": checksum(document)}).encode()
            if trial % 3
            else damaged(whole, rng)
        )
        with result_or_refusal():
            assert isinstance(jaxglm.load(path), jaxglm.Fit)


def test_the_plan_and_job_loaders(tmp_path, book):
    folder, rng = ROOT / "tests" / "formats", np.random.default_rng(3)
    for _ in range(TRIALS):
        (tmp_path / "plan.json").write_text(
            json.dumps(altered(json.loads((folder / "plan-v1.json").read_text()), rng))
        )
        for name in ("plan-v1.csv", "plan-v1.xlsx", "job-v1.toml"):
            (tmp_path / name).write_bytes(damaged((folder / name).read_bytes(), rng))
        for name in ("plan.json", "plan-v1.csv", "plan-v1.xlsx"):
            with result_or_refusal():
                assert len(RatingPlan.load(tmp_path / name).rate(book[:3])) == 3
        with result_or_refusal():
            assert read_job(tmp_path / "job-v1.toml").entries


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + " * 30_000 + "x", "limit of 100,000"),
        ("(" * 200 + "x" + ")" * 200, "100 brackets deep"),
        ("I(" + "-" * 500 + "x)", "100 operations deep"),
        (" * ".join(f"x{n}" for n in range(40)), "over 2,000 terms"),
        ("(" + " + ".join(f"x{n}" for n in range(30)) + ")^9", "over 2,000 terms"),
        ("(a + b + c + d + e + f + g + h + i + j)**9", "over 2,000 terms"),
    ],
    ids=["long", "nested", "deep", "crossed", "raised", "raised high"],
)
def test_formulas_past_the_limits(terms, message):
    with pytest.raises(FormulaError, match=message):
        GLM(f"y ~ {terms}", "poisson")


def test_long_formulas_within_the_limits():
    names = [f"x{n}" for n in range(1500)]
    assert len(GLM("y ~ " + " + ".join(names), "poisson").spec.atoms) == 1500
    assert len(GLM(f"y ~ ({' + '.join(names[:40])})^2", "poisson").spec.formulas["eta"].terms) == 821


def test_files_past_the_limits(tmp_path, monkeypatch):
    (tmp_path / "job.toml").write_text("#" * 11_000_000)
    with pytest.raises(DataError, match="larger than a job file may be"):
        read_job(tmp_path / "job.toml")
    monkeypatch.setattr("jaxglm.models.model_file.MAX_BYTES", 1000)
    with pytest.raises(DataError, match="larger than a model file may be"):
        jaxglm.load(ROOT / "tests" / "formats" / "model-v1-double.json")
