"""From a column of text to the type that all its cells agree on.

Each part of a column gives `Evidence`: the readings that suit all its cells. Those of the parts are joined,
one reading is chosen, and each part is converted by it.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from jaxglm.data.dates import ORDERS, iso_date
from jaxglm.data.options import ReadOptions, option
from jaxglm.data.readers.decimal_marks import FileMarks, Strength
from jaxglm.data.readers.numbers import COMMA, POINT, amounts_or_null, units_of
from jaxglm.errors import DataError

INTEGER, FLOAT, TRUTH, TEXT = "integer", "float", "truth", "text"
PLAIN = (INTEGER, FLOAT, TRUTH)
_TYPES = {INTEGER: pa.int64(), FLOAT: pa.float64(), TRUTH: pa.bool_()}
# These mean "missing" among numbers and dates only. Among words, NA may be North America.
_MISSING = pa.array(
    [
        "",
        "NA",
        "N/A",
        "n/a",
        "#N/A",
        "NaN",
        "nan",
        "NULL",
        "null",
        "None",
        "NaT",
        "._",
        *(f".{c}" for c in map(chr, range(65, 91))),
    ]
)
_FIRST_LOOK = 50


@dataclass(frozen=True)
class Evidence:
    """`readings` is None while no cell has a value. `example` is a cell that two of them read differently.

    `strength` is that of the column as evidence of its decimal mark.
    """

    readings: frozenset[str] | None = None
    units: frozenset[str] = frozenset()
    example: str | None = None
    strength: Strength = Strength.LIST

    def __and__(self, other: Evidence) -> Evidence:
        both = [own.readings for own in (self, other) if own.readings is not None]
        return Evidence(
            both[0] & both[-1] if both else None,
            self.units | other.units,
            self.example or other.example,
            max(self.strength, other.strength),
        )


@dataclass(frozen=True)
class Spelling:
    """How the numbers of a column are written: their numbers of decimals, and any oddities."""

    decimals: frozenset[int] = frozenset()
    has_final_zero: bool = False
    has_bare_exponent: bool = False

    def __and__(self, other: Spelling) -> Spelling:
        return Spelling(
            self.decimals | other.decimals,
            self.has_final_zero or other.has_final_zero,
            self.has_bare_exponent or other.has_bare_exponent,
        )

    @property
    def is_of_codes(self) -> bool:
        """No program writes both 1.1 and 1.10, or 1E5, for numbers."""
        return self.has_bare_exponent or (self.has_final_zero and len(self.decimals) > 1)


class Cells:
    """One part of a column of text."""

    def __init__(self, column: pa.ChunkedArray, options: ReadOptions) -> None:
        text = pc.utf8_trim_whitespace(column)
        # SAS writes a full stop for whatever is missing.
        self.text = _without(text, pa.array([".", *options.na]))
        self._options = options
        self._casts: dict[str, pa.ChunkedArray | None] = {}

    @cached_property
    def values(self) -> pa.ChunkedArray:
        return _without(self.text, _MISSING)

    def _cast(self, reading: str) -> pa.ChunkedArray | None:
        if reading not in self._casts:
            try:
                self.values.slice(0, 1000).cast(_TYPES[reading])
                self._casts[reading] = self.values.cast(_TYPES[reading])
            except pa.ArrowInvalid:
                self._casts[reading] = None
        return self._casts[reading]

    @cached_property
    def _first(self) -> pa.Array:
        early = pc.unique(_without(self.text.slice(0, 4 * _FIRST_LOOK), _MISSING)).drop_null()
        return (early if len(early) else self._distinct)[:_FIRST_LOOK]

    @cached_property
    def _distinct(self) -> pa.Array:
        return pc.unique(self.values).drop_null()

    def _all(self, test: Callable[[pa.Array], bool]) -> bool:
        """The first few cells settle most columns."""
        return test(self._first) and test(self._distinct)

    def _matching(self, pattern: str) -> str | None:
        return next(
            iter(self._distinct.filter(pc.match_substring_regex(self._distinct, pattern))[:1].to_pylist()),
            None,
        )

    def evidence(self) -> Evidence:
        if not len(self._first):
            return Evidence()
        if any(
            re.search(r"\d|^[-+]?inf(inity)?$", text, re.IGNORECASE) for text in self._first[:1].to_pylist()
        ):
            return self._of_numbers() or self._of_dates()
        is_truth = self._all(lambda texts: {text.lower() for text in texts.to_pylist()} <= {"true", "false"})
        return Evidence(frozenset([TRUTH] if is_truth else []))

    def _of_numbers(self) -> Evidence | None:
        is_integer = self._cast(INTEGER) is not None
        # Codes such as 007 stay text, as do those too long for an integer.
        codes = r"^0[\dxX]" if is_integer else r"^0\d+$|^\d{19,}$"
        is_plain = is_integer or self._cast(FLOAT) is not None
        if is_plain and pc.any(pc.match_substring_regex(self.values, codes)).as_py():
            return Evidence(frozenset())
        if is_integer:
            plain = frozenset([""] if pc.any(pc.not_equal(self._cast(INTEGER), 0)).as_py() else [])
            return Evidence(frozenset([INTEGER, FLOAT, POINT, COMMA]), plain)
        marks = [
            m for m in (POINT, COMMA) if (is_plain and m == POINT) or self._all(partial(_are_amounts, m))
        ]
        if not marks or (not is_plain and self._matching(r"^0\d+$")):
            return None
        units = frozenset([""]) if is_plain else units_of(self._distinct, marks[0])
        return Evidence(
            frozenset(marks + ([FLOAT] if is_plain else [])),
            units,
            self._matching(r"\d[.,]\d") if len(marks) > 1 else None,
            Strength.of((self._first if is_plain else self._distinct[:1000]).to_pylist(), marks[0])
            if len(marks) == 1
            else Strength.LIST,
        )

    def _iso(self, texts: pa.Array, order: str) -> list[str | None]:
        return [iso_date(text, order, self._options.dates is not None) for text in texts.to_pylist()]

    def _are_dates(self, order: str, texts: pa.Array) -> bool:
        return all(self._iso(texts, order))

    def _of_dates(self) -> Evidence:
        orders = [order for order in ORDERS if self._all(partial(self._are_dates, order))]
        if not orders:
            return Evidence(frozenset())
        texts = self._distinct.to_pylist()
        dates = [self._iso(self._distinct, order) for order in orders]
        example = next((text for text, *own in zip(texts, *dates, strict=True) if len(set(own)) > 1), None)
        return Evidence(frozenset(orders), frozenset(["respelled"] if texts != dates[0] else []), example)

    @property
    def missing_words(self) -> pa.ChunkedArray | None:
        """The words that were taken to mean a missing number, in their rows."""
        if not self.values.null_count:
            return None
        words = _without(pc.if_else(self.values.is_null(), self.text, None), pa.array([""]))
        return words if words.null_count < len(words) else None

    @property
    def spelling(self) -> Spelling:
        fractions = pc.replace_substring_regex(self._distinct, r"^[^.,]*[.,]?0*$|^[^.,]*[.,]", "")
        lengths = frozenset(pc.unique(pc.utf8_length(fractions)).to_pylist()) - {0}
        return Spelling(
            lengths, bool(self._matching(r"[.,]\d*[1-9]0+$")), bool(self._matching(r"^\d+[eE]\d+$"))
        )

    def converted(self, reading: str) -> pa.ChunkedArray:
        if reading in PLAIN:
            return self._cast(reading)
        if reading in (POINT, COMMA):
            values = amounts_or_null(self.values, reading)
            return (
                pc.coalesce(values, plain)
                if reading == POINT and (plain := self._cast(FLOAT)) is not None
                else values
            )
        if reading in ORDERS:
            return pa.array(self._iso(self._distinct, reading), pa.string()).take(
                pc.index_in(self.values, self._distinct)
            )
        if pc.all(pc.string_is_ascii(self.text), min_count=0).as_py():
            return self.text
        # macOS writes an accent as a character of its own.
        distinct = pc.unique(self.text).drop_null()
        composed = pa.array(
            [unicodedata.normalize("NFC", text) for text in distinct.to_pylist()], pa.string()
        )
        return composed.take(pc.index_in(self.text, distinct))


def _are_amounts(mark: str, texts: pa.Array) -> bool:
    return not amounts_or_null(texts, mark).null_count


def _without(text: Any, missing: pa.Array) -> Any:
    is_missing = pc.is_in(text, missing)
    return pc.if_else(is_missing, None, text) if pc.any(is_missing).as_py() else text


def choose_reading(
    name: str,
    found: Evidence,
    options: ReadOptions,
    file_marks: Callable[[], FileMarks],
) -> tuple[str, str]:
    """The reading, and what is to be said of it if it was a guess."""
    readings = frozenset([FLOAT]) if found.readings is None else found.readings
    if orders := [order for order in ORDERS if order in readings and options.dates in (None, order)]:
        if len(orders) > 1 and found.example:
            return TEXT, "dates kept as written, as the day or the month may come first (dates)"
        guessed = len(orders) == 1 and not options.dates
        first = "day" if orders[0] == "dmy" else "month"
        remark = f"dates with the {first} first (dates)" if guessed else ""
        return orders[0] if found.units else TEXT, remark
    if plain := next((own for own in (INTEGER, TRUTH) if own in readings), None) or (
        found.readings is None and FLOAT
    ):
        return plain, ""
    marks = [mark for mark in (POINT, COMMA) if mark in readings and options.decimal in (None, mark)]
    signs = found.units - {""}
    if not marks or len(signs) > 1 or found.units == {"%", ""}:
        return TEXT, ""
    if len(marks) > 1 and found.example:
        marks = list(filter(None, [file_marks().mark_for(found.example)]))
        if not marks:
            raise DataError(
                f"In column {name!r}, {found.example!r} may have decimals or grouped thousands, and the "
                f"other columns do not settle it. Name the decimal mark: {option('decimal', ',')}, or '.'."
            )
    if marks == [COMMA] and not (options.decimal or found.example) and COMMA not in file_marks().possible:
        return TEXT, "labels, not numbers with a decimal comma (decimal)"
    if (mark := marks[0] if len(marks) == 1 else POINT) == POINT and FLOAT in readings:
        return FLOAT, ""
    how = [] if options.decimal else ["a decimal comma" if mark == COMMA else "grouped or marked digits"]
    how += ["% as hundredths" if sign == "%" else f"the sign {sign}" for sign in signs]
    return mark, (f"numbers with {' and '.join(how)} (decimal, text)" if how else "")


def marks_of(delimiter: str | None, columns: Iterable[Evidence]) -> FileMarks:
    """From the columns that allow one decimal mark only."""
    allowed = [({POINT, COMMA} & (found.readings or set()), found.strength) for found in columns]
    return FileMarks.of(
        delimiter, [(marks.pop(), strength) for marks, strength in allowed if len(marks) == 1]
    )


def read_numbers(texts: Sequence[str], delimiter: str | None) -> dict[str, float]:
    """The value of each text that is a number, by the one decimal mark that they all agree on."""
    distinct = pa.array(sorted(set(texts)), pa.string())
    values = {mark: amounts_or_null(distinct, mark).to_pylist() for mark in (POINT, COMMA)}
    rows = list(zip(distinct.to_pylist(), values[POINT], values[COMMA], strict=True))
    only = {
        POINT: [t for t, p, c in rows if c is None and p is not None],
        COMMA: [t for t, p, c in rows if p is None and c is not None],
    }
    marks = FileMarks.of(delimiter, [(mark, Strength.of(own, mark)) for mark, own in only.items() if own])
    numbers = {}
    for text, by_point, by_comma in rows:
        if None not in (by_point, by_comma) and by_point != by_comma:
            # These are rates, each edited by hand. Nothing else in the file may multiply one by a thousand.
            mark = marks.mark_for(text)
            if mark is None or mark not in text:
                raise DataError(
                    f"{text!r} may have decimals or grouped thousands. Write it with more or fewer "
                    "decimals, or without the mark."
                )
            numbers[text] = by_point if mark == POINT else by_comma
        elif by_point is not None or by_comma is not None:
            numbers[text] = by_comma if by_point is None else by_point
    return numbers
