"""The first screen of a tariff's report: what changes, for whom, on what assumptions, within what limits."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxglm.pricing.plans.impact import change_between
from jaxglm.pricing.plans.perils import Accounts
from jaxglm.pricing.plans.review import Review
from jaxglm.pricing.plans.tariff import Tariff
from jaxglm.report.assumptions import assumptions_in
from jaxglm.report.page import Page
from jaxglm.report.tariff_formats import SHARE, amount, change, formatted

# How many groups are named at each end, and the share of the exposure that each must have.
_GROUPS = 3
_LEAST_SHARE = 0.02
_EDGES = (-0.15, -0.05, -0.01, 0.01, 0.05, 0.15)
# About so many lines of assumptions fit on the screen, each of so many characters.
_LINES = 17
_LINE_LENGTH = 66


def describe_summary(
    page: Page, tariff: Tariff, accounts: Accounts | None, notes: str | Sequence[str] | None
) -> None:
    page.chapter("Summary")
    if accounts is None:
        page.note("No book was given, so the plan's effect on one is not shown.")
        page.authors_notes(notes)
        _assumptions(page, tariff)
        return
    review = accounts.whole
    page.lead(_headline(review))
    with page.panels():
        with page.column():
            if review.today is None:
                _rates(page, review)
            else:
                _spread(page, review)
            _loss_ratios(page, accounts)
            _assumptions(page, tariff)
        with page.column():
            _groups(page, review)
            _limits(page, review)
            page.authors_notes(notes)


def _headline(review: Review) -> str:
    premium = review.new.rates @ review.new.exposure
    if review.today is None:
        return f"The tariff charges {amount(premium)} on this book of {len(review.book):,} rows."
    today = review.today.rates @ review.new.exposure
    return (
        f"On this book of {len(review.book):,} rows, the premium goes from {amount(today)} to "
        f"{amount(premium)}, a change of {change(premium / today - 1)}."
    )


def _rates(page: Page, review: Review) -> None:
    page.heading("What is charged")
    new = review.covered.new
    least, low, median, high, most = map(amount, np.quantile(new.rates, [0, 0.05, 0.5, 0.95, 1]))
    page.text(
        f"The mean rate is {amount(np.average(new.rates, weights=new.exposure))}, and the median {median}. "
        f"Nine in ten lie between {low} and {high}, and all between {least} and {most}."
    )
    if uncharged := len(review.book) - len(new.rates):
        page.text(f"That leaves out the {uncharged:,} rows which have no cover.")
    page.text("No rates of today were given, so no change is shown.")


def _spread(page: Page, review: Review) -> None:
    page.heading("What changes")
    summary = review.impact.summary()
    page.text(
        f"{summary['losers']:.1%} of the rows pay more and {summary['winners']:.1%} pay less. Nine in ten "
        f"change by {change(summary['5%'])} to {change(summary['95%'])}, and all by "
        f"{change(summary['least'])} to {change(summary['most'])}."
    )
    if edges := edges_within(summary, _EDGES):
        page.bars(review.impact.spread(edges)["share"].to_dict())


def edges_within(summary: pd.Series, edges: Sequence[float]) -> list[float]:
    """The edges between the least and the greatest change of an impact's summary.

    With none at or past an end, the rows at a cap of 15% are not shown as if some went further, nor split
    by their rounding to cents.
    """
    return [edge for edge in edges if round(summary["least"], 3) < edge < round(summary["most"], 3)]


def _loss_ratios(page: Page, accounts: Accounts) -> None:
    totals = accounts.totals()
    if "loss_ratio" not in totals:
        return
    names = [peril.name for peril in accounts.perils] if len(accounts.perils) > 1 else []
    ratios = totals["loss_ratio"].iloc[: len(names)].dropna()
    texts = [f"{ratio:.1%} for {name}" for name, ratio in ratios.items()]
    if accounts.whole.actual is not None:
        texts.insert(0, f"{totals['loss_ratio'].iloc[-1]:.1%} in all")
    if texts:
        before = (
            " A component's premium is before limits." if len(ratios) and accounts.whole.is_held.any() else ""
        )
        page.text(f"Claims over the new premium: {', '.join(texts)}.{before}")


def _groups(page: Page, review: Review) -> None:
    page.heading("For whom")
    exposure = review.new.exposure.sum()
    groups = review.segments()
    if len(groups):
        groups["share"] = groups["exposure"] / exposure
        groups = groups[(groups["share"] >= _LEAST_SHARE) & ~np.isclose(groups["share"], 1)]
    if not len(groups):
        page.text(f"No rating variable sets apart a group with {_LEAST_SHARE:.0%} of the exposure.")
        return
    rates = groups[groups.columns.intersection(["today", "new"])].div(groups["exposure"], axis=0)
    if review.today is None:
        measure, ends = "against_the_mean", "highest and lowest mean rates"
        rates[measure] = rates["new"] * exposure / (review.new.rates @ review.new.exposure) - 1
    else:
        measure, ends = "change", "highest and lowest changes"
        rates[measure] = change_between(groups["today"], groups["new"])
    ranked = rates.assign(exposure=groups["share"]).sort_values(measure, ascending=False, kind="stable")
    if len(ranked) > 2 * _GROUPS:
        ranked = pd.concat([ranked.head(_GROUPS), ranked.tail(_GROUPS)])
    ranked.index = pd.Index([f"{variable}: {level}" for variable, level in ranked.index], name="group")
    formats = {"exposure": SHARE, "today": amount, "new": amount, measure: change}
    page.section(formatted("", ranked, formats), style="short")
    page.note(f"The {ends}, in groups of {_LEAST_SHARE:.0%} of the book or more.")


def _assumptions(page: Page, tariff: Tariff) -> None:
    page.heading("On what assumptions")
    if texts := assumptions_in(tariff.history):
        lines = np.cumsum([-(-len(text) // _LINE_LENGTH) for text in texts])
        page.points(texts, shown=max(1, int((lines <= _LINES).sum())))
    else:
        page.text("The plan's history has no loading, held column, adjustment, balance or limit.")


def _limits(page: Page, review: Review) -> None:
    page.heading("How much the limits set")
    new = review.new
    if not new.tariff.limits:
        page.text("The plan has no limits: its tables set every rate.")
        return
    premiums = new.rates * new.exposure
    page.text(
        f"Limits set the rates of {review.is_held.mean():.1%} of the rows, which pay "
        f"{premiums[review.is_held].sum() / premiums.sum():.1%} of the premium."
    )
    holds = new.holds()
    holds = holds.assign(
        rows=holds["rows"] / len(premiums), of_all_premium=holds["difference"] / premiums.sum()
    )
    formats = {"rows": SHARE, "difference": amount, "of_all_premium": change}
    page.section(formatted("", holds, formats), style="short")
    page.note("The difference is what a limit adds to the premium, or gives up.")
