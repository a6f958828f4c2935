"""What a cap takes off the claims, and how it is put back."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxglm.design.expression import Expression
from jaxglm.encoding.roles import resolve
from jaxglm.errors import DataError, FormulaError, counted, quoted, warn
from jaxglm.models.fit import Fit
from jaxglm.models.glm import GLM
from jaxglm.pricing.book import Book
from jaxglm.spec.arguments import check_role, is_positive

# Sums of the same claims may differ by this share, if they were kept in single precision.
_ROUNDING = 1e-6


@dataclass(frozen=True, repr=False)
class LargeClaims:
    """What a cap takes off the claims, and how it is put back.

    Attributes:
        cap: The amount above which a claim is large.
        capped: The expression of a capped claim, for the response of the severity model.
        count: The number of claims above the cap.
        load: All claims over the capped ones: the flat multiple of the severity.
        excess: The mean amount by which a large claim passes the cap.
        propensity: The binomial fit of the chance that a claim is large, if there is one.
        counts: The column of claim counts, if the amounts were the totals of policies.
        replicate: The column of how many times each row counted, if there was one.
        amount: The expression of the whole amount.
        large: The column of each policy's number of large claims, if the cap acted claim by claim.
    """

    cap: float
    capped: str
    count: int
    load: float
    excess: float
    propensity: Fit | None
    counts: str | None = None
    replicate: str | None = None
    amount: str | None = None
    large: str | None = None

    def __repr__(self) -> str:
        above = f"{counted(self.count, 'claim')} above {self.cap:,g}"
        return f"<{above}, by {self.excess:,.0f} on average: load {self.load:.4f}>"


def large_claims(
    claims: Any,
    amount: str,
    cap: float,
    *,
    counts: str | None = None,
    capped: str | None = None,
    large: str | None = None,
    propensity: str | None = None,
    **arguments: Any,
) -> LargeClaims:
    """Measure the claims above a cap, so that they can be loaded back on a capped severity.

    The flat loading multiplies the severity by Σ amount / Σ min(amount, cap). With a propensity model,
    P(amount > cap) × the mean of (amount − cap) over the large claims is added to it instead.

    In a book from `join_claims` with the same cap, the amount "loss" or "loss_X" brings its `counts`,
    `capped` and `large` with it, so that the cap acts claim by claim.

    Any other total does not tell the size of each of its claims. So with `counts` alone, the total of n
    claims is capped at n × cap, and one above that counts as one large claim, as it surely holds. The cost is
    put back in full, but a large claim that shares a policy with small ones may stay in the capped severity.

    Args:
        claims: Data with one row for each claim or, with `counts`, for each policy.
        amount: The column of amounts.
        cap: The amount above which a claim is large.
        counts: The column of the number of claims that each amount is the total of.
        capped: The column of those totals with each claim cut off at the cap, if it has another name than
            `join_claims` gives it. It needs `counts` and `large`.
        large: The column of the number of claims above the cap, likewise.
        propensity: The terms of a model for the chance that a claim is large. Each claim then bears that
            chance times the mean excess. Without them the loading is flat.
        arguments: Further arguments of that model's `GLM`. `replicate` counts in the loading too, and needs
            no propensity.

    Returns:
        The loading, for a `ClaimType`.

    Example:
        >>> import jaxglm
        >>> large = jaxglm.large_claims({"paid": [100, 400, 900]}, "paid", cap=500)
        >>> large.capped, large.count, large.excess, large.load
        ('minimum(paid, 500)', 1, 400.0, 1.4)
    """
    check_role("amount", amount)
    if not is_positive(cap):
        raise FormulaError(f"cap={cap!r} must be a positive number.")
    book = Book.of(claims)
    amounts = book.amounts("amount", amount, least=0)
    amount = resolve("amount", amount, book.source.names).source
    rows = _by_claim(book, amount, amounts, cap, {"counts": counts, "capped": capped, "large": large})
    rows = rows or _by_row(book, amount, amounts, cap, counts)
    numbers = rows.numbers
    replicate = arguments.pop("replicate", None)
    check_role("replicate", replicate)
    times = book.amounts("replicate", 1.0 if replicate is None else replicate, least=0)
    count = times @ rows.large_numbers
    excess = times @ rows.excess
    if not 0 < count < times @ numbers:
        if rows.is_by_claim:
            raise DataError(
                f"The cap {cap:,g} must lie among the claims, but {'all are' if count else 'none is'} "
                "above it."
            )
        sizes = amounts[numbers > 0] / numbers[numbers > 0]
        raise DataError(
            f"The cap {cap:,g} must lie among the claims, which run from {sizes.min():,g} to "
            f"{sizes.max():,g}."
        )
    if arguments and not propensity:
        raise FormulaError(
            f"{next(iter(arguments))}= is for the propensity model. Give its terms as propensity=."
        )
    propensity_fit = None
    if propensity:
        remedy = "The chance is that of a claim which cost something, so give only those."
        if rows.counts is None:
            remedy += " If the rows are policies, name their number of claims with counts=."
        else:
            arguments = {"exposure": rows.counts} | arguments
        name = Expression.parse(amount).name
        book.rows.refuse((amounts == 0) & (numbers > 0), f"The amount {name!r} is zero", remedy)
        model = GLM(f"{rows.large} ~ {propensity}", "binomial", replicate=replicate, **arguments)
        propensity_fit = model.fit(book.source)
    return LargeClaims(
        cap=float(cap),
        capped=rows.capped,
        count=round(count),
        load=float(times @ amounts / (times @ amounts - excess)),
        excess=float(excess / count),
        propensity=propensity_fit,
        counts=rows.counts,
        replicate=replicate,
        amount=amount,
        large=rows.large if rows.is_by_claim else None,
    )


@dataclass(frozen=True)
class _Capping:
    """Each row's claims, large claims and amount above the cap, and the expressions that models read."""

    numbers: np.ndarray
    large_numbers: np.ndarray
    excess: np.ndarray
    counts: str | None
    capped: str
    large: str
    is_by_claim: bool = False


