"""The names of a file's columns, which match in any letter case and spacing."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from jaxglm.data.labels import folded


class Headers(list[str]):
    """Column names that match loosely, though an exact match comes before any other."""

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for index, name in enumerate(self):
            places.setdefault(folded(name), []).append(index)
        return places

    def _find(self, name: Any) -> list[int]:
        loose = self._places.get(folded(str(name)), [])
        return [index for index in loose if self[index] == name] or loose

    def __contains__(self, name: object) -> bool:
        return bool(self._find(name))

    def count(self, name: str) -> int:
        return len(self._find(name))

    def index(self, name: str, *_: Any) -> int:
        return self._find(name)[0]

    def spelling(self, name: str) -> str:
        """The name as the file spells it."""
        return self[self.index(name)]
