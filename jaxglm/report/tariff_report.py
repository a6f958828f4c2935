"""The chapters of a tariff's report."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.analysis.diagnostics import validation
from jaxglm.analysis.outcomes import Predictions
from jaxglm.data.labels import label
from jaxglm.design.expression import Expression, variable_of
from jaxglm.errors import FormulaError, check_choice, quoted, warn
from jaxglm.pricing.book import Book
from jaxglm.pricing.plans.impact import EDGES
from jaxglm.pricing.plans.plan import RatingPlan, tariff_against
from jaxglm.pricing.plans.plan_parts import default_notes
from jaxglm.pricing.plans.rated import Rated
from jaxglm.pricing.plans.review import Review
from jaxglm.pricing.plans.tables import RateTable
from jaxglm.pricing.plans.tariff import Tariff
from jaxglm.report.page import MOST_LISTED, Page
from jaxglm.report.tariff_plots import IMPLIED, RATES, table_picture
from jaxglm.results.scoring import UNSEEN_CHOICES
from jaxglm.results.sections import Section, as_section
from jaxglm.spec.arguments import check_role

# A table with no more rows is shown under its picture. A longer one is folded away, except in print.
_MOST_SHOWN = 15
# How many of the largest rises are listed, and as many falls. A segment must have this share of the rows.
_LARGEST = 5
_LEAST_SHARE = 0.005
# The rating variables that fit beside a policy's rates.
_MOST_VARIABLES = 10
# If limits set more than this share of the rates, the tables no longer describe the tariff.
_MOST_LIMITED = 0.5

Format = Callable[[float], str]
_COUNT: Format = "{:,.0f}".format
_SHARE: Format = "{:.1%}".format
_RATIO: Format = "{:.3f}".format


def _change(share: float) -> str:
    return f"{round(share, 4) + 0.0:+.2%}"


def _amount(x: float) -> str:
    return f"{x:,.0f}" if abs(x) >= 10_000 else f"{x:,.2f}" if abs(x) >= 10 or not x else f"{x:.4g}"


def _section(title: str, table: pd.DataFrame, formats: Mapping[str, Format]) -> Section:
    """The columns that `formats` names, each written in its own way."""
    texts = {
        name: table[name].map(write, "ignore").fillna("") for name, write in formats.items() if name in table
    }
    return as_section(title, pd.DataFrame(texts))


def describe_tariff(
    page: Page,
    plan: RatingPlan,
    data: Any,
    holdout: Any,
    unseen: str,
    exposure: str | None,
    actual: str | None,
    against: RatingPlan | str | None,
    notes: Any = None,
) -> None:
    check_choice("unseen", unseen, UNSEEN_CHOICES)
    check_role("exposure", exposure)
    check_role("actual", actual)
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
    review, held_out = (
        None if rows is None else Review.of(Book.of(rows), tariff, today, exposure, actual, unseen)
        for rows in (data, holdout)
    )
    if rated := review or held_out:
        _warn_if_mostly_limited(rated.new)
    _summary(page, tariff, review, exposure, actual)
    _tables(page, tariff, review)
    if review is not None and review.today is not None:
        _changes(page, review)
    if review is not None and tariff.limits:
        _limits(page, review)
    if held_out is not None:
        _holdout(page, held_out, exposure, str(actual))
    page.chapter("History")
    page.steps(tariff.history)


def _warn_if_mostly_limited(new: Rated) -> None:
    is_held = new.rates != new.unlimited
    if is_held.mean() > _MOST_LIMITED:
        warn(
            f"Limits set the rates of {is_held.mean():.0%} of the rows, so most do not pay what the tables "
            "give. Judge the tariff by its rates after limits, or widen the limits."
        )


def _summary(
    page: Page, tariff: Tariff, review: Review | None, exposure: str | None, actual: str | None
) -> None:
    page.chapter("Summary")
    rows = []
    for name, part in tariff.parts.items():
        factors = "".join(f" × {column.name}" for column in part.columns)
        heading = f"Base rate of {name}" if len(tariff.parts) > 1 else "Base rate"
        rows.append([heading, f"{part.base_rate:,.6g}{factors}"])
    rows += [["Limited by", str(limit)] for limit in tariff.limits]
    if review is not None:
        new = review.new
        premium = new.rates @ new.exposure
        units = f"{_amount(new.exposure.sum())}, from {exposure}" if exposure else "each row is one unit"
        rows += [["Book", f"{len(new.rows):,} rows of {review.book.source.title}"], ["Exposure", units]]
        rows.append(["Premium", _amount(premium)])
        if review.today is not None:
            current = review.today.rates @ new.exposure
            rows.append(["Today's premium", f"{_amount(current)}, by {review.today.tariff.name}"])
            rows.append(["Change", _change(premium / current - 1)])
        if review.actual is not None:
            claims = review.actual.sum()
            rows.append(
                ["Claims", f"{_amount(claims)}, from {actual}: {claims / premium:.1%} of the premium"]
            )
    elif tariff.total is not None:
        rows.append(["Premium", f"{_amount(tariff.total.premium)}, on {tariff.total.rows:,} rows"])
    page.section(Section("", rows=rows, left=2))
    if review is None:
        page.note("No book was given, so the plan's effect on one is not shown.")


def _tables(page: Page, tariff: Tariff, review: Review | None) -> None:
    if not tariff.tables:
        return
    page.chapter("Tables")
    is_sum = len(tariff.parts) > 1
    subject = "A component's rate" if is_sum else "A rate"
    page.note(f"{subject} is the base rate times one relativity from each table, before any limits.")
    if review is not None and not is_sum:
        _explain_comparisons(page, review)
    for title, table in tariff.tables.items():
        _table(page, title, table, review)
    if review is not None and is_sum:
        _sum(page, review)


def _explain_comparisons(page: Page, review: Review) -> None:
    notes = []
    if review.today is not None:
        notes.append(
            "The change is that of the premium which a level's rows pay, from all the tables and limits. "
            "Today's relativity is that of its own tables, put on the same base. Where those would not show "
            "how the premiums move, it is implied: the one that would give each level today's share of the "
            "premium."
        )
    if review.new.tariff.limits:
        notes.append("The relativity after limits follows the premiums that are charged.")
    if review.actual is not None:
        notes.append(
            "The observed relativity would give each level its share of the claims, with all else as it is. "
            "Where a table is long, the picture pools its levels for that."
        )
    if notes:
        page.note(" ".join(notes))


def _table(page: Page, title: str, table: RateTable, review: Review | None) -> None:
    stated = table.frame()
    if review is None and table.variables:
        page.heading(title)
        page.note("This is a curve, which is drawn only with a book.")
        page.numbers(as_section("", stated))
        return
    levels = used = stated if review is None else _headed(review.by_level(title, table))
    if review is not None and not table.is_curve:
        levels = _with_unused_rows(used, stated)
    # The steps or bands of one number are all drawn, so that its axis has no hidden gaps.
    is_one_number = len(table.keys) == 1 and table.keys[0].is_banded
    page.figure(table_picture(title, levels if is_one_number else used, table), title)
    notes = default_notes(table.default)
    if table.is_curve and review is not None:
        notes.append("This is a curve, shown as its mean in bands.")
    elif len(used) < len(stated):
        notes.append(f"The book has exposure in {len(used):,} of the table's {len(stated):,} rows.")
    is_product = review is not None and len(review.new.tariff.parts) == 1
    if review and is_product and (others := review.others_reading(table, review.new.tariff)):
        notes.append(f"It is only part of what these levels are charged: see also {quoted(others)}.")
    if notes:
        page.note(" ".join(notes))
    _list_levels(page, levels)
    if len(levels) > MOST_LISTED:
        page.note(f"Its {len(levels):,} rows are too many to list. The workbook has them all.")


def _sum(page: Page, review: Review) -> None:
    page.chapter("All components")
    page.note(
        "The claims and today's rates cover all the components, so they are compared only with the sum. Its "
        "relativity is a level's mean rate over that of the book, and so takes in the level's mix of risks."
    )
    _explain_comparisons(page, review)
    # Of the tables that read the same variables, the longest gives the levels.
    longest: dict[frozenset[Expression], tuple[str, RateTable]] = {}
    for part in review.new.tariff.parts.values():
        for name, table in part.tables.items():
            variables = frozenset(map(variable_of, table.reads))
            if variables not in longest or len(table.values) > len(longest[variables][1].values):
                longest[variables] = name, table
    for name, table in longest.values():
        title = f"All components, by the levels of {name}"
        levels = _headed(review.sum_by_level(table))
        page.figure(table_picture(title, levels, table, with_map=False), title)
        _list_levels(page, levels)


def _headed(levels: pd.DataFrame) -> pd.DataFrame:
    return levels.rename(columns={"today": IMPLIED}) if levels.attrs.get("is_implied") else levels


def _list_levels(page: Page, levels: pd.DataFrame) -> None:
    formats: dict[str, Format] = {"exposure": _amount, "change": _change}
    formats |= dict.fromkeys(RATES, "{:.4f}".format) | {"observed": _RATIO}
    if len(levels) <= _MOST_SHOWN:
        page.section(_section("", levels, formats), style="short")
    elif len(levels) <= MOST_LISTED:
        page.numbers(_section("", levels, formats))


def _with_unused_rows(used: pd.DataFrame, stated: pd.DataFrame) -> pd.DataFrame:
    """All the rows of a table, in its own order, and then any for the levels that it does not list."""
    levels = used.reindex(stated.index.append(used.index[~used.index.isin(stated.index)]))
    return levels.fillna({"relativity": stated["relativity"], "exposure": 0.0, "weight": 0.0})


def _changes(page: Page, review: Review) -> None:
    page.chapter("Changes")
    summary = review.impact.summary()
    page.note(
        f"{summary['winners']:.1%} of the rows pay less and {summary['losers']:.1%} pay more. Changes run "
        f"from {_change(summary['least'])} to {_change(summary['most'])}. Nine in ten lie between "
        f"{_change(summary['5%'])} and {_change(summary['95%'])}, and the median is "
        f"{_change(summary['median'])}."
    )
    # With no edge past the ends, the rows at a cap of 15% are not shown as if some reached 25%.
    edges = [edge for edge in EDGES if round(summary["least"], 9) < edge <= round(summary["most"], 9)]
    page.picture(review.impact.spread(edges or EDGES))
    segments = review.impact_by_variable().iloc[1:].rename(columns={"old": "today"})
    formats = {"change": _change, "rows": _COUNT, "today": _amount, "new": _amount}
    sizeable = segments[segments["rows"] >= _LEAST_SHARE * len(review.book)]
    for title, rows in _extremes(sizeable, ["change"]).items():
        page.section(_section(f"The segments with the largest {title}", rows, formats), style="short")
    if len(segments):
        page.numbers(_section("", segments.head(MOST_LISTED), formats))

    policies = review.impact.changes.rename(columns={"old": "today"}).rename_axis("row")
    # Many may be at a limit, and then the larger amount comes first.
    policies = policies.assign(
        change=policies["change"].round(9),
        amount=policies["new"] - policies["today"],
        without_limits=review.new.unlimited,
        position=np.arange(len(policies)),
    )
    formats = {"change": _change, "today": _amount, "new": _amount}
    if review.new.tariff.limits:
        formats["without_limits"] = _amount
    columns = list({name: None for each in review.variables for name in each.columns})[:_MOST_VARIABLES]
    values = review.book.source.read(columns).frame
    for title, rows in _extremes(policies, ["change", "amount"]).items():
        section = _section(f"The rates with the largest {title}", rows, formats)
        about = [list(map(_value, values[name].iloc[rows["position"]])) for name in columns]
        lines = [[*line, *(cells[place] for cells in about)] for place, line in enumerate(section.rows)]
        page.section(Section(section.title, [*section.header, *columns], lines), style="short")


def _value(value: Any) -> str:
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
    formats = {"rows": _COUNT, "share_of_rows": _SHARE}
    formats |= dict.fromkeys(("exposure", "without_limits", "premium", "difference"), _amount)
    page.section(_section("", holds, formats | {"of_all_premium": _change}), style="short")
    page.note(
        "A row is counted under the limit that sets its rate. The difference is what that limit adds to the "
        "premium of the tables, or gives up."
    )


def _holdout(page: Page, review: Review, exposure: str | None, actual: str) -> None:
    page.chapter("Holdout")
    assert review.actual is not None
    rates = {"new": review.new.rates}
    if review.new.tariff.limits:
        rates["new, without limits"] = review.new.unlimited
    if review.today is not None:
        rates["today"] = review.today.rates
    premiums = {name: rate * review.new.exposure for name, rate in rates.items()}
    claims = review.actual.sum()
    with page.optional():
        scaled = {
            name: Predictions(review.book.source, actual, premium * claims / premium.sum(), exposure=exposure)
            for name, premium in premiums.items()
        }
        totals = pd.DataFrame(
            {
                "rows": len(review.book),
                "premium": {name: premium.sum() for name, premium in premiums.items()},
                "claims": claims,
                "Gini": {name: validation.gini(expected) for name, expected in scaled.items()},
            }
        )
        formats = {
            "rows": _COUNT,
            "premium": _amount,
            "claims": _amount,
            "loss_ratio": _SHARE,
            "Gini": _RATIO,
        }
        totals["loss_ratio"] = claims / totals["premium"]
        page.section(_section("", totals, formats), style="short")
        page.note("Below, the expected claims are the premiums, scaled to the claims of the holdout.")
        _judged(page, validation.lift(scaled["new"]))
        if "today" in scaled:
            page.note("Where the two tariffs disagree most, the one nearer to the actual rate is the better.")
            _judged(page, _new_against_today(scaled["new"], scaled["today"]))
        for variable in review.variables:
            _judged(page, validation.actual_vs_expected(scaled["new"], review.segments_of(variable)))


def _new_against_today(new: Predictions, today: Predictions) -> pd.DataFrame:
    table = validation.double_lift(new, today).rename_axis("band of new / today")
    return table.rename(columns=lambda name: name.replace("first", "new").replace("second", "today"))


def _judged(page: Page, table: pd.DataFrame) -> None:
    page.picture(table, with_numbers=False)
    page.numbers(as_section("", table.drop(columns="stderr", errors="ignore").head(MOST_LISTED)))
