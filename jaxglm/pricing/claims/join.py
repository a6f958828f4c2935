"""Claims added up by policy, with a reconciliation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.labels import Labels, label, look_alikes
from jaxglm.data.opening import open_source
from jaxglm.data.options import option
from jaxglm.data.source import Source, check_column
from jaxglm.data.table import Table, spelling_of
from jaxglm.encoding.roles import resolve
from jaxglm.errors import (
    DataError,
    FormulaError,
    check_choice,
    counted,
    plain_memory_errors,
    quoted,
    suggest,
    warn,
)
from jaxglm.pricing.claims.keys import key_codes
from jaxglm.pricing.claims.matching import by_date, by_key
from jaxglm.pricing.claims.outcomes import JOINED, OUTCOMES, check_outcomes, outcomes_of
from jaxglm.spec.arguments import is_positive

# Each peril adds columns as long as the book, so more than this is taken for the wrong column.
_MOST_PERILS = 100


class JoinedClaims:
    """The policies with their claims, and an account of every claim.

    Attributes:
        book: The policies, in their own order and with their own index, and then the new columns.
    """

    def __init__(self, book: pd.DataFrame, outcomes: pd.Series, table: pd.DataFrame) -> None:
        self.book = book
        self._outcomes = outcomes
        self._table = table

    @property
    def outcomes(self) -> pd.Series:
        """For each claim, with the claims' own index, the row of `table()` that counts it."""
        return self._outcomes.copy()

    def table(self) -> pd.DataFrame:
        """Reconcile the book with the file of claims.

        Returns:
            The number of `claims` and their `amount`, and the same for each peril. The row "joined" is what
            the book holds, and each other row is a reason for leaving claims out. Every claim is in one row,
            so the columns add up to the file's totals.
        """
        return self._table.copy()

    def __repr__(self) -> str:
        parts = (
            f"{outcome} {number:,} ({amount:,.2f})"
            for outcome, number, amount in self._table[["claims", "amount"]].itertuples()
        )
        return f"<{counted(len(self._outcomes), 'claim')}: {', '.join(parts)}>"


