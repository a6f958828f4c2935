"""Which devices do the work, and the threads that feed them."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Generic, TypeVar

import jax

from jaxglm.data.memory import parse_size
from jaxglm.data.threads import host_cores, map_in_threads
from jaxglm.engine.settings import jax_settings
from jaxglm.errors import FormulaError, JaxglmError, counted
from jaxglm.tracing import for_accelerator

# Each thread keeps its own running sums, so their number is bounded.
_MOST_THREADS = 8
_FORMS = "'cpu', 'gpu', 'gpu:1', 'gpu:0,2', a number of devices, or a list of JAX devices"
_cores_for_thread = ContextVar[int | None]("cores for this thread", default=None)

Item = TypeVar("Item")
Output = TypeVar("Output")


@dataclass(frozen=True)
class Placement:
    """Where a fit's rows may be. None stands for the default limit, and for JAX's default device."""

    limit: int | None = None
    devices: tuple[Any, ...] = (None,)

    @classmethod
    def of(cls, memory_limit: str | float | None, devices: Any) -> Placement:
        limit = parse_size(memory_limit)
        if devices is None:
            return cls(limit, (current_device(),))
        found = tuple(dict.fromkeys(_devices(devices)))
        if len({device.platform for device in found}) != 1:
            raise FormulaError(f"devices={devices!r} must name one or more devices of the same kind.")
        return cls(limit, found)

    @property
    def platform(self) -> str:
        first = self.devices[0]
        return getattr(first, "platform", first) or jax.default_backend()

    @property
    def is_accelerator(self) -> bool:
        """Whether passes take the path made for a GPU. A CPU can be told to, so that it can be tested."""
        return self.platform != "cpu" or os.environ.get("JAXGLM_ACCELERATOR_PATH") == "1"

    @property
    def threads(self) -> int:
        """How many threads share the work. XLA's scatter uses one core, so a CPU is given several."""
        per_device = min(host_cores(), _MOST_THREADS) // len(self.devices)
        return len(self.devices) * (1 if self.is_accelerator else max(per_device, 1))

    @property
    def free_on_device(self) -> float:
        """The bytes that the fullest device can still take. A CPU is bound by `limit` instead."""
        if self.platform == "cpu":
            return math.inf
        reports = [device.memory_stats() or {} for device in self.actual]
        return min(each.get("bytes_limit", math.inf) - each.get("bytes_in_use", 0) for each in reports)

    @property
    def actual(self) -> list[Any]:
        return [
            device if isinstance(device, jax.Device) else jax.local_devices(backend=device)[0]
            for device in self.devices
        ]

    def map(self, function: Callable[[Item], Output], items: Iterable[Item], first: int = 0) -> list[Output]:
        """Map in threads and in float64. The items are dealt to the devices in turn, from number `first`."""

        def call(numbered: tuple[int, Item]) -> Output:
            with working_on(self.devices[numbered[0] % len(self.devices)]):
                return function(numbered[1])

        return _sharing_cores(call, list(enumerate(items, first)), self.threads)


@contextmanager
def working_on(device: Any) -> Iterator[None]:
    """Put this thread's arrays on a device, in float64, and trace its code for that kind of device."""
    is_accelerator = Placement(devices=(device,)).is_accelerator
    # A CPU is handed NumPy's arrays, which a user's guard would take for transfers.
    transfers = nullcontext() if is_accelerator else jax.transfer_guard("allow")
    with jax_settings(), jax.default_device(device), for_accelerator(is_accelerator), transfers:
        yield


def in_threads(function: Callable[[Item], Output], items: Sequence[Item], threads: int) -> list[Output]:
    """Map in threads, each in float64, which JAX turns on for one thread at a time."""
    return _sharing_cores(jax_settings()(function), items, threads)


def _sharing_cores(function: Callable[[Item], Output], items: Sequence[Item], threads: int) -> list[Output]:
    """Map in threads. A map within another takes no more of them than its share of the cores."""
    cores = _cores_for_thread.get()
    threads = min(threads, len(items), cores or threads)
    if threads <= 1:
        return [function(item) for item in items]

    def call(item: Item) -> Output:
        _cores_for_thread.set(share)
        return function(item)

    share = max((cores or host_cores()) // threads, 1)
    return map_in_threads(call, items, threads)


def current_device() -> Any:
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def _devices(wanted: Any) -> list[Any]:
    if isinstance(wanted, jax.Device):
        return [wanted]
    if isinstance(wanted, Sequence) and not isinstance(wanted, str):
        return [device for item in wanted for device in _devices(item)]
    if isinstance(wanted, Integral) and not isinstance(wanted, bool) and int(wanted) > 0:
        kind = jax.default_backend()
        numbers = list(range(int(wanted)))
    elif isinstance(wanted, str) and (
        found := re.fullmatch(r"(cpu|gpu|cuda)(?::(\d+(,\d+)*))?", wanted.lower())
    ):
        kind = found[1]
        numbers = [int(number) for number in found[2].split(",")] if found[2] else []
    else:
        raise FormulaError(f"devices={wanted!r} is not known. Give {_FORMS}.")
    try:
        present = jax.local_devices(backend=kind)
    except RuntimeError:
        raise JaxglmError(
            f"devices={wanted!r} asks for a {'CPU' if kind == 'cpu' else 'GPU'}, and JAX finds none. For an "
            "NVIDIA GPU, run pip install '.[cuda]' in a checkout of jaxglm and check the driver. Or use "
            "'cpu'."
        ) from None
    if max(numbers, default=0) >= len(present):
        raise JaxglmError(
            f"devices={wanted!r} asks for more than the {counted(len(present), f'{kind} device')} that JAX "
            "finds. They are numbered from 0."
        )
    return [present[number] for number in numbers] or present


class OnEachDevice(Generic[Item]):
    """NumPy values that all blocks need. An accelerator gets its copy once, and that is never pickled."""

    def __init__(self, values: Item) -> None:
        self._values = values
        self._copies = dict[Any, Item]()

    def here(self) -> Item:
        if not for_accelerator.value:
            return self._values
        if (device := current_device()) not in self._copies:
            self._copies[device] = jax.device_put(self._values)
        return self._copies[device]

    def __reduce__(self) -> tuple[Any, ...]:
        return OnEachDevice, (self._values,)
