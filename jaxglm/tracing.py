"""The kind of device that code is being traced for. Only `engine.storage.devices.working_on` sets it."""

import jax

# An accelerator takes all rows at once, where a CPU takes a few. It is part of the key of compiled code.
for_accelerator = jax.make_user_context(False)
