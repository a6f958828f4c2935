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
    """As 2024-01-31, with the time unless that is midnight; or None.

    Short years need an order that `is_given`.
    """
    found = next((match.groupdict() for form in _FORMS if (match := form.fullmatch(text))), None)
    if found is None or (len(found["y"]) == 2 and not is_given):
        return None
    if "a" in found:
        if found["sep"] == "." and order == "mdy" and not is_given:
            return None
        found["d"], found["m"] = (found["a"], found["b"])[:: 1 if order == "dmy" else -1]
    elif "name" in found:
        found["m"] = str(
            next((n for n, own in enumerate(_MONTHS, 1) if own.startswith(found["name"].lower())), 0)
        )
    year, month, day, hour, minute, second = (int(found[key] or 0) for key in "ymdHMS")
    year = year if len(found["y"]) == 4 else _LAST_SHORT_YEAR - (_LAST_SHORT_YEAR - year) % 100
    hour = hour % 12 + 12 * (found["half"].lower() == "pm") if found["half"] else hour
    try:
        return str(datetime(year, month, day, hour, minute, second)).removesuffix(" 00:00:00")
    except ValueError:
        return None
