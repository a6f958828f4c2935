"""A file, a glob or a partitioned folder, as one table. Rows count from 1, in the order of the names."""

from __future__ import annotations

import hashlib
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pyarrow as pa

from jaxglm.data.arrow import cast, plain_type, rebatched, to_pandas
from jaxglm.data.memory import effective_limit, working_size
from jaxglm.data.options import ReadOptions, option
from jaxglm.data.parts import one_ahead
from jaxglm.data.readers.cells import FLOAT, Cells, Spelling
from jaxglm.data.readers.conversion import Conversion, converted, evidence_of
from jaxglm.data.readers.folders import Listing
from jaxglm.data.readers.formats import OpenFile, open_file, reading
from jaxglm.data.readers.headers import Headers
from jaxglm.data.readers.numbers import COMMA
from jaxglm.data.source import Frame, Source, check_column, rows_title
from jaxglm.data.writing import check_not_among, plain_write_errors, protect
from jaxglm.errors import DataError, first_few, near_names, warn


@dataclass(frozen=True)
class Piece:
    """One file, with the columns that folders named like `year=2020` give to all its rows."""

    file: OpenFile
    keys: dict[str, pa.Scalar]
    stamp: tuple[int, int]

    @property
    def path(self) -> Path:
        return self.file.path

    @property
    def names(self) -> Headers:
        return Headers([*self.file.names, *self.keys])

    def type_of(self, name: str) -> pa.DataType:
        if name not in self.names:
            return pa.null()
        check_column(name, self.names, str(self.path))
        return plain_type(self.file.type_of(name)) if name in self.file.names else pa.string()

    def _key(self, name: str) -> pa.Scalar:
        """The value of a column that the file lacks: that of its folder's name, or else null."""
        keys = Headers(self.keys)
        return self.keys[keys.spelling(name)] if name in keys else pa.scalar(None)

    def batches(self, schema: pa.Schema, rows: int | None) -> Iterator[pa.Table]:
        """Read the columns of `schema` in its types: all rows at once, unless `rows` says how many."""
        self._check_unchanged()
        spellings = {name: self.file.names.spelling(name) for name in schema.names if name in self.file.names}
        stored = list(dict.fromkeys(spellings.values())) or self.file.names[:1]
        with reading(self.path):
            for table in self.file.batches(stored, rows) if rows else [self.file.read(stored)]:
                columns = [
                    table[spellings[name]]
                    if name in spellings
                    else pa.repeat(self._key(name), table.num_rows)
                    for name in schema.names
                ]
                yield pa.table(
                    [cast(c, kind) for c, kind in zip(columns, schema.types, strict=True)], schema=schema
                )
        self._check_unchanged()

    def _check_unchanged(self) -> None:
        if _stamp(self.path) != self.stamp:
            raise DataError(f"{self.path} has changed since it was first read. Fit it again.")


