"""Fit motor from Parquet files under a memory limit, at two sizes, each in a fresh process.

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
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import books

ROWS_PER_FILE = 1_000_000
# The Parquet files, and the two forms of scratch data.
DISK_BYTES_PER_ROW = 170


def measure(pattern: str, limit: str) -> tuple[int, float, float, float]:
    """Rows, seconds, the process's peak resident bytes, and the estimate for x0."""
    import jaxglm

    terms = " + ".join(books.variables(books.simulated("motor", 10, 0)))
    model, started = jaxglm.GLM(f"claims ~ {terms}", "poisson", exposure="exposure"), time.perf_counter()
    fit = model.fit(pattern, memory_limit=limit)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return fit.nobs, time.perf_counter() - started, peak, fit.params["x0"]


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
        print("| rows | seconds | ratio | peak MB | x0 |\n|--:|--:|--:|--:|--:|")
        first = None
        for pattern in ("*0.parquet", "*.parquet"):
            rows, seconds, peak, slope = in_fresh_process(
                measure, f"{folder}/{pattern}", arguments.memory_limit
            )
            first = first or seconds
            print(
                f"| {rows:,} | {seconds:.1f} | {seconds / first:.1f} | {peak / 1e6:,.0f} | {slope:.4f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
