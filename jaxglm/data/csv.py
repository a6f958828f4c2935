"""Delimited text: read every cell as text, then give each column the type that all its cells agree on."""

from __future__ import annotations

import codecs
import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxglm.errors import DataError

_HEAD_BYTES = 1 << 20
# A generous guess, as the true size is known only after reading.
_COMPRESSED, _COMPRESSION = (".gz", ".bz2", ".zst", ".lz4"), 10
_DELIMITERS = ",;\t|"
_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
# These mean "missing" among numbers only. Among words, NA may be North America.
_MISSING_NUMBERS = pa.array(["", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "None"])


@dataclass(frozen=True)
class CsvFile:
    path: Path
    names: list[str]
    encoding: str
    delimiter: str
    quotes_text: bool
    line_bytes: float
    rough_count: float

    @classmethod
    def open(cls, path: Path) -> CsvFile:
        with pa.input_stream(str(path), compression="detect") as stream:
            head = stream.read(_HEAD_BYTES)
        encoding = next((name for mark, name in _MARKS if head.startswith(mark)), "utf8")
        text = head.decode(encoding, errors="replace").lstrip("\ufeff\r\n")
        if not text.strip():
            raise DataError(f"{path} is empty. It needs a header line and then a line for each row.")
        if "\0" in text:
            raise DataError(f"{path} is not a CSV or Parquet file. Save it as one of those, CSV in UTF-8.")

        def header(delimiter: str) -> list[str]:
            return next(csv.reader(io.StringIO(text, newline=None), delimiter=delimiter))

        delimiter = max(_DELIMITERS, key=lambda candidate: len(header(candidate)))
        names = [name.strip() for name in header(delimiter)]
        line_bytes = len(head) / max(text.count("\n"), text.count("\r"), 1)
        size = path.stat().st_size * (_COMPRESSION if path.suffix in _COMPRESSED else 1)
        count = (size if len(head) == _HEAD_BYTES else len(head)) / line_bytes
        return cls(path, names, encoding, delimiter, text.startswith('"'), line_bytes, count)

    @property
    def schema(self) -> pa.Schema:
        return pa.schema([(name, pa.string()) for name in self.names])

    def read(self, names: Sequence[str]) -> pa.Table:
        """The named columns, as the text that the file holds."""
        table = pyarrow.csv.read_csv(str(self.path), **self._options(names))
        return table.slice(1).rename_columns(list(names))

    def batches(self, names: Sequence[str], rows: int) -> Iterator[pa.Table]:
        with pyarrow.csv.open_csv(str(self.path), **self._options(names)) as reader:
            for index, batch in enumerate(reader):
                yield pa.Table.from_batches([batch]).slice(int(index == 0)).rename_columns(list(names))

    def _options(self, names: Sequence[str]) -> dict[str, Any]:
        # Positions stand in for names, which may be blank or repeated among the other columns.
        positions = [str(self.names.index(name)) for name in names]
        return dict(  # noqa: C408
            read_options=pyarrow.csv.ReadOptions(
                encoding=self.encoding, column_names=[str(index) for index in range(len(self.names))]
            ),
            parse_options=pyarrow.csv.ParseOptions(
                delimiter=self.delimiter,
                newlines_in_values=True,
                invalid_row_handler=lambda row: "error" if row.text.strip() else "skip",
            ),
            convert_options=pyarrow.csv.ConvertOptions(
                include_columns=positions,
                column_types=dict.fromkeys(positions, pa.string()),
                # R quotes all text, and writes a missing value as a bare NA.
                strings_can_be_null=self.quotes_text,
                null_values=["NA"],
                quoted_strings_can_be_null=False,
            ),
        )


def typed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Numbers or booleans if every cell is one, else trimmed text. Codes such as 007 stay text."""
    text = pc.utf8_trim_whitespace(column)
    distinct = pc.unique(text.slice(0, 1000))
    if _cast(distinct, pa.float64()) is None and _cast_truth(distinct) is None:
        return text
    if pc.any(pc.match_substring_regex(text, r"^0\d+$")).as_py():
        return text
    for kind in (pa.int64(), pa.float64()):
        if _cast(distinct, kind) is not None and (numbers := _cast(text, kind)) is not None:
            return numbers
    truth = _cast_truth(text)
    return text if truth is None else truth


def _cast(text: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray | None:
    try:
        return pc.if_else(pc.is_in(text, _MISSING_NUMBERS), None, text).cast(kind)
    except pa.ArrowInvalid:
        return None


def _cast_truth(text: pa.ChunkedArray) -> pa.ChunkedArray | None:
    digits = pc.any(pc.is_in(text, pa.array(["0", "1"]))).as_py()
    return None if digits else _cast(text, pa.bool_())


def types_of(table: pa.Table) -> dict[str, set[pa.DataType]]:
    found = {name: typed(table[name]) for name in table.column_names}
    return {name: set() if own.null_count == len(own) else {own.type} for name, own in found.items()}


def common_types(parts: Iterable[dict[str, set[pa.DataType]]]) -> dict[str, pa.DataType]:
    seen: dict[str, set[pa.DataType]] = {}
    for part in parts:
        for name, kinds in part.items():
            seen.setdefault(name, set()).update(kinds)
    ladder = [{pa.int64()}, {pa.int64(), pa.float64()}, {pa.bool_()}]
    names = [pa.int64(), pa.float64(), pa.bool_()]
    return {
        name: next((kind for kind, own in zip(names, ladder, strict=True) if kinds <= own), pa.string())
        for name, kinds in seen.items()
    }


def in_types(table: pa.Table, types: Mapping[str, pa.DataType]) -> pa.Table:
    texts = {name: pc.utf8_trim_whitespace(table[name]) for name in table.column_names}
    return pa.table(
        {n: text if types[n] == pa.string() else _cast(text, types[n]) for n, text in texts.items()}
    )
