"""The report of a book, a fit or a tariff, for a reviewer to sign off."""

from __future__ import annotations

import datetime
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxglm.analysis.diagnostics.first_look.look import Look, first_look
from jaxglm.analysis.diagnostics.validation import check_rebalance
from jaxglm.analysis.reattach import with_rows
from jaxglm.analysis.refit import check_fit, encoded_of
from jaxglm.data.datafile import DataFile
from jaxglm.data.opening import open_source
from jaxglm.data.source import Source
from jaxglm.data.writing import check_not_among, check_writable, replacing
from jaxglm.errors import FormulaError, collecting_warnings, plain_memory_errors
from jaxglm.models.fit import Fit
from jaxglm.models.model_file import load
from jaxglm.pricing.plans.components import components_of
from jaxglm.pricing.plans.plan import RatingPlan
from jaxglm.report.book_report import describe_book
from jaxglm.report.model_report import describe_fit, summarise_fit
from jaxglm.report.page import Page
from jaxglm.report.refit_report import describe_refit
from jaxglm.report.tariff_report import describe_tariff
from jaxglm.results.sections import Section
from jaxglm.version import __version__

FilePath = str | os.PathLike[str]
Notes = str | Sequence[str] | None

# The kinds of report that take each argument, where that is not all of them.
_TAKEN_BY = {
    "data": ("a fit", "a plan"),
    "holdout": ("a fit", "a plan"),
    "unseen": ("a fit", "a plan"),
    "rebalance": ("a fit", "a plan"),
    "against": ("a fit", "a plan"),
    "exposure": ("a plan", "a book"),
    "actual": ("a plan", "a book"),
    "counts": ("a book",),
}


@plain_memory_errors()
def write_report(
    fit: Fit | RatingPlan | Any,
    path: str | os.PathLike[str],
    *,
    data: Any = None,
    holdout: Any = None,
    title: str | None = None,
    unseen: str = "error",
    exposure: str | None = None,
    counts: str | Mapping[str, str] | None = None,
    actual: str | Mapping[str, str] | None = None,
    against: Fit | RatingPlan | str | os.PathLike[str] | None = None,
    rebalance: bool | None = None,
    notes: str | Sequence[str] | None = None,
) -> None:
    """Write one self-contained HTML page about a book, a fit or a rating plan.

    That of a book has its dirty rows, and its frequency, severity and burning cost by every variable. That
    of a fit has its specification, data, warnings, estimates, tests and plots. That of a plan has its
    tables, its changes from today's rates, what its limits cost, and its history.

    Args:
        fit: A fitted model, a `RatingPlan`, or a book in any form that `GLM.fit` takes.
        path: The file to write.
        data: For a fit, the fitted rows, which a loaded fit needs. For a plan, the book that it is to rate.
        holdout: Other rows, on which a fit or a plan is judged too.
        title: The heading of the page.
        unseen: What a level of the holdout that the fit never saw does, as for `Fit.predict`.
        exposure: For a book or a plan, the column or expression of each row's exposure. By default it is the
            one that the plan was last balanced with, or else each row is one unit.
        counts: For a book, the column or expression of each row's number of claims, or a dict of those by
            peril.
        actual: For a book or a plan, the column or expression of what each row's claims cost, or a dict of
            those by peril or component.
        against: For a fit, an earlier fit or the path of its file. For a plan, today's plan or the column of
            today's rates, which by default is that of its limits.
        rebalance: Whether to scale what is expected of the holdout to its actual total, as `holdout` does.
            By default that of a plan is scaled, and that of a fit is not.
        notes: The actuary's own paragraphs, which stand near the top.
    """
    check_writable(path)
    check_rebalance(False if rebalance is None else rebalance)
    kind = _kind_of(fit)
    given = {"data": data, "holdout": holdout, "exposure": exposure, "counts": counts, "actual": actual}
    given |= {
        "against": against,
        "rebalance": rebalance or None,
        "unseen": None if unseen == "error" else unseen,
    }
    for name, kinds in _TAKEN_BY.items():
        if given[name] is not None and kind not in kinds:
            raise FormulaError(
                f"{name}= is for the report of {' or '.join(kinds)}, and not of {kind}. Leave it out."
            )
    if rebalance and holdout is None:
        raise FormulaError("rebalance=True scales the predictions for a holdout. Give one as holdout=.")
    for rows in (data, holdout):
        if isinstance(rows, (str, os.PathLike, DataFile)):
            open_source(rows).check_not_read(path)
    if isinstance(fit, RatingPlan):
        page = _page(title or f"Tariff: {' + '.join(components_of(fit.tariff))}")
        today: Any = against
        with collecting_warnings() as warnings:
            describe_tariff(
                page,
                fit,
                data,
                holdout,
                unseen,
                exposure,
                actual,
                today,
                notes,
                rebalance=rebalance is not False,
            )
        _write(page, warnings, path)
    elif isinstance(fit, Fit):
        old = None if against is None else _earlier_fit(against, path)
        if rebalance and not fit.result.has_mean:
            raise FormulaError("rebalance=True needs expected values. Give the Likelihood a mean=.")
        fit = with_rows(fit, data, "write_report")
        encoded_of(fit).source.check_not_read(path)
        subject = f"Model of {fit.result.response.name}" if fit.result.has_mean else "Custom likelihood"
        page = _page(title or subject)
        with collecting_warnings() as warnings:
            summarise_fit(page, fit, notes)
            if old is not None:
                describe_refit(page, old, fit)
                # It is what a reader of this report has come for.
                page.chapters.insert(1, page.chapters.pop())
            describe_fit(page, fit, holdout, unseen, bool(rebalance))
        of_old = [f"Of the old fit: {warning}" for warning in old.warnings] if old is not None else []
        _write(page, [*fit.warnings, *of_old, *warnings], path)
    else:
        book = open_source(fit)
        book.check_not_read(path)
        write_look(first_look(book, exposure, counts, actual), path, title, notes)


