"""Time jaxglm beside its peers, from a pandas frame to estimates and standard errors.

    python bench/run.py                 every case
    python bench/run.py motor dense     some of them

Each side runs in a process of its own, with no compilation cache, and the two take turns. A process fits one
book (the first fit), then further books of the same shape (the later fits). Medians are shown. A case is
reported only if the two sides agree on the first book. The main books have two sets of level counts, and the
worse ratio is shown. A case that lacks its peer or its public data is skipped, with the reason.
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
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata, util
from operator import attrgetter
from typing import Any, NamedTuple

import psutil
from batch_cases import batch_cases
from books import Absent
from cases import Answer, Case, Side, all_cases
from choice_cases import choice_cases
from claim_cases import claim_cases
from custom_cases import custom_cases
from join_cases import join_cases
from peer_cases import peer_cases
from random_cases import random_cases
from smooth_cases import smooth_cases
from start_cases import start_cases

IN_TWO_SHAPES = ("motor", "tariff", "territory", "joint", "series", "motor-text", "motor-csv")


@dataclass
class Measurement:
    answer: Answer
    seconds: float
    megabytes: float


def with_children() -> list[psutil.Process]:
    """This process, and that of a peer in R."""
    return [psutil.Process(), *psutil.Process().children()]


def resident_bytes(processes: list[psutil.Process]) -> int:
    return sum(process.memory_info().rss for process in processes)


def timed(work: Callable[[], Any]) -> tuple[Any, float, int]:
    """The result, the seconds, and the most resident bytes seen meanwhile."""
    done = threading.Event()
    peaks = [0]
    processes = with_children()

    def watch() -> None:
        while not done.wait(0.02):
            with suppress(psutil.NoSuchProcess):
                peaks[0] = max(peaks[0], resident_bytes(processes))

    watcher = threading.Thread(target=watch)
    watcher.start()
    started = time.perf_counter()
    try:
        return work(), time.perf_counter() - started, peaks[0]
    finally:
        done.set()
        watcher.join()


def measure(side: Side, seed: int) -> Measurement:
    side.warm_imports()
    book = side.book(seed)
    gc.collect()
    resident = psutil.Process().memory_info().rss
    answer, seconds, peak = timed(side.prepared(book))
    return Measurement(answer, seconds, max(peak - resident, 0) / 1e6)


def in_turns(case: Case, books: int) -> list[list[Measurement]]:
    """For each book, ours and the peer's. Taking turns, both meet the same load from other machines."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context) as ours, ProcessPoolExecutor(1, context) as theirs:
        sides = (ours, case.ours), (theirs, case.peer)
        return [[pool.submit(measure, side, seed).result() for pool, side in sides] for seed in range(books)]


class Timing(NamedTuple):
    ours: float
    theirs: float

    @classmethod
    def median_of(cls, pairs: list[list[Measurement]]) -> Timing:
        return cls(*(statistics.median(own.seconds for own in side) for side in zip(*pairs, strict=True)))

    @property
    def ratio(self) -> float:
        return self.theirs / self.ours

    @property
    def cells(self) -> list[str]:
        return [f"{self.ours:.{2 + (self.ours < 0.1)}f} / {self.theirs:.2f}", two_digits(self.ratio)]


def two_digits(x: float) -> str:
    return f"{x:#.2g}" if x < 9.95 else f"{float(f'{x:.2g}'):.0f}"


class Disagreement(Exception):
    """The two sides of a case have different answers, so their times mean nothing."""


class Outcome(NamedTuple):
    later: Timing | None
    first: Timing
    megabytes: tuple[float, float]
    gap: float | None


def run_case(case: Case, repeats: int, processes: int) -> Outcome:
    first, *later = in_turns(case, 1 + (repeats if case.later_fits else 0))
    ours, theirs = first
    gap = case.disagreement(ours.answer, theirs.answer)
    if gap is not None and not gap <= case.tolerance:
        raise Disagreement(f"the answers differ by {gap:.2g} standard errors")
    firsts = [first, *(in_turns(case, 1)[0] for _ in range(processes - 1))]
    return Outcome(
        Timing.median_of(later) if later else None,
        Timing.median_of(firsts),
        (ours.megabytes, theirs.megabytes),
        gap,
    )


def report(name: str, shapes: list[Case], repeats: int, processes: int) -> str:
    """One row of the table, with the worst of each figure over the shapes of the book."""
    if missing := shapes[0].peer.missing:
        return f"| {name} | skipped: {missing[0]} is not installed |"
    try:
        outcomes = [run_case(case, repeats, processes) for case in shapes]
    except Absent as reason:
        return f"| {name} | skipped: {reason} |"
    laters = [outcome.later for outcome in outcomes if outcome.later]
    gaps = [outcome.gap for outcome in outcomes if outcome.gap is not None]
    ours, theirs = max(outcome.megabytes for outcome in outcomes)
    cells = [
        name,
        shapes[0].peer.name,
        *(min(laters, key=attrgetter("ratio")).cells if laters else ["", ""]),
        *min((outcome.first for outcome in outcomes), key=attrgetter("ratio")).cells,
        f"{ours:,.0f} / {theirs:,.0f}",
        f"{max(gaps):.0e}" if gaps else "",
    ]
    return f"| {' | '.join(cells)} |"


def every_case(rows: int) -> dict[str, list[Case]]:
    cases = all_cases(rows, 0)
    for more in (
        peer_cases,
        custom_cases,
        choice_cases,
        start_cases,
        random_cases,
        smooth_cases,
        claim_cases,
        batch_cases,
        join_cases,
    ):
        cases |= more(rows)
    others = all_cases(rows, 1)
    return {name: [case, others[name]] if name in IN_TWO_SHAPES else [case] for name, case in cases.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", help=", ".join(every_case(1)))
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3, help="how many later fits")
    parser.add_argument("--processes", type=int, default=1, help="how many first fits")
    parser.add_argument("--device", help="for jaxglm's side, such as gpu")
    arguments = parser.parse_args()
    if arguments.device:
        os.environ["JAXGLM_BENCH_DEVICE"] = arguments.device
    cases = every_case(arguments.rows)
    if unknown := set(arguments.cases) - set(cases):
        parser.error(f"no such case: {', '.join(unknown)}")
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    wanted = (
        "jaxglm",
        "jax",
        "glum",
        "pyfixest",
        "rustystats",
        "superglm",
        "statsmodels",
        "gpboost",
        "lifelines",
    )
    packages = [name for name in wanted if util.find_spec(name)]
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in packages)
    print(
        f"Python {platform.python_version()}, {versions}; {os.cpu_count()} cores; {arguments.rows:,} rows; "
        f"jaxglm on {arguments.device or 'the default device'}\n"
    )
    print("| case | peer | later fit, s | ratio | first fit, s | ratio | peak MB | gap |")
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    failed = []
    for name in arguments.cases or cases:
        try:
            row = report(name, cases[name], arguments.repeats, arguments.processes)
        except Disagreement as reason:
            row = f"| {name} | failed: {reason} |"
            failed.append(name)
        print(row, flush=True)
    print(
        "\nPairs are jaxglm / peer. A ratio is the peer's time over jaxglm's. The gap is in standard errors."
    )
    if failed:
        raise SystemExit(f"The two sides disagree in {', '.join(failed)}.")


if __name__ == "__main__":
    main()
