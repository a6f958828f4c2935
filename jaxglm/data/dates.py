"""Dates in their usual spellings."""

from __future__ import annotations

import re
from datetime import datetime

ORDERS = ("dmy", "mdy")
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_TIME = r"(?:(?:[T:]|,? +)(?P<H>\d\d?):(?P<M>\d\d)(?::(?P<S>\d\d)(?:\.0*)?)? ?(?P<half>[ap]m)?)?"
_FORMS = [
    re.compile(form + _TIME, re.IGNORECASE | re.ASCII)
    for form in (
        r"(?P<y>\d{4})(?P<sep>[-/.])(?P<m>\d\d?)(?P=sep)(?P<d>\d\d?)",
        r"(?P<a>\d\d?)(?P<sep>[-/.]) ?(?P<b>\d\d?)(?P=sep) ?(?P<y>\d{4}|\d\d)",
        r"(?P<d>\d\d?)\.?[- ]?(?P<name>[a-z]{3,9})\.?[- ]?(?P<y>\d{4}|\d\d)",
        r"(?P<name>[a-z]{3,9})\.? (?P<d>\d\d?),? (?P<y>\d{4})",
    )
]
# A year of two digits is taken in the hundred years up to this one.
_LAST_SHORT_YEAR = 2049


def iso_date(text: str, order: str, is_given: bool = False) -> str | None:
    """Respell a date as 2024-01-31, with its time unless that is midnight. None if it is no date.

    A year of two digits is read only if the `order` of day and month `is_given` by the user.
    """
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    if match is None:
        return None
    found = match.groupdict()
    is_short_year = len(found["y"]) == 2
    if is_short_year and not is_given:
        return None
    if "a" in found:
        if found["sep"] == "." and order == "mdy" and not is_given:
            return None
        found["d"] = found["a" if order == "dmy" else "b"]
        found["m"] = found["b" if order == "dmy" else "a"]
    elif "name" in found:
        name = found["name"].lower()
        found["m"] = str(next((n for n, full in enumerate(_MONTHS, 1) if full.startswith(name)), 0))
    year, month, day, hour, minute, second = (int(found[key] or 0) for key in "ymdHMS")
    if is_short_year:
        year = _LAST_SHORT_YEAR - (_LAST_SHORT_YEAR - year) % 100
    if found["half"]:
        hour = hour % 12 + (12 if found["half"].lower() == "pm" else 0)
    try:
        return str(datetime(year, month, day, hour, minute, second)).removesuffix(" 00:00:00")
    except ValueError:
        return None
