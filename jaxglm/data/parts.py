"""Data that is worked on a part at a time, wherever the parts are."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass
from typing import Any, TypeVar

import pyarrow as pa

from jaxglm.data.scratch import Scratch, fetched

Result = TypeVar("Result")

# Parts go to a new scratch file only after so many bytes.
_SHORTEST_FILE = 1 << 25
# In the place of a part that has been let go. Unlike a gap, it cannot be passed over unnoticed.
_GONE = object()


class Parts(ABC):
    """A sequence of parts of the data, in this process or on a cluster."""

    @abstractmethod
    def each(self, function: Callable[..., Result], *more: Sequence[Any]) -> Iterator[Result]:
        """The function's result for each part and its entry in each of `more`, in order.

        It runs where the parts are, so it must pickle.
        """

    @abstractmethod
    def kept(self, function: Callable[[Any], Any], allowance: float) -> Parts:
        """Apply the function to each part, and keep the results: up to `allowance` bytes in memory."""


@dataclass(frozen=True)
class LocalParts(Parts):
    """Parts in this process. Each call of `items` goes through them anew, or through those `stored`."""

    items: Callable[[], Iterable[Any]]
    stored: list[Any] | None = None

    def each(self, function: Callable[..., Result], *more: Sequence[Any]) -> Iterator[Result]:
        return map(function, self.items(), *more)

    def kept(self, function: Callable[[Any], Any], allowance: float) -> Parts:
        scratch, written = Scratch(allowance), 0
        context = copy_context()

        def keep(item: Any) -> Any:
            nonlocal scratch, written
            # A file is freed only as a whole, so there are several, each a share of all those before it.
            if scratch.size > max(_SHORTEST_FILE, written / 4):
                scratch, written = context.run(Scratch), written + scratch.size
            return scratch.keep(item)

        # One part is written while the next is worked on.
        stored = list(one_behind(keep, self.each(function)))
        return LocalParts(lambda: map(fetched, stored), stored)

    def drained(self) -> Iterator[Any]:
        """Go through the parts for the last time, so that the room of each is free for what is made of it."""
        for place, part in enumerate(self.items()):
            yield part
            if self.stored:
                self.stored[place] = _GONE
                pa.default_memory_pool().release_unused()


def one_behind(function: Callable[[Any], Result], items: Iterable[Any]) -> Iterator[Result]:
    """Map a function in another thread, while this one makes the next item."""
    with ThreadPoolExecutor(1) as pool:
        pending = None
        for item in items:
            if pending:
                yield pending.result()
            pending = pool.submit(function, item)
            del item
        if pending:
            yield pending.result()


def one_ahead(items: Iterator[Result]) -> Iterator[Result]:
    """Have another thread make each item, while this one works on that before it. No item may be None."""
    with ThreadPoolExecutor(1) as pool:
        pending = pool.submit(next, items, None)
        while (item := pending.result()) is not None:
            pending = pool.submit(next, items, None)
            yield item
