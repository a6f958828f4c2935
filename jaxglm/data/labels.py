"""Factor levels as text labels, so that 2, 2.0 and "2" are one level."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxglm.errors import DataError

# Each level's label is a Python text, so more would take gigabytes.
MAX_LEVELS = 10_000_000
_BYTE_VALUES = 256
MISSING_LEVEL = "(missing)"
NUMERAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
AMOUNT = re.compile(r"[-+(]?[$€£]?\s?[.,]?\d[\d.,'\s]*([eE][+-]?\d+)?\s?[%$€£)]?")
# The sizes of the two samples in which codes are sought before the whole column is.
_SAMPLE_PER_CODE = 64
_SAMPLE_ROWS = 1 << 16


@dataclass(frozen=True)
class Labels:
    """A column as positions in `levels`, with -1 where the value is missing.

    `order` lists all values that it could have had, if it has an order of its own. `spellings` has the
    file's own text of a level, where that was put into a standard form. `ordered` marks an ordered
    categorical.
    """

    codes: np.ndarray
    levels: tuple[str, ...]
    from_numbers: bool
    order: tuple[str, ...] | None = None
    spellings: Mapping[str, str] = field(default_factory=dict)
    ordered: bool = False


def label(value: Any) -> str:
    """The text of one level."""
    if isinstance(value, (bool, np.bool_)):
        return str(bool(value))
    if isinstance(value, (float, np.floating, Decimal)) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return value.date().isoformat()
    return str(value)


def written_label(text: str, value: float) -> str:
    """The text of a level that was read as a number. Codes such as 1.10, 1E5 and $500 stay as they are."""
    if re.fullmatch(r"\d+,\d+", text) and float(text.replace(",", ".")) == value:
        text = text.replace(",", ".")
    is_plain = NUMERAL.fullmatch(text) and not re.search(r"[eE][-+]|\.0*$", text) and float(text) == value
    return text if is_plain or re.search(r"[^\d\s.,'’eE+−-]", text) else label(value)


def folded(text: str) -> str:
    """The text without what a reader would overlook: letter case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def factorize(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """A code for each row, and the values that occur. Blank text counts as missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.array.codes
        values = column.dtype.categories
        keep = occurring(codes, len(values))
    else:
        codes, values = _factorize_text(column) or pd.factorize(column)
        keep = np.ones(len(values), bool)
    if values.dtype.kind == "f":
        keep &= ~np.isnan(values.to_numpy(float, na_value=np.nan))
    elif values.dtype.kind in "OU":
        keep &= _is_written(values)
    return recode(codes, np.where(keep, np.cumsum(keep) - 1, -1)), values if keep.all() else values[keep]


def _is_written(values: pd.Index) -> np.ndarray:
    """Which values are more than blank space. pandas takes longer to start than Python does over a few."""
    if len(values) <= _BYTE_VALUES:
        return np.array([bool(str(value).strip()) for value in values.tolist()], bool)
    return np.asarray(values.astype(str).str.strip() != "", bool)


def _factorize_text(column: pd.Series) -> tuple[np.ndarray, pd.Index] | None:
    """Factorize text that Arrow holds, with narrower codes than pandas makes. None for other columns."""
    if not (isinstance(column.dtype, pd.StringDtype) and column.dtype.storage == "pyarrow" and len(column)):
        return None
    encoded = pa.chunked_array(column).dictionary_encode().combine_chunks()
    codes = encoded.indices.fill_null(-1) if encoded.null_count else encoded.indices
    return codes.to_numpy(), pd.Index(encoded.dictionary.to_pandas(), column.dtype)


def labels_of(name: str, codes: np.ndarray, values: pd.Index, categories: pd.Index | None = None) -> Labels:
    """Label a factorized column. Levels are in natural order, unless it has `categories`."""
    if len(values) > MAX_LEVELS:
        raise too_many_levels(name, len(values))
    if values.dtype.kind in "iu" and categories is None:
        # Whole numbers, such as policy numbers, sort far faster than their texts do.
        numbers, places = np.unique(values.to_numpy(), return_inverse=True)
        return Labels(recode(codes, places), tuple(map(str, numbers.tolist())), True)
    texts = _texts(values)
    levels = list(dict.fromkeys(in_natural_order(texts) if categories is None else texts))
    position = {level: index for index, level in enumerate(levels)}
    codes = recode(codes, np.array([position[text] for text in texts], int))
    order = None if categories is None else tuple(_texts(categories))
    return Labels(codes, tuple(levels), values.dtype.kind in "iuf", order)


def _texts(values: pd.Index) -> list[str]:
    # Going through NumPy keeps a float32 0.1 from printing as 0.10000000149.
    return [label(value) for value in (values.to_numpy() if values.dtype.kind == "f" else values.tolist())]


def with_missing_level(found: Labels) -> Labels:
    """The labels with their missing values, if any, as a level."""
    if found.codes.min(initial=0) >= 0:
        return found
    levels = tuple(dict.fromkeys([*found.levels, MISSING_LEVEL]))
    codes = recode(found.codes, np.arange(len(found.levels)), missing=levels.index(MISSING_LEVEL))
    return replace(found, codes=codes, levels=levels)


def joint_levels(name: str, parts: Sequence[Labels]) -> Labels:
    """Merge the levels of a column's parts, as if it had been read at once. The result has no codes."""

    def is_sorted(order: Sequence[str] | None) -> bool:
        return list(order or ()) == in_natural_order(order or ())

    levels = parts[0].levels
    order = parts[0].order
    if len(parts) > 1:
        present = {level for part in parts for level in part.levels}
        orders = {part.order: None for part in parts}
        if len(present) > MAX_LEVELS:
            raise too_many_levels(name, len(present))
        known = list(dict.fromkeys(level for listed in orders for level in listed or ()))
        if None in orders or (len(orders) > 1 and all(map(is_sorted, orders))):
            known = in_natural_order({*known, *present} - {MISSING_LEVEL})
        levels = tuple(level for level in dict.fromkeys([*known, MISSING_LEVEL]) if level in present)
        order = None if None in orders else tuple(known)
    from_numbers = any(part.from_numbers for part in parts)
    return Labels(np.zeros(0, np.int8), levels, from_numbers, order, ordered=parts[0].ordered)


def codes_among(part: Labels, levels: Sequence[str]) -> np.ndarray:
    """The part's codes, as positions in a list that has all its levels."""
    if part.levels == levels:
        return recode(part.codes, np.arange(len(levels)))
    return recode(part.codes, match_levels(part.levels, levels, by_number=False))


def in_natural_order(values: Collection[Any]) -> list[Any]:
    """Sort the values by number where all are numbers, else as text."""
    as_text = sorted(values, key=str)
    return sorted(as_text, key=float) if all(NUMERAL.fullmatch(str(v)) for v in values) else as_text


def look_alikes(levels: Iterable[str]) -> list[list[str]]:
    """The sets of labels that a reader would take for one."""
    found: dict[str, list[str]] = {}
    for level in levels:
        key = folded(level).removesuffix(".")
        found.setdefault(key, []).append(level)
    return [twins for twins in found.values() if len(twins) > 1]


def too_many_levels(name: str, count: int) -> DataError:
    return DataError(
        f"{name!r} has {count:,} different values, so it looks like an identifier or an amount rather "
        "than a rating factor. Leave it out, group its values, or band it with cut()."
    )


def occurring(codes: np.ndarray, size: int) -> np.ndarray:
    """Which of the codes 0..size-1 occur. A sample nearly always settles it."""
    seen = np.zeros(size + 1, bool)
    for sample in (_SAMPLE_PER_CODE * size + 1, _SAMPLE_ROWS, len(codes) + 1):
        seen[codes[:: max(1, len(codes) // sample)]] = True
        if seen[:size].all():
            break
    return seen[:size]


def recode(codes: np.ndarray, new: np.ndarray, missing: int = -1) -> np.ndarray:
    """Replace each code c by new[c], and -1 by `missing`, in the smallest integer type."""
    small = np.min_scalar_type(-int(max(new.max(initial=0), missing)) - 2)
    if missing == -1 and np.array_equal(new, np.arange(len(new))):
        return codes.astype(small, copy=False)
    if codes.dtype == small == np.int8 and len(new) < _BYTE_VALUES:
        # Several times as fast as indexing, which first widens the codes.
        by_byte = np.full(_BYTE_VALUES, missing, np.int8)
        by_byte[: len(new)] = new
        return np.frombuffer(bytearray(codes.tobytes()).translate(by_byte.tobytes()), np.int8).reshape(
            codes.shape
        )
    return np.append(new, missing).astype(small)[codes]


def match_levels(found: Sequence[str], known: Sequence[str], by_number: bool) -> np.ndarray:
    """The position in `known` of each label in `found`, or -1.

    With `by_number`, one side has been through a numeric type and lost its spelling, so "007" matches 7.
    Otherwise only a trailing ".0" is ignored: class codes "1.1" and "1.10" stay apart.
    """

    def key(text: str) -> object:
        if text.lower() in ("true", "false"):
            return text.capitalize()
        if not NUMERAL.fullmatch(text.strip()):
            return unicodedata.normalize("NFC", text)
        return Decimal(text) if by_number else re.sub(r"\.0*$", "", text)

    exact = {level: index for index, level in enumerate(known)}
    if all(text in exact for text in found):
        return np.array([exact[text] for text in found], int)
    loose: dict[object, int] = {}
    for index, level in enumerate(known):
        loose[key(level)] = -1 if key(level) in loose else index
    return np.array([exact.get(text, loose.get(key(text), -1)) for text in found], int)
