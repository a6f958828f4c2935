"""Arrays that are kept on disk until they are wanted.

The file is private and has no name, so the system frees it however the process ends.
"""

from __future__ import annotations

import mmap
import pickle
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import IO, Any

from jaxglm.errors import DataError

# On a CPU, JAX takes over memory that is aligned like this without a copy.
ALIGNMENT = 64
# What starts on a multiple of this may be mapped in pages so large, and then many times as fast.
_HUGE_PAGE = 1 << 21
# Each mapping holds a file descriptor, and a process may have as few as 256. Later bytes are copied.
_MOST_MAPPINGS = 48
_mappings: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
_opened: ContextVar[weakref.WeakSet[Scratch] | None] = ContextVar("scratch files", default=None)


class Scratch:
    """A store that keeps its first `allowance` bytes in memory, and the rest in a temporary file."""

    def __init__(self, allowance: float = 0) -> None:
        self._allowance = allowance
        self._lock = threading.Lock()
        self._file: IO[bytes] | None = None
        self.size = 0
        if (opened := _opened.get()) is not None:
            opened.add(self)

    def admits(self, size: int) -> bool:
        """Charge `size` bytes to the allowance, and say whether they fit in it."""
        with self._lock:
            self._allowance -= size
            return self._allowance >= 0

    def keep(self, item: Any) -> Any:
        """Return the item itself if the allowance has room, or else write it to disk and say where."""
        buffers: list[pickle.PickleBuffer] = []
        pickled = pickle.dumps(item, protocol=5, buffer_callback=buffers.append)
        if self.admits(len(pickled) + sum(buffer.raw().nbytes for buffer in buffers)):
            return item
        with self._lock:
            try:
                return self._write([memoryview(pickled), *(buffer.raw() for buffer in buffers)])
            except OSError as error:
                raise DataError(
                    f"Cannot write scratch data in {tempfile.gettempdir()}: {error.strerror or error}. Free "
                    "some space there, set TMPDIR to a folder on a larger disk, or raise memory_limit."
                ) from error

    def _write(self, pieces: list[memoryview]) -> Spilled:
        if self._file is None:
            self._file = tempfile.TemporaryFile(prefix="jaxglm-")  # noqa: SIM115
            weakref.finalize(self, _close, self._file)
        is_long = max(piece.nbytes for piece in pieces) >= _HUGE_PAGE
        start = self.size = _rounded_up(self.size, _HUGE_PAGE if is_long else mmap.ALLOCATIONGRANULARITY)
        spans = [slice(0)] * len(pieces)
        # The longest come first, as those lie in whole pages.
        for place, piece in sorted(enumerate(pieces), key=lambda each: -each[1].nbytes):
            if piece.nbytes:
                self.size = self._file.seek(_rounded_up(self.size, ALIGNMENT))
            spans[place] = slice(self.size - start, self.size - start + piece.nbytes)
            self.size += self._file.write(piece)
        self._file.flush()
        return Spilled(self, start, self.size - start, spans)

    def read(self, start: int, size: int) -> memoryview:
        """Map bytes of the file. They count as memory only until the last array on them is gone."""
        assert self._file is not None
        mapping = mmap.mmap(self._file.fileno(), size, access=mmap.ACCESS_READ, offset=start)
        if len(_mappings) < _MOST_MAPPINGS:
            _mappings.add(mapping)
            return memoryview(mapping)
        with mapping:
            return memoryview(mapping[:])

    def close(self) -> None:
        if self._file is not None:
            _close(self._file)


@dataclass(frozen=True)
class Spilled:
    """Where an item lies in a scratch file. `spans` are its pickle and then its arrays."""

    scratch: Scratch
    start: int
    size: int
    spans: list[slice]


def fetched(item: Any) -> Any:
    """Get back a stored item, from what `Scratch.keep` returned for it."""
    if not isinstance(item, Spilled):
        return item
    memory = item.scratch.read(item.start, item.size)
    pickled, *buffers = (memory[span] for span in item.spans)
    return pickle.loads(pickled, buffers=buffers)


@contextmanager
def freed_on_failure() -> Iterator[None]:
    """Close the scratch files opened in the block, if it fails.

    A traceback would keep them for as long as a notebook remembers the exception.
    """
    opened = weakref.WeakSet[Scratch]()
    token = _opened.set(opened)
    try:
        yield
    except BaseException:
        for scratch in list(opened):
            scratch.close()
        raise
    finally:
        _opened.reset(token)


def _close(file: IO[bytes]) -> None:
    # On a full disk, closing fails again on what is still buffered.
    with suppress(OSError):
        file.close()


def _rounded_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit
