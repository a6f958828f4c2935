"""Pickles of the functions that go to Dask workers."""

from __future__ import annotations

import io
import pkgutil
import sys
from typing import Any

import cloudpickle


class _Pickler(cloudpickle.Pickler):
    """Sends our compiled functions by name. As copies, a worker would compile them again for every pass."""

    def reducer_override(self, value: Any) -> Any:
        module = str(getattr(value, "__module__", "")) if hasattr(value, "__wrapped__") else ""
        name = str(getattr(value, "__name__", "")) if module.startswith("jaxglm.") else ""
        if name and getattr(sys.modules[module], name, None) is value:
            return pkgutil.resolve_name, (f"{module}:{name}",)
        return super().reducer_override(value)


def pickled(function: Any) -> bytes:
    _Pickler(buffer := io.BytesIO()).dump(function)
    return buffer.getvalue()
