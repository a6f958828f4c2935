"""The form of a model's arguments, checked and frozen before there is any data."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from numbers import Integral, Real
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from jaxglm.errors import FormulaError


class FrozenDict(Mapping[Any, Any]):
    def __init__(self, items: Mapping[Any, Any]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: Any) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


def frozen(value: Any) -> Any:
    """A deep copy that cannot change, so that editing an argument later does not edit the model."""
    if isinstance(value, (Mapping, pd.Series)):
        return FrozenDict({frozen(key): frozen(item) for key, item in value.items()})
    if hasattr(value, "__array__") and not isinstance(value, np.generic):
        return frozen(np.asarray(value).tolist())
    if isinstance(value, (set, frozenset)):
        return frozen(sorted(value, key=str))
    if isinstance(value, (list, tuple, range)):
        return tuple(frozen(item) for item in value)
    return value.item() if isinstance(value, np.generic) else value


def check_role(role: str, value: Any) -> None:
    if value is not None and not isinstance(value, str):
        raise FormulaError(
            f"{role}= takes a column name or an expression as text, not a {type(value).__name__}. Put the "
            "values in a column of the data, so that the model can score new rows by itself."
        )


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)


def is_whole(value: Any) -> TypeGuard[int]:
    return isinstance(value, Integral) and not isinstance(value, bool)


def is_positive(value: Any) -> bool:
    return is_number(value) and 0 < value < math.inf


def _is_groups(value: Any) -> bool:
    return isinstance(value, tuple) and all(isinstance(group, tuple) and group for group in value)


def _is_range(value: Any) -> bool:
    if not (isinstance(value, tuple) and len(value) == 2):
        return False
    low, high = (default if end is None else end for end, default in zip(value, (0, math.inf), strict=True))
    return is_number(low) and is_number(high) and 0 <= low <= high and high > 0 and low < math.inf


def _is_order(value: Any) -> bool:
    return value in ("increasing", "decreasing") or (isinstance(value, tuple) and len(value) > 1)


def _is_strength(value: Any) -> bool:
    return value in ("cv", 0) or is_positive(value)


def _is_ridge(value: Any) -> bool:
    """A smooth with several margins may have a strength for each."""
    is_several = isinstance(value, tuple) and len(value) > 1 and "cv" not in value
    return all(map(_is_strength, value)) if is_several else _is_strength(value)


def _is_pairs(value: Any) -> bool:
    return isinstance(value, tuple) and bool(value) and all(map(_is_pair, value))


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple) and len(value) == 2 and not any(isinstance(x, tuple) for x in value)


_FORMS: dict[str, tuple[Callable[[Any], bool], str]] = {
    "groups": (_is_groups, "lists of levels: {'area': [['A', 'C'], ['D', 'E']]}"),
    "fixed": (is_positive, "positive relativities: {'age': {3: 1.05, 4: 1.25}}"),
    "bounds": (_is_range, "a lower and a higher relativity, or None: {'multicar': {1: (0.85, None)}}"),
    "monotone": (
        _is_order,
        "'increasing', 'decreasing' or levels from lowest to highest: {'age': 'decreasing'}",
    ),
    "shrink": (_is_ridge, "a strength of 0 or more, or 'cv': {'postcode': 20.0}"),
    "lasso": (_is_strength, "a strength of 0 or more, or 'cv': {'make': 5.0}"),
    "fuse": (_is_strength, "a strength of 0 or more, or 'cv': {'age': 5.0}"),
    "neighbours": (_is_pairs, "a list of pairs of levels: {'zone': [('A', 'B'), ('B', 'C')]}"),
}
CONSTRAINT_ARGUMENTS = tuple(_FORMS)


def check_constraint(argument: str, terms: Any) -> None:
    is_right, form = _FORMS[argument]
    if terms is not None and not isinstance(terms, Mapping):
        raise FormulaError(f"{argument}= takes a dict from terms to {form}.")
    for term, value in (terms or {}).items():
        by_level = isinstance(value, Mapping) and argument in ("fixed", "bounds")
        for level, entry in value.items() if by_level else [(None, value)]:
            if not is_right(entry):
                where = f"{term}[{level}]" if by_level else repr(term)
                raise FormulaError(f"{argument}= gives {where} the value {entry!r:.80}. It takes {form}.")
