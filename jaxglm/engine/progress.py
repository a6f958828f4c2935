"""A progress bar on standard error, which appears only once the work has lasted a while."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import count
from threading import Lock
from typing import Any

DELAY_SECONDS = 1.5
_bar: ContextVar[tuple[Any, Iterator[int]] | None] = ContextVar("progress", default=None)


@contextmanager
def showing(enabled: bool, task: str) -> Iterator[None]:
    if not enabled:
        yield
        return
    from tqdm import tqdm

    layout = task + " {desc} |{bar:30}| {elapsed}"
    with tqdm(total=1, bar_format=layout, delay=DELAY_SECONDS, miniters=0, leave=False) as bar:
        token = _bar.set((bar, count(1)))
        try:
            yield
        finally:
            _bar.reset(token)


def start_pass(blocks: int) -> Callable[[], object]:
    """Empty the bar for another pass over the rows. Call the result, from any thread, after each block."""
    if (current := _bar.get()) is None:
        return lambda: None
    bar, passes = current
    bar.total = blocks
    bar.n = bar.last_print_n = 0
    bar.desc = f"pass {next(passes)}"
    return bar.update


@contextmanager
def counting(total: int, things: str) -> Iterator[Callable[[int], object]]:
    """Let the bar count some things, and not the passes within them. Call the result as they are done."""
    if (current := _bar.get()) is None:
        yield lambda _: None
        return
    bar = current[0]
    bar.total = total
    bar.n = bar.last_print_n = 0
    lock = Lock()

    def advance(done: int) -> None:
        with lock:
            bar.desc = f"{bar.n + done:,} of {total:,} {things}"
            bar.update(done)

    token = _bar.set(None)
    try:
        advance(0)
        yield advance
    finally:
        _bar.reset(token)