@plain_memory_errors()
def join_claims(
    policies: Any,
    claims: Any,
    on: str | Sequence[str] | Mapping[str, str],
    amount: str,
    *,
    peril: str | None = None,
    cap: float | Mapping[Any, float] | None = None,
    date: str | None = None,
    period: Sequence[str] | None = None,
    unmatched: str = "error",
) -> JoinedClaims:
    """Add up each policy's claims, and account for every claim that is left out.

    The policies get the columns `claims` and `loss`. A claim of 0 is counted as nil in the reconciliation and
    not in `claims`, so that frequency and severity are both of claims that cost something.

    Args:
        policies: The rows of exposure, in any form that `GLM.fit` takes.
        claims: One row for each claim, likewise.
        on: The key's column, a list of several, or a dict from the policies' columns to the claims'. If
            either side holds numbers, keys match by value, so that 7, 7.0 and "007" are one.
        amount: The claims' column of amounts, or an expression such as "paid * development".
        peril: Their column of perils. Each peril X then has the columns `claims_X` and `loss_X` instead.
        cap: The amount above which one claim is large, or a dict of them by peril. It adds `capped`, the sum
            of the claims with each cut off at the cap, and `large`, the number above it.
        date: The claims' column of dates of loss, to choose among a policy's rows.
        period: The policies' columns of the first and the last day of cover. A day on which one row ends and
            the next starts belongs to the next.
        unmatched: What a claim does that has no policy, several, or no usable amount or peril: "error", or
            "drop" to leave it out.

    Returns:
        The `book`, and the reconciliation as `table()`.

    Example:
        >>> import jaxglm
        >>> claims = {"policy": [2, 2, 9], "paid": [100, 900, 50]}
        >>> joined = jaxglm.join_claims({"policy": [1, 2]}, claims, "policy", "paid", unmatched="drop")
        >>> joined.book["loss"].tolist(), joined.table()["amount"].to_dict()
        ([0.0, 1000.0], {'joined': 1000.0, 'no policy': 50.0})
    """
    check_choice("unmatched", unmatched, ("error", "drop"))
    keys = _key_columns(on)
    _check_names(amount, peril, date, period)
    policy_source, claim_source = open_source(policies), open_source(claims)
    expression = resolve("amount", amount, claim_source.names)
    policy_rows = _read(policy_source, "policies", [*keys, *(period or ())], list(policy_source.names))
    claim_rows = _read(
        claim_source, "claims", [*keys.values(), *expression.columns, *filter(None, [peril, date])], []
    )
    if not len(policy_rows):
        raise DataError("The policies have no rows. Check the file, or the filter that made the frame.")
    perils = None if peril is None else _perils(claim_rows, peril)
    caps = _caps(cap, perils)
    _check_unused(caps, list(policy_source.names))
    amounts = expression.numbers(claim_rows)

    codes = key_codes(policy_rows, claim_rows, keys)
    if date is None or period is None:
        rows = by_key(codes, len(policy_rows))
    else:
        rows = by_date(codes, policy_rows, claim_rows, date, period)
    outcomes = outcomes_of(rows, amounts, perils and perils.codes)
    check_outcomes(outcomes, claim_rows, amounts, keys, unmatched)
    if (keyless := codes.codes[: len(policy_rows)] < 0).any():
        warn(
            f"The policies' key is missing in {policy_rows.describe(keyless)}, which therefore count as free "
            "of claims. Fill it in, or remove them."
        )

    columns = {}
    account = _account(outcomes, amounts, "")
    for code, (suffix, its_cap) in enumerate(caps.items()):
        its: Any = slice(None) if perils is None else np.flatnonzero(perils.codes == code)
        is_joined = outcomes[its] == JOINED
        joined: Any = slice(None) if is_joined.all() else is_joined
        totals = _totals(rows[its][joined], amounts[its][joined], its_cap, len(policy_rows))
        columns |= {name + suffix: values for name, values in totals.items()}
        if suffix:
            account |= _account(outcomes[its], amounts[its], suffix)
    names = pd.Index([outcome.name for outcome in OUTCOMES.values()], name="outcome")
    table = pd.DataFrame(account, names)
    own = _own_columns(policy_rows, policy_source)
    return JoinedClaims(
        pd.concat([own, pd.DataFrame(columns, own.index, copy=False)], axis=1),
        pd.Series(pd.Categorical.from_codes(outcomes, names), claim_rows.frame.index, name="outcome"),
        table[(table["claims"] > 0) | (names == names[JOINED])],
    )


def _key_columns(on: Any) -> dict[str, str]:
    names = [on] if isinstance(on, str) else on
    pairs = list(on.items()) if isinstance(on, Mapping) else None
    if pairs is None and isinstance(names, Sequence):
        pairs = [(name, name) for name in names]
    if not (pairs and all(isinstance(name, str) for pair in pairs for name in pair)):
        raise FormulaError(
            "on= takes a column's name, a list of them, or a dict such as {'policy': 'policy_number'} from "
            "the policies' columns to the claims'."
        )
    return dict(pairs)


def _check_names(amount: Any, peril: Any, date: Any, period: Any) -> None:
    for argument, name in (("amount", amount), ("peril", peril), ("date", date)):
        if not (isinstance(name, str) and name) and (name is not None or argument == "amount"):
            raise FormulaError(f"{argument}= takes the name of a column of the claims, not {name!r:.60}.")
    if (date is None) != (period is None):
        raise FormulaError(
            "date= and period= go together: the claims' date of loss, and the policies' first and last days "
            "of cover."
        )
    is_pair = isinstance(period, (tuple, list)) and len(period) == 2
    if period is not None and not (is_pair and all(isinstance(name, str) for name in period)):
        raise FormulaError(
            f"period= takes two columns of the policies, such as ('start', 'end'), not {period!r:.60}."
        )


