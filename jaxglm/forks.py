"""JAX's threads do not survive a fork, so work in a forked child would wait on them for ever."""

import os
import sys

from jaxglm.errors import JaxglmError

_jax_was_running = False


def _after_fork_in_child() -> None:
    global _jax_was_running
    # JAX has no public way to ask without starting it.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _jax_was_running = bool(getattr(bridge, "_backends", None))


def check_not_forked() -> None:
    if _jax_was_running:
        raise JaxglmError(
            "This process was forked from one in which JAX had started, and JAX would hang here. Start "
            "processes with multiprocessing.get_context('spawn'), or use fit_many, fit_by or bootstrap, "
            "which need none."
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork_in_child)
