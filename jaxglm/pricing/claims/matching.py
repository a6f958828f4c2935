"""The policy that each claim belongs to: by its key, and then by its date."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxglm.data.table import Table
from jaxglm.errors import DataError, quoted
from jaxglm.pricing.claims.keys import Codes

# In place of a policy's position, why a claim has none.
NO_KEY, NO_POLICY, SEVERAL, NO_DATE, UNCOVERED = range(-1, -6, -1)
# Whole numbers below this may stand for dates, as 2024 and 20240131 do.
_LARGEST_DATE = 1e9


def by_key(keys: Codes, policy_count: int) -> np.ndarray:
    """Each claim's position among the policies, or the reason that it has none."""
    of_policies, of_claims = keys.codes[:policy_count], keys.codes[policy_count:]
    # The last place is that of a missing key.
    rows = np.full(keys.size + 1, NO_POLICY, np.min_scalar_type(-policy_count + UNCOVERED))
    positions = np.arange(policy_count, dtype=rows.dtype)
    rows[of_policies] = positions
    if np.count_nonzero(rows >= 0) < policy_count:
        rows[of_policies[rows[of_policies] != positions]] = SEVERAL
    rows[-1] = NO_KEY
    return rows[of_claims].astype(np.intp)


def by_date(keys: Codes, policies: Table, claims: Table, date: str, period: Sequence[str]) -> np.ndarray:
    """As `by_key`, among the policies whose period holds the claim's date."""
    columns = [(claims, date), *((policies, name) for name in period)]
    kinds = {
        table.holds_numbers(name) for table, name in columns if len(table) and not _is_empty(table, name)
    }
    if len(kinds) > 1:
        raise DataError(
            f"Some of {quoted([date, *period])} hold numbers, and some do not. Make them all dates, or all "
            "whole numbers such as years."
        )
    days, starts, ends = (_days(table, name) for table, name in columns)
    of_policies, of_claims = keys.codes[: len(policies)], keys.codes[len(policies) :]
    rows = by_key(keys, len(policies))
    has_policy = (rows >= 0) | (rows == SEVERAL)
    is_claimed = np.zeros(keys.size + 1, bool)
    is_claimed[of_claims[has_policy]] = True
    is_claimed = is_claimed[of_policies]
    for name, values in zip(period, (starts, ends), strict=True):
        policies.refuse(
            is_claimed & np.isnan(values),
            f"A policy with claims has no {name!r}",
            "Fill it in. For cover that has not ended, write the date of the extract.",
        )
    policies.refuse(
        is_claimed & (ends < starts),
        f"A policy with claims has {period[1]!r} before {period[0]!r}",
        "Correct those rows. period= takes the start first.",
    )
    rows[has_policy] = NO_DATE
    dated = np.flatnonzero(has_policy & ~np.isnan(days))
    if len(dated):
        candidates = np.flatnonzero(is_claimed)
        parts = [(of_claims, days, dated), (of_policies, starts, candidates), (of_policies, ends, candidates)]
        low, high = (extreme([extreme(x[at]) for _, x, at in parts]) for extreme in (np.min, np.max))
        # One line of time, on which each key has a stretch of its own.
        times = (codes[at] * int(high - low + 1) + (x[at] - low).astype(np.int64) for codes, x, at in parts)
        found = _covering(*times)
        rows[dated] = np.where(found < 0, found, candidates[np.maximum(found, 0)])
    return rows


def _covering(times: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The one period that holds each time. Its last day gives way to a period that starts on that day.

    The periods that are open are those that have started less those that have ended. Where that is one, its
    position is the same difference of the sums of positions. So no pairs of claims and policies are listed.
    """
    order = np.argsort(times)
    times = times[order]
    by_start, by_end = np.argsort(starts), np.argsort(ends)
    started = np.searchsorted(starts[by_start], times, "right")
    ended_before, ended = (np.searchsorted(ends[by_end], times, side) for side in ("left", "right"))
    open_count, ending_count = started - ended, ended - ended_before
    position = np.cumsum(np.append(0, by_start))[started] - np.cumsum(np.append(0, by_end))[ended]
    starts_then = starts.take(position, mode="clip") == times
    found = np.empty(len(times), np.intp)
    found[order] = np.select(
        [
            (open_count == 1) & ((ending_count == 0) | starts_then),
            (open_count == 0) & (ending_count == 1),
            (open_count == 0) & (ending_count == 0),
        ],
        [position, by_end[ended - 1], UNCOVERED],
        SEVERAL,
    )
    return found


def _is_empty(table: Table, name: str) -> bool:
    return table.holds_numbers(name) and bool(table.missing(name).all())


def _days(table: Table, name: str) -> np.ndarray:
    """A column of dates as whole numbers, with NaN where it is missing. A time of day is ignored."""
    if table.holds_numbers(name):
        numbers = table.numbers(name)
        table.refuse(
            (np.abs(numbers) >= _LARGEST_DATE) | (np.floor(numbers) < numbers),
            f"{name!r} is neither a date nor a whole number of days or years",
            "Convert it to dates.",
        )
        return numbers
    column = table.frame[name]
    if column.dtype.kind == "M" and not hasattr(column.dtype, "pyarrow_dtype"):
        # `Table.dates` would go through each distinct time as text.
        dates = column.dt.tz_localize(None).to_numpy().astype("datetime64[D]")
    else:
        dates = table.dates(name)
    return np.where(np.isnat(dates), np.nan, dates.astype(np.int64))
