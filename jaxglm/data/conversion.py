"""How the text columns of one data set are converted, and what was guessed about them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from jaxglm.data.amounts import COMMA
from jaxglm.data.cells import INTEGER, PLAIN, TEXT, TRUTH, Cells, Evidence, choose_reading, sure_mark
from jaxglm.data.datafile import DataFile
from jaxglm.data.table import spelling_of
from jaxglm.errors import DataError, quoted


@dataclass
class Conversion:
    """`file` is the first of the data set, and `as_text` are the columns that the user wants left alone."""

    options: DataFile
    file: Any
    as_text: set[str]
    evidence: dict[str, Evidence] = field(default_factory=dict)
    _guessed: dict[str, dict[str, None]] = field(default_factory=dict)

    def cells(self, table: pa.Table) -> dict[str, Cells]:
        return cells_of(self.options, table) if self.file.is_text else {}

    def learn(self, parts: Iterable[Mapping[str, Evidence]]) -> None:
        found: dict[str, Evidence] = {}
        for part in parts:
            found = {name: found.get(name, Evidence()) & own for name, own in part.items()}
        self.evidence |= found

    def readings(self, names: Sequence[str], plainly: bool = False) -> dict[str, str]:
        return {name: self._reading(name, plainly) for name in names}

    def _reading(self, name: str, plainly: bool) -> str:
        spelled = self.file.names.spelling(name) if name in self.file.names else name
        if spelled in self.as_text:
            return TEXT
        try:
            reading, remark = choose_reading(
                name, self.evidence[name], self.options, self._marks, self.file.expects_points
            )
        except DataError:
            if plainly:
                return TEXT
            raise
        if plainly:
            # Left as text, 9.036 would later be read as nine.
            return reading if reading in (*PLAIN, COMMA) else TEXT
        if remark:
            self._guessed.setdefault(remark, {})[name] = None
        return reading

    def _marks(self) -> list[str]:
        """The decimal marks that the columns show beyond doubt."""
        first = [Cells(column, self.options).evidence() for column in self.file.first_cells()]
        return sorted(set(filter(None, map(sure_mark, [*first, *self.evidence.values()]))))

    @property
    def has_decimal_commas(self) -> bool:
        return self.file.is_text and ([self.options.decimal] if self.options.decimal else self._marks()) == [
            COMMA
        ]

    @property
    def remarks(self) -> list[str]:
        return [f"{quoted(names)} as {remark}" for remark, names in self._guessed.items()]


def cells_of(options: DataFile, table: pa.Table) -> dict[str, Cells]:
    return {
        name: Cells(table[name], options) for name in table.column_names if table[name].type == pa.string()
    }


def evidence_of(cells: Mapping[str, Cells]) -> dict[str, Evidence]:
    return {name: own.evidence() for name, own in cells.items()}


def converted(
    table: pa.Table, cells: Mapping[str, Cells], readings: Mapping[str, str], with_spellings: bool = True
) -> pa.Table:
    """A column whose text may say more than its value, as the code 1.10 does, keeps that text beside it."""
    for name, own in cells.items():
        table = table.set_column(table.column_names.index(name), name, own.converted(readings[name]))
        if with_spellings and readings[name] not in (INTEGER, TRUTH, TEXT):
            table = table.append_column(spelling_of(name), own.values)
    return table
