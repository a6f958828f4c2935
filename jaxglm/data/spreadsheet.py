"""Text in a CSV file that a spreadsheet would run as a formula, or turn into a number or a date."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

_MONTH = (
    r"(?:jan|feb|f[eé]v|m[aä]r|mrz|mrt|apr|avr|abr|ma[yij]|mei|mag|jun|jui|giu|jul|lug|aug|ao[uû]|ago|sep|set"
    r"|o[ck]t|ott|out|nov|d[eé][cz]|dic|ene|gen)[a-zéû]{0,6}"
)
# What a spreadsheet may alter: formulas, padded text, error codes, truth values, numbers and dates.
_CHANGED = re.compile(
    rf"""[=+\-@'\s].*|.*\s|\#.*|true|false
    |(?=.*\d)(?:[\W\d]|{_MONTH}|(?<=[\d.])[eT](?=[-+\d])|(?<=[\d\ ])[ap]m?\b|kr|chf|eur|usd|zł)+""",
    re.IGNORECASE | re.DOTALL | re.VERBOSE,
)
_WHOLE_NUMBER = re.compile(r"0|[1-9]\d{0,10}")
_PLAIN_NUMBER = r"-?(0|[1-9]\d{0,10})(\.\d{0,8}[1-9])?"
# A band such as <25 or >=60 is safe.
_BAND = re.compile(r"[<>]=?-?[\d.]+")


def as_text(text: str) -> str:
    """The text, with an apostrophe first if a spreadsheet would not keep it as it is."""
    is_safe = _WHOLE_NUMBER.fullmatch(text) or _BAND.fullmatch(text) or not _CHANGED.fullmatch(text)
    return text if is_safe else "'" + text


def table_as_csv(table: pd.DataFrame) -> str:
    """The table as CSV whose words a spreadsheet keeps as text. A plain number stays bare."""

    def cell(value: Any) -> Any:
        if not isinstance(value, str) or value in ("True", "False") or re.fullmatch(_PLAIN_NUMBER, value):
            return value
        return as_text(value)

    words = {name: table[name].map(cell) for name in table if table[name].dtype.kind not in "iuf"}
    return table.assign(**words).rename(index=cell).to_csv(lineterminator="\n")
