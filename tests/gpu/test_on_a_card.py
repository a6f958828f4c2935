"""A GPU gives the numbers of the CPU. `make gpu-test` runs this, and needs only pytest besides jaxglm."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from gpu_work import FAMILIES, WORK

from jaxglm.families import catalogue

pytestmark = pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")


def same_numbers(name, found, expected):
    # What is promised wherever the rows live. Smooths and random effects have an outer search, and the
    # members of a batch may stop a pass apart.
    tolerance = 1e-6 if any(word in name for word in ("random", "smooth", "batch")) else 1e-9
    for ours, theirs in zip(found, expected, strict=True):
        ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance / 10)


@pytest.mark.parametrize("name", WORK)
def test_with_a_gpu(name):
    if jax.default_backend() != "gpu":
        pytest.skip("JAX finds no GPU")
    same_numbers(name, WORK[name]("gpu"), WORK[name]("cpu"))


@pytest.mark.slow
@pytest.mark.parametrize("name", WORK)
def test_with_a_cpu_that_takes_its_path(name, monkeypatch):
    expected = WORK[name]("cpu")
    monkeypatch.setenv("JAXGLM_ACCELERATOR_PATH", "1")
    same_numbers(name, WORK[name]("cpu"), expected)


def test_no_family_is_left_out():
    assert set(FAMILIES) == set(catalogue.FAMILIES)


@pytest.mark.slow
def test_the_work_needs_only_the_core_dependencies():
    absent = (
        "dask distributed duckdb matplotlib mpmath openpyxl polars pyreadstat sklearn sqlglot statsmodels"
    )
    script = (
        f"import sys, pytest; sys.modules.update(dict.fromkeys({absent.split()}));"
        f"sys.exit(pytest.main([{__file__!r}, '-k', 'its_path and (prices or folds or streamed)']))"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0 and "3 passed" in run.stdout, run.stdout[-3000:]
