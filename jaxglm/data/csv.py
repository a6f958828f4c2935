"""Delimited text. Python looks at both ends of the file, and Arrow reads its body, every cell as text."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxglm.data.characters import UTF8, WESTERN, chunks, compression_of, encoding_of, unpacked
from jaxglm.data.datafile import DataFile, option
from jaxglm.data.headers import Headers
from jaxglm.data.margins import LOOK, column_sums, footer_length, header_position, margin_remarks, names_of
from jaxglm.errors import DataError

_END_BYTES, _DELIMITERS = 1 << 20, ",;\t|"
# A generous guess, as the true size is known only after reading.
_COMPRESSION = 10
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")


class CsvFile:
    is_text = True

    def __init__(self, path: Path, options: DataFile) -> None:
        self.path, self._options, self._reads_all = path, options, False
        self.encoding = options.encoding or encoding_of(path, whole=False)
        with unpacked(path, self.encoding) as stream:
            start = stream.read(_END_BYTES)
        self._is_short, text = len(start) < _END_BYTES, start.decode(errors="surrogateescape")
        mark = "\ufeff" * text.startswith("\ufeff")
        lines = [
            match.group()
            for match in islice(_LINE.finditer(text, len(mark)), 2 * LOOK + (options.header_row or 0))
        ]
        declared = re.fullmatch(r'"?sep=([ -~\t])"?[,;\t]*\s*', lines[0], re.IGNORECASE) if lines else None
        self.delimiter = options.delimiter or (declared[1] if declared else _likeliest_delimiter(lines))
        rows, ends = _parsed(lines, self.delimiter)
        rows[: bool(declared)] = [[]] * bool(declared)
        if not any(map(any, rows)):
            raise DataError(f"{path} is empty. It needs a header line and then a line for each row.")
        at = self._header_at = options.header_row - 1 if options.header_row else header_position(rows)
        if at >= len(rows):
            raise DataError(f"header_row={at + 1} is past the end of {path}.")
        self._has_title, self.head = any(map(any, rows[:at])), rows[at + 1 :][:LOOK]
        self._skipped = len((mark + "".join(lines[: ends[at]])).encode(errors="surrogateescape"))
        self._quotes_text = lines[ends[at - 1] if at else 0].startswith('"')
        self._columns = self._named(rows[at])
        self.names = Headers(self._columns.values())
        size = (
            len(start)
            if self._is_short
            else path.stat().st_size * (_COMPRESSION if compression_of(path) else 1)
        )
        self.rough_count = size * len(lines) / len("".join(lines))

    def _named(self, header: list[str]) -> dict[int, str]:
        widths = Counter(len(row) for row in self.head if any(row))
        self._width = max(
            widths, key=lambda width: (widths[width], width == len(header)), default=len(header)
        )
        used = max(
            (
                index + 1
                for row in self.head
                if len(row) == self._width
                for index, cell in enumerate(row)
                if cell
            ),
            default=0,
        )
        firsts = [row[0] for row in self.head if any(row)]
        if self._quotes_text and self._width == used == len(header) + 1 and len(set(firsts)) == len(firsts):
            header = ["", *header]  # R gives its row names no heading.
        if used > len(header) or any(header[self._width :]):
            raise DataError(
                f"The header of {self.path} has {len(header)} cells and most lines have {self._width}. Every "
                f"line needs one cell for each column. Check the delimiter ({option('delimiter', ';')}), and "
                "that numbers with a comma in them are quoted."
            )
        return names_of(header, self.head, self._width)

    @property
    def expects_points(self) -> bool:
        return self.delimiter != ";"

    def type_of(self, name: str) -> pa.DataType:
        return pa.string()

    def first_cells(self) -> list[pa.ChunkedArray]:
        rows = [row for row in self.head if len(row) == self._width][: -len(self._footer) or None]
        texts = ([row[index].encode(errors="replace").decode() for row in rows] for index in self._columns)
        return [pa.chunked_array([own], pa.string()) for own in texts]

    @property
    def remarks(self) -> list[str]:
        options, footer = self._options, len(self._footer) * (self._options.footer_rows is None)
        remarks = [f"the encoding is {WESTERN} (encoding)"] * (
            self.encoding == WESTERN and not options.encoding
        )
        return remarks + margin_remarks(
            self._header_at, bool(options.header_row) or not self._has_title, footer
        )

    @cached_property
    def _footer(self) -> list[list[str]]:
        if (count := self._options.footer_rows) == 0:
            return []
        tail = self._tail()
        if count is None:
            self.__dict__["_footer"] = []
            notes = [row for row in tail[-LOOK:] if len(row) != self._width]
            count = footer_length(str(self.path), self.head, tail, lambda places: self._sums(places, notes))
        return [row for row in tail if any(row)][-count:] if count else []

    def _tail(self) -> list[list[str]]:
        if self._is_short:
            data = b"".join(chunks(self.path, self.encoding))[self._skipped :]
        elif compression_of(self.path) or self.encoding != UTF8:
            data = b"".join(deque(chunks(self.path, self.encoding), 2))[-_END_BYTES // 4 :]
        else:
            with self.path.open("rb") as file:
                file.seek(-_END_BYTES // 4, io.SEEK_END)
                data = file.read()
        lines = data.splitlines(keepends=True)[not self._is_short :][
            -LOOK - (self._options.footer_rows or 0) :
        ]
        return _parsed([line.decode(errors="surrogateescape") for line in lines], self.delimiter)[0]

    def _sums(self, places: list[int], notes: list[list[str]]) -> np.ndarray:
        return sum((column_sums(table.columns) for table in self._body(places, True, notes)), np.zeros(1))

    def read(self, names: Sequence[str]) -> pa.Table:
        return pa.concat_tables(self.batches(names, None))

    def batches(self, names: Sequence[str], rows: int | None) -> Iterator[pa.Table]:
        """The named columns, as the text that the file holds.

        Rows are held back until they cannot be the footer.
        """
        positions, footer = list(self._columns), self._footer
        places, held = (
            [positions[self.names.index(name)] for name in names],
            sum(len(row) == self._width for row in footer),
        )
        waiting = pa.schema([(name, pa.string()) for name in names]).empty_table()
        yield waiting
        for table in self._body(places, bool(rows), footer):
            waiting = pa.concat_tables([waiting, table.rename_columns(list(names))])
            ready = max(waiting.num_rows - held, 0)
            yield waiting.slice(0, ready)
            waiting = waiting.slice(ready)

    def _body(self, places: list[int], streams: bool, footer: list[list[str]]) -> Iterator[pa.Table]:
        """Without blank rows.

        The quick way is tried first, and taken up again where it proves not to serve.
        """
        done = 0
        while True:
            passed = 0
            try:
                for table in self._tables(places, streams, footer):
                    yield table.slice(min(max(done - passed, 0), table.num_rows))
                    passed += table.num_rows
                return
            except _BlankCells:
                self._reads_all = True
            except pa.ArrowInvalid as error:
                if "Empty CSV" in str(error):
                    return
                if "UTF8" not in str(error) or self._options.encoding or self.encoding != UTF8:
                    raise
                self.encoding = encoding_of(self.path, whole=True)
                if self.encoding == UTF8:
                    raise
            done = max(done, passed)

    def _tables(self, places: list[int], streams: bool, footer: list[list[str]]) -> Iterator[pa.Table]:
        def is_ignored(row: Any) -> str:
            cells = next(iter(_parsed([row.text], self.delimiter)[0]), [])
            return "skip" if not any(cells) or cells in footer else "error"

        # Positions stand in for names, which may be blank or repeated among the other columns.
        every, wanted = [str(index) for index in range(self._width)], [str(place) for place in places]
        read = every if self._reads_all else list(dict.fromkeys(wanted))
        options = {
            "read_options": pyarrow.csv.ReadOptions(column_names=every),
            "parse_options": pyarrow.csv.ParseOptions(
                delimiter=self.delimiter, newlines_in_values=True, invalid_row_handler=is_ignored
            ),
            "convert_options": pyarrow.csv.ConvertOptions(
                include_columns=read,
                column_types=dict.fromkeys(read, pa.string()),
                # R quotes all text, and writes a missing value as a bare NA.
                strings_can_be_null=self._quotes_text,
                null_values=["NA"],
                quoted_strings_can_be_null=False,
            ),
        }
        with unpacked(self.path, self.encoding) as stream:
            stream.read(self._skipped)
            batches = (
                pyarrow.csv.open_csv(stream, **options)
                if streams
                else [pyarrow.csv.read_csv(stream, **options)]
            )
            for table in map(pa.table, batches):
                if (blank := _blank_rows(table)) is not None:
                    if len(read) < self._width:
                        raise _BlankCells
                    table = table.filter(pc.invert(blank))
                yield table.select(wanted)


class _BlankCells(Exception):
    """Only the other columns can tell a blank row from a row with missing values."""


def _blank_rows(table: pa.Table) -> Any:
    def narrowed(blank: Any, column: pa.ChunkedArray) -> Any:
        if blank is None:
            return None
        own = pc.and_(pc.fill_null(pc.or_(pc.equal(column, ""), pc.utf8_is_space(column)), False), blank)
        return own if pc.any(own).as_py() else None

    return reduce(narrowed, table.columns, True)


def _parsed(lines: Sequence[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """Rows of trimmed cells, and the number of lines up to the end of each."""
    reader, rows, ends = csv.reader(lines, delimiter=delimiter), [], []
    for row in reader:
        rows.append([cell.strip() for cell in row])
        ends.append(reader.line_num)
    return rows, ends


def _likeliest_delimiter(lines: Sequence[str]) -> str:
    """The one that cuts the most lines into the same number of cells.

    Decimal commas are not in the header.
    """

    def score(delimiter: str) -> tuple[int, int]:
        widths = Counter(len(row) for row in _parsed(lines[:50], delimiter)[0] if len(row) > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    return max(_DELIMITERS, key=score)
