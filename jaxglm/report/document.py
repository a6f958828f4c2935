"""The report of a fit or of a tariff, for a reviewer to sign off."""

from __future__ import annotations

import datetime
import os
from collections.abc import Mapping, Sequence
from typing import Any

from jaxglm.analysis.reattach import with_rows
from jaxglm.analysis.refit import check_fit, encoded_of
from jaxglm.data.opening import open_source
from jaxglm.data.writing import check_writable, replacing
from jaxglm.errors import FormulaError, collecting_warnings, plain_memory_errors
from jaxglm.models.fit import Fit
from jaxglm.pricing.plans.plan import RatingPlan
from jaxglm.report.model_report import describe_fit
from jaxglm.report.page import Page
from jaxglm.report.tariff_report import describe_tariff
from jaxglm.results.sections import Section
from jaxglm.version import __version__


@plain_memory_errors()
def write_report(
    fit: Fit | RatingPlan,
    path: str | os.PathLike[str],
    *,
    data: Any = None,
    holdout: Any = None,
    title: str | None = None,
    unseen: str = "error",
    exposure: str | None = None,
    actual: str | Mapping[str, str] | None = None,
    against: RatingPlan | str | None = None,
    notes: str | Sequence[str] | None = None,
) -> None:
    """Write one self-contained HTML page about a fit or a rating plan.

    That of a fit has its specification, data, warnings, estimates, tests and plots. That of a plan has its
    tables, its changes from today's rates, what its limits cost, and its history.

    Args:
        fit: A fitted model, or a `RatingPlan`.
        path: The file to write.
        data: For a fit, the fitted rows, which a loaded fit needs. For a plan, the book that it is to rate.
        holdout: Other rows, on which it is judged too.
        title: The heading of the page.
        unseen: What a level of the holdout that the fit never saw does, as for `Fit.predict`.
        exposure: For a plan, the column or expression that multiplies each rate. By default it is the one
            that the plan was last balanced with, or else each row is one unit.
        actual: For a plan, the column or expression of what each row's claims cost, or a dict of
            those by component.
        against: For a plan, today's plan or the column of today's rates. By default it is that of its limits.
        notes: The actuary's own paragraphs, which stand near the top.
    """
    check_writable(path)
    subtitle = f"Written by jaxglm {__version__} on {datetime.date.today().isoformat()}."
    for rows in (data, holdout):
        if isinstance(rows, (str, os.PathLike)):
            open_source(rows).check_not_read(path)
    if isinstance(fit, RatingPlan):
        page = Page(title or f"Tariff: {fit.tariff.name}", subtitle)
        with collecting_warnings() as warnings:
            describe_tariff(page, fit, data, holdout, unseen, exposure, actual, against, notes)
    else:
        check_fit(fit, "write_report")
        if any(argument is not None for argument in (exposure, actual, against)):
            raise FormulaError(
                "exposure=, actual= and against= are for the report of a plan. Leave them out."
            )
        fit = with_rows(fit, data, "write_report")
        encoded_of(fit).source.check_not_read(path)
        subject = f"Model of {fit.result.response.name}" if fit.result.has_mean else "Custom likelihood"
        page = Page(title or subject, subtitle)
        with collecting_warnings() as warnings:
            describe_fit(page, fit, holdout, unseen)
        warnings = [*fit.warnings, *warnings]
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
