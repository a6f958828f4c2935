"""Several devices give the answer of one, and every kernel lowers for a GPU."""

import os
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import on_devices
import pytest
from gpu_work import beta_binomial, book
from helpers import close, identical, many_packs, scale_book

import jaxglm
from jaxglm.design.products import histogram
from jaxglm.engine.storage import blocks
from jaxglm.engine.storage.blocks import block_length
from jaxglm.engine.storage.devices import Placement
from jaxglm.families import series
from jaxglm.tracing import for_accelerator


@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
@pytest.mark.slow
@pytest.mark.parametrize("as_accelerator", ["0", "1"])
def test_three_devices_under_the_transfer_guard(as_accelerator):
    settings = {
        "JAX_NUM_CPU_DEVICES": "3",
        "JAX_TRANSFER_GUARD": "disallow",
        "JAXGLM_ACCELERATOR_PATH": as_accelerator,
    }
    run = subprocess.run(
        [sys.executable, on_devices.__file__], env=os.environ | settings, capture_output=True
    )
    assert run.returncode == 0, run.stderr.decode()[-3000:]
    shared, (_, alone) = pickle.loads(run.stdout), on_devices.work(None)
    assert shared.pop("homes") == ([{0}] if as_accelerator == "1" else [{0}, {1}, {2}, {0}])
    for name, result in shared.items():
        identical(result, alone[name]) if isinstance(result, jaxglm.Fit) else close(result, alone[name], 1e-9)


@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
@pytest.mark.slow
def test_every_kernel_lowers_for_cuda(monkeypatch):
    import jaxglm.analysis.diagnostics.residuals
    import jaxglm.batches.resampling
    import jaxglm.problem.separation

    jitted, calls, kernels = type(jax.jit(abs)), {}, set()

    def recording(kernel):
        def call(*arguments):
            shapes = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype) if isinstance(x, jax.Array) else x, arguments
            )
            calls.setdefault((kernel, str(shapes), for_accelerator.value), shapes)
            return kernel(*arguments)

        call.lower, call.trace = kernel.lower, kernel.trace
        return call

    for module in [own for name, own in sys.modules.items() if name.startswith("jaxglm.")]:
        for name, value in list(vars(module).items()):
            is_ours = isinstance(value, jitted) and not value.__module__.startswith("jax.")
            if is_ours and "pricing" not in module.__name__:
                kernels.add(value)
                monkeypatch.setattr(module, name, recording(value))

    rows = scale_book().assign(
        band=lambda rows: rows.index % 100, marked=lambda rows: rows["value"] * (rows["claims"] == 0)
    )
    jaxglm.residuals(jaxglm.GLM("claims ~ C(band) + territory * value", "poisson").fit(rows))
    jaxglm.GLM("claims ~ marked", "poisson").fit(rows)
    jaxglm.GLM("y ~ x", "lognormal", truncated=1).fit({"y": [1, 1, 2, 3, 9, 1.5], "x": [1, 2, 0, 0, 0, 0]})
    double = jaxglm.GLM("loss ~ coverage", "tweedie", exposure="exposure", dispersion="coverage").fit(rows)
    jaxglm.residuals(double)
    jaxglm.GLM("value ~ coverage", "gamma", censored=5).fit(rows)
    jaxglm.Likelihood(lambda eta, claims: claims * eta - jnp.exp(eta), {"eta": "value"}).fit(rows)
    jaxglm.Likelihood(beta_binomial, {"a": "1", "b": "1"}).fit(book())
    jaxglm.GLM("claims ~ value + I(2 * value)", "poisson").fit(rows)
    jaxglm.GLM("y ~ g", "poisson", link=jaxglm.PowerLink(2)).fit({"g": list("AABB"), "y": [1, 2, 0, 0]})
    jaxglm.GLM("claims ~ value + (1 | territory)", "poisson").fit(rows, quadrature=3)
    monkeypatch.setattr("jaxglm.engine.mixed.marginal._WORTH_COMPILING", 0)
    jaxglm.GLM("claims ~ value + (1 | territory)", "poisson").fit(rows, quadrature=1)
    jaxglm.GLM("claims ~ value + (1 | territory) + (1 | band)", "poisson").fit(rows, reml=True)
    jaxglm.GLM("value ~ s(band)", "gamma", dispersion="s(band)").fit(rows)
    unclaimed = rows.assign(claims=rows["claims"].where(rows["territory"] != "A last", 0))
    jaxglm.bootstrap(on_devices.MODEL, unclaimed, 20).stderr.mean()
    jaxglm.cross_validate(on_devices.MODEL, rows, 2)
    jaxglm.fit_by(on_devices.MODEL, unclaimed, "credit").table()
    monkeypatch.setenv("JAXGLM_ACCELERATOR_PATH", "1")
    wide = many_packs(rows)
    jaxglm.GLM(f"claims ~ {' + '.join(wide.filter(like='pack'))}", "poisson").fit(wide)
    double.model.fit(rows)
    jaxglm.bootstrap(double.model, rows, 2)
    jaxglm.fit_by(double.model, rows, "multicar")
    assert kernels <= {kernel for kernel, *_ in calls}
    for (kernel, _, is_accelerator), shapes in calls.items():
        with jax.enable_x64(True), for_accelerator(is_accelerator):
            assert jax.export.export(kernel, platforms=["cuda"])(*shapes).platforms == ("cuda",)


