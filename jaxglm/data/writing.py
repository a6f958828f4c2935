"""Files written whole or not at all."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from jaxglm.errors import DataError

if TYPE_CHECKING:
    import pyarrow as pa


def check_writable(path: str | os.PathLike[str]) -> Path:
    """Refuse a path that cannot be written, so that long work does not end in that news."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise DataError(f"Cannot write {path}: there is no folder {target.parent}. Create it first.")
    if target.exists() and not target.is_file():
        raise DataError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
    return target


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary file that takes the place of `path` if the block ends without an error."""
    target = check_writable(path)
    draft = target.with_name(f".{uuid.uuid4().hex[:12]}{target.suffix}")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise DataError(
            f"Cannot write {path}: {error.strerror or error}. Check the permissions and the free space."
        ) from error
    finally:
        draft.unlink(missing_ok=True)


def table_format(path: str | os.PathLike[str]) -> str:
    name = Path(path).name.lower()
    if name.endswith((".parquet", ".pq")):
        return "parquet"
    if name.endswith((".csv", ".csv.gz")):
        return "csv"
    raise DataError(f"Cannot tell the format of {path}. End its name with .csv, .csv.gz or .parquet.")


def write_tables(
    tables: Iterable[pa.Table], path: str | os.PathLike[str], decimal_commas: bool = False
) -> int:
    """Write one or more tables with the same columns as one file, and count their rows.

    A CSV file with `decimal_commas` has semicolons between its cells.
    """
    import pyarrow as pa
    import pyarrow.parquet

    count, writer = 0, None
    with replacing(path) as draft, ExitStack() as stack:
        for table in tables:
            if table_format(path) == "parquet":
                writer = writer or stack.enter_context(pyarrow.parquet.ParquetWriter(draft, table.schema))
                writer.write_table(table)
            else:
                text = _as_csv(table, writer is None, path, decimal_commas)
                writer = writer or stack.enter_context(pa.output_stream(str(draft), compression="detect"))
                writer.write(text)
            count += table.num_rows
    return count


def _as_csv(table: pa.Table, header: bool, path: str | os.PathLike[str], decimal_commas: bool) -> pa.Buffer:
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.csv

    for index, field in enumerate(table.schema if decimal_commas else ()):
        if pa.types.is_floating(field.type):
            column = pc.replace_substring(table[index].cast(pa.string()), ".", ",")
            table = table.set_column(index, field.name, column)

    def text(quoting: str) -> pa.Buffer:
        options = pyarrow.csv.WriteOptions(
            delimiter=";" if decimal_commas else ",",
            include_header=header,
            quoting_style=quoting,
            quoting_header=quoting,
        )
        pyarrow.csv.write_csv(table, stream := pa.BufferOutputStream(), options)
        return stream.getvalue()

    try:
        # Arrow's other styles quote all text, and cells copied from a CSV are all text.
        return text("none")
    except pa.ArrowException:
        try:
            return text("needed")
        except pa.ArrowException as error:
            raise DataError(f"Cannot write {path} as CSV: {error}. Write Parquet instead.") from error
