"""Arrow tables as pandas frames, and in batches of even length."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import pandas as pd
import pyarrow as pa

from jaxglm.data.labels import in_natural_order


def to_pandas(table: pa.Table, first_row: int) -> pd.DataFrame:
    columns = {name: _to_series(table[name]).array for name in table.column_names}
    return pd.DataFrame(columns, index=pd.RangeIndex(first_row, first_row + table.num_rows), copy=False)


def plain_type(kind: pa.DataType) -> pa.DataType:
    """The type without polars' string views and unsigned indices, which pandas and writers refuse."""
    if pa.types.is_dictionary(kind):
        return pa.dictionary(pa.int32(), plain_type(kind.value_type), kind.ordered)
    return pa.large_string() if pa.types.is_string_view(kind) else kind


def cast(column: pa.ChunkedArray | pa.Array, kind: pa.DataType) -> pa.ChunkedArray | pa.Array:
    """Cast a column to a type that can hold it.

    A float32 or a decimal keeps its digits, so that 0.1 stays one level.
    """
    if column.type == kind:
        return column
    column = column.cast(plain_type(column.type))
    if pa.types.is_dictionary(column.type) and not pa.types.is_dictionary(kind):
        column = column.cast(column.type.value_type)
    if kind == pa.float64() and (column.type == pa.float32() or pa.types.is_decimal(column.type)):
        column = column.cast(pa.string())
    return column.cast(kind, safe=not pa.types.is_timestamp(kind))


def _to_series(column: pa.ChunkedArray) -> pd.Series:
    kind = plain_type(column.type)
    column = cast(column, kind)
    if pa.types.is_dictionary(kind):
        series = column.to_pandas()
        if kind.ordered:
            return series
        # An unordered dictionary lists values as they happened to come, which is no order of levels.
        return series.cat.reorder_categories(in_natural_order(series.cat.categories))
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        return column.to_pandas(types_mapper=pd.ArrowDtype)
    return column.to_pandas(date_as_object=False)


def rebatched(batches: Iterable[tuple[str, pa.Table]], rows: int) -> Iterator[tuple[list[str], pa.Table]]:
    """Regroup named tables to `rows` rows each but the last, with the names that went into each."""
    names: list[str] = []
    waiting: list[pa.Table] = []
    for name, table in batches:
        while table.num_rows:
            room = rows - sum(piece.num_rows for piece in waiting)
            names.append(name)
            waiting.append(table.slice(0, room))
            if table.num_rows >= room:
                yield list(dict.fromkeys(names)), pa.concat_tables(waiting)
                names = []
                waiting = []
            table = table.slice(min(room, table.num_rows))
    if waiting:
        yield list(dict.fromkeys(names)), pa.concat_tables(waiting)
