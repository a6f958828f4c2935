"""Titled tables of text, laid out for a terminal or as HTML."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from html import escape

import pandas as pd

_WIDTH = 110
# Outside these sizes, a number is easier to read with an exponent.
_LARGEST_PLAIN = 1e11
_SMALLEST_PLAIN = 1e-5
# Below this, four decimals would show fewer than three digits.
_NEEDS_MORE_DECIMALS = 0.01
# A column whose largest value is in this range holds totals, which are shown with thousands marked.
_TOTALS = (1e3, 1e15)
# Totals of this size need no decimals.
NO_DECIMALS = 1e6
# A smaller number among totals is a ratio, and keeps its digits.
_LARGEST_RATIO = 10
# SAS prints none smaller.
_SMALLEST_PVALUE = 1e-4


@dataclass(frozen=True)
class Section:
    """A titled table of text. The first `left` columns hold words, as does a last one with no heading."""

    title: str
    header: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    left: int = 1

    def is_words(self, column: int) -> bool:
        return column < self.left or self.header[column : column + 1] == [""]


def formatter(values: Iterable[float]) -> Callable[[float], str]:
    """A format with four decimals, as SAS prints, unless that would hide the digits of these values."""
    largest = max((abs(value) for value in values if math.isfinite(value)), default=1.0)
    if largest >= _LARGEST_PLAIN or 0 < largest < _SMALLEST_PLAIN:
        style = ".4e"
    elif 0 < largest < _NEEDS_MORE_DECIMALS:
        style = f".{3 - math.floor(math.log10(largest))}f"
    else:
        style = ".4f"
    return lambda value: "" if math.isnan(value) else format(value + 0.0, style)


def as_text(sections: Iterable[Section]) -> str:
    return "\n\n".join("\n".join([section.title, *_lines(section)]) for section in sections)


def _lines(section: Section) -> list[str]:
    # A label from the data must not be able to move the cursor.
    table = [
        [cell if cell.isprintable() else repr(cell)[1:-1] for cell in row]
        for row in [section.header, *section.rows]
        if row
    ]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = []
    for row in table:
        cells = [(c.ljust if section.is_words(i) else c.rjust)(widths[i]) for i, c in enumerate(row)]
        line = "  ".join(["", *cells]).rstrip()
        if section.header or len(line) <= _WIDTH:
            lines.append(line)
        else:
            lines += textwrap.wrap(
                line, _WIDTH, subsequent_indent=" " * (widths[0] + 4), break_long_words=False
            )
    for note in section.notes:
        lines += textwrap.wrap(note, _WIDTH, initial_indent="  - ", subsequent_indent="    ")
    return lines


def as_html(sections: Iterable[Section]) -> str:
    return "\n".join(f"<h4>{escape(section.title)}</h4>\n{html_body(section)}" for section in sections)


def html_body(section: Section) -> str:
    def line(tag: str, row: list[str]) -> str:
        sides = ("left" if section.is_words(index) else "right" for index in range(len(row)))
        cells = (
            f'<{tag} style="text-align:{side}">{escape(c)}</{tag}>'
            for side, c in zip(sides, row, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    head = f"<thead>{line('th', section.header)}</thead>" if section.header else ""
    body = "\n".join(line("td", row) for row in section.rows)
    notes = "".join(f"<li>{escape(note)}</li>" for note in section.notes)
    return (f"<table>{head}<tbody>{body}</tbody></table>" if body else "") + (
        f"<ul>{notes}</ul>" if notes else ""
    )


def as_section(title: str, table: pd.DataFrame) -> Section:
    levels = [table.index.get_level_values(level) for level in range(table.index.nlevels)]
    columns = [[f"{x:.4g}" if isinstance(x, float) else str(x) for x in level] for level in levels]
    columns += [_cells(str(name), table[name]) for name in table]
    header = [str(name or " ") for name in table.index.names] + [str(n).replace("_", " ") for n in table]
    return Section(title, header, [list(row) for row in zip(*columns, strict=True)], left=len(levels))


def _cells(name: str, values: pd.Series) -> list[str]:
    if values.dtype.kind not in "iuf":
        return [str(value) for value in values]
    if name.endswith("pvalue"):
        return ["" if math.isnan(value) else pvalue_text(value) for value in values]
    is_whole = (values.dropna() % 1 == 0).all()
    largest = values.abs().max()
    if not (is_whole or _TOTALS[0] <= largest < _TOTALS[1]):
        return list(map(formatter(values), values))
    decimals = 1 if not is_whole and largest < NO_DECIMALS else 0
    digits = [4 if abs(value) < _LARGEST_RATIO and value % 1 else decimals for value in values]
    return ["" if math.isnan(x) else f"{x:,.{places}f}" for x, places in zip(values, digits, strict=True)]


def pvalue_text(value: float) -> str:
    return "<.0001" if value < _SMALLEST_PVALUE else f"{value:.4f}"
