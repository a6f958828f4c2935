"""Threads that are kept between uses. Arrow, NumPy and XLA let go of the interpreter while they compute."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import Context
from functools import cache
from typing import TypeVar

# A thread is started only when none is idle. Maps within maps must never wait for one.
_NO_LIMIT = 1 << 12
# Shorter columns are done before a thread has started.
_FEWEST_ROWS = 100_000
# Each thread holds a column's scratch memory.
_MOST_THREADS = 4

Name = TypeVar("Name")
Item = TypeVar("Item")
Output = TypeVar("Output")


def host_cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_NO_LIMIT, "jaxglm")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def map_in_threads(function: Callable[[Item], Output], items: Sequence[Item], threads: int) -> list[Output]:
    """Call the function on each item, so many at once. Of several exceptions, the earliest is raised."""
    waiting = iter(list(enumerate(items)))
    results: dict[int, Output] = {}
    failures: dict[int, BaseException] = {}

    def work() -> None:
        while not failures and (task := next(waiting, None)):
            try:
                results[task[0]] = function(task[1])
            except BaseException as error:
                failures[task[0]] = error

    workers = [_pool().submit(Context().run, work) for _ in range(min(threads, len(items)))]
    try:
        wait(workers)
    except KeyboardInterrupt as interrupt:
        failures[-1] = interrupt
        wait(workers)
    if failures:
        raise failures[min(failures)]
    return [results[index] for index in range(len(items))]


def by_column(function: Callable[[Name], Output], names: Iterable[Name], rows: int) -> dict[Name, Output]:
    """Call the function on each name, in threads if the columns are long."""
    names = list(names)
    if rows < _FEWEST_ROWS or len(names) < 2:
        return {name: function(name) for name in names}
    return dict(zip(names, map_in_threads(function, names, min(host_cores(), _MOST_THREADS)), strict=True))