class Card:
    """What jaxglm asks of a GPU before it puts anything there."""

    platform = "gpu"

    def __init__(self, in_use):
        self.memory_stats = lambda: {"bytes_limit": 60e9, "bytes_in_use": in_use}


def test_an_accelerator_gets_its_rows_in_one_block_if_it_has_room(monkeypatch):
    monkeypatch.setattr(Placement, "actual", property(lambda self: self.devices))
    for rows in (10, 10**5, 3 * 10**6, 16 * 10**6):
        assert rows <= block_length(rows, 4, Placement(devices=(Card(0),))) <= max(4 * rows, 8192)
    assert block_length(16 * 10**6, 4, Placement(devices=(Card(59e9),))) == 1 << 20


@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
def test_a_pass_that_needs_too_much_scratch_memory_takes_a_block_in_slices(monkeypatch):
    rows, model = scale_book(), on_devices.MODEL
    whole, resamples = model.fit(rows), jaxglm.bootstrap(model, rows, 2)
    monkeypatch.setenv("JAXGLM_ACCELERATOR_PATH", "1")
    monkeypatch.setattr(Placement, "free_on_device", 1e6)
    steps, at_once = [], blocks.rows_at_once
    for module in ("fused", "batch.lanes"):
        monkeypatch.setattr(
            f"jaxglm.engine.{module}.rows_at_once", lambda *given: steps.append(at_once(*given)) or steps[-1]
        )
    identical(model.fit(rows), whole)
    close(jaxglm.bootstrap(model, rows, 2).params, resamples.params, 1e-6, 1e-8)
    assert min(steps) < 4000


@pytest.mark.parametrize("shape", [(5000,), (5000, 3)])
def test_an_accelerators_histogram_drops_zeros_and_nothing_else(shape):
    rng = np.random.default_rng(0)
    codes, v = (
        rng.integers(256, size=5000).astype(np.uint8),
        rng.normal(size=shape) * rng.integers(2, size=shape),
    )
    v[7] = np.nan
    expected = np.ones((256, *shape[1:]))
    np.add.at(expected, codes, v)
    with jax.enable_x64(True), for_accelerator(True):
        close(histogram(jnp.ones(expected.shape), jnp.asarray(codes), jnp.asarray(v)), expected, 1e-12, 1e-12)


@pytest.mark.parametrize("share", [0, 0.05, 1])
def test_an_accelerator_sums_the_series_in_chunks_whatever_share_of_rows_has_a_claim(share, monkeypatch):
    monkeypatch.setattr(series, "_ACCELERATOR_CHUNK", 64)
    rng = np.random.default_rng(0)
    log_m, needed = rng.normal(size=1500), rng.random(1500) < share
    found = []
    for is_accelerator in (True, False):
        with jax.enable_x64(True), for_accelerator(is_accelerator):
            found.append(jax.jvp(lambda x: series.log_sum(x, np.float64(1.5), needed), (log_m,), (log_m,)))
    close(*map(np.array, found), 1e-12, 1e-12)


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        ("gpu", r"finds none.*\[cuda\]"),
        ("cpu:99", "more than the"),
        (99, "more than the"),
        ("tpu?", "not known"),
        ([], "one or more"),
    ],
)
def test_a_missing_device_says_so(devices, message):
    if devices == "gpu" and jax.default_backend() == "gpu":
        pytest.skip("there is a GPU")
    with pytest.raises(jaxglm.JaxglmError, match=message):
        on_devices.MODEL.fit({}, devices=devices)
