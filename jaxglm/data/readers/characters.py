"""A text file's bytes: its compression and its encoding."""

from __future__ import annotations

import codecs
import lzma
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from jaxglm.data.options import option
from jaxglm.errors import DataError

UTF8, WESTERN = "utf-8", "cp1252"
_CODECS = {
    b"\x1f\x8b": "gzip",
    b"BZh": "bz2",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x04\x22\x4d\x18": "lz4",
    b"\xfd7zXZ": "xz",
    b"PK\x03\x04": "zip",
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CHUNK = 1 << 20


def compression_of(path: Path) -> str | None:
    with path.open("rb") as file:
        start = file.read(8)
    return next((name for magic, name in _CODECS.items() if start.startswith(magic)), None)


@contextmanager
def unpacked(path: Path, encoding: str = UTF8) -> Iterator[Any]:
    """A stream of the file's text, in UTF-8 if its encoding is given."""
    with ExitStack() as stack:
        if (compression := compression_of(path)) == "zip":
            archive = stack.enter_context(zipfile.ZipFile(path))
            inside = [name for name in archive.namelist() if not re.search(r"/$|(^|/)[._]", name)]
            if len(inside) != 1:
                raise DataError(f"{path} is an archive of {len(inside)} files. Unpack it, and name the data.")
            stream = pa.PythonFile(stack.enter_context(archive.open(inside[0])), "r")
        elif compression == "xz":
            stream = pa.PythonFile(stack.enter_context(lzma.open(path)), "r")
        else:
            stream = stack.enter_context(pa.input_stream(str(path), compression=compression))
        yield (
            stream
            if codecs.lookup(encoding).name == UTF8
            else pa.transcoding_input_stream(stream, encoding, UTF8)
        )


def chunks(path: Path, encoding: str = UTF8) -> Iterator[bytes]:
    with unpacked(path, encoding) as stream:
        yield from iter(lambda: stream.read(_CHUNK), b"")


def whole_text(path: Path) -> tuple[str, str]:
    """A small file's text without any byte-order mark, and its encoding."""
    encoding = encoding_of(path, whole=True)
    return b"".join(chunks(path, encoding)).decode().removeprefix("\ufeff"), encoding


def encoding_of(path: Path, whole: bool) -> str:
    """From the start of the file or, once that has proved wrong, from the `whole` of it."""
    decoder = codecs.getincrementaldecoder(UTF8)("surrogateescape")
    lines = 1
    sequences = 0
    for index, chunk in enumerate(chunks(path)):
        if index == 0 and (marked := _marked(path, chunk)):
            return marked
        text = decoder.decode(chunk)
        strays = [] if text.isascii() else list(re.finditer("[\udc80-\udcff]+", text))
        sequences += 0 if text.isascii() else len(re.findall("[\x80-\ud7ff\ue000-\U0010ffff]", text))
        if strays:
            line = lines + text.count("\n", 0, strays[0].start())
            return _code_page(path, line, [len(stray.group()) for stray in strays], sequences)
        if not whole:
            break
        lines += text.count("\n")
    return UTF8


def _marked(path: Path, start: bytes) -> str | None:
    if found := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return found
    even, odd = (start[first:400:2].count(0) / max(len(start[first:400:2]), 1) for first in (0, 1))
    if max(even, odd) > 0.7 and min(even, odd) < 0.05 and len(start) > 3:
        return "utf-16-be" if even > odd else "utf-16-le"
    if start.count(0) > max(len(start) / 500, 2) or b"\0" in start[:8]:
        raise DataError(f"{path} is not a CSV, Parquet, Feather, xlsx or SAS file. Save it as one of those.")
    return None


def _code_page(path: Path, line: int, runs: list[int], sequences: int) -> str:
    """Western text has an accent here and there. Other scripts come in runs, and cannot be told apart."""
    if sequences >= len(runs):
        raise DataError(
            f"{path} is UTF-8, but for a byte in line {line:,}. Mend that line, or save the file again."
        )
    if sequences > len(runs) / 10 or sum(run > 1 for run in runs) > max(len(runs) / 2, 1) or max(runs) > 3:
        raise DataError(
            f"{path} is not in UTF-8 (see line {line:,}), and its code page cannot be told. Name its "
            f"encoding, as in {option('encoding', 'cp1251')}, or save it as UTF-8."
        )
    return WESTERN
