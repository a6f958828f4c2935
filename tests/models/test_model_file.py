"""Saving and loading."""

import json
import pickle

import format_samples
import numpy as np
import pandas as pd
import pytest
from helpers import close

import jaxglm
from jaxglm import GLM, DataError

MODELS = [
    GLM(
        "count ~ a * b + bs(age, df=4) + poly(x, 2) + cut(w, [1, 2])",
        "poisson",
        exposure="e",
        offset=["off", "log(w)"],
    ),
    GLM(
        "loss ~ C(trials) + ns(age, df=3)",
        jaxglm.Tweedie(1.5),
        link=jaxglm.PowerLink(0.5),
        base={"trials": 3},
    ),
    GLM("spread ~ a + I(x > 1)", "negative_binomial", weights="w", missing="level"),
    GLM("amount ~ C(policy) + x", "gamma", scale="pearson", replicate="trials"),
]


@pytest.fixture
def saved(book, tmp_path):
    MODELS[0].fit(book).save(tmp_path / "model.json")
    return tmp_path / "model.json"


@pytest.mark.parametrize("model", MODELS)
def test_a_loaded_or_unpickled_fit_is_the_same(book, tmp_path, model):
    fit = model.fit(book)
    fit.save(tmp_path / "model.json")
    for copy in (jaxglm.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(fit))):
        assert copy.model == model
        assert copy.summary() == fit.summary()
        pd.testing.assert_frame_equal(copy.cov, fit.cov, rtol=1e-13)
        pd.testing.assert_frame_equal(copy.predict(book, level=0.9), fit.predict(book, level=0.9), rtol=1e-13)


def test_infinite_and_aliased_estimates_survive_as_strict_json(book, tmp_path):
    book.loc[book["a"] == "D", "count"] = 0
    with pytest.warns(jaxglm.FitWarning):
        fit = GLM("count ~ a + x + I(2 * x)", "poisson").fit(book)
    fit.save(tmp_path / "model.json")
    json.loads((tmp_path / "model.json").read_text(), parse_constant=pytest.fail)
    loaded = jaxglm.load(tmp_path / "model.json")
    assert loaded.params["a[D]"] == -np.inf
    assert loaded.warnings == fit.warnings
    close(loaded.predict(book), fit.predict(book), 0)


def test_the_file_does_not_grow_with_the_rows(book, saved, tmp_path):
    MODELS[0].fit(pd.concat([book] * 10)).save(tmp_path / "large.json")
    close((tmp_path / "large.json").stat().st_size, saved.stat().st_size, 0.05)


def test_a_reformatted_file_still_loads(saved):
    expected = jaxglm.load(saved).params
    saved.write_text(
        json.dumps(json.loads(saved.read_text()), indent=2), encoding="utf-8-sig", newline="\r\n"
    )
    close(jaxglm.load(saved).params, expected, 0)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:900], "not a whole JSON file"),
        (lambda text: "[]", "not a jaxglm model file"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "Upgrade"),
        (lambda text: text.replace('"log(w)"', '"log(e)"'), "checksum"),
    ],
)
def test_damaged_files(saved, damage, message):
    saved.write_text(damage(saved.read_text()))
    with pytest.raises(DataError, match=message):
        jaxglm.load(saved)


def test_a_crafted_file_runs_no_code(saved, tmp_path):
    from jaxglm.models.model_writer import checksum

    code = f"__import__('pathlib').Path('{(tmp_path / 'ran').as_posix()}').touch()"
    document = json.loads(saved.read_text().replace("log(w)", code))
    del document["checksum"]
    saved.write_text(json.dumps(document | {"checksum": checksum(document)}))
    with pytest.raises(DataError, match="does not describe a whole model"):
        jaxglm.load(saved)
    assert not (tmp_path / "ran").exists()


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    before, fit = saved.read_bytes(), jaxglm.load(saved)
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(DataError, match="No space left"):
        fit.save(saved)
    assert list(saved.parent.iterdir()) == [saved]
    assert saved.read_bytes() == before


RELEASED = {
    name: expected
    for path in sorted(format_samples.FOLDER.glob("expected-*.json"))
    for name, expected in json.loads(path.read_text()).items()
}


@pytest.mark.filterwarnings("ignore:These limits take the lasso")
@pytest.mark.parametrize("name", RELEASED)
def test_files_of_every_format_version_open_whole(book, name):
    fit = format_samples.load(format_samples.FOLDER / name)
    found, expected = format_samples.record(fit, book), RELEASED[name]
    np.testing.assert_equal((found["aic"], found["params"]), (expected["aic"], expected["params"]))
    close(found["predictions"], expected["predictions"], 1e-12)
    assert "Estimates" in fit.summary()


def test_the_current_format_has_samples():
    assert any(name.startswith(f"model-v{format_samples.VERSION}-") for name in RELEASED)
