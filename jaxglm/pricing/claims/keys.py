"""The keys of policies and claims as whole numbers that are equal where the keys are."""

from __future__ import annotations

from collections.abc import Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxglm.data.labels import NUMERAL, factorize, label
from jaxglm.data.options import option
from jaxglm.data.table import Table, spelling_of

# Keys serve as their own codes, with no hashing, if they span at most so many values a row.
_SPAN_PER_ROW = 4


class Codes(NamedTuple):
    """The policies' codes and then the claims', each below `size`, or −1 where a key is missing."""

    codes: np.ndarray
    size: int


def key_codes(policies: Table, claims: Table, on: Mapping[str, str]) -> Codes:
    """Code the keys. `on` goes from each column of the policies to that of the claims."""
    first, *others = (_of_column([(policies, left), (claims, right)]) for left, right in on.items())
    for other in others:
        first = _of_numbers(first.codes * other.size + other.codes, (first.codes < 0) | (other.codes < 0))
    return first


def _of_column(sides: list[tuple[Table, str]]) -> Codes:
    # A column that has been through a numeric type has lost its spelling, so "007" then matches 7.
    by_number = any(
        table.holds_numbers(name) or _has_number_levels(table.frame[name]) for table, name in sides
    )
    # Two text files have both kept theirs, and so tell the codes 1.1 and 1.10 apart.
    by_number &= not all(spelling_of(name) in table.frame for table, name in sides)
    columns = [_plain(table, name) for table, name in sides]
    if by_number:
        left, right = map(_whole_numbers, columns)
        if left is not None and right is not None:
            return _of_numbers(np.concatenate([left[0], right[0]]), np.concatenate([left[1], right[1]]))
    texts = pa.chunked_array(
        [chunk for column in columns for chunk in _texts(column, by_number).chunks], pa.large_string()
    )
    codes, values = factorize(pd.Series(texts, dtype="string[pyarrow]"))
    return Codes(codes.astype(np.int64), len(values))


def _has_number_levels(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.categories.dtype.kind in "iuf"


def _plain(table: Table, name: str) -> pd.Series:
    """A key's column with all its digits, and not as categories."""
    column = table.frame[name]
    if spelling_of(name) in table.frame and table.holds_numbers(name):
        found = table.labels(name)
        column = pd.Series(pd.Categorical.from_codes(found.codes, found.levels))
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.dtype.categories
        values = pd.array(levels.to_numpy()) if levels.dtype.kind in "iu" else levels.array
        column = pd.Series(values.take(column.array.codes, allow_fill=True))
    if column.dtype == object:
        # This refuses lists and the like by name.
        table.factorized(name)
    elif column.dtype.kind == "f":
        exact = 2.0 ** (np.finfo(getattr(column.dtype, "numpy_dtype", column.dtype)).nmant + 1)
        table.refuse(
            np.abs(column.to_numpy(float, na_value=np.nan)) >= exact,
            f"The key {name!r} is a floating-point number too large to have kept its last digits",
            f"Read it as text or as whole numbers. For a file, that is {option('text', [name])}.",
        )
    return column


def _whole_numbers(column: pd.Series) -> tuple[np.ndarray, np.ndarray] | None:
    """The column in int64 and a mask of what is missing, or None if some value is no such number."""
    if column.dtype.kind in "mM":
        return None
    try:
        numbers = _arrow(column).cast(pa.int64())
    except (pa.ArrowException, OverflowError):
        return None
    if not numbers.null_count:
        return numbers.to_numpy(), np.zeros(len(numbers), bool)
    return numbers.fill_null(0).to_numpy(), numbers.is_null().to_numpy()


def _arrow(column: pd.Series) -> pa.ChunkedArray:
    values = pa.array(column, from_pandas=True)
    return values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])


def _of_numbers(numbers: np.ndarray, missing: np.ndarray) -> Codes:
    present = numbers[~missing] if missing.any() else numbers
    low, high = (int(present.min()), int(present.max())) if len(present) else (0, 0)
    if high - low < _SPAN_PER_ROW * len(numbers):
        codes, size = numbers - low, high - low + 1
    else:
        codes, values = pd.factorize(numbers)
        size = len(values)
    codes[missing] = -1
    return Codes(codes, size)


def _texts(column: pd.Series, by_number: bool) -> pa.ChunkedArray:
    if not by_number and pd.api.types.infer_dtype(column, skipna=True) == "string":
        return _arrow(column).cast(pa.large_string())
    codes, values = factorize(column)
    # Going through NumPy keeps a float32 0.1 from printing as 0.10000000149.
    listed = values.to_numpy() if values.dtype.kind == "f" else values.tolist()
    texts = pa.array(list(map(_as_number if by_number else label, listed)), pa.large_string())
    return pa.chunked_array([texts.take(pa.array(codes, mask=codes < 0))])


def _as_number(value: Any) -> str:
    """One spelling for each number. Other text stays as it is."""
    text = label(value)
    if not NUMERAL.fullmatch(text.strip()):
        return text
    # Decimal's own normalize() would round to 28 digits.
    sign, digits, exponent = Decimal(text).as_tuple()
    figures = "".join(map(str, digits)).rstrip("0")
    return f"{'-' * sign}{figures}e{int(exponent) + len(digits) - len(figures)}" if figures else "0"
