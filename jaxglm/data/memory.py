"""How much memory there is, and how many rows can be worked on at once."""

from __future__ import annotations

import re
from numbers import Real
from pathlib import Path

from jaxglm.errors import DataError, FormulaError

FEWEST_ROWS, _MOST_ROWS = 1 << 10, 1 << 20
_DEFAULT_SHARE = 0.5
# While it is read, checked and encoded, a value exists in several forms at once.
_BYTES_PER_VALUE, _BYTES_PER_ROW = 24, 64
_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?)b?|b?)\s*", re.IGNORECASE)
_CONTAINER_FILES = (
    ("memory.max", "memory.stat", "anon"),
    ("memory/memory.limit_in_bytes", "memory/memory.stat", "total_rss"),
)


def parse_size(size: str | float | None) -> int | None:
    if size is None:
        return None
    number = 0.0
    if isinstance(size, str) and (found := _SIZE.fullmatch(size)):
        digits, prefix, binary = found.groups()
        number = float(digits) * (1024 if binary else 1000) ** " kmgt".index((prefix or " ").lower())
    elif isinstance(size, Real):
        number = float(size)
    if not 1000 <= number < 1e30:
        raise FormulaError(
            f"memory_limit={size!r} is not a size such as '512MB' or '4GB', or bytes from 1000 up."
        )
    return int(number)


def size_text(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.3g} MB"


def free_memory() -> int:
    """In a container, the machine's figure may be far more than the process can have."""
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


def in_force(limit: int | None) -> int:
    return limit or int(_DEFAULT_SHARE * free_memory())


def working_size(rows: float, columns: int) -> float:
    return rows * (_BYTES_PER_ROW + _BYTES_PER_VALUE * columns)


def rows_at_once(limit: int, columns: int) -> int:
    """A power of two, so that a part fills whole blocks. It takes up to half of the limit."""
    rows = max(int(limit / 2 / working_size(1, columns)), FEWEST_ROWS)
    return min(1 << rows.bit_length() - 1, _MOST_ROWS)


def check_room(rows: float, columns: int) -> None:
    if (needed := working_size(rows, columns)) > (free := free_memory()):
        raise DataError(
            f"This needs all the rows in memory, where they would take about {size_text(needed)}, and "
            f"{size_text(free)} is free. Do it on a sample of them."
        )
