"""Compiling for a CPU's widest vectors, which XLA leaves unused. A row function is up to twice as fast."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import jax

from jaxglm.tracing import for_accelerator

_OPTIONS = {"xla_cpu_prefer_vector_width": 512}
# JAX 0.10 compiles the arctangent wrongly for such vectors, so no program that has one is widened.
_MISCOMPILED = "atan"


class Widened:
    """A jitted kernel, whose first so many arguments are `static`, in its widest form that is safe."""

    def __init__(self, kernel: Any, static: int, donated: tuple[int, ...]) -> None:
        self._kernel = kernel
        self._static = static
        self._wide = jax.jit(
            kernel, static_argnums=range(static), donate_argnums=donated, compiler_options=_OPTIONS
        )
        self._chosen: Callable[..., list[Any]] = lru_cache(maxsize=1024)(lambda *static: [])

    def _for(self, arguments: tuple[Any, ...]) -> Any:
        if for_accelerator.value:
            return self._kernel
        if not (chosen := self._chosen(*arguments[: self._static])):
            is_safe = _MISCOMPILED not in self._wide.lower(*arguments).as_text()
            chosen.append(self._wide if is_safe else self._kernel)
        return chosen[0]

    def __call__(self, *arguments: Any) -> Any:
        return self._for(arguments)(*arguments)

    def compile(self, *arguments: Any) -> None:
        self._for(arguments).lower(*arguments).compile()


@cache
def widened(kernel: Any, static: int, donated: tuple[int, ...] = ()) -> Widened:
    return Widened(kernel, static, donated)
