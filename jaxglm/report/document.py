"""The report of a fit, for a reviewer to sign off."""

from __future__ import annotations

import datetime
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from jaxglm.analysis.diagnostics import validation
from jaxglm.analysis.diagnostics.effects import relativities
from jaxglm.analysis.diagnostics.residuals import crunched_residuals, residuals
from jaxglm.analysis.inference.term_tests import all_terms, type3
from jaxglm.analysis.refit import attached, check_fit, encoded_of
from jaxglm.data.writing import check_writable, replacing
from jaxglm.design.terms import Design, Term
from jaxglm.errors import FitWarning, JaxglmError, plain_memory_errors
from jaxglm.models.fit import Fit
from jaxglm.models.glm import GLM
from jaxglm.report.page import Page
from jaxglm.results.sections import Section, as_section
from jaxglm.spec.glm import MEAN
from jaxglm.version import __version__


@plain_memory_errors()
def write_report(
    fit: Fit, path: str | os.PathLike[str], *, data: Any = None, holdout: Any = None, title: str | None = None
) -> None:
    """Write one self-contained HTML page: specification, data used, warnings, estimates, tests and plots.

    Args:
        fit: A fitted model.
        path: The file to write.
        data: The fitted rows, which a loaded fit needs.
        holdout: Other rows, on which the fit is judged too.
        title: The heading of the page.
    """
    check_fit(fit, "write_report")
    check_writable(path)
    fit = attached(fit, data, "write_report")
    encoded_of(fit).source.check_not_read(path)
    is_glm = isinstance(fit.model, GLM)
    page = Page(
        title or (f"Model of {fit.result.glm.response.name}" if is_glm else "Custom likelihood"),
        f"Written by jaxglm {__version__} on {datetime.date.today().isoformat()}.",
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        _summary(page, fit)
        _tests(page, fit)
        _terms(page, fit)
        if is_glm:
            _residuals(page, fit)
        _validation(page, fit, holdout)
    page.chapter("Sign-off")
    roles = [[role, "", "", ""] for role in ("Prepared by", "Reviewed by")]
    page.section(Section("", [" ", "Name", "Date", "Signature"], roles, left=4), False, "sign")
    page.chapter("Warnings")
    notes = list(
        dict.fromkeys([*fit.warnings, *(str(w.message) for w in caught if w.category is FitWarning)])
    )
    page.section(Section("", notes=notes), False, "warnings") if notes else page.note("There are none.")
    last = len(page.chapters) - 1
    with replacing(path) as draft:
        draft.write_text(page.html([0, last, *range(1, last)]), encoding="utf-8", errors="replace")


@contextmanager
def _optional(page: Page) -> Iterator[None]:
    """A part that this fit cannot have is replaced by the reason."""
    try:
        yield
    except JaxglmError as error:
        page.note(f"Not shown: {error}")


def _summary(page: Page, fit: Fit) -> None:
    page.chapter("Model and data")
    for section in fit.summary().sections:
        if section.title == "Data":
            section = Section("Data", rows=[["Source", encoded_of(fit).source.title], *section.rows])
        if section.title == "Goodness of fit":
            page.chapter("Fit and estimates")
        if section.title != "Warnings":
            page.section(section)


def _tests(page: Page, fit: Fit) -> None:
    if not any(all_terms(fit)):
        return
    page.chapter("Tests")
    with _optional(page):
        kind = "Wald" if fit.result.statistics.robust else "likelihood-ratio"
        page.section(
            as_section(f"Type 3 {kind} tests", type3(fit).rename(columns={"statistic": "chi-square"}))
        )
        page.note(
            "Each term is tested with all others in the model. One that interacts with a number is tested "
            "where that is 0, or at the start of its spline."
        )


def _terms(page: Page, fit: Fit) -> None:
    if not any(all_terms(fit)):
        return
    page.chapter("Terms")
    page.note(
        "Each variable's effect is shown whole, over all the terms that read it, with 95% Wald limits. A "
        "curve is relative to the median of its variable. The band around an expected rate is where the "
        "actual rate falls 95% of the time, if the model is right."
    )
    for predictor, design in fit.result.designs.items():
        for names, terms in _by_variables(design).items():
            with _optional(page):
                page.picture(relativities(fit, fit.result.spec.qualifier(predictor) + ":".join(names)))
            if (
                isinstance(fit.model, GLM)
                and predictor == MEAN
                and len(names) == 1
                and _tells_more(fit, terms)
            ):
                with _optional(page):
                    page.picture(validation.actual_vs_expected(fit, _by(terms, names[0])))


def _by_variables(design: Design) -> dict[tuple[str, ...], list[Term]]:
    """The terms under the columns that they read. An expression of several columns stands for itself."""
    groups: dict[frozenset[str], tuple[tuple[str, ...], list[Term]]] = {}
    for term in filter(lambda term: term.variables, design.terms):
        expressions = [(variable.name, variable.atom.expression) for variable in term.variables]
        names = tuple({own.columns[0] if len(own.columns) == 1 else name: None for name, own in expressions})
        groups.setdefault(frozenset(names), (names, []))[1].append(term)
    return dict(groups.values())


def _tells_more(fit: Fit, terms: list[Term]) -> bool:
    """Under a canonical link, actual equals expected in every level of a free factor."""
    model = fit.model
    canonical = {"poisson": "log", "binomial": "logit", "normal": "identity"}.get(model.spec.family.name)
    free = not (
        model.groups or model.fixed or model.bounds or model.monotone or model.shrink or model.dispersion
    )
    return not (all(term.is_one_factor for term in terms) and free and canonical == str(model.spec.link))


def _by(terms: list[Term], name: str) -> str:
    atom = terms[0].variables[0].atom
    if len(terms) == 1 and terms[0].factors:
        return atom.source
    return (
        name
        if name in atom.expression.columns and not atom.expression.date_columns
        else atom.expression.source
    )


def _residuals(page: Page, fit: Fit) -> None:
    page.chapter("Residuals")
    page.note(
        "If the model is right, quantile residuals are standard normal at every expected rate, and about 95% "
        "of the crunched residuals lie in the shaded band."
    )
    with _optional(page):
        if encoded_of(fit).held:
            page.picture(residuals(fit), with_numbers=False)
        else:
            page.note("The rows were not held in memory, so only groups of them are shown.")
        page.picture(crunched_residuals(fit, bins=max(min(200, int(fit.nobs) // 20), 10)), with_numbers=False)


def _validation(page: Page, fit: Fit, holdout: Any) -> None:
    if not isinstance(fit.model, GLM) and holdout is None:
        return
    page.chapter("Validation")
    records = {"fitted rows": validation.holdout(fit)}
    if holdout is not None:
        records["holdout"] = validation.holdout(fit, holdout)
    page.section(as_section("Totals", pd.DataFrame(records).T))
    if isinstance(fit.model, GLM):
        page.note(
            "These plots are of the fitted rows, which flatter a model. No holdout was given."
            if holdout is None
            else "These plots are of the holdout."
        )
        page.picture(validation.lift(fit, holdout))
        page.picture(validation.lorenz(fit, holdout), with_numbers=False)
