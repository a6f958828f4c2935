"""A tariff and its perils, judged on rows that they were not made from."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxglm.analysis.diagnostics import validation
from jaxglm.analysis.outcomes import Predictions
from jaxglm.data.source import Frame
from jaxglm.design.expression import Expression, quote
from jaxglm.pricing.plans.perils import NO_CLAIMS, Accounts
from jaxglm.pricing.plans.review import Review
from jaxglm.report.page import MOST_LISTED, Page
from jaxglm.report.tariff_formats import totals_section
from jaxglm.results.sections import as_section


def describe_holdout(page: Page, held_out: Accounts, book: Accounts | None, rebalance: bool) -> None:
    page.chapter("Holdout")
    if len(held_out.perils) > 1:
        page.section(totals_section("", held_out.totals()), style="short")
    in_book = {} if book is None else _with_claims(book)
    for title, review in _with_claims(held_out).items():
        if title:
            page.heading(title)
        with page.optional():
            _judge(page, review, in_book.get(title), rebalance)


def _with_claims(accounts: Accounts) -> dict[str, Review]:
    """What can be judged, by its heading."""
    reviews = {"": accounts.whole}
    if len(accounts.perils) > 1:
        reviews = {"All components": accounts.whole}
        if accounts.claimed is not None:
            reviews["The components with claims, together"] = accounts.claimed
        reviews |= {
            peril.name: review for peril, review in accounts.perils.items() if peril.actual != NO_CLAIMS
        }
    return {title: review for title, review in reviews.items() if review.actual is not None}


def _judge(page: Page, review: Review, in_book: Review | None, rebalance: bool) -> None:
    review = review.covered
    assert review.actual is not None
    claims = review.actual.sum()
    if not (claims > 0 and review.new.exposure.any()):
        page.note("The holdout has no claims, or no exposure, to judge this by.")
        return
    rates = {"new": review.new.rates}
    if review.new.tariff.limits:
        rates["new, without limits"] = review.new.unlimited
    if review.today is not None and review.today.rates @ review.new.exposure:
        rates["today"] = review.today.rates
    premiums = pd.Series({name: rate @ review.new.exposure for name, rate in rates.items()})
    ginis = {name: validation.gini(_predictions(review, rate)) for name, rate in rates.items()}
    totals = pd.DataFrame({"rows": len(review.book), "premium": premiums, "claims": claims, "Gini": ginis})
    page.section(totals_section("", totals.assign(loss_ratio=claims / premiums)), style="short")

    factor, words = _level(claims / premiums["new"], in_book, rebalance)
    page.note(words)
    _judged(page, validation.lift(_predictions(review, factor * review.new.rates)))
    if "today" in rates:
        page.note(
            "Where the two tariffs disagree most, the one nearer to the actual rate is the better. For this, "
            "each is scaled to the claims of the holdout."
        )
        _judged(page, _new_against_today(review.within(rates["today"] > 0)))
    for variable in review.variables:
        rated = review.rated_by([variable])
        if rated.new.exposure.any():
            expected = _predictions(rated, factor * rated.new.rates, variable)
            _judged(page, validation.actual_vs_expected(expected, review.segments_of(variable)))


def _level(loss_ratio: float, in_book: Review | None, rebalance: bool) -> tuple[float, str]:
    """The multiple of the premiums that is taken for the expected claims, and a note that says so."""
    usual, source = 1.0, "the premiums"
    if in_book is not None and (book := in_book.covered).actual is not None:
        claims, premium = book.actual.sum(), book.new.rates @ book.new.exposure
        if claims > 0 and premium > 0:
            usual = claims / premium
            source = f"the premiums at the book's loss ratio of {usual:.1%}"
    gap = loss_ratio / usual
    if rebalance:
        return loss_ratio, (
            f"The holdout is rebalanced, so that only its shape is judged. Below, the expected claims are "
            f"{source}, times the factor {gap:.4f}. In all they equal its claims: {loss_ratio:.4f} times its "
            "premium."
        )
    return usual, (
        f"Below, the expected claims are {source}. The holdout's claims are {gap:.4f} times those. To judge "
        "its shape alone, as for a later year, rebalance it."
    )


def _predictions(review: Review, rates: np.ndarray, by: Expression | None = None) -> Predictions:
    # The claims may be a sum over perils, which no column of the book holds.
    name = str(review.actual_name)
    exposure = f"exposure of {name}"
    frame = review.book.source.read(by.columns if by else []).frame
    source = Frame(frame.assign(**{name: review.actual, exposure: review.new.exposure}))
    return Predictions(source, quote(name), rates * review.new.exposure, exposure=quote(exposure))


def _new_against_today(review: Review) -> pd.DataFrame:
    assert review.today is not None and review.actual is not None
    new, today = (
        _predictions(review, rates * review.actual.sum() / (rates @ review.new.exposure))
        for rates in (review.new.rates, review.today.rates)
    )
    table = validation.double_lift(new, today).rename_axis("band of new / today")
    return table.rename(columns=lambda name: name.replace("first", "new").replace("second", "today"))


def _judged(page: Page, table: pd.DataFrame) -> None:
    page.picture(table, with_numbers=False)
    page.numbers(as_section("", table.drop(columns="stderr", errors="ignore").head(MOST_LISTED)))
