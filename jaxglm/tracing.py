"""The kind of device that code is being traced for. Only `engine.storage.devices.working_on` sets it."""

from typing import Any

import jax
import numpy as np

# An accelerator takes all rows at once, where a CPU takes a few. It is part of the key of compiled code.
for_accelerator = jax.make_user_context(False)


def sent(values: Any) -> Any:
    """NumPy values, ready for a compiled call. A CPU takes them as they are, in a tenth of the time."""
    return jax.device_put(values) if for_accelerator.value else values


def received(arrays: list[Any]) -> list[np.ndarray]:
    """A device's arrays in NumPy. An accelerator sends them all at once, and a CPU has nothing to send."""
    if for_accelerator.value and any(isinstance(x, jax.Array) for x in arrays):
        return jax.device_get(arrays)
    return [np.asarray(x) for x in arrays]
