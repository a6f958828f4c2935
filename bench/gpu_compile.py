"""Compile jaxglm's programs for an H100 on a machine with no GPU, and count what the card would do.

    python bench/gpu_compile.py                    the work of the GPU's tests, and then of its benchmark
    python bench/gpu_compile.py random bootstrap   the cases with one of these words in their names

The work runs on the CPU, by the path that is made for a GPU. Each program that it calls is also compiled for
the card. It fails if one was traced for a CPU.
"""

from __future__ import annotations

import os
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from importlib import import_module
from pkgutil import walk_packages
from typing import Any, NamedTuple

import jax
import numpy as np
from gpu import fitted, gpu_cases, motor
from gpu_work import WORK
from hlo import Program
from jax.experimental import topologies

import jaxglm
from jaxglm.engine.storage.devices import working_on
from jaxglm.tracing import for_accelerator

# XLA's description of the card, with NVIDIA's published figures.
_H100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "core_count": 132,
    "fpus_per_core": 128,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 227 << 10,
    "shared_memory_per_core": 228 << 10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "clock_rate_ghz": 1.98,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 << 20,
    "device_memory_size": 84_978_434_048,
    "registers_per_core_limit": 1 << 16,
    "registers_per_block_limit": 1 << 16,
}
# Ten million rows are one block of the second length. A book that fills the first makes the same calls, and
# takes the CPU far less time.
_SHORT_BLOCK, _LONG_BLOCK = 1 << 19, 1 << 24
_SHORT_BOOK = 10_000_000 * _SHORT_BLOCK // _LONG_BLOCK
_FOR_A_CPU = {"_add_block"}


class Call(NamedTuple):
    kernel: Any
    structure: Any
    arguments: tuple[Any, ...]
    is_for_accelerator: bool


class Compiled(NamedTuple):
    program: Program
    scratch: int


def h100() -> jax.sharding.Sharding:
    figures = " ".join(f"{name}: {value}" for name, value in _H100.items())
    description = (
        'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" dnn_version_info { major: 9 } '
        f"gpu_device_info {{ {figures} cuda_compute_capability {{ major: 9 }} }}"
    )
    jax.devices()  # This loads the CUDA plugin.
    topology = topologies.get_topology_desc("h100", "cuda", target_config=description, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def record_calls(calls: list[Call], reached: set[Any]) -> set[Any]:
    """Give jaxglm's compiled functions. From now on they note their calls, but for those in a program."""

    def recording(kernel: Any) -> Any:
        def call(*arguments: Any) -> Any:
            reached.add(kernel)
            # Static arguments are hashable, and stay whole.
            leaves, structure = jax.tree.flatten(arguments, lambda x: x is not arguments and _is_static(x))
            if not any(isinstance(x, jax.core.Tracer) for x in leaves):
                shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype) if _is_array(x) else x for x in leaves)
                calls.append(Call(kernel, structure, tuple(shapes), for_accelerator.value))
            return kernel(*arguments)

        call.lower, call.trace = kernel.lower, kernel.trace
        return call

    compiled_function = type(jax.jit(abs))
    kernels = set()
    modules = [found.name for found in walk_packages(jaxglm.__path__, "jaxglm.")]
    for module_name in (name for name in modules if not name.endswith("__main__")):
        # Some need an optional package.
        with suppress(ImportError, jaxglm.JaxglmError):
            module = import_module(module_name)
            for name, value in list(vars(module).items()):
                if isinstance(value, compiled_function) and not value.__module__.startswith("jax."):
                    kernels.add(value)
                    setattr(module, name, recording(value))
    return kernels


def _is_array(x: Any) -> bool:
    return isinstance(x, (jax.Array, np.ndarray, np.generic))


def _is_static(x: Any) -> bool:
    return isinstance(x, tuple) and not any(_is_array(y) or isinstance(y, float) for y in jax.tree.leaves(x))


def compiled_for(card: jax.sharding.Sharding, call: Call, lengths: dict[int, int]) -> Compiled:
    def on_card(x: Any) -> Any:
        if not isinstance(x, jax.ShapeDtypeStruct):
            return x
        return jax.ShapeDtypeStruct(tuple(lengths.get(n, n) for n in x.shape), x.dtype, sharding=card)

    with working_on(None):
        compiled = call.kernel.lower(*call.structure.unflatten(map(on_card, call.arguments))).compile()
    return Compiled(Program.of(compiled.as_text()), compiled.memory_analysis().temp_size_in_bytes)


def all_work() -> Iterator[tuple[str, Callable[[], Any], dict[int, int]]]:
    """Each case's name and work, and the block lengths that stand for others."""
    for name, work in WORK.items():
        yield name, partial(work, "cpu"), {}
    for name, case in gpu_cases().items():
        if getattr(case.work, "func", None) is fitted and case.book.args == (10_000_000,):
            yield name, lambda case=case: case.work(motor(_SHORT_BOOK), "cpu"), {_SHORT_BLOCK: _LONG_BLOCK}
        else:
            yield name, lambda case=case: case.work(case.book(), "cpu"), {}


def main() -> None:
    jax.config.update("jax_platforms", "cpu")
    os.environ["JAXGLM_ACCELERATOR_PATH"] = "1"
    warnings.simplefilter("ignore")
    card = h100()
    calls: list[Call] = []
    reached: set[Any] = set()
    kernels = record_calls(calls, reached)
    known: dict[tuple[Call, bool], Compiled] = {}
    faults = set()
    print(f"For an H100, by JAX {jax.__version__}\n")
    print("| case | programs | kernels | loops | that wait | scratch, MB | calls | launches |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for name, work, lengths in all_work():
        if sys.argv[1:] and not any(word in name for word in sys.argv[1:]):
            continue
        calls.clear()
        work()
        counts = Counter(calls)
        found = {}
        for call in counts:
            if (key := (call, bool(lengths))) not in known:
                known[key] = compiled_for(card, call, lengths)
            found[call] = known[key]
            if not call.is_for_accelerator:
                faults.add(f"{call.kernel.__name__} was traced for a CPU, in {name}.")
        cells = [
            len(found),
            *map(sum, zip(*(each.program for each in found.values()), strict=True)),
            max(each.scratch for each in found.values()) // 10**6,
            counts.total(),
            sum(count * found[call].program.launches for call, count in counts.items()),
        ]
        print(f"| {name} | {' | '.join(f'{x:,}' for x in cells)} |", flush=True)
    if not sys.argv[1:] and (missed := {kernel.__name__ for kernel in kernels - reached} - _FOR_A_CPU):
        print(f"\nNo case calls {', '.join(sorted(missed))}.")
    if faults:
        raise SystemExit("\n".join(sorted(faults)))


if __name__ == "__main__":
    main()
