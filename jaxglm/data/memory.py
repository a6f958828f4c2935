"""How much memory there is, and how many rows can be worked on at once."""

from __future__ import annotations

import re
from numbers import Real
from pathlib import Path

from jaxglm.errors import DataError, FormulaError

# The bounds on the rows in one part, whatever the memory limit.
_FEWEST_ROWS = 1 << 10
_MOST_ROWS = 1 << 20
# The share of free memory that is the limit where the user sets none.
_DEFAULT_SHARE = 0.5
# The share of the limit that rows kept for a later pass may take before they go to disk.
KEPT_ROWS_SHARE = 1 / 8
# A number of bytes outside these is taken for a mistake.
_SMALLEST_LIMIT = 1000
_LARGEST_LIMIT = 1e30
# While it is read, checked and encoded, a value exists in several forms at once.
_BYTES_PER_VALUE = 24
_BYTES_PER_ROW = 64
_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?)b?|b?)\s*", re.IGNORECASE)
# For cgroups v2 and v1: the file with the limit, the file with the usage, and the key in the latter.
_CONTAINER_FILES = (
    ("memory.max", "memory.stat", "anon"),
    ("memory/memory.limit_in_bytes", "memory/memory.stat", "total_rss"),
)


def parse_size(size: str | float | None) -> int | None:
    """The bytes in a memory limit such as "512MB" or "4GiB"."""
    if size is None:
        return None
    number = 0.0
    if isinstance(size, str) and (found := _SIZE.fullmatch(size)):
        digits, prefix, binary = found.groups()
        number = float(digits) * (1024 if binary else 1000) ** " kmgt".index((prefix or " ").lower())
    elif isinstance(size, Real):
        number = float(size)
    if not _SMALLEST_LIMIT <= number < _LARGEST_LIMIT:
        raise FormulaError(
            f"memory_limit={size!r} is not a size such as '512MB' or '4GB', or bytes from "
            f"{_SMALLEST_LIMIT} up."
        )
    return int(number)


def size_text(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.3g} MB"


def free_memory() -> int:
    """The bytes that this process can still take. In a container, the machine may have far more."""
    import psutil

    free = int(psutil.virtual_memory().available)
    root = Path("/sys/fs/cgroup")
    for limit, usage, key in _CONTAINER_FILES:
        try:
            used = dict(line.split() for line in (root / usage).read_text().splitlines())[key]
            free = min(free, int((root / limit).read_text()) - int(used))
        except (OSError, ValueError, KeyError):
            continue
    return max(free, 0)


def effective_limit(limit: int | None) -> int:
    """The memory limit in bytes: the user's, or else a share of what is free."""
    return limit or int(_DEFAULT_SHARE * free_memory())


def working_size(rows: float, columns: int) -> float:
    """About how many bytes a table takes while it is worked on."""
    return rows * (_BYTES_PER_ROW + _BYTES_PER_VALUE * columns)


def rows_per_part(limit: int, columns: int) -> int:
    """The rows in a part: a power of two, to fill whole blocks, that takes up to half the limit."""
    rows = max(int(limit / 2 / working_size(1, columns)), _FEWEST_ROWS)
    return min(1 << (rows.bit_length() - 1), _MOST_ROWS)


def check_room(rows: float, columns: int) -> None:
    needed = working_size(rows, columns)
    free = free_memory()
    if needed > free:
        raise DataError(
            f"This needs all the rows in memory, where they would take about {size_text(needed)}, and "
            f"{size_text(free)} is free. Do it on a sample of them."
        )
