"""The conditions that the work runs under, whatever the user's own JAX settings are."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import jax

from jaxglm.engine.blas import one_blas_thread
from jaxglm.errors import plain_memory_errors
from jaxglm.forks import check_not_forked

_running: list[object] = []


@contextmanager
def usual_promotion() -> Iterator[None]:
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextmanager
def jax_settings() -> Iterator[None]:
    """Set float64 for this thread, with no traps on NaN, which marks a trial step as out of range."""
    check_not_forked()
    with (
        plain_memory_errors(),
        jax.enable_x64(True),
        usual_promotion(),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
    ):
        yield


@contextmanager
def fitting() -> Iterator[None]:
    """Wrap a fit or an analysis: one BLAS thread, and `OutOfMemory` if memory runs out."""
    check_not_forked()
    _running.append(work := object())
    try:
        with plain_memory_errors(), one_blas_thread():
            yield
    finally:
        _running.remove(work)


def current_work() -> object:
    """What stands for the latest fit or analysis that is running. The user's own code runs between two."""
    return (_running[-1:] or [object()])[0]
