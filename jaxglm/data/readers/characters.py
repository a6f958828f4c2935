"""A text file's bytes: its compression and its encoding."""

from __future__ import annotations

import codecs
import lzma
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pyarrow as pa

from jaxglm.data.options import option
from jaxglm.errors import DataError

UTF8 = "utf-8"
WESTERN = "cp1252"
_COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    b"BZh": "bz2",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x04\x22\x4d\x18": "lz4",
    b"\xfd7zXZ": "xz",
    b"PK\x03\x04": "zip",
}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CHUNK_BYTES = 1 << 20
# Latin text in UTF-16 has a zero in most bytes at even places and few at odd ones, or the reverse.
_UTF16_SAMPLE_BYTES = 400
_MOSTLY_ZEROS = 0.7
_FEW_ZEROS = 0.05
# A file is binary if more than one in this many of its bytes is zero.
_BYTES_PER_ZERO = 500
# Western text has at most this many accented letters in a row.
_LONGEST_ACCENT_RUN = 3
# Its accents form valid UTF-8 by chance at most once in this many runs.
_RUNS_PER_SEQUENCE = 10


def compression_of(path: Path) -> str | None:
    with path.open("rb") as file:
        start = file.read(8)
    return next((name for magic, name in _COMPRESSIONS.items() if start.startswith(magic)), None)


@contextmanager
def unpacked(path: Path, encoding: str = UTF8) -> Iterator[pa.NativeFile]:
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
        is_utf8 = codecs.lookup(encoding).name == UTF8
        yield stream if is_utf8 else pa.transcoding_input_stream(stream, encoding, UTF8)


def chunks(path: Path, encoding: str = UTF8) -> Iterator[bytes]:
    with unpacked(path, encoding) as stream:
        yield from iter(lambda: stream.read(_CHUNK_BYTES), b"")


def whole_text(path: Path) -> tuple[str, str]:
    """A small file's text without any byte-order mark, and its encoding."""
    encoding = encoding_of(path, whole=True)
    return b"".join(chunks(path, encoding)).decode().removeprefix("\ufeff"), encoding


def encoding_of(path: Path, whole: bool) -> str:
    """Guess a file's encoding from its start or, once that has proved wrong, from the `whole`."""
    decoder = codecs.getincrementaldecoder(UTF8)("surrogateescape")
    lines = 1
    sequences = 0
    for index, chunk in enumerate(chunks(path)):
        if index == 0 and (wide := _wide_encoding(path, chunk)):
            return wide
        text = decoder.decode(chunk)
        if not text.isascii():
            sequences += len(re.findall("[\x80-\ud7ff\ue000-\U0010ffff]", text))
            # Bytes that are not UTF-8 have been decoded as surrogates.
            if strays := list(re.finditer("[\udc80-\udcff]+", text)):
                line = lines + text.count("\n", 0, strays[0].start())
                return _code_page(path, line, [len(stray.group()) for stray in strays], sequences)
        if not whole:
            break
        lines += text.count("\n")
    return UTF8


def _wide_encoding(path: Path, start: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark or the zero bytes show it. A binary file is refused."""
    if found := next((name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None):
        return found
    sample = start[:_UTF16_SAMPLE_BYTES]
    even, odd = (half.count(0) / max(len(half), 1) for half in (sample[::2], sample[1::2]))
    if max(even, odd) > _MOSTLY_ZEROS and min(even, odd) < _FEW_ZEROS and len(start) > 3:
        return "utf-16-be" if even > odd else "utf-16-le"
    if start.count(0) > max(len(start) / _BYTES_PER_ZERO, 2) or b"\0" in start[:8]:
        raise DataError(f"{path} is not a CSV, Parquet, Feather, xlsx or SAS file. Save it as one of those.")
    return None


def _code_page(path: Path, line: int, runs: list[int], sequences: int) -> str:
    """The encoding of a file that is not UTF-8: Western, or else an error that asks for it.

    `runs` are the lengths of the runs of invalid bytes, and `sequences` counts the valid characters beyond
    ASCII. Western text has an accent here and there. Other scripts come in runs, and cannot be told apart.
    """
    if sequences >= len(runs):
        raise DataError(
            f"{path} is UTF-8, but for a byte in line {line:,}. Mend that line, or save the file again."
        )
    is_mostly_runs = sum(run > 1 for run in runs) > max(len(runs) / 2, 1)
    if sequences > len(runs) / _RUNS_PER_SEQUENCE or is_mostly_runs or max(runs) > _LONGEST_ACCENT_RUN:
        raise DataError(
            f"{path} is not in UTF-8 (see line {line:,}), and its code page cannot be told. Name its "
            f"encoding, as in {option('encoding', 'cp1251')}, or save it as UTF-8."
        )
    return WESTERN
