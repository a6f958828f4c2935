"""The command line."""

import io
import re
import subprocess
import sys

import pandas as pd
import pytest
from helpers import REFERENCE, close, public_path

import jaxglm
from jaxglm.cli.main import main

BOOK = REFERENCE / "book.csv"
FIT = ("fit", BOOK, "count ~ a + x", "--family", "poisson", "--exposure", "e")


@pytest.fixture
def run(capsys, monkeypatch):
    # The cache is a setting of the whole process, so it is tried in a process of its own, below.
    monkeypatch.setattr("jaxglm.cli.cache.use_compilation_cache", lambda: None)

    def run(*arguments):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as exit_:
            code = exit_.code
        return code, *capsys.readouterr()

    return run


def test_the_australian_motor_table_agrees_with_statsmodels(run):
    import statsmodels.formula.api as smf

    path, formula = public_path("insurance/dataCar.csv.gz"), "numclaims ~ gender + area + C(agecat)"
    code, out, _ = run(
        "fit",
        path,
        formula,
        "--family",
        "poisson",
        "--exposure",
        "exposure",
        "--base",
        "first",
        "--format",
        "csv",
    )
    table, data = pd.read_csv(io.StringIO(out)).query("df == 1"), pd.read_csv(path)
    peer = smf.poisson(formula, data, exposure=data["exposure"]).fit(disp=0)
    assert code == 0
    close(table[["estimate", "stderr", "pvalue"]].T, [peer.params, peer.bse, peer.pvalues], atol=1e-12)


def test_fit_prints_the_librarys_summary(run, book):
    flags = "--family tweedie --power 1.5 --link 0.5 --weights w --offset off --offset off/2"
    flags += " --scale pearson --base a=C"
    model = jaxglm.GLM(
        "loss ~ a",
        jaxglm.Tweedie(1.5),
        link=jaxglm.PowerLink(0.5),
        weights="w",
        offset=["off", "off/2"],
        scale="pearson",
        base={"a": "C"},
    )
    assert run("fit", BOOK, "loss ~ a", *flags.split()) == (0, model.fit(book).summary() + "\n", "")


@pytest.mark.parametrize("name", ["scored.csv", "scored.csv.gz", "scored.parquet"])
def test_predict_keeps_the_rows_and_adds_columns(run, book, tmp_path, name):
    assert run(*FIT, "--out", tmp_path / "model.json")[0] == 0
    book.assign(key=[f"{i:05}" for i in book.index]).to_csv(tmp_path / "new.csv", index=False)
    assert (
        run(
            "predict", tmp_path / "model.json", tmp_path / "new.csv", "--out", tmp_path / name, "--level", 0.9
        )[0]
        == 0
    )
    scored = (
        pd.read_parquet(tmp_path / name)
        if "parquet" in name
        else pd.read_csv(tmp_path / name, dtype={"key": str})
    )
    assert scored["key"].iloc[7] == "00007"
    close(
        scored.filter(like="prediction"), jaxglm.load(tmp_path / "model.json").predict(book, level=0.9), 1e-14
    )


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (("fit", "nowhere.csv", *FIT[2:]), 2, "No file is at"),
        ((*FIT[:2], "count ~ agge", *FIT[3:]), 2, "Did you mean 'age'"),
        (FIT[:3], 2, "--family"),
        ((*FIT, "--power", 1.5), 2, "--family tweedie"),
        ((*FIT, "--out", "nowhere/model.json"), 2, "no folder"),
        ((*FIT, "--out", BOOK), 2, "also an input"),
        ((*FIT, "--max-iterations", 1), 1, "did not converge"),
        (("predict", BOOK, BOOK, "--out", "scored.csv"), 2, "not a whole JSON file"),
    ],
)
def test_an_error_is_one_line_and_an_exit_code(run, arguments, code, message):
    actual, out, err = run(*arguments)
    assert (actual, out, err.count("\n")) == (code, "", 1)
    assert message in err


def test_warnings_go_to_standard_error(run):
    code, out, err = run(*FIT[:2], "count ~ x + I(2 * x)", *FIT[3:], "--format", "csv")
    assert (code, len(pd.read_csv(io.StringIO(out)))) == (0, 3)
    assert err.startswith("jaxglm: warning: Aliased")


def test_progress_shows_on_long_work(run, monkeypatch):
    monkeypatch.setattr("jaxglm.engine.progress.DELAY_SECONDS", 0)
    assert "Fitting" in run(*FIT, "--progress")[2]


def test_the_demo_finds_the_truth(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code, out, _ = run("demo")
    covered, total = map(int, re.search(r"(\d+) of the (\d+) true values", out).groups())
    assert code == 0
    assert covered >= 0.85 * total > 15
    assert "Type 3" in (tmp_path / "demo-report.html").read_text(encoding="utf-8")


def python(code, *arguments):
    return subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)], capture_output=True, text=True, check=True
    ).stdout


def test_help_does_not_import_jax():
    code = "import sys, atexit, jaxglm.cli.main as cli\n"
    code += "atexit.register(lambda: print('jax' in sys.modules)); cli.main()"
    assert python(code, "--help").endswith("False\n")


def test_the_compilation_cache_is_private_and_float32_stays_the_default(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    out = python("import jax, jaxglm.cli.main as cli; cli.main(); print(jax.numpy.ones(1).dtype)", *FIT)
    assert out.endswith("float32\n")
    assert any((tmp_path / "jaxglm").iterdir())
    assert sys.platform == "win32" or (tmp_path / "jaxglm").stat().st_mode & 0o077 == 0
