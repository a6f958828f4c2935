"""Delimited text as lines: its delimiter, and its body in pieces that each hold whole rows."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxglm.data.readers.characters import chunks, unpacked, whole_text
from jaxglm.data.readers.header_footer import END_ROWS
from jaxglm.data.readers.quoting import RowShape, Span, cells_of_line, multiline_cells
from jaxglm.errors import DataError

_DELIMITERS = ",;\t|"
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_PIECE_BYTES = 1 << 23
# The end of each piece waits for the next, so that the last piece holds the whole footer. No cell is longer.
_CARRIED_BYTES = 1 << 20
# The start of a row is sought backwards, this many bytes at a time.
_SEARCH_BYTES = 4096
# The delimiter is guessed from this many lines.
_DELIMITER_LINES = 50


class Piece(NamedTuple):
    """Whole rows, which start `offset` bytes into the text. `spans` are their cells of several lines."""

    offset: int
    buffer: pa.Buffer
    spans: list[Span]


@dataclass(frozen=True)
class Lines:
    """A text file whose dialect is known. `first` are its first lines, without any byte-order mark."""

    path: Path
    encoding: str
    shape: RowShape
    first: list[str]
    byte_order_mark: str
    declares_delimiter: bool

    @classmethod
    def of(cls, path: Path, encoding: str, start: str, count: int, delimiter: str | None) -> Lines:
        """Work out the dialect from the first `count` lines of `start`, the beginning of the text."""
        byte_order_mark = "\ufeff" if start.startswith("\ufeff") else ""
        lines = [match.group() for match in islice(_LINE.finditer(start, len(byte_order_mark)), count)]
        declared = re.fullmatch(r'"?sep=([ -~\t])"?[,;\t]*\s*', lines[0], re.IGNORECASE) if lines else None
        delimiter = delimiter or (declared[1] if declared else _likeliest_delimiter(lines))
        shape = RowShape.of(lines[: 2 * END_ROWS], delimiter)
        return cls(path, encoding, shape, lines, byte_order_mark, bool(declared))

    @property
    def delimiter(self) -> str:
        return self.shape.delimiter

    def number_at(self, offset: int) -> int:
        """The line that a byte of the text is in, counted from 1."""
        feeds = 0
        returns = 0
        for chunk in chunks(self.path, self.encoding):
            feeds += chunk.count(b"\n", 0, offset)
            returns += chunk.count(b"\r", 0, offset)
            offset -= len(chunk)
            if offset <= 0:
                break
        return 1 + (feeds or returns)

    def check_quotes(self, data: bytes, spans: Sequence[Span], offset: int) -> None:
        if stray := self.shape.stray_quote(data, spans):
            position, fault = stray
            raise DataError(
                f"In {self.path}, a quote in line {self.number_at(offset + position):,} {fault}, so rows "
                "would be lost. Remove it, or put the cell in quotes and double the one inside. If the cell "
                "truly has several lines, join them."
            )

    def check_start(self, text: str, is_whole: bool) -> None:
        """Refuse a stray quote in the start of the text, from which the header is parsed."""
        data = text.removeprefix(self.byte_order_mark).encode(errors="surrogateescape")
        data = data if is_whole else data[: max(data.rfind(b"\n"), data.rfind(b"\r")) + 1]
        spans = multiline_cells(np.frombuffer(data, np.uint8), self.delimiter)
        # A cell that is still open well before the end has run on for too long.
        judged = [span for span in spans if is_whole or span.end < len(data) or span.start < len(data) / 2]
        self.check_quotes(data, judged, len(self.byte_order_mark.encode()))

    def pieces(self, skipped: int, footer: int) -> Iterator[Piece]:
        """The text after `skipped` bytes, less its last `footer` rows that are not blank.

        Arrow is given only memory of its own. One of its threads that held a Python object could hang the
        exit.
        """
        with unpacked(self.path, self.encoding) as stream, ThreadPoolExecutor(1) as reader:
            stream.read(skipped)
            ahead = reader.submit(self._next_piece, stream, skipped, b"", footer)
            while True:
                piece, rest = ahead.result()
                if rest is not None:
                    ahead = reader.submit(
                        self._next_piece, stream, piece.offset + len(piece.buffer), rest, footer
                    )
                yield piece
                if rest is None:
                    return

    def _next_piece(
        self, stream: pa.NativeFile, offset: int, start: bytes, footer: int
    ) -> tuple[Piece, bytes | None]:
        """Read a piece, and give it with the bytes left over for the next, or None at the end."""
        buffer = pa.allocate_buffer(len(start) + _PIECE_BYTES)
        data = np.frombuffer(buffer, np.uint8)
        size = len(start)
        data[:size] = np.frombuffer(start, np.uint8)
        while size < len(data) and (count := stream.readinto(memoryview(buffer)[size:])):
            size += count
        is_last = size < len(data)
        data = data[:size]
        end = size if is_last else size - _CARRIED_BYTES
        # Without the last line, which is cut off, and so mostly has a quote that is still open.
        spans = multiline_cells(data if is_last else data[: _row_start(data, size, ())], self.delimiter)
        if judged := [span for span in spans if span.start < end]:
            self.check_quotes(data.tobytes(), judged, offset)
        end = self._before_footer(data, spans, footer) if is_last else _row_start(data, end, spans)
        piece = Piece(offset, buffer.slice(0, end), [span for span in spans if span.start < end])
        return piece, None if is_last else data[end:].tobytes()

    def _before_footer(self, data: np.ndarray, spans: list[Span], footer: int) -> int:
        """Where the data ends without its last `footer` rows that are not blank."""
        end = len(data)
        while footer and end:
            start = _row_start(data, end - 1, spans)
            if any(cells_of_line(data[start:end].tobytes().decode(errors="replace"), self.delimiter)):
                footer -= 1
            end = start
        return end


def _row_start(data: np.ndarray, position: int, spans: Sequence[Span]) -> int:
    """Where the row begins that a byte is in."""
    while position > 0:
        low = max(position - _SEARCH_BYTES, 0)
        window = data[low:position].tobytes()
        found = max(window.rfind(b"\n"), window.rfind(b"\r"))
        if found < 0:
            position = low
        elif inside := next((span for span in spans if span.start < low + found < span.end), None):
            position = inside.start
        else:
            return low + found + 1
    return 0


def rows_in(piece: Piece) -> Iterator[tuple[int, bytes]]:
    """Each row's bytes, with their offset in the text."""
    start = 0
    end = 0
    spans = iter(piece.spans)
    span = next(spans, None)
    data = piece.buffer.to_pybytes()
    for line in data.splitlines(keepends=True):
        end += len(line)
        while span and span.end <= end:
            span = next(spans, None)
        if not (span and span.start < end):
            yield piece.offset + start, data[start:end]
            start = end


def parsed(lines: Sequence[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """Rows of trimmed cells, and the number of lines up to the end of each."""
    reader = csv.reader(lines, delimiter=delimiter)
    rows = []
    ends = []
    for row in reader:
        rows.append([cell.strip() for cell in row])
        ends.append(reader.line_num)
    return rows, ends


def all_rows(path: Path) -> tuple[list[list[str]], str]:
    """The cells of a small file as they stand, and its delimiter."""
    text, encoding = whole_text(path)
    lines = Lines.of(path, encoding, text, len(text), None)
    lines.check_start(text, is_whole=True)
    body = lines.first[1:] if lines.declares_delimiter else lines.first
    rows = csv.reader(body, delimiter=lines.delimiter, skipinitialspace=True)
    return list(rows), lines.delimiter


def _likeliest_delimiter(lines: Sequence[str]) -> str:
    """The delimiter that cuts the most lines into the same number of cells.

    A decimal comma loses, as the header has none.
    """

    def score(delimiter: str) -> tuple[int, int]:
        widths = Counter(len(row) for row in parsed(lines[:_DELIMITER_LINES], delimiter)[0] if len(row) > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    return max(_DELIMITERS, key=score)
