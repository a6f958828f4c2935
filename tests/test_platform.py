"""What we declare works: under the user's JAX settings, after a fork, and when memory runs out."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest
from helpers import close

import jaxglm
from jaxglm import GLM
from jaxglm.cli.main import main
from jaxglm.engine import rows as engine_rows

MODEL = GLM("count ~ a + x", "poisson", exposure="e")
STRICT = """
import jax, jax.numpy as jnp, jaxglm
strict = {"numpy_rank_promotion": "raise", "numpy_dtype_promotion": "strict"}
for name, value in (strict | {"debug_nans": True, "debug_infs": True}).items():
    jax.config.update(f"jax_{name}", value)
book = jaxglm.simulate_book().head(900)
model = jaxglm.GLM("claims ~ coverage + policy_age", "poisson", exposure="exposure")
assert set(jaxglm.bootstrap(model, book, 8).status) == {"converged"}
assert set(jaxglm.fit_by(model, book, "multicar").status) == {"converged"}
fit = jaxglm.GLM("loss ~ coverage", jaxglm.Tweedie(1.5), exposure="exposure", scale="pearson").fit(book)
jaxglm.holdout(fit), fit.predict(book, level=0.9), jaxglm.estimate(fit, lambda p: jnp.exp(p["Intercept"]))
assert jax.config.jax_numpy_rank_promotion == "raise" and not jax.config.jax_enable_x64
"""
FORKED = """
import os, jaxglm
model, data = jaxglm.GLM("y ~ 1", "poisson"), {"y": [1, 2]}
fit = model.fit(data)
if not os.fork():
    for work in (model.fit, fit.predict):
        try:
            work(data)
        except jaxglm.JaxglmError as error:
            print(error, flush=True)
    os._exit(0)
os.wait()
"""


def python(*arguments):
    return subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, timeout=200, check=False
    )


@pytest.mark.slow
def test_strict_jax_settings_are_neither_tripped_nor_changed():
    done = python("-c", STRICT)
    assert done.returncode == 0, done.stderr[-2000:]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_is_told_at_once():
    assert python("-c", FORKED).stdout.count("get_context('spawn')") == 2


@pytest.mark.slow
def test_a_second_command_is_as_quiet_as_the_first(book, tmp_path, monkeypatch):
    book.to_csv(path := tmp_path / "book.csv", index=False)
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    runs = [python("-m", "jaxglm", "fit", path, "flag ~ a", "--family", "binomial") for _ in range(2)]
    assert [(run.returncode, run.stderr) for run in runs] == [(0, "")] * 2


@pytest.mark.parametrize(
    "error", [MemoryError(), jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")]
)
def test_running_out_of_memory_is_explained(book, error, monkeypatch, tmp_path, capsys):
    def fail(*_, **__):
        raise error

    fit = MODEL.fit(book)
    monkeypatch.setattr(jax, "device_put", fail)
    for work in (
        MODEL.fit,
        fit.predict,
        lambda data: jaxglm.gini(fit, data),
        lambda data: jaxglm.bootstrap(MODEL, data),
    ):
        with pytest.raises(jaxglm.JaxglmError, match="Memory ran out.*memory_limit") as caught:
            work(book)
        assert isinstance(caught.value, MemoryError)
    book.to_csv(path := tmp_path / "book.csv", index=False)
    assert main(["fit", str(path), "count ~ a", "--family", "poisson"]) == 1
    assert capsys.readouterr().err.count("\n") == 1


def test_predict_works_on_the_devices_of_the_fit(book, monkeypatch):
    fit, seen, row_values = MODEL.fit(book, devices="cpu:0"), [], engine_rows.row_values
    monkeypatch.setattr(
        engine_rows, "row_values", lambda *x: seen.append(jax.config.jax_default_device) or row_values(*x)
    )
    close(fit.predict(book), fit.predict(book, lambda mu, e: jnp.multiply(mu, e), devices="cpu"))
    assert seen == [jax.devices("cpu")[0]] * 2
    with pytest.raises(jaxglm.JaxglmError, match="asks for more"):
        fit.predict(book, devices="cpu:99")
