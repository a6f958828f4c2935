"""Which decimal mark a file uses, judged from the columns that can be read in one way only."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum

from jaxglm.data.readers.numbers import COMMA, POINT

# No list of codes has so many different entries.
_MANY_VALUES = 30


class Strength(IntEnum):
    """How surely a column that has a mark between its digits holds numbers, and not labels such as 1,2."""

    LIST = 0  # Each cell is two rising whole numbers, as in a list of covers.
    WEAK = 1
    SURE = 2

    @classmethod
    def of(cls, texts: Sequence[str], mark: str) -> Strength:
        marked = [text for text in texts if not text.isdecimal()]
        pairs = [re.fullmatch(rf"([1-9]\d*|0(?=.1$))[{mark}]([1-9]\d?|0)", text) for text in marked]
        if not all(pairs) or len(pairs) >= _MANY_VALUES:
            return cls.SURE
        return cls.LIST if all(pair and int(pair[1]) < int(pair[2]) for pair in pairs) else cls.WEAK


@dataclass(frozen=True)
class FileMarks:
    """The marks that a file's columns show surely, and those that they may show.

    `delimiter` is None for a workbook.
    """

    delimiter: str | None
    sure: frozenset[str]
    possible: frozenset[str]

    @classmethod
    def of(cls, delimiter: str | None, shown: Iterable[tuple[str, Strength]]) -> FileMarks:
        # Where commas part the cells, a list is far likelier than a decimal comma.
        shown = [clue for clue in shown if delimiter != COMMA or clue != (COMMA, Strength.LIST)]
        sure = frozenset(mark for mark, strength in shown if strength is Strength.SURE)
        return cls(delimiter, sure, frozenset(mark for mark, _ in shown))

    @property
    def has_decimal_commas(self) -> bool:
        return self.sure == {COMMA} or (self.delimiter == ";" and self.possible == {COMMA})

    def mark_for(self, example: str) -> str | None:
        """The decimal mark of a number such as 1.250 or 1,250, or None if the file does not settle it.

        Only sure evidence may make it a thousand times what it would be with its own mark as the decimal one.
        """
        if self.sure:
            return next(iter(self.sure)) if len(self.sure) == 1 else None
        if self.possible == {POINT} and (POINT in example or self.delimiter == COMMA):
            return POINT
        if self.possible == {COMMA} and COMMA in example:
            return COMMA
        is_plain = re.fullmatch(r"[-+]?\d+\.\d+", example)
        return POINT if is_plain and not self.possible and self.delimiter != ";" else None
