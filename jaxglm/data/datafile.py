"""The public way to name a file with the options for reading it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from jaxglm.data.options import ReadOptions
from jaxglm.data.readers.files import Files
from jaxglm.errors import plain_memory_errors


@dataclass(frozen=True)
class DataFile(ReadOptions):
    """A file, glob or folder with options for reading it, to pass as data. What is not given is guessed.

    Args:
        path: The file, glob or folder.
        sheet: The name of a workbook's sheet, or its number from 1.
        encoding: Such as "utf-8", "cp1250" or "gbk".
        delimiter: One character, or "tab".
        header_row: The row with the names of the columns, from 1.
        footer_rows: How many rows at the foot are totals or notes, not counting blank ones. It may be 0.
        decimal: The decimal mark, "." or ",". The other may then group thousands.
        dates: The order in dates such as 01/02/2024: "dmy" or "mdy".
        text: Columns to keep as text, whatever they look like.
        na: Further texts that stand for a missing value.

    Example:
        >>> import pathlib, tempfile, jaxglm
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "book.csv")
        ...     _ = path.write_text("area;premium\\nA;1.250,50\\nB;980,00\\n")
        ...     book = jaxglm.DataFile(path, delimiter=";", decimal=",").read()
        >>> book["premium"].tolist()
        [1250.5, 980.0]
    """

    def read(self, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """Read the data as a model would.

        Args:
            columns: The columns to read. By default, all.

        Returns:
            A pandas frame whose rows count from 1.
        """
        files = Files(self)
        with plain_memory_errors():
            if columns is None:
                return files.whole()
            names = list(columns)
            return files.read(names).frame[names]
