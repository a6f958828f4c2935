"""A data set, opened far enough to list its columns and to read those needed, whole or in parts."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeVar

import pandas as pd
import pyarrow as pa

from jaxglm.data.arrow import to_pandas
from jaxglm.data.memory import KEPT_ROWS_SHARE, check_room, effective_limit, rows_per_part, working_size
from jaxglm.data.parts import LocalParts, Parts
from jaxglm.data.table import Table, with_spellings
from jaxglm.errors import DataError, suggest, warn

Result = TypeVar("Result")

_TRUTH_VALUES = ("TRUE", "FALSE", "True", "False")


class Source(ABC):
    """Data of any kind that can list its columns and read some. `title` names it in messages."""

    names: list[str]
    is_text = False
    title = "a table in memory"
    # False where each computation may give the rows in another order.
    has_fixed_order = True

    @property
    def guesses(self) -> list[str]:
        """The warnings given so far about what was guessed in reading the files."""
        return []

    def read(self, names: Iterable[str]) -> Table:
        return Table(self.read_frame(self.check(names)))

    def whole(self) -> pd.DataFrame:
        """Read every column. One that some files lack is missing in their rows."""
        return self.read(self.names).frame[list(self.names)]

    def check_not_read(self, path: str | os.PathLike[str]) -> None:  # noqa: B027
        """Refuse an output that would be taken for part of this data the next time it is read."""

    def check_pairs_with(self, values: str) -> None:
        """Refuse to match other values to these rows by position, if the rows have no fixed order."""
        if not self.has_fixed_order:
            raise DataError(
                f"{values} cannot be matched to the rows of {self.title}, which is shuffled and so has no "
                "fixed order. Make them a column of it, or compute it first."
            )

    def warn_if_unordered(self) -> None:
        if not self.has_fixed_order:
            warn(
                f"The rows of {self.title} are shuffled, so its next computation may give them in another "
                "order than these results. Compute it first, or score it with map_partitions or "
                "map_batches."
            )

    def detached(self) -> Source:
        """A source that keeps these rows as they are, even if the user edits the frame afterwards."""
        return self

    def check(self, names: Iterable[str]) -> list[str]:
        """Check that each name belongs to exactly one column, and return the names without repeats."""
        wanted = list(dict.fromkeys(names))
        for name in wanted:
            check_column(name, self.names, "The data")
        return wanted

    def parts(self, names: Iterable[str], limit: int | None) -> Parts | None:
        """Cut these columns into parts that fit the memory limit, or return None if they fit at once."""
        wanted = self.check(names)
        if not self._is_large(len(wanted), limit):
            return None
        return LocalParts(
            partial(self.read_parts, wanted, rows_per_part(effective_limit(limit), len(wanted)))
        )

    def read_once(self, names: Iterable[str], limit: int | None) -> Source:
        """Read these columns now, so that the files need not be read again. Unknown names are skipped."""
        wanted = [name for name in dict.fromkeys(names) if self._has(name)]
        parts = self.parts(wanted, limit)
        if parts is None:
            return self.in_memory(wanted)
        kept = parts.kept(lambda part: part, effective_limit(limit) * KEPT_ROWS_SHARE)
        return _CachedSource(self, kept, wanted)

    def _has(self, name: str) -> bool:
        try:
            return bool(self.check([name]))
        except DataError:
            return False

    def in_memory(self, names: Iterable[str]) -> Source:
        """A source that holds these columns, and is never cut into parts."""
        wanted = self.check(names)
        if not isinstance(self, Frame):
            check_room(self.rough_count, len(wanted))
        source = _CachedSource(self, None)
        source.read_frame(wanted)
        return source

    def remembering(self) -> Source:
        """A source that reads each column whole, and once."""
        return self.detached() if isinstance(self, Frame) else _CachedSource(self, None)

    def _is_large(self, columns: int, limit: int | None) -> bool:
        # What is in memory already is cut up only on request.
        return limit is not None and working_size(self.rough_count, columns) > limit

    @property
    @abstractmethod
    def rough_count(self) -> float:
        """About how many rows there are."""

    @abstractmethod
    def read_frame(self, names: list[str]) -> pd.DataFrame: ...

    def read_parts(self, names: list[str], rows: int) -> Iterator[Source]:
        """Parts of so many rows, for `parts`. A source that can avoid reading them all at once does so."""
        frame = self.read_frame(names)
        for start in range(0, len(frame), rows):
            yield Frame(frame.iloc[start : start + rows], rows_title(start, min(rows, len(frame) - start)))


class Frame(Source):
    """A pandas frame as a source."""

    def __init__(self, frame: pd.DataFrame, title: str = Source.title) -> None:
        self.names = [str(name) for name in frame.columns]
        self.title = title
        self._whole = frame.copy(deep=False)
        self._whole.columns = pd.Index(self.names)
        self._is_shared = not _copies_on_write()

    def detached(self) -> Source:
        if not self._is_shared:
            return self
        copy = Frame(self._whole.copy(), self.title)
        copy._is_shared = False
        return copy

    @property
    def rough_count(self) -> float:
        return len(self._whole)

    def read_frame(self, names: list[str]) -> pd.DataFrame:
        wanted = with_spellings(names, self._whole)
        if sorted(wanted) == sorted(self.names):
            return pd.DataFrame(self._whole, copy=False)
        # From a bare array of objects, pandas would spend longer on guessing its type than a fit takes.
        columns = {name: self._whole[name] for name in wanted}
        return pd.DataFrame(columns, index=None if columns else self._whole.index, copy=False)


class ArrowTable(Source):
    def __init__(self, table: pa.Table) -> None:
        self.names = table.column_names
        self._table = table

    @property
    def rough_count(self) -> float:
        return self._table.num_rows

    def read_frame(self, names: list[str]) -> pd.DataFrame:
        return to_pandas(self._table.select(names), first_row=0)

    def read_parts(self, names: list[str], rows: int) -> Iterator[Source]:
        for start in range(0, self._table.num_rows, rows):
            part = self._table.select(names).slice(start, rows)
            yield Frame(to_pandas(part, start), rows_title(start, part.num_rows))


class View(Source):
    """A source that takes its rows from another, and leaves all questions about the data to that."""

    def __init__(self, origin: Source) -> None:
        self.names = origin.names
        self.title = origin.title
        self.is_text = origin.is_text
        self._origin = origin

    @property
    def rough_count(self) -> float:
        return self._origin.rough_count

    @property
    def guesses(self) -> list[str]:
        return self._origin.guesses

    def check_not_read(self, path: str | os.PathLike[str]) -> None:
        self._origin.check_not_read(path)

    def check_pairs_with(self, values: str) -> None:
        self._origin.check_pairs_with(values)

    def check(self, names: Iterable[str]) -> list[str]:
        return self._origin.check(names)


class _CachedSource(View):
    """A source that keeps the columns it has read: in `parts` if those are given, and else in memory."""

    def __init__(self, origin: Source, parts: Parts | None, kept_names: Iterable[str] = ()) -> None:
        super().__init__(origin.detached())
        self._kept_parts = parts
        self._kept_names = set(kept_names)
        self._columns: dict[str, Any] = {}
        self._index: pd.Index | None = None

    def parts(self, names: Iterable[str], limit: int | None) -> Parts | None:
        wanted = self.check(names)
        if self._kept_parts is None:
            return None
        return self._kept_parts if self._kept_names.issuperset(wanted) else self._origin.parts(wanted, limit)

    def read_frame(self, names: list[str]) -> pd.DataFrame:
        new = [name for name in names if name not in self._columns]
        if new or self._index is None:
            frame = self._origin.read_frame(new)
            self._columns = self._columns | {name: frame[name].array for name in frame}
            self._index = frame.index
        columns = {name: self._columns[name] for name in with_spellings(names, self._columns)}
        return pd.DataFrame(columns, index=self._index, copy=False)


def _copies_on_write() -> bool:
    """Whether a shallow copy is safe from edits to its frame, as it always is from pandas 3."""
    return int(pd.__version__.split(".")[0]) >= 3 or pd.options.mode.copy_on_write is True


def rows_title(start: int, count: int) -> str:
    return f"rows {start + 1:,} to {start + count:,}"


def in_part(function: Callable[[Source], Result], part: Source) -> Result:
    """Apply the function to a part. A refusal names the part, since it counts only that part's rows."""
    try:
        return function(part)
    except DataError as error:
        raise DataError(f"{error} This was found in {part.title}; other parts may have more.") from None


def check_column(name: str, names: list[str], holder: str) -> None:
    if name not in names:
        advice = "Write true as 1 and false as 0." if name in _TRUTH_VALUES else suggest(name, names)
        raise DataError(f"{holder} has no column {name!r}. {advice}")
    if names.count(name) > 1:
        raise DataError(f"{holder} has {names.count(name)} columns named {name!r}. Rename all but one.")
