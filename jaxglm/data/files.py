"""A file, a glob or a partitioned folder, as one table. Rows count from 1, in the order of the names."""

from __future__ import annotations

import glob
import hashlib
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa

from jaxglm.data.arrow import evenly, to_pandas
from jaxglm.data.cells import PLAIN, TEXT, Cells
from jaxglm.data.conversion import Conversion, converted, evidence_of
from jaxglm.data.datafile import DataFile, option
from jaxglm.data.formats import open_file, reading
from jaxglm.data.headers import Headers
from jaxglm.data.memory import in_force, working_size
from jaxglm.data.source import Frame, Source, check_column, rows_title
from jaxglm.errors import DataError, first_few, warn

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class Piece:
    """One file, with the columns that folders named like `year=2020` give to all its rows."""

    file: Any
    keys: dict[str, pa.Scalar]
    stamp: tuple[int, int]

    @property
    def path(self) -> Path:
        return self.file.path

    def type_of(self, name: str) -> pa.DataType:
        check_column(name, Headers([*self.file.names, *self.keys]), str(self.path))
        return self.file.type_of(name) if name in self.file.names else self._key(name).type

    def _key(self, name: str) -> pa.Scalar:
        return self.keys[Headers(self.keys).spelling(name)]

    def batches(self, schema: pa.Schema, rows: int | None) -> Iterator[pa.Table]:
        """All rows at once, unless `rows` says about how many."""
        if _stamp(self.path) != self.stamp:
            raise DataError(f"{self.path} has changed since it was first read. Fit it again.")
        spellings = {name: self.file.names.spelling(name) for name in schema.names if name in self.file.names}
        own = list(dict.fromkeys(spellings.values())) or self.file.names[:1]
        with reading(self.path):
            for table in self.file.batches(own, rows) if rows else [self.file.read(own)]:
                columns = [
                    table[spellings[name]]
                    if name in spellings
                    else pa.repeat(self._key(name), table.num_rows)
                    for name in schema.names
                ]
                yield pa.table(
                    [c.cast(kind) for c, kind in zip(columns, schema.types, strict=True)], schema=schema
                )


class Files(Source):
    names: Headers

    def __init__(self, data: str | os.PathLike[str] | DataFile) -> None:
        self.options = data if isinstance(data, DataFile) else DataFile(data)
        self._root, self.paths = _find(self.options.path)
        files = [open_file(path, self.options) for path in self.paths]
        self.is_text = files[0].is_text
        if odd := [file.path for file in files if file.is_text != self.is_text]:
            raise DataError(
                f"{odd[0]} is not in the format of {files[0].path}. If it is damaged, restore it. If it is "
                "no part of the data, move it, or name the others with a glob."
            )
        relative = [path.relative_to(self._root) for path in self.paths]
        keys = _folder_columns(relative, files[0].names, self.is_text, self.options)
        self.pieces = [
            Piece(file, {name: column[index] for name, column in keys.items()}, _stamp(file.path))
            for index, file in enumerate(files)
        ]
        self.names, self.title = Headers([*files[0].names, *keys]), first_few(relative)
        self.conversion = Conversion(
            self.options, files[0], {self.names.spelling(n) for n in self.check(self.options.text)}
        )
        self._said: dict[str, None] = {}

    @property
    def rough_count(self) -> float:
        return sum(piece.file.rough_count for piece in self.pieces)

    @property
    def guesses(self) -> list[str]:
        return list(self._said)

    def check(self, names: Iterable[str]) -> list[str]:
        try:
            return super().check(names)
        except DataError as error:
            if "Did you mean" in str(error) or not self.is_text:
                raise
            raise DataError(
                f"{error} If those are not the headings, name their row: {option('header_row', 3)}."
            ) from None

    def announce(self) -> None:
        """Say in one line what has been guessed since the last one."""
        remarks = []
        for piece in self.pieces:
            with reading(piece.path):
                remarks += piece.file.remarks
        said = " ".join(self._said)
        if new := [own for own in dict.fromkeys([*remarks, *self.conversion.remarks]) if own not in said]:
            line = f"Guessed in reading {self.title}: {'; '.join(new)}. The options in brackets settle each."
            self._said[line] = None
            warn(line)

    def digest(self) -> str:
        """Of the files' contents, and of what their folders add."""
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
                if (both := _widened(kind, own := piece.type_of(name), self.is_text)) is None:
                    raise DataError(
                        f"Column {name!r} is of the type {own} in {piece.path}, but {kind} in the files "
                        "before it. Write that file again with the same types."
                    )
                kind = both
            fields.append((name, kind))
        return pa.schema(fields)

    def batches(self, names: Sequence[str], rows: int) -> Iterator[tuple[str, int, pa.Table]]:
        """The columns as they are stored, each batch with its title and the number of rows before it."""
        schema, start = self.stored_schema(names), 0
        tables = (
            (str(piece.path.relative_to(self._root)), table)
            for piece in self.pieces
            for table in piece.batches(schema, rows)
        )
        for files, table in evenly(tables, rows):
            yield f"{rows_title(start, table.num_rows)} ({first_few(files)})", start, table
            start += table.num_rows
        if not start:
            yield self.title, 0, schema.empty_table()

    def typed(
        self, table: pa.Table, rows: float = math.inf, start: int = 0, plainly: bool = False
    ) -> pa.Table:
        """A batch in the types of the whole data: one word in the last line makes a column text.

        Read `plainly`, only plain numbers, those with a decimal comma, and truth values are converted.
        """
        conversion = self.conversion
        cells = conversion.cells(table)
        if unknown := [name for name in cells if name not in conversion.evidence]:
            is_all = start == 0 and table.num_rows < rows
            parts = (
                [cells]
                if is_all
                else (conversion.cells(own) for _, _, own in self.batches(unknown, int(rows)))
            )
            conversion.learn(evidence_of({name: part[name] for name in unknown}) for part in parts)
        readings = conversion.readings(list(cells), plainly)
        if start == 0:
            self.announce()
        return converted(table, cells, readings, with_spellings=not plainly)

    def _is_large(self, columns: int, limit: int | None) -> bool:
        return working_size(self.rough_count, columns) > in_force(limit)

    def _frame(self, names: list[str]) -> pd.DataFrame:
        schema = self.stored_schema(names or self.names[:1])
        table = pa.concat_tables(table for piece in self.pieces for table in piece.batches(schema, None))
        return to_pandas(self.typed(table if names else table.select([])), first_row=1)

    def _parts(self, names: list[str], rows: int) -> Iterator[Source]:
        for title, start, table in self.batches(names or self.names[:1], rows):
            yield Frame(to_pandas(self.typed(table.select(names), rows, start), start + 1), title)


