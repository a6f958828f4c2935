"""Whatever the user passes as data, as a `Source`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxglm.data.datafile import DataFile
from jaxglm.data.lazy import LazyPolars
from jaxglm.data.readers.files import Files
from jaxglm.data.source import ArrowTable, Frame, Source
from jaxglm.errors import DataError


def open_source(data: Any) -> Source:
    if isinstance(data, Source):
        return data
    if isinstance(data, (str, os.PathLike, DataFile)):
        return Files(data)
    if isinstance(data, pd.DataFrame):
        return Frame(data)
    if isinstance(data, pd.Series):
        return Frame(data.to_frame().T.infer_objects())
    if hasattr(type(data), "__dask_graph__") and hasattr(type(data), "columns"):
        from jaxglm.data.dask_frame import DaskFrame

        return DaskFrame(data)
    try:
        if isinstance(data, Mapping):
            one_row = all(pd.api.types.is_scalar(value) for value in data.values())
            return Frame(pd.DataFrame([data] if one_row else dict(data)))
        if hasattr(data, "collect_schema") and hasattr(data, "collect"):
            return LazyPolars(data)
        if hasattr(data, "__arrow_c_stream__"):
            return ArrowTable(data.to_arrow() if hasattr(data, "to_arrow") else pa.table(data))
    except (ValueError, TypeError) as error:
        raise DataError(f"The data is not a table of columns of equal length: {error}") from error
    raise DataError(
        f"A {type(data).__name__} cannot be used as data. Pass the path of a file or folder, "
        "a pandas, polars or Dask frame, an Arrow table, or a dict of columns."
    )