def _by_row(book: Book, amount: str, amounts: np.ndarray, cap: float, counts: str | None) -> _Capping:
    """Cap each row as a whole: one claim at the cap, and the total of n claims at n times the cap."""
    numbers = np.ones(len(amounts))
    limit, threshold = f"{cap:.15g}", repr(float(cap))
    if counts is not None:
        numbers = _claim_counts(book, counts, amounts)
        counts = resolve("counts", counts, book.source.names).source
        limit = threshold = Expression.parse(f"{limit} * ({counts})").source
    excess = np.maximum(amounts - cap * numbers, 0)
    return _Capping(
        numbers, excess > 0, excess, counts, f"minimum({amount}, {limit})", f"I(({amount}) > {threshold})"
    )


def _by_claim(
    book: Book, amount: str, amounts: np.ndarray, cap: float, given: dict[str, str | None]
) -> _Capping | None:
    """The columns in which each claim was capped by itself, or None if the book has none for this cap."""
    is_asked = given["capped"] is not None or given["large"] is not None
    names = _joined_columns(book, amount) | {role: name for role, name in given.items() if name is not None}
    if len(names) < len(given):
        if is_asked:
            raise FormulaError("capped=, large= and counts= go together. Name all three columns.")
        return None
    for role, name in names.items():
        check_role(role, name)
    try:
        numbers = _claim_counts(book, names["counts"], amounts)
        kept, large_numbers = (book.amounts(role, names[role], least=0) for role in ("capped", "large"))
        slack = _ROUNDING * amounts
        # A large claim brings the cap itself to the capped total, and any other brings no more.
        agrees = (large_numbers % 1 == 0) & (large_numbers <= numbers) & (kept <= amounts + slack)
        agrees &= (cap * large_numbers <= kept + slack) & (kept <= cap * numbers + slack)
        agrees &= (large_numbers > 0) | (amounts <= kept + slack)
        book.rows.refuse(
            ~agrees,
            f"{quoted(names.values())} do not agree with {Expression.parse(amount).name!r} and a cap of "
            f"{cap:,g}",
            "Give join_claims the same cap and, after changing the amounts, join them again.",
        )
    except DataError as error:
        if is_asked:
            raise
        warn(f"The cap acts on each row's whole amount, and not claim by claim. {error}")
        return None
    counts, capped, large = (resolve(role, names[role], book.source.names).source for role in given)
    excess = np.where(large_numbers > 0, amounts - kept, 0)
    return _Capping(numbers, large_numbers, excess, counts, capped, large, is_by_claim=True)


def _joined_columns(book: Book, amount: str) -> dict[str, str]:
    """The columns that `join_claims` made beside this amount with a cap, if the book has them all."""
    found = re.fullmatch(r"loss(_.+)?", Expression.parse(amount).column or "", re.DOTALL)
    if found is None:
        return {}
    stems = {"counts": "claims", "capped": "capped", "large": "large"}
    names = {role: stem + (found[1] or "") for role, stem in stems.items()}
    return names if all(name in book.source.names for name in names.values()) else {}


def _claim_counts(book: Book, counts: str, amounts: np.ndarray) -> np.ndarray:
    check_role("counts", counts)
    numbers = book.amounts("counts", counts, least=0)
    book.rows.refuse(numbers % 1 != 0, f"The count {counts!r} is not a whole number", "Correct those rows.")
    book.rows.refuse((numbers == 0) & (amounts > 0), "There is an amount but no claim", "Correct those rows.")
    if not numbers.any():
        raise DataError(f"The count {counts!r} is 0 in every row. Give rows that have claims.")
    return numbers