def _find(pattern: str | os.PathLike[str]) -> tuple[Path, list[Path]]:
    """The folder that the files are under, and the files."""
    path = Path(pattern).expanduser()
    found = [] if path.exists() else glob.glob(str(path), recursive=True)  # noqa: PTH207
    matches = [path] if path.exists() else map(Path, sorted(found))
    paths = list(dict.fromkeys(own for match in matches for own in _files_under(match)))
    if not paths:
        raise DataError(f"No file is at {pattern}. Check the path and the working folder.")
    if path.exists():
        return path if path.is_dir() else path.parent, paths
    return next(folder for folder in path.parents if not glob.has_magic(str(folder))), paths


def _files_under(path: Path) -> list[Path]:
    """Spark and Dask leave markers and checksums beside the data, under names that start with _ or a dot."""
    if not path.is_dir():
        return [path]
    with reading(path):
        inside = [
            own
            for own in sorted(path.iterdir())
            if own.name[0] not in "_." or ("=" in own.name[1:] and own.is_dir())
        ]
    return [file for own in inside for file in _files_under(own)]


def _folder_columns(
    paths: list[Path], taken: list[str], as_text: bool, options: DataFile
) -> dict[str, pa.ChunkedArray]:
    folders = [[folder.partition("=") for folder in path.parts[:-1]] for path in paths]
    keys = [{unquote(name): unquote(value) for name, sign, value in own if sign} for own in folders]
    for path, own in zip(paths, keys, strict=True):
        if set(own) != set(keys[0]):
            raise DataError(f"{path} is not partitioned by the same columns as {paths[0]}. Move one of them.")
    texts = {
        name: pa.chunked_array([[None if own[name] == _NO_VALUE else own[name] for own in keys]], pa.string())
        for name in keys[0]
        if name not in taken
    }
    for name, column in () if as_text else list(texts.items()):
        possible = (cells := Cells(column, options)).evidence().readings or ()
        texts[name] = cells.converted(next((own for own in PLAIN if own in possible), TEXT))
    return texts


def _widened(one: pa.DataType, other: pa.DataType, is_text: bool) -> pa.DataType | None:
    if is_text and pa.string() in (one, other):
        return pa.string()
    if pa.types.is_dictionary(one) != pa.types.is_dictionary(other):
        one, other = (kind.value_type if pa.types.is_dictionary(kind) else kind for kind in (one, other))
    try:
        schemas = [pa.schema([("", kind)]) for kind in (one, other)]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        return None


def _stamp(path: Path) -> tuple[int, int]:
    """An analysis may come back for more columns, and must not match them to other rows."""
    with reading(path):
        return path.stat().st_size, path.stat().st_mtime_ns
