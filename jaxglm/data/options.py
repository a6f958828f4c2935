"""The options that settle how a file is read."""

from __future__ import annotations

import codecs
import os
import shlex
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from jaxglm.errors import FormulaError, check_choice

# The most rows that the user may declare to lie above or below the table.
_MOST_MARGIN_ROWS = 1000


@dataclass(frozen=True)
class ReadOptions:
    """A path with the options for reading it. `DataFile` is its public face, and documents each."""

    path: str | os.PathLike[str]
    _: KW_ONLY
    sheet: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    header_row: int | None = None
    footer_rows: int | None = None
    decimal: str | None = None
    dates: str | None = None
    text: Sequence[str] = ()
    na: Sequence[str] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.path, (str, os.PathLike)):
            raise FormulaError(f"DataFile takes a path, not a {type(self.path).__name__}.")
        for name in ("text", "na"):
            texts = getattr(self, name) or ()
            if not isinstance(texts, (list, tuple, set)):
                texts = [texts]
            object.__setattr__(self, name, tuple(map(str, texts)))
        for name, choices in (("decimal", (".", ",")), ("dates", ("dmy", "mdy"))):
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), choices)
        for name, least in (("header_row", 1), ("footer_rows", 0)):
            rows = getattr(self, name)
            if rows is not None and not (isinstance(rows, int) and least <= rows <= _MOST_MARGIN_ROWS):
                raise FormulaError(
                    f"{name}={rows!r} must be a whole number from {least} to {_MOST_MARGIN_ROWS}."
                )
        if self.delimiter in ("tab", "\\t"):
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None and not _is_delimiter(self.delimiter):
            raise FormulaError(f"delimiter={self.delimiter!r} must be one character, such as ';', or 'tab'.")
        try:
            "a".encode(codecs.lookup(self.encoding or "utf-8").name)
        except (LookupError, TypeError, ValueError):
            raise FormulaError(
                f"encoding={self.encoding!r} is not known. Try 'utf-8', 'cp1252' or 'utf-16'."
            ) from None


def _is_delimiter(text: object) -> bool:
    return isinstance(text, str) and len(text) == 1 and text.isascii() and text not in '\0\r\n"'


def option(name: str, value: object) -> str:
    """A reading option for use in a message, as both the library and the command line spell it."""
    return f"DataFile(..., {name}={value!r}) or --{name.replace('_', '-')} {shlex.quote(str(value))}"
