"""The `jaxglm` command. Nothing heavy is imported until the arguments have been read."""

from __future__ import annotations

import gc
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module

from jaxglm.cli.arguments import parser
from jaxglm.errors import ConvergenceError, FitWarning, JaxglmError

FAILED_FIT, BAD_INPUT, INTERRUPTED, CLOSED_PIPE = 1, 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    try:
        with _without_collections() if argv is None else nullcontext():
            from jaxglm.cli.cache import use_compilation_cache

            command = import_module(f"jaxglm.cli.{arguments.command}")
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        use_compilation_cache()
        with warnings.catch_warnings():
            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = lambda message, *_, **__: say("warning", message)
            code = command.main(arguments)
        sys.stdout.flush()
    except JaxglmError as error:
        say("error", error)
        return FAILED_FIT if isinstance(error, ConvergenceError) else BAD_INPUT
    except MemoryError:
        say("error", "Memory ran out. Set a lower --memory-limit, or fit fewer levels.")
        return FAILED_FIT
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        # Python would otherwise complain again as it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return CLOSED_PIPE
    return code


@contextmanager
def _without_collections() -> Iterator[None]:
    """Imports make many objects and no garbage. No later collection, even at exit, need walk them."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def say(kind: str, message: object) -> None:
    print(f"jaxglm: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)
