"""Delimited text. Python looks at both ends of the file, and Arrow reads its body, every cell as text."""

from __future__ import annotations

import io
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxglm.data.options import ReadOptions, option
from jaxglm.data.readers.characters import UTF8, WESTERN, chunks, compression_of, encoding_of, unpacked
from jaxglm.data.readers.header_footer import (
    END_ROWS,
    column_sums,
    footer_length,
    header_index,
    margin_remarks,
    names_of,
)
from jaxglm.data.readers.headers import Headers
from jaxglm.data.readers.lines import Lines, Piece, parsed, rows_in
from jaxglm.data.readers.quoting import cells_of_line
from jaxglm.data.readers.subtotals import Subtotals
from jaxglm.errors import DataError, counted

# How much is read at each end of the file to find the header and the footer.
_START_BYTES = 1 << 20
_END_BYTES = 1 << 18
# The ratio of unpacked to packed size. A generous guess, as the true size is known only after reading.
_COMPRESSION = 10


class CsvFile:
    """A delimited text file, with its header, footer and subtotals found."""

    is_text = True

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path = path
        self._options = options
        encoding = options.encoding or encoding_of(path, whole=False)
        with unpacked(path, encoding) as stream:
            start = stream.read(_START_BYTES)
        self._is_short = len(start) < _START_BYTES
        text = start.decode(errors="surrogateescape")
        self._lines = Lines.of(
            path, encoding, text, 2 * END_ROWS + (options.header_row or 0), options.delimiter
        )
        self._lines.check_start(text, self._is_short)
        lines = self._lines.first
        self.delimiter = self._lines.delimiter
        rows, ends = parsed(lines, self.delimiter)
        if self._lines.declares_delimiter:
            rows[0] = []
        if not any(map(any, rows)):
            raise DataError(f"{path} is empty. It needs a header line and then a line for each row.")
        header = header_index(path, rows, options.header_row)
        self._header_at = header
        self._has_title = any(map(any, rows[:header]))
        self.head = rows[header + 1 :][:END_ROWS]
        before_body = self._lines.byte_order_mark + "".join(lines[: ends[header]])
        self._skipped = len(before_body.encode(errors="surrogateescape"))
        self._quotes_text = lines[ends[header - 1] if header else 0].startswith('"')
        self._columns = self._name_columns(rows[header])
        self.names = Headers(self._columns.values())
        size = len(start)
        if not self._is_short:
            size = path.stat().st_size * (_COMPRESSION if compression_of(path) else 1)
        self.rough_count = size * len(lines) / len("".join(lines))

    def _name_columns(self, header: list[str]) -> dict[int, str]:
        """Settle the number of cells in a row, and name the columns by position."""
        widths = Counter(len(row) for row in self.head if any(row))
        self._width = max(
            widths, key=lambda width: (widths[width], width == len(header)), default=len(header)
        )
        full_rows = [row for row in self.head if len(row) == self._width]
        used = max((index + 1 for row in full_rows for index, cell in enumerate(row) if cell), default=0)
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
    def encoding(self) -> str:
        return self._lines.encoding

    def type_of(self, name: str) -> pa.DataType:
        return pa.string()

    def first_cells(self) -> list[pa.ChunkedArray]:
        rows = [row for row in self.head if len(row) == self._width][: -self._footer or None]
        texts = ([row[index].encode(errors="replace").decode() for row in rows] for index in self._columns)
        return [pa.chunked_array([column], pa.string()) for column in texts]

    @property
    def remarks(self) -> list[str]:
        options = self._options
        footer = self._footer if options.footer_rows is None else 0
        remarks = []
        if self.encoding == WESTERN and not options.encoding:
            remarks.append(f"the encoding is {WESTERN} (encoding)")
        is_first = bool(options.header_row) or not self._has_title
        return remarks + self._subtotals.remarks + margin_remarks(self._header_at, is_first, footer)

    @cached_property
    def _subtotals(self) -> Subtotals:
        footer = self._options.footer_rows
        if footer == 0:
            return Subtotals()
        ends = self._tail if len(self._tail) < END_ROWS else self.head + self._tail
        sample = [row for row in ends if any(row)]
        if footer:
            sample = sample[:-footer]
        return Subtotals.of(
            sample, lambda: self._body(list(range(self._width)), footer or 0, is_strict=False)
        )

    @cached_property
    def _footer(self) -> int:
        """How many rows at the foot are no policies, not counting blank ones."""
        if self._options.footer_rows is not None:
            return self._options.footer_rows
        return footer_length(
            str(self.path), self.head, self._tail, None if self._subtotals.count else self._sums
        )

    @cached_property
    def _tail(self) -> list[list[str]]:
        if self._is_short:
            data = b"".join(chunks(self.path, self.encoding))[self._skipped :]
        elif compression_of(self.path) or self.encoding != UTF8:
            data = b"".join(deque(chunks(self.path, self.encoding), 2))[-_END_BYTES:]
        else:
            with self.path.open("rb") as file:
                file.seek(-_END_BYTES, io.SEEK_END)
                data = file.read()
        lines = data.splitlines(keepends=True)
        if not self._is_short:
            lines = lines[1:]  # The first is cut off.
        last = lines[-END_ROWS - (self._options.footer_rows or 0) :]
        return parsed([line.decode(errors="surrogateescape") for line in last], self.delimiter)[0]

    def _sums(self, places: list[int]) -> np.ndarray:
        tables = self._body(places, footer=0, is_strict=False)
        return sum((column_sums(table.columns) for table in tables), np.zeros(1))

    def read(self, names: Sequence[str]) -> pa.Table:
        return pa.concat_tables(self.batches(names, None))

    def batches(self, names: Sequence[str], rows: int | None) -> Iterator[pa.Table]:
        """The named columns, as the text that the file holds."""
        positions = list(self._columns)
        places = [positions[self.names.index(name)] for name in names]
        yield pa.schema([(name, pa.string()) for name in names]).empty_table()
        needed = list(range(self._width)) if self._subtotals.count else places
        for table in self._body(needed, self._footer, is_strict=True):
            if self._subtotals.count:
                table = self._subtotals.removed_from(table).select(places)
            yield table.rename_columns(list(names))

    def _body(self, places: list[int], footer: int, is_strict: bool) -> Iterator[pa.Table]:
        """Read the columns at `places`, a piece at a time, without blank rows.

        A ragged row is an error or, unless strict, passed over. If the encoding proves wrong, reading starts
        again and skips the rows already given.
        """
        rows_given = 0
        while True:
            rows_read = 0
            try:
                for piece in self._lines.pieces(self._skipped, footer):
                    table = self._table(piece, places, is_strict)
                    yield table.slice(min(max(rows_given - rows_read, 0), table.num_rows))
                    rows_read += table.num_rows
                return
            except pa.ArrowInvalid as error:
                if "UTF8" not in str(error) or self._options.encoding or self.encoding != UTF8:
                    raise
                # The start of the file looked like UTF-8, and the rest is not.
                self._lines = replace(self._lines, encoding=encoding_of(self.path, whole=True))
                if self.encoding == UTF8:
                    raise
            rows_given = max(rows_given, rows_read)

    def _table(self, piece: Piece, places: list[int], is_strict: bool) -> pa.Table:
        try:
            table = self._parsed(piece, places)
        except pa.ArrowInvalid as error:
            if "Expected" not in str(error):
                raise
            piece = self._without_ragged_rows(piece, is_strict)
            table = self._parsed(piece, places)
        if _blank_rows(table) is None:
            return table
        # Only the other columns can tell a blank row from a row with missing values.
        table = self._parsed(piece, list(range(self._width)))
        blank = _blank_rows(table)
        return (table if blank is None else table.filter(pc.invert(blank))).select(places)

    def _without_ragged_rows(self, piece: Piece, is_strict: bool) -> Piece:
        """The piece without its blank lines, if every other has a cell for each column."""
        stream = pa.BufferOutputStream()
        delimiter = self.delimiter.encode()
        for offset, row in rows_in(piece):
            if b'"' in row or row.count(delimiter) != self._width - 1:
                cells = cells_of_line(row.decode(errors="replace"), self.delimiter)
                if len(cells) != self._width:
                    if any(cells) and is_strict:
                        raise self._ragged_error(offset, row, len(cells))
                    continue
            stream.write(row)
        return piece._replace(buffer=stream.getvalue())

    def _ragged_error(self, offset: int, row: bytes, count: int) -> DataError:
        return DataError(
            f"Cannot read {self.path}: line {self._lines.number_at(offset):,} has {counted(count, 'cell')}, "
            f"not {self._width}: {row.decode(errors='replace').strip()!r:.100}. Every line needs one cell "
            f"for each column. For a footer: {option('footer_rows', 2)}."
        )

    def _parsed(self, piece: Piece, places: list[int]) -> pa.Table:
        # Positions stand in for names, which may be blank or repeated among the other columns.
        wanted = [str(place) for place in places]
        read = list(dict.fromkeys(wanted))
        if not len(piece.buffer):
            return pa.schema([(name, pa.string()) for name in wanted]).empty_table()
        table = pyarrow.csv.read_csv(
            pa.BufferReader(piece.buffer),
            pyarrow.csv.ReadOptions(column_names=[str(index) for index in range(self._width)]),
            pyarrow.csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=bool(piece.spans)),
            pyarrow.csv.ConvertOptions(
                include_columns=read,
                column_types=dict.fromkeys(read, pa.string()),
                # R quotes all text, and writes a missing value as a bare NA.
                strings_can_be_null=self._quotes_text,
                null_values=["NA"],
                quoted_strings_can_be_null=False,
            ),
        )
        return table.select(wanted)


def _blank_rows(table: pa.Table) -> pa.ChunkedArray | None:
    """A mask of the rows whose cells are all blank, or None if there are none."""
    blank = True
    for column in table.columns:
        is_empty = pc.fill_null(pc.or_(pc.equal(column, ""), pc.utf8_is_space(column)), False)
        blank = pc.and_(is_empty, blank)
        if not pc.any(blank).as_py():
            return None
    return blank
