"""Data with some columns replaced by draws."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from jaxglm.data.source import Source, View


class DrawnRows(View):
    """A source with some columns added or replaced. It is in memory, and is never cut into parts."""

    def __init__(self, origin: Source, columns: Mapping[str, Any]) -> None:
        super().__init__(origin)
        self.names = list(dict.fromkeys([*origin.names, *columns]))
        self._columns = columns

    def check(self, names: Iterable[str]) -> list[str]:
        wanted = list(dict.fromkeys(names))
        self._origin.check(name for name in wanted if name not in self._columns)
        return wanted

    def parts(self, names: Iterable[str], limit: int | None) -> None:
        return None

    def read_frame(self, names: list[str]) -> pd.DataFrame:
        given = self._origin.read_frame([name for name in names if name not in self._columns])
        drawn = {name: self._columns[name] for name in names if name in self._columns}
        return pd.DataFrame({name: given[name].array for name in given} | drawn, given.index, copy=False)
