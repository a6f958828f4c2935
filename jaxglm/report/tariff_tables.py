"""The tables of a tariff's report, each beside what can be compared with it."""

from __future__ import annotations

import pandas as pd

from jaxglm.design.expression import Expression, variable_of
from jaxglm.errors import quoted
from jaxglm.pricing.plans.perils import Accounts
from jaxglm.pricing.plans.plan_parts import default_notes
from jaxglm.pricing.plans.review import Review
from jaxglm.pricing.plans.tables import RateTable
from jaxglm.pricing.plans.tariff import Tariff
from jaxglm.report.page import MOST_LISTED, Page
from jaxglm.report.tariff_formats import RATIO, Format, amount, change, formatted
from jaxglm.report.tariff_plots import IMPLIED, RATES, table_picture
from jaxglm.results.sections import as_section

# A table with no more rows is shown under its picture. A longer one is folded away, except in print.
_MOST_SHOWN = 15
_OF_A_SUM = "a level's mean rate over that of the book, and so takes in the level's mix of risks"


def describe_tables(page: Page, tariff: Tariff, accounts: Accounts | None) -> None:
    if not tariff.tables:
        return
    page.chapter("Tables")
    is_sum = len(tariff.parts) > 1
    subject = "A component's rate" if is_sum else "A rate"
    page.note(f"{subject} is the base rate times one relativity from each table, before any limits.")
    if accounts is None:
        for title, table in tariff.tables.items():
            _table(page, title, table, None)
    elif not is_sum:
        _explain_changes(page, accounts.whole)
        _explain_observed(page, accounts.whole)
        _component(page, tariff, tariff.name, accounts.whole)
    else:
        _explain_observed(page, *accounts.perils.values())
        for peril, review in accounts.perils.items():
            is_split = len(peril.parts) > 1
            for name in peril.parts:
                _component(page, tariff, name, review.of_parts([name]) if is_split else review)
            # The sum of an only peril's parts is that of all the components.
            is_judged = review.actual is not None and len(accounts.perils) > 1
            if is_split and is_judged and review.covered.new.exposure.any():
                page.heading(f"{peril.name}, beside the claims in {review.actual_name}")
                page.note(f"Those are compared with the sum of its parts, whose relativity is {_OF_A_SUM}.")
                _sum(page, peril.name, review.covered)
        _all_components(page, accounts)


def _component(page: Page, tariff: Tariff, name: str, review: Review) -> None:
    part = tariff.parts[name]
    covered = review.covered
    has_exposure = covered.new.exposure.any()
    if part.tables and len(tariff.parts) > 1:
        page.heading(name + (f", beside the claims in {review.actual_name}" if review.actual_name else ""))
    if part.tables and part.conditions:
        page.note(
            f"It is charged only where {' and '.join(each.name for each in part.conditions)}. Its tables "
            f"count just those rows: {len(covered.book):,} of {len(review.book):,}."
        )
    for table_name, table in part.tables.items():
        _table(page, tariff.title_of(name, table_name), table, covered if has_exposure else None)


def _explain_changes(page: Page, review: Review) -> None:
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
    if notes:
        page.note(" ".join(notes))


def _explain_observed(page: Page, *reviews: Review) -> None:
    if any(review.actual is not None for review in reviews):
        page.note(
            "The observed relativity would give each level its share of the claims, with all else as it is. "
            "Its 95% limits, lower and upper, come from how the rows' costs scatter about their premiums (a "
            "sandwich variance), with room for one more claim, so that a level with few or none has limits "
            "too. They cannot allow for claims far larger than any in the book. Where a table is long, the "
            "picture pools its levels."
        )


def _table(page: Page, title: str, table: RateTable, review: Review | None) -> None:
    """`review` is that of the table's own component."""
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
    if review is not None and (others := review.others_reading(table, review.new.tariff)):
        notes.append(f"It is only part of what these levels are charged: see also {quoted(others)}.")
    if notes:
        page.note(" ".join(notes))
    _list_levels(page, levels)


def _all_components(page: Page, accounts: Accounts) -> None:
    whole = accounts.whole
    page.chapter("All components")
    page.note(
        "Today's rates, and the claims of the whole book, belong to no one component, so they can be "
        f"compared only with the sum. Its relativity is {_OF_A_SUM}."
    )
    _explain_changes(page, whole)
    _explain_observed(page, whole)
    _sum(page, "All components", whole)


def _sum(page: Page, subject: str, review: Review) -> None:
    # Of the tables that read the same variables, the longest that rates every row gives the levels.
    tables = [(part, *pair) for part in review.new.tariff.parts.values() for pair in part.tables.items()]
    chosen: dict[frozenset[Expression], tuple[tuple[bool, int], str, RateTable]] = {}
    for part, name, table in tables:
        variables = frozenset(map(variable_of, table.reads))
        rank = (not part.conditions, len(table.values))
        if variables not in chosen or rank > chosen[variables][0]:
            chosen[variables] = rank, name, table
    for variables, (_, name, table) in chosen.items():
        rated = review.rated_by(variables)
        if not rated.new.unlimited @ rated.new.exposure:
            continue
        title = f"{subject}, by the levels of {name}"
        levels = _headed(rated.sum_by_level(table))
        page.figure(table_picture(title, levels, table, with_map=False), title)
        if len(rated.book) < len(review.book):
            page.note(f"This counts only the {len(rated.book):,} rows with a cover that is rated by it.")
        _list_levels(page, levels)


def _headed(levels: pd.DataFrame) -> pd.DataFrame:
    return levels.rename(columns={"today": IMPLIED}) if levels.attrs.get("is_implied") else levels


def _list_levels(page: Page, levels: pd.DataFrame) -> None:
    formats: dict[str, Format] = {"exposure": amount, "change": change}
    formats |= dict.fromkeys(RATES, "{:.4f}".format) | dict.fromkeys(("observed", "lower", "upper"), RATIO)
    if len(levels) <= _MOST_SHOWN:
        page.section(formatted("", levels, formats), style="short")
    elif len(levels) <= MOST_LISTED:
        page.numbers(formatted("", levels, formats))
    else:
        page.note(f"Its {len(levels):,} rows are too many to list. The workbook has them all.")


def _with_unused_rows(used: pd.DataFrame, stated: pd.DataFrame) -> pd.DataFrame:
    """All the rows of a table, in its own order, and then any for the levels that it does not list."""
    levels = used.reindex(stated.index.append(used.index[~used.index.isin(stated.index)]))
    return levels.fillna({"relativity": stated["relativity"], "exposure": 0.0, "weight": 0.0})
