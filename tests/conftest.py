import gc
import os

import pytest
from helpers import REFERENCE

# Otherwise each process that meets a GPU reserves three quarters of its memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# Tracing makes millions of objects, and frequent collections would walk all that JAX has cached.
gc.set_threshold(200_000, 20, 20)


@pytest.fixture(autouse=True, scope="session")
def private_caches(tmp_path_factory):
    """Compiling is most of the tests' time, so the workers share it. Nothing goes to the home folder."""
    import jax

    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))
    if "PYTEST_XDIST_WORKER" in os.environ:
        jax.config.update(
            "jax_compilation_cache_dir", str(tmp_path_factory.getbasetemp().parent / "compiled")
        )
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture
def book():
    import pandas as pd

    return pd.read_csv(REFERENCE / "book.csv")


@pytest.fixture(scope="session")
def small_book():
    """Few enough rows for the shortest blocks, whose code other tests have compiled already."""
    import jaxglm

    return jaxglm.simulate_book().head(4000)
