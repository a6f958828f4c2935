"""Arrow tables as pandas frames, and in batches of even length."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxglm.data.labels import in_natural_order, recode

# A longer dictionary is not kept from one part to the next.
_MOST_REMEMBERED = 1 << 13


def to_pandas(table: pa.Table, first_row: int) -> pd.DataFrame:
    columns = {name: _to_array(table[name]) for name in table.column_names}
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


def _to_array(column: pa.ChunkedArray) -> Any:
    kind = plain_type(column.type)
    column = cast(column, kind)
    if pa.types.is_dictionary(kind):
        return _to_categorical(column)
    if _is_text(kind):
        return pd.arrays.ArrowExtensionArray(column)
    if pa.types.is_floating(kind) or pa.types.is_integer(kind):
        return column.to_numpy()
    return column.to_pandas(date_as_object=False).array


def _is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)


def _to_categorical(column: pa.ChunkedArray) -> pd.Categorical:
    chunks = column.chunks or [pa.nulls(0, column.type)]
    if not all(chunk.dictionary.equals(chunks[0].dictionary) for chunk in chunks[1:]):
        chunks = column.unify_dictionaries().chunks
    values = chunks[0].dictionary
    if _is_text(values.type) and len(values) <= _MOST_REMEMBERED:
        kind, places = _text_categories(tuple(values.to_pylist()), column.type.ordered)
    else:
        kind, places = _categories(values, column.type.ordered)
    indices = [(c.indices.fill_null(-1) if c.null_count else c.indices).to_numpy() for c in chunks]
    codes = np.concatenate(indices, dtype=np.min_scalar_type(-len(values) - 2), casting="unsafe")
    return pd.Categorical.from_codes(recode(codes, places), dtype=kind)


def _categories(values: pa.Array, is_ordered: bool) -> tuple[pd.CategoricalDtype, np.ndarray]:
    """The pandas type of a dictionary, and the place of each of its values there."""
    listed = pa.DictionaryArray.from_arrays(pa.array([], pa.int32()), values).to_pandas().array
    # An unordered dictionary lists values as they happened to come, which is no order of levels.
    levels = listed.categories if is_ordered else in_natural_order(listed.categories.tolist())
    kind = listed.reorder_categories(levels, ordered=is_ordered).dtype
    return kind, kind.categories.get_indexer(listed.categories)


@lru_cache(maxsize=128)
def _text_categories(texts: tuple[str, ...], is_ordered: bool) -> tuple[pd.CategoricalDtype, np.ndarray]:
    """The parts of a file mostly have the same dictionaries, which take longer to convert than the rows."""
    return _categories(pa.array(texts, pa.string()), is_ordered)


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
