"""One Parquet file."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet

_BUFFER_BYTES = 1 << 18


class ParquetFile:
    def __init__(self, path: Path) -> None:
        with pyarrow.parquet.ParquetFile(path) as file:
            self.path, self.schema, self.rough_count = path, file.schema_arrow, file.metadata.num_rows
        self.names = self.schema.names

    def read(self, names: Sequence[str]) -> pa.Table:
        with pyarrow.parquet.ParquetFile(self.path, page_checksum_verification=True) as file:
            return file.read(columns=list(names))

    def batches(self, names: Sequence[str], rows: int) -> Iterator[pa.Table]:
        # Without a buffer, Arrow reads a whole row group at once, however large.
        with pyarrow.parquet.ParquetFile(
            self.path, buffer_size=_BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True
        ) as file:
            for group in range(file.num_row_groups):
                for batch in file.iter_batches(rows, [group], list(names)):
                    yield pa.Table.from_batches([batch])