def _read(source: Source, what: str, needed: list[str], others: list[str]) -> Table:
    """Read all at once, as some sources give their rows in another order each time."""
    names = list(dict.fromkeys([*others, *needed]))
    for name in names:
        check_column(name, source.names, f"The table of {what}")
    source.check(needed)
    return Table(source.read_frame(names))


def _own_columns(policies: Table, source: Source) -> pd.DataFrame:
    """The policies' columns, without the text that a file's numbers were read from."""
    for name in source.names:
        if spelling_of(name) in policies.frame and policies.holds_numbers(name):
            values = policies.factorized(name)[1]
            is_spelled_twice = len(policies.factorized(spelling_of(name))[1]) > len(values)
            if is_spelled_twice and len(policies.labels(name).levels) > len(values):
                warn(
                    f"The policies' {name!r} spells one number in two ways, such as 1.1 and 1.10, and the "
                    f"book has only the number. If those are codes, read them with {option('text', [name])}."
                )
    return policies.frame[list(source.names)]


def _perils(claims: Table, name: str) -> Labels:
    if (count := len(claims.factorized(name)[1])) > _MOST_PERILS:
        raise DataError(
            f"peril={name!r} has {count:,} different values, and the limit is {_MOST_PERILS}. Group them."
        )
    perils = claims.labels(name)
    for twins in look_alikes(perils.levels):
        warn(f"The perils {quoted(twins)} look alike, but are kept apart. If they are one, spell them alike.")
    return perils


def _caps(cap: Any, perils: Labels | None) -> dict[str, float | None]:
    """Each peril's cap, by the ending of its columns' names."""
    by_peril = {label(key): value for key, value in cap.items()} if isinstance(cap, Mapping) else None
    for value in [] if cap is None else [cap] if by_peril is None else by_peril.values():
        if not is_positive(value):
            raise FormulaError(f"A cap is a positive amount, not {value!r:.60}.")
    if perils is None:
        if by_peril is not None:
            raise FormulaError("A cap for each peril needs peril=, the claims' column of perils.")
        return {"": cap}
    for name in by_peril or ():
        if name not in perils.levels:
            raise DataError(
                f"cap= names the peril {name!r}, which no claim has. {suggest(name, perils.levels)}"
            )
    return {f"_{name}": cap if by_peril is None else by_peril.get(name) for name in perils.levels}


def _check_unused(caps: Mapping[str, float | None], taken: list[str]) -> None:
    new = [
        name + suffix
        for suffix, cap in caps.items()
        for name in ("claims", "loss", *(("capped", "large") if cap else ()))
    ]
    if used := [name for name in new if name in taken]:
        raise DataError(
            f"The policies already have {quoted(used)}, which join_claims would overwrite. Rename or drop "
            f"{'it' if len(used) == 1 else 'them'} first."
        )


def _totals(rows: np.ndarray, amounts: np.ndarray, cap: float | None, size: int) -> dict[str, np.ndarray]:
    """The new columns of one peril."""

    def summed(values: np.ndarray) -> np.ndarray:
        # With no claims, NumPy gives whole numbers.
        return np.bincount(rows, values, size).astype(float, copy=False)

    totals = {"claims": np.bincount(rows, minlength=size), "loss": summed(amounts)}
    if cap is not None:
        totals["capped"] = summed(np.minimum(amounts, cap))
        totals["large"] = np.bincount(rows[amounts > cap], minlength=size)
    return totals


def _account(outcomes: np.ndarray, amounts: np.ndarray, suffix: str) -> dict[str, np.ndarray]:
    """The number of claims of each outcome, and their amount."""
    is_joined = outcomes == JOINED
    others = np.flatnonzero(~is_joined)
    known = np.nan_to_num(amounts[others], posinf=0, neginf=0)
    numbers = np.bincount(outcomes[others], minlength=len(OUTCOMES))
    totals = np.bincount(outcomes[others], known, len(OUTCOMES)).astype(float)
    numbers[JOINED] = len(outcomes) - len(others)
    totals[JOINED] = (amounts[is_joined] if len(others) else amounts).sum()
    return {f"claims{suffix}": numbers, f"amount{suffix}": totals}
