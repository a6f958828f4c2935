"""A peer in R. It starts and reads the book before the clock does."""

from __future__ import annotations

import subprocess
from io import StringIO
from typing import Any

import pandas as pd
from cases import Work

_READING = """
suppressMessages(library({package}))
input <- file("stdin", "r")
book <- read.csv(text = readLines(input, as.integer(readLines(input, 1))), stringsAsFactors = TRUE)
invisible(gc())
cat("ready\\n")
invisible(readLines(input, 1))
"""


def in_r(package: str, script: str, book: pd.DataFrame) -> Work:
    """The script finds the rows in `book`, and prints its answer with write.csv."""
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    process = subprocess.Popen(["Rscript", "-e", _READING.format(package=package) + script], **pipes)
    process.stdin.write(f"{len(book) + 1}\n{book.to_csv(index=False)}")
    process.stdin.flush()
    process.stdout.readline()
    return lambda: pd.read_csv(StringIO(process.communicate("go\n")[0]), index_col=0)
