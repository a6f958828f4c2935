"""Time a GPU beside the same machine's CPU, and print the manual's table.

    python bench/gpu.py                 every case, in a few minutes
    python bench/gpu.py motor series    some of them

The card's first run includes compilation, and its later run is the quicker of two more. The CPU is timed once
its code is compiled. A case is shown only if the two agree. A peer that is not installed is skipped.
"""

from __future__ import annotations

import argparse
import os
import platform
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import books
import numpy as np
import pandas as pd
from batch_cases import simulation_study, statsmodels_simulations
from cases import Side, glum_poisson, poisson_model, series_model

# A CPU compiles for a book this long what it needs for any longer one, and likewise for so many resamples.
_ROWS_TO_COMPILE = 1_100_000
_RESAMPLES_TO_COMPILE = 256
_LARGEST_GAP = 1e-6


class GpuCase(NamedTuple):
    """`work` takes the book and `devices`. `shorter` is less of it, to compile the CPU's code."""

    book: Callable[[], pd.DataFrame]
    work: Callable[[pd.DataFrame, Any], Any]
    shorter: Callable[[pd.DataFrame, Any], Any] | None = None
    peer: Side | None = None


@cache
def motor(rows: int) -> pd.DataFrame:
    return books.simulated("motor", rows, 0)


def fitted(model: Callable[[pd.DataFrame], Any], book: pd.DataFrame, devices: Any) -> pd.DataFrame:
    fit = model(book).fit(book, devices=devices)
    return pd.concat([fit.params, fit.stderr], axis=1)


def resampled(count: int, book: pd.DataFrame, devices: Any) -> pd.DataFrame:
    import jaxglm

    return jaxglm.bootstrap(poisson_model(book), book, count, devices=devices).params


def gpu_cases(scale: float = 1.0) -> dict[str, GpuCase]:
    def rows(count: int) -> Callable[[], pd.DataFrame]:
        return partial(motor, round(scale * count))

    glum = Side("glum", motor, glum_poisson, ("glum",))
    statsmodels = Side("a loop of statsmodels", motor, statsmodels_simulations, ("statsmodels.api",))
    return {
        "motor": GpuCase(rows(1_100_000), partial(fitted, poisson_model), peer=glum),
        "motor-x10": GpuCase(rows(10_000_000), partial(fitted, poisson_model)),
        "series": GpuCase(rows(10_000_000), partial(fitted, series_model)),
        "bootstrap": GpuCase(
            rows(1_000_000), partial(resampled, 1000), partial(resampled, _RESAMPLES_TO_COMPILE)
        ),
        "simulations": GpuCase(
            partial(books.shares, round(scale * 10_000), 0), simulation_study, peer=statsmodels
        ),
    }


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    started = time.perf_counter()
    answer = work(*arguments)
    return time.perf_counter() - started, answer


def row_of(name: str, case: GpuCase, device: str) -> str:
    book = case.book()
    first, answer = timed(case.work, book, device)
    later = min(timed(case.work, book, device)[0] for _ in range(2))
    (case.shorter or case.work)(book[:_ROWS_TO_COMPILE], "cpu")
    on_cpu, expected = timed(case.work, book, "cpu")
    if not np.allclose(answer, expected, _LARGEST_GAP, _LARGEST_GAP, equal_nan=True):
        raise SystemExit(
            f"The two devices disagree in {name}, by {(answer - expected).abs().max().max():.1e}."
        )
    peer = ""
    if case.peer and case.peer.missing:
        peer = f"skipped: {case.peer.missing[0]} is not installed"
    elif case.peer:
        case.peer.warm_imports()
        peer = f"{timed(case.peer.prepared(book))[0]:.2f} ({case.peer.name})"
    return f"| {name} | {first:.2f} | {later:.2f} | {on_cpu:.2f} | {on_cpu / later:.1f} | {peer} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", help=", ".join(gpu_cases()))
    parser.add_argument("--device", default="gpu:0", help="the card, or 'cpu' to try the script out")
    parser.add_argument("--scale", type=float, default=1.0, help="a multiple of every case's rows")
    arguments = parser.parse_args()
    cases = gpu_cases(arguments.scale)
    if unknown := set(arguments.cases) - set(cases):
        parser.error(f"no such case: {', '.join(unknown)}")
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    warnings.simplefilter("ignore")
    import jax

    import jaxglm
    from jaxglm.data.threads import host_cores
    from jaxglm.engine.storage.devices import Placement

    try:
        card = Placement.of(None, arguments.device).actual[0].device_kind
    except jaxglm.JaxglmError as error:
        raise SystemExit(str(error)) from None
    print(f"{card}, beside {host_cores()} cores; Python {platform.python_version()}, JAX {jax.__version__}\n")
    print("| case | GPU, first run, s | GPU, s | CPU, s | ratio | peer, s |\n|---|--:|--:|--:|--:|--:|")
    for name in arguments.cases or cases:
        print(row_of(name, cases[name], arguments.device), flush=True)


if __name__ == "__main__":
    main()