class Files(Source):
    """One or more files as a source. Text columns get the types that suit all the files."""

    names: Headers

    def __init__(self, data: str | os.PathLike[str] | ReadOptions) -> None:
        self.options = data if isinstance(data, ReadOptions) else ReadOptions(data)
        self.listing = Listing.of(self.options.path)
        self.paths = self.listing.paths
        protect(self.paths)
        files = [open_file(path, self.options) for path in self.paths]
        self.is_text = files[0].is_text
        if odd := [file.path for file in files if file.is_text != self.is_text]:
            raise DataError(
                f"{odd[0]} is not in the format of {files[0].path}. If it is damaged, restore it. If it is "
                "no part of the data, move it, or name the others with a glob."
            )
        relative = [path.relative_to(self.listing.root) for path in self.paths]
        keys = {
            name: pa.array(values, pa.string())
            for name, values in self.listing.folder_columns(files[0].names).items()
        }
        self.pieces = [
            Piece(file, {name: column[index] for name, column in keys.items()}, _stamp(file.path))
            for index, file in enumerate(files)
        ]
        self.names = Headers([*files[0].names, *keys])
        self.title = first_few(relative)
        for file in files[1:]:
            self.names = Headers([*self.names, *(name for name in file.names if name not in self.names)])
        as_text = {self.names.spelling(name) for name in super().check(self.options.text)}
        self.conversion = Conversion(self.options, files[0], as_text, Headers(keys))
        self._announced: dict[str, None] = {}

    @property
    def rough_count(self) -> float:
        return sum(piece.file.rough_count for piece in self.pieces)

    @property
    def guesses(self) -> list[str]:
        return list(self._announced)

    def check(self, names: Iterable[str]) -> list[str]:
        wanted = list(dict.fromkeys(names))
        try:
            super().check(wanted)
        except DataError as error:
            if not (self.is_text and self._may_have_other_header(wanted)):
                raise
            raise DataError(
                f"{error} If those are not the headings, name their row: {option('header_row', 3)}."
            ) from None
        if len(self.pieces) > 1:
            for piece in self.pieces:
                known = piece.names
                for name in wanted:
                    check_column(name, known, str(piece.path))
        return wanted

    def _may_have_other_header(self, wanted: list[str]) -> bool:
        """Whether the wrong row may have been taken for the headings, since no name is found in it."""
        if any(name in self.names for name in wanted):
            return False
        columns = self.pieces[0].file.first_cells()
        below = Headers(cell for column in columns for cell in column.drop_null().to_pylist())
        # One name alone, or names that are near the headings, are more likely misspelt.
        are_strange = len(wanted) > 1 and not any(near_names(name, self.names) for name in wanted)
        return are_strange or any(name in below for name in wanted)

    def check_not_read(self, path: str | os.PathLike[str]) -> None:
        check_not_among(path, self.paths)
        with plain_write_errors(path):
            if self.listing.would_include(Path(path).expanduser()):
                raise DataError(
                    f"{path} would be read as data the next time that {self.options.path} is. Write it "
                    "somewhere else."
                )

    def whole(self) -> pd.DataFrame:
        return self.read_frame(list(self.names))[list(self.names)]

    def announce(self) -> None:
        """Warn, in one line, of what has been guessed since the last such warning."""
        remarks = list(self.listing.remarks)
        # One file's word is example enough, however many files have that encoding.
        guessed = dict(each for piece in self.pieces if (each := piece.file.encoding) and each.remark)
        remarks += [f"{remark} (encoding)" for remark in guessed.values()]
        for piece in self.pieces:
            with reading(piece.path):
                remarks += piece.file.remarks
        announced = " ".join(self._announced)
        remarks += self.conversion.remarks
        if new := [remark for remark in dict.fromkeys(remarks) if remark not in announced]:
            line = f"Guessed in reading {self.title}: {'; '.join(new)}. The options in brackets settle each."
            self._announced[line] = None
            warn(line)

    def digest(self) -> str:
        """A hash of the files' contents, and of the columns that their folders add."""
        total = hashlib.sha256()
        for piece in self.pieces:
            with reading(piece.path), piece.path.open("rb") as file:
                total.update(hashlib.file_digest(file, "sha256").digest() + repr(piece.keys).encode())
        return total.hexdigest()

    def stored_schema(self, names: Sequence[str]) -> pa.Schema:
        """The types that suit every file. The cells of a CSV are text."""
        fields = []
        for name in names:
            kind = self.pieces[0].type_of(name)
            for piece in self.pieces[1:]:
                other = piece.type_of(name)
                both = _common_type(kind, other, self.is_text)
                if both is None:
                    raise DataError(
                        f"Column {name!r} is of the type {other} in {piece.path}, but {kind} in the files "
                        "before it. Write that file again with the same types."
                    )
                kind = both
            fields.append((name, kind))
        return pa.schema(fields)

    def batches(self, names: Sequence[str], rows: int) -> Iterator[tuple[str, int, pa.Table]]:
        """The columns as they are stored, each batch with its title and the number of rows before it."""
        schema = self.stored_schema(names)
        start = 0
        tables = (
            (str(piece.path.relative_to(self.listing.root)), table)
            for piece in self.pieces
            for table in piece.batches(schema, rows)
        )
        for files, table in rebatched(tables, rows):
            yield f"{rows_title(start, table.num_rows)} ({first_few(files)})", start, table
            start += table.num_rows
        if not start:
            yield self.title, 0, schema.empty_table()

    def typed(
        self, table: pa.Table, rows: float = math.inf, start: int = 0, for_export: bool = False
    ) -> pa.Table:
        """Convert a batch's text to the types that suit all the rows, not only those of the batch.

        With `for_export`, only plain numbers, those with a decimal comma, and truth values are converted.
        """
        conversion = self.conversion
        cells = conversion.cells(table)
        if unknown := [name for name in cells if name not in conversion.evidence]:
            parts: Iterable[dict[str, Cells]] = [cells]
            if start != 0 or table.num_rows >= rows:
                # This batch is not the whole data, so the rest must be seen too.
                parts = (conversion.cells(batch) for _, _, batch in self.batches(unknown, int(rows)))
            conversion.learn(evidence_of({name: part[name] for name in unknown}) for part in parts)
        if for_export and (unspelled := [name for name in cells if name not in conversion.spellings]):
            self._learn_spellings(unspelled, int(rows))
        readings = conversion.readings(list(cells), for_export)
        if start == 0:
            self.announce()
        return converted(table, cells, readings, with_spellings=not for_export)

    def _learn_spellings(self, names: list[str], rows: int) -> None:
        """Go through the columns with decimals, to tell codes such as 1.10 from numbers."""
        conversion = self.conversion
        conversion.spellings |= dict.fromkeys(names, Spelling())
        readings = conversion.readings(names, for_export=True)
        fractional = [name for name in names if readings[name] in (FLOAT, COMMA)]
        if not fractional:
            return
        for _, _, table in self.batches(fractional, rows):
            for name, cells in conversion.cells(table).items():
                conversion.spellings[name] &= cells.spelling

    def _is_large(self, columns: int, limit: int | None) -> bool:
        return working_size(self.rough_count, columns) > effective_limit(limit)

    def read_frame(self, names: list[str]) -> pd.DataFrame:
        schema = self.stored_schema(names or self.names[:1])
        table = pa.concat_tables(table for piece in self.pieces for table in piece.batches(schema, None))
        return to_pandas(self.typed(table if names else table.select([])), first_row=1)

    def read_parts(self, names: list[str], rows: int) -> Iterator[Source]:
        batches = self.batches(names or self.names[:1], rows)
        # Arrow reads text ahead by itself.
        for title, start, table in batches if self.is_text else one_ahead(batches):
            yield Frame(to_pandas(self.typed(table.select(names), rows, start), start + 1), title)


def _common_type(one: pa.DataType, other: pa.DataType, is_text: bool) -> pa.DataType | None:
    if pa.null() in (one, other):
        return other if one == pa.null() else one
    if is_text and pa.string() in (one, other):
        return pa.string()
    if pa.types.is_dictionary(one) != pa.types.is_dictionary(other):
        one, other = (kind.value_type if pa.types.is_dictionary(kind) else kind for kind in (one, other))
    if one != other and pa.types.is_timestamp(one) and pa.types.is_timestamp(other) and one.tz == other.tz:
        return pa.timestamp("us", one.tz)  # Nanoseconds end in the year 2262.
    try:
        schemas = [pa.schema([("", kind)]) for kind in (one, other)]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        return None


def _stamp(path: Path) -> tuple[int, int]:
    """A file's size and time, so that columns which are read later are not matched to other rows."""
    with reading(path):
        status = path.stat()
        return status.st_size, status.st_mtime_ns
