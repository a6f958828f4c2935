"""A file, a glob or a partitioned folder, as one table. Rows count from 1, in the order of the names."""

from __future__ import annotations

import csv
import glob
import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa

from jaxglm.data.arrow import evenly, to_pandas
from jaxglm.data.csv import CsvFile, common_types, in_types, typed, types_of
from jaxglm.data.memory import in_force, working_size
from jaxglm.data.source import Frame, Source, check_column, rows_title
from jaxglm.errors import DataError, first_few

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
        check_column(name, [*self.file.names, *self.keys], str(self.path))
        return self.keys[name].type if name in self.keys else self.file.schema.field(name).type

    def batches(self, schema: pa.Schema, rows: int | None) -> Iterator[pa.Table]:
        """All rows at once, unless `rows` says about how many."""
        if _stamp(self.path) != self.stamp:
            raise DataError(f"{self.path} has changed since it was first read. Fit it again.")
        own = [name for name in schema.names if name not in self.keys] or self.file.names[:1]
        with _reading(self.path):
            for table in self.file.batches(own, rows) if rows else [self.file.read(own)]:
                columns = [
                    pa.repeat(self.keys[name], table.num_rows) if name in self.keys else table[name]
                    for name in schema.names
                ]
                yield pa.table(
                    [c.cast(kind) for c, kind in zip(columns, schema.types, strict=True)], schema=schema
                )


class Files(Source):
    def __init__(self, pattern: str | os.PathLike[str]) -> None:
        root, self.paths = _find(pattern)
        self._root, self._types = root, dict[str, pa.DataType]()
        files = [_open_file(path) for path in self.paths]
        self.is_text = isinstance(files[0], CsvFile)
        if odd := [file.path for file in files if isinstance(file, CsvFile) != self.is_text]:
            raise DataError(
                f"{odd[0]} is not in the format of {files[0].path}. If it is damaged, restore it. If it is "
                "no part of the data, move it, or name the others with a glob."
            )
        keys = _folder_columns([path.relative_to(root) for path in self.paths], files[0].names, self.is_text)
        self.pieces = [
            Piece(file, {name: column[index] for name, column in keys.items()}, _stamp(file.path))
            for index, file in enumerate(files)
        ]
        self.names = [*files[0].names, *keys]
        self.title = first_few([str(path.relative_to(root)) for path in self.paths])

    @property
    def rough_count(self) -> float:
        return sum(piece.file.rough_count for piece in self.pieces)

    def digest(self) -> str:
        """Of the files' contents, and of what their folders add."""
        total = hashlib.sha256()
        for piece in self.pieces:
            with _reading(piece.path), piece.path.open("rb") as file:
                total.update(hashlib.file_digest(file, "sha256").digest() + repr(piece.keys).encode())
        return total.hexdigest()

    def stored_schema(self, names: Sequence[str]) -> pa.Schema:
        """The types that suit every file. The cells of a CSV are text."""
        fields = []
        for name in names:
            kind = self.pieces[0].type_of(name)
            for piece in self.pieces[1:]:
                if (both := _widened(kind, own := piece.type_of(name))) is None:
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

    def typed(self, table: pa.Table, rows: int, start: int) -> pa.Table:
        """A batch's text in the types of the whole data: one word in the last line makes a column text."""
        if not self.is_text:
            return table
        if unknown := [name for name in table.column_names if name not in self._types]:
            is_all = start == 0 and table.num_rows < rows
            batches = (
                [table.select(unknown)] if is_all else (own for _, _, own in self.batches(unknown, rows))
            )
            self._types |= common_types(map(types_of, batches))
        return in_types(table, self._types)

    def _is_large(self, columns: int, limit: int | None) -> bool:
        return working_size(self.rough_count, columns) > in_force(limit)

    def _frame(self, names: list[str]) -> pd.DataFrame:
        schema = self.stored_schema(names or self.names[:1])
        table = pa.concat_tables(table for piece in self.pieces for table in piece.batches(schema, None))
        if self.is_text:
            table = pa.table([typed(column) for column in table.columns], names=table.column_names)
        return to_pandas(table, first_row=1)[names]

    def _parts(self, names: list[str], rows: int) -> Iterator[Source]:
        for title, start, table in self.batches(names or self.names[:1], rows):
            yield Frame(to_pandas(self.typed(table, rows, start), start + 1), title)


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
    with _reading(path):
        inside = [
            own
            for own in sorted(path.iterdir())
            if own.name[0] not in "_." or ("=" in own.name[1:] and own.is_dir())
        ]
    return [file for own in inside for file in _files_under(own)]


def _folder_columns(paths: list[Path], taken: list[str], as_text: bool) -> dict[str, pa.ChunkedArray]:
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
    return texts if as_text else {name: typed(column) for name, column in texts.items()}


def _widened(one: pa.DataType, other: pa.DataType) -> pa.DataType | None:
    if pa.types.is_dictionary(one) != pa.types.is_dictionary(other):
        one, other = (kind.value_type if pa.types.is_dictionary(kind) else kind for kind in (one, other))
    try:
        schemas = [pa.schema([("", kind)]) for kind in (one, other)]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        return None


def _stamp(path: Path) -> tuple[int, int]:
    """An analysis may come back for more columns, and must not match them to other rows."""
    with _reading(path):
        return path.stat().st_size, path.stat().st_mtime_ns


def _open_file(path: Path) -> Any:
    with _reading(path), path.open("rb") as file:
        if file.read(4) == b"PAR1" or path.suffix.lower() in (".parquet", ".pq"):
            from jaxglm.data.parquet import ParquetFile

            return ParquetFile(path)
        return CsvFile.open(path)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, UnicodeError, csv.Error, pa.ArrowException) as error:
        cause = " ".join(str(error).split())[:300]
        if "UTF8" in cause:
            remedy = "Save it with the UTF-8 encoding."
        elif "Expected" in cause:
            remedy = "The first line must be the header, and every line needs one cell for each column."
        else:
            remedy = "Check that it is a whole, readable CSV or Parquet file."
        raise DataError(f"Cannot read {path}: {cause.rstrip('.')}. {remedy}") from error
