"""Fit motor from Parquet files under a memory limit, at two sizes, each in a fresh process.

The budget of the smaller is the same fit from a frame in memory, plus twice Arrow's bare read of its columns.

python bench/large.py               10 and 100 million rows
python bench/large.py --files 20    2 and 20 million
"""

from __future__ import annotations

import argparse
import multiprocessing
import resource
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import books
from pyarrow import parquet

ROWS_PER_FILE = 1_000_000
# The Parquet files, and the scratch data.
DISK_BYTES_PER_ROW = 130
SMALLER, LARGER = "*0.parquet", "*.parquet"


class Measured(NamedTuple):
    """`peak` is the process's resident bytes in the first fit, and `slope` the estimate for x0."""

    rows: int
    first: float
    later: float
    peak: float
    slope: float


def paths(pattern: str) -> list[Path]:
    return sorted(Path(pattern).parent.glob(Path(pattern).name))


def columns() -> list[str]:
    return ["claims", "exposure", *books.variables(books.simulated("motor", 10, 0))]


def seconds(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def bare_read(pattern: str) -> float:
    """The quickest of three readings, a file at a time."""
    names = columns()
    return min(
        sum(seconds(partial(parquet.read_table, path, columns=names)) for path in paths(pattern))
        for _ in range(3)
    )


def measure(pattern: str, limit: str | None) -> Measured:
    """Fit twice: from the files under a limit, or without one from a frame that has been read already."""
    import jaxglm

    data = pattern if limit else parquet.read_table(paths(pattern), columns=columns()).to_pandas()
    model = jaxglm.GLM(f"claims ~ {' + '.join(columns()[2:])}", "poisson", exposure="exposure")
    started = time.perf_counter()
    fit = model.fit(data, memory_limit=limit)
    first = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    rows, slope = fit.nobs, fit.params["x0"]
    del fit
    return Measured(rows, first, seconds(partial(model.fit, data, memory_limit=limit)), peak, slope)


def in_fresh_process(function: Any, *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--files", type=int, default=100, help="of a million rows each; a multiple of 10")
    parser.add_argument("--memory-limit", default="256MB")
    arguments = parser.parse_args()
    needed, free = (
        arguments.files * ROWS_PER_FILE * DISK_BYTES_PER_ROW,
        shutil.disk_usage(tempfile.gettempdir()).free,
    )
    if needed > free:
        raise SystemExit(
            f"This needs {needed / 1e9:.0f} GB in {tempfile.gettempdir()}. Set TMPDIR, or use fewer --files."
        )
    with tempfile.TemporaryDirectory() as folder:
        in_fresh_process(books.write_parquet, Path(folder), arguments.files, ROWS_PER_FILE)
        frame = in_fresh_process(measure, f"{folder}/{SMALLER}", None)
        read = in_fresh_process(bare_read, f"{folder}/{SMALLER}")
        smaller, larger = (
            in_fresh_process(measure, f"{folder}/{pattern}", arguments.memory_limit)
            for pattern in (SMALLER, LARGER)
        )
    print("| rows | from | first fit, s | later fit, s | peak MB | x0 |\n|--:|---|--:|--:|--:|--:|")
    for origin, (rows, first, later, peak, slope) in (
        ("a frame", frame),
        ("files", smaller),
        ("files", larger),
    ):
        print(f"| {rows:,} | {origin} | {first:.1f} | {later:.1f} | {peak / 1e6:,.0f} | {slope:.4f} |")
    print(f"\nArrow reads the {smaller.rows:,} rows in {read:.2f} s.")
    for name in ("first", "later"):
        budget = getattr(frame, name) + 2 * read
        ratio = getattr(smaller, name) / budget
        print(f"A {name} fit has a budget of {budget:.2f} s, and takes {ratio:.2f} times that.")


if __name__ == "__main__":
    main()
