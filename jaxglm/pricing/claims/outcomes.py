"""What becomes of each claim, and the words for those that cannot be joined."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxglm.data.labels import label
from jaxglm.data.table import Table
from jaxglm.errors import DataError, counted, first_few, quoted, warn
from jaxglm.pricing.claims.matching import NO_DATE, NO_KEY, NO_POLICY, SEVERAL, UNCOVERED

JOINED = 0
NIL, NO_AMOUNT, NEGATIVE, NO_PERIL = range(6, 10)
# A message shows the keys of only so many claims.
_KEYS_SHOWN = 3


class Outcome(NamedTuple):
    name: str
    fault: str = ""
    remedy: str = ""


# A claim with no policy has the outcome of that reason, without its sign.
OUTCOMES = {
    JOINED: Outcome("joined"),
    -NO_KEY: Outcome("no key", "The key is missing", "Fill it in."),
    -NO_POLICY: Outcome(
        "no policy",
        "There is no policy",
        "Check that both files cover the same business, and spell the key alike.",
    ),
    -SEVERAL: Outcome(
        "several policies",
        "There are several policies",
        "Remove repeated rows and overlapping periods, or tell the rows apart with more columns in on=, or "
        "with date= and period=.",
    ),
    -NO_DATE: Outcome("no date", "The date is missing", "Fill it in."),
    -UNCOVERED: Outcome(
        "outside cover", "The date is outside every period of cover", "Check that it is the date of the loss."
    ),
    NIL: Outcome("nil"),
    NO_AMOUNT: Outcome("no amount", "The amount is missing or infinite", "Fill it in."),
    NEGATIVE: Outcome("negative", "The amount is negative", "Net each recovery off its own claim."),
    NO_PERIL: Outcome("no peril", "The peril is missing", "Fill it in."),
}


def outcomes_of(rows: np.ndarray, amounts: np.ndarray, perils: np.ndarray | None) -> np.ndarray:
    """Each claim's outcome. Where several apply, a later one here prevails."""
    outcomes = np.zeros(len(rows), np.int8)
    if perils is not None:
        outcomes[perils < 0] = NO_PERIL
    outcomes[amounts == 0] = NIL
    outcomes[amounts < 0] = NEGATIVE
    outcomes[~np.isfinite(amounts)] = NO_AMOUNT
    lacking = np.flatnonzero(rows < 0)
    outcomes[lacking] = -rows[lacking]
    return outcomes


def check_outcomes(
    outcomes: np.ndarray, claims: Table, amounts: np.ndarray, on: Mapping[str, str], unmatched: str
) -> None:
    """Refuse the claims that cannot be joined, naming every cause at once, unless they are to be dropped."""
    found = [code for code in np.unique(outcomes[outcomes != JOINED]).tolist() if code != NIL]

    def in_words(code: int) -> str:
        picked = np.flatnonzero(outcomes == code)
        total = np.nansum(np.where(np.isinf(amounts[picked]), 0, amounts[picked]))
        text = f"{OUTCOMES[code].fault} for {counted(len(picked), 'claim')}"
        text += "" if code == NO_AMOUNT else f" of {total:,.2f} in all"
        rows = first_few(claims.frame.index[picked])
        text += f" (in the claims' {'row' if len(picked) == 1 else 'rows'} {rows}"
        if code != -NO_KEY:
            columns = (claims.frame[name].iloc[picked[:_KEYS_SHOWN]] for name in on.values())
            keys = dict.fromkeys(":".join(map(label, key)) for key in zip(*columns, strict=True))
            text += f", with keys such as {quoted(keys)}"
        return f"{text})."

    if found and unmatched == "error":
        faults = " ".join(f"{in_words(code)} {OUTCOMES[code].remedy}" for code in found)
        raise DataError(f"{faults} Or give unmatched='drop', to leave them out and count them in table().")
    # Whoever drops the claims that have no policy may not know of these.
    for code in found:
        if code > NIL:
            warn(f"{in_words(code)} They are left out, and counted in table(). {OUTCOMES[code].remedy}")
    if found and not (outcomes == JOINED).any():
        warn(f"No claim at all is joined. {in_words(found[0])} {OUTCOMES[found[0]].remedy}")
