"""The chapters of a tariff's report."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.labels import label
from jaxglm.errors import DataError, FormulaError, check_choice, counted, quoted, warn
from jaxglm.pricing.book import Book
from jaxglm.pricing.plans.impact import EDGES
from jaxglm.pricing.plans.perils import Accounts, perils_of
from jaxglm.pricing.plans.plan import RatingPlan, tariff_against
from jaxglm.pricing.plans.review import Review
from jaxglm.pricing.plans.tariff import Tariff
from jaxglm.report.page import MOST_LISTED, Page
from jaxglm.report.tariff_formats import COUNT, SHARE, amount, change, formatted, totals_section
from jaxglm.report.tariff_holdout import describe_holdout
from jaxglm.report.tariff_summary import describe_summary, edges_within
from jaxglm.report.tariff_tables import describe_tables
from jaxglm.results.scoring import UNSEEN_CHOICES
from jaxglm.results.sections import Section
from jaxglm.spec.arguments import check_role

# How many of the largest rises are listed, and as many falls. A segment must have this share of the rows.
_LARGEST = 5
_LEAST_SHARE = 0.005
# The rating variables that fit beside a policy's rates.
_MOST_VARIABLES = 10
# If limits set more than this share of the rates, the tables no longer describe the tariff.
_MOST_LIMITED = 0.5


def describe_tariff(
    page: Page,
    plan: RatingPlan,
    data: Any,
    holdout: Any,
    unseen: str,
    exposure: str | None,
    actual: str | Mapping[str, str] | None,
    against: RatingPlan | str | None,
    notes: str | Sequence[str] | None = None,
    rebalance: bool = False,
) -> None:
    check_choice("unseen", unseen, UNSEEN_CHOICES)
    check_role("exposure", exposure)
    perils = perils_of(plan.tariff, actual)
    if holdout is not None and actual is None:
        raise FormulaError("To judge a plan on a holdout, name the column of its claims' cost with actual=.")
    if data is None and holdout is None and (actual is not None or against is not None):
        raise FormulaError("actual= and against= need a book. Give it as data=.")
    tariff = plan.tariff
    today = tariff_against(against) or tariff.against
    if exposure is None and tariff.total is not None:
        exposure = tariff.total.exposure
    elif exposure is None and not (data is None and holdout is None):
        warn(
            "No exposure= was given, so each row counts as one unit. Name its column, or write exposure='1'."
        )
    accounts, held_out = (
        None
        if rows is None
        else Accounts.of(Review.of(Book.of(rows), tariff, today, exposure, None, unseen), perils, actual)
        for rows in (data, holdout)
    )
    if rated := accounts or held_out:
        _warn_if_mostly_limited(rated.whole)
    review = None if accounts is None else accounts.whole
    if review is not None and not review.new.rates @ review.new.exposure:
        raise DataError("The plan charges this book nothing. Check its exposure, and the plan's conditions.")
    if review is not None and review.today is not None and not review.today.rates @ review.new.exposure:
        raise DataError(
            "Today's plan charges this book nothing. Check its conditions, or leave out against=."
        )
    describe_summary(page, tariff, accounts, notes)
    _premium(page, tariff, accounts, exposure)
    describe_tables(page, tariff, accounts)
    if review is not None and review.today is not None:
        _changes(page, review)
    if review is not None and tariff.limits:
        _limits(page, review)
    if held_out is not None:
        describe_holdout(page, held_out, accounts, rebalance)
    page.chapter("History")
    page.steps(tariff.history)


def _warn_if_mostly_limited(review: Review) -> None:
    if (share := review.is_held.mean()) > _MOST_LIMITED:
        warn(
            f"Limits set the rates of {share:.0%} of the rows, so most do not pay what the tables give. "
            "Judge the tariff by its rates after limits, or widen the limits."
        )


def _premium(page: Page, tariff: Tariff, accounts: Accounts | None, exposure: str | None) -> None:
    page.chapter("Premium")
    rows = []
    for name, part in tariff.parts.items():
        factors = "".join(f" × {column.name}" for column in part.columns)
        if part.conditions:
            factors += f", only where {' and '.join(each.name for each in part.conditions)}"
        heading = f"Base rate of {name}" if len(tariff.parts) > 1 else "Base rate"
        rows.append([heading, f"{part.base_rate:,.6g}{factors}"])
    rows += [["Limited by", str(limit)] for limit in tariff.limits]
    if tariff.rate_decimals is not None:
        rows.append(["Rounding", f"each rate to {counted(tariff.rate_decimals, 'decimal')}, last of all"])
    if accounts is not None:
        rows += _about_book(accounts.whole, exposure)
    elif tariff.total is not None:
        rows.append(["Premium", f"{amount(tariff.total.premium)}, on {tariff.total.rows:,} rows"])
    page.section(Section("", rows=rows, left=2))
    if accounts is None or len(accounts.perils) == 1:
        return
    page.section(totals_section("By component", accounts.totals()), style="short")
    notes = ["A component's exposure is that of the rows which it charges, and its premium is before limits."]
    unclaimed = [peril.name for peril in accounts.perils if peril.actual is None]
    if 0 < len(unclaimed) < len(accounts.perils):
        notes.append(
            f"No claims were given for {quoted(unclaimed)}, so the whole premium is not set beside the "
            "claims of the others."
        )
    page.note(" ".join(notes))


def _about_book(review: Review, exposure: str | None) -> list[list[str]]:
    new = review.new
    premium = new.rates @ new.exposure
    units = f"{amount(new.exposure.sum())}, from {exposure}" if exposure else "each row is one unit"
    rows = [["Book", f"{len(new.rows):,} rows of {review.book.source.title}"], ["Exposure", units]]
    rows.append(["Premium", amount(premium)])
    if review.today is not None:
        current = review.today.rates @ new.exposure
        rows.append(["Today's premium", f"{amount(current)}, by {review.today.tariff.name}"])
        rows.append(["Change", change(premium / current - 1)])
    if review.actual is not None:
        claims = review.actual.sum()
        share = f"{claims / premium:.1%} of the premium"
        rows.append(["Claims", f"{amount(claims)}, from {review.actual_name}: {share}"])
    return rows


def _changes(page: Page, review: Review) -> None:
    page.chapter("Changes")
    summary = review.impact.summary()
    page.note(
        f"{summary['winners']:.1%} of the rows pay less and {summary['losers']:.1%} pay more. Changes run "
        f"from {change(summary['least'])} to {change(summary['most'])}. Nine in ten lie between "
        f"{change(summary['5%'])} and {change(summary['95%'])}, and the median is "
        f"{change(summary['median'])}."
    )
    page.picture(review.impact.spread(edges_within(summary, EDGES) or EDGES))
    segments = review.impact_by_variable().iloc[1:].rename(columns={"old": "today"})
    formats = {"change": change, "rows": COUNT, "today": amount, "new": amount}
    sizeable = segments[segments["rows"] >= _LEAST_SHARE * len(review.book)]
    for title, rows in _extremes(sizeable, ["change"]).items():
        page.section(formatted(f"The segments with the largest {title}", rows, formats), style="short")
    if len(segments):
        page.heading("All segments")
        page.numbers(formatted("", segments.head(MOST_LISTED), formats))

    policies = review.impact.changes.rename(columns={"old": "today"}).rename_axis("row")
    # Many may be at a limit, and then the larger amount comes first.
    policies = policies.assign(
        change=policies["change"].round(9),
        amount=policies["new"] - policies["today"],
        without_limits=review.new.unlimited,
        position=np.arange(len(policies)),
    )
    formats = {"change": change, "today": amount, "new": amount}
    if review.new.tariff.limits:
        formats["without_limits"] = amount
    columns = list({name: None for each in review.variables for name in each.columns})[:_MOST_VARIABLES]
    values = review.book.source.read(columns).frame
    for title, rows in _extremes(policies, ["change", "amount"]).items():
        section = formatted(f"The rates with the largest {title}", rows, formats)
        about = [list(map(_value, values[name].iloc[rows["position"]])) for name in columns]
        lines = [[*line, *(cells[place] for cells in about)] for place, line in enumerate(section.rows)]
        page.section(Section(section.title, [*section.header, *columns], lines), style="short")


def _value(value: Any) -> str:
    if pd.isna(value):
        return ""
    return f"{value:.6g}" if isinstance(value, float) and value % 1 else label(value)


def _extremes(table: pd.DataFrame, by: list[str]) -> dict[str, pd.DataFrame]:
    """The rows with the largest rises and with the largest falls, where there are any."""
    found = {
        "rises": table[table["change"] > 0].nlargest(_LARGEST, by),
        "falls": table[table["change"] < 0].nsmallest(_LARGEST, by),
    }
    return {title: rows for title, rows in found.items() if len(rows)}


def _limits(page: Page, review: Review) -> None:
    page.chapter("Limits")
    holds = review.new.holds()
    holds.loc["all"] = holds.sum()
    premium = review.new.rates @ review.new.exposure
    holds = holds.assign(
        share_of_rows=holds["rows"] / len(review.book), of_all_premium=holds["difference"] / premium
    )
    formats = {"rows": COUNT, "share_of_rows": SHARE}
    formats |= dict.fromkeys(("exposure", "without_limits", "premium", "difference"), amount)
    page.section(formatted("", holds, formats | {"of_all_premium": change}), style="short")
    page.note(
        "A row is counted under the limit that sets its rate. The difference is what that limit adds to the "
        "premium of the tables, or gives up."
    )