def write_look(look: Look, path: FilePath, title: str | None = None, notes: Notes = None) -> None:
    page = _page(title or "A first look at the book")
    with collecting_warnings() as warnings:
        describe_book(page, look, notes)
    _write(page, [*look.warnings, *warnings], path)


def _kind_of(subject: Any) -> str:
    if isinstance(subject, RatingPlan):
        return "a plan"
    if _is_book(subject):
        return "a book"
    try:
        check_fit(subject, "write_report")
    except FormulaError as error:
        raise FormulaError(str(error).replace("takes a fit,", "takes a book, a plan or a fit,")) from None
    return "a fit"


def _is_book(subject: Any) -> bool:
    if isinstance(subject, (str, os.PathLike)):
        return Path(subject).suffix.lower() != ".json"
    if isinstance(subject, dict):
        return not any(isinstance(each, (Fit, RatingPlan)) for each in subject.values())
    is_frame = any(hasattr(type(subject), name) for name in ("columns", "column_names", "read_next_batch"))
    return is_frame or isinstance(subject, (Source, DataFile))


def _earlier_fit(against: Any, path: FilePath) -> Fit:
    if isinstance(against, (str, os.PathLike)):
        check_not_among(path, [Path(against).expanduser()])
        return load(against)
    if not isinstance(against, Fit):
        raise FormulaError(
            f"For the report of a fit, against= takes an earlier fit or its file, not a "
            f"{type(against).__name__}."
        )
    return against


def _page(title: str) -> Page:
    return Page(title, f"Written by jaxglm {__version__} on {datetime.date.today().isoformat()}.")


def _write(page: Page, warnings: list[str], path: FilePath) -> None:
    _close(page, list(dict.fromkeys(warnings)))
    last = len(page.chapters) - 1
    with replacing(path) as draft:
        draft.write_text(page.html([0, last, *range(1, last)]), encoding="utf-8", errors="replace")


def _close(page: Page, warnings: list[str]) -> None:
    page.chapter("Sign-off")
    roles = [[role, "", "", ""] for role in ("Prepared by", "Reviewed by")]
    page.section(Section("", [" ", "Name", "Date", "Signature"], roles, left=4), style="sign")
    page.chapter("Warnings")
    if warnings:
        page.section(Section("", notes=warnings), style="warnings")
    else:
        page.note("There are none.")
