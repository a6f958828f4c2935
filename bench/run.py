"""Time jaxglm beside its peers, from a pandas frame to estimates and standard errors.

    python bench/run.py                 every case
    python bench/run.py motor dense     some of them

Each side runs in a fresh process with no compilation cache. It fits one book (the first fit), then further
books of the same shape (the later fits, of which the median is shown). A case is reported only if the two
sides agree on the first book.
"""

from __future__ import annotations

import argparse
import gc
import multiprocessing
import os
import platform
import statistics
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from importlib import metadata, util
from typing import Any

import psutil
from cases import Answer, Case, Side, all_cases


@dataclass
class Measurement:
    answer: Answer
    first: float
    later: float
    megabytes: float


def timed(work: Callable[[], Any]) -> tuple[Any, float, int]:
    """The result, the seconds, and the most resident bytes seen meanwhile."""
    process, done, peaks = psutil.Process(), threading.Event(), [0]

    def watch() -> None:
        while not done.wait(0.02):
            peaks[0] = max(peaks[0], process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    started = time.perf_counter()
    try:
        return work(), time.perf_counter() - started, peaks[0]
    finally:
        done.set()
        watcher.join()


def measure(side: Side, repeats: int) -> Measurement:
    side.warm_imports()
    book = side.book(0)
    gc.collect()
    resident = psutil.Process().memory_info().rss
    answer, first, peak = timed(side.prepared(book))
    later = []
    for seed in range(1, repeats + 1):
        book = side.book(seed)
        gc.collect()
        later.append(timed(side.prepared(book))[1])
    return Measurement(answer, first, statistics.median(later), max(peak - resident, 0) / 1e6)


def in_fresh_process(side: Side, repeats: int) -> Measurement:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, side, repeats).result()


def report(name: str, case: Case, repeats: int) -> str:
    if missing := [package for package in case.peer.packages if not util.find_spec(package.split(".")[0])]:
        return f"| {name} | skipped: {missing[0]} is not installed |"
    ours, theirs = (in_fresh_process(side, repeats) for side in (case.ours, case.peer))
    gap = case.disagreement(ours.answer, theirs.answer)
    if gap is not None and not gap <= case.tolerance:
        raise SystemExit(f"{name}: the answers differ by {gap:.2g} standard errors, so no time is reported.")
    cells = [
        name,
        case.peer.name,
        f"{ours.later:.2f} / {theirs.later:.2f}",
        f"{theirs.later / ours.later:.3g}",
        f"{ours.first:.2f} / {theirs.first:.2f}",
        f"{theirs.first / ours.first:.3g}",
        f"{ours.megabytes:,.0f} / {theirs.megabytes:,.0f}",
        "" if gap is None else f"{gap:.0e}",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", help=", ".join(all_cases(1)))
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3, help="how many later fits")
    parser.add_argument("--device", help="for jaxglm's side, such as gpu")
    arguments = parser.parse_args()
    if arguments.device:
        os.environ["JAXGLM_BENCH_DEVICE"] = arguments.device
    cases = all_cases(arguments.rows)
    if unknown := set(arguments.cases) - set(cases):
        parser.error(f"no such case: {', '.join(unknown)}")
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    packages = [name for name in ("jaxglm", "jax", "glum", "superglm") if util.find_spec(name)]
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in packages)
    print(
        f"Python {platform.python_version()}, {versions}; {os.cpu_count()} cores; {arguments.rows:,} rows\n"
    )
    print("| case | peer | later fit, s | ratio | first fit, s | ratio | peak MB | gap |")
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    for name in arguments.cases or cases:
        print(report(name, cases[name], arguments.repeats), flush=True)
    print(
        "\nPairs are jaxglm / peer. A ratio is the peer's time over jaxglm's. The gap is in standard errors."
    )


if __name__ == "__main__":
    main()
