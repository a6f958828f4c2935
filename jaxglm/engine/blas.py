"""One thread for BLAS during a fit. Its idle threads spin, and take the cores from XLA's."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
# The limit holds for the whole process, so only the last fit to end may lift it.
_limits: list[Any] = []

# Factorising this many columns takes about as long as the threads spin afterwards.
_WIDE = 1000


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (It brings its own BLAS, which must be loaded to be found.)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


@contextmanager
def blas_threads_for(columns: int) -> Iterator[None]:
    """Give BLAS its threads back for dense work on a matrix this wide, if that is long enough to gain."""
    if columns < _WIDE:
        yield
        return
    with _lock:
        if _limits:
            _limits[0].restore_original_limits()
    try:
        yield
    finally:
        with _lock:
            if _limits:
                _controller().limit(limits=1, user_api="blas")
