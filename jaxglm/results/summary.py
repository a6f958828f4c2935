"""The summary of a fit, laid out to be read beside the output of SAS."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from jaxglm.errors import counted, first_few
from jaxglm.results.result import Result
from jaxglm.results.sections import NO_DECIMALS, Section, as_html, as_text, formatter, pvalue_text
from jaxglm.results.table import parameter_table, quantile

_REMARKS = {
    "-inf": "no finite estimate",
    "+inf": "no finite estimate",
    "bound": "on a bound",
    "unidentified": "not identified",
}
# Exposures above this need only one decimal.
_ONE_DECIMAL = 100
# A larger test statistic is shown with an exponent, to keep its column narrow.
_HUGE_STATISTIC = 1e8
_MOST_MAXIMA = 6


class Summary(str):
    """Text that shows as itself in a terminal, and as tables in a notebook."""

    sections: list[Section]

    @classmethod
    def of(cls, result: Result, level: float) -> Summary:
        table = parameter_table(result, level)
        sections = [
            _model(result),
            _rows(result),
            _goodness(result),
            _maxima(result),
            _parameters(result, table, level),
            _smooths(result),
            _variances(result, table, level),
            _scale(result, level),
            Section("Warnings", notes=list(result.statistics.warnings)),
        ]
        sections = [section for section in sections if section.rows or section.notes]
        summary = cls(as_text(sections))
        summary.sections = sections
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return as_html(self.sections)


def _model(result: Result) -> Section:
    statistics = result.statistics
    rows = [[name, " ".join(text.split())] for name, text in result.spec.description() if text]
    rows += [["Strength of", how] for how in statistics.tuned]
    errors = f"from the {statistics.information} information"
    if statistics.robust:
        sandwich = f"sandwich, clustered by {statistics.cluster}" if statistics.cluster else "sandwich (HC0)"
        errors = f"{sandwich}, {errors}"
    if statistics.approximate_errors:
        errors += ", approximated among the coefficients"
    if result.random:
        points = statistics.quadrature
        method = (
            f"adaptive Gauss-Hermite quadrature, {points} points" if points > 1 else "Laplace's approximation"
        )
        rows.append(["Random effects", f"{'REML' if statistics.reml else 'maximum likelihood'}, by {method}"])
    if statistics.smooths:
        rows.append(["Smooths", f"strengths by {'REML' if statistics.reml else 'the marginal likelihood'}"])
    rows.append(["Std errors", errors])
    if math.isfinite(result.test_df):
        rows.append(["Tests", f"t on {_amount(result.test_df)} degrees of freedom"])
    rows.append(
        ["Converged", f"after {counted(statistics.iterations, 'iteration')} ({statistics.optimizer})"]
    )
    return Section("Model", rows=rows, left=2)


def _rows(result: Result) -> Section:
    statistics = result.statistics
    rows = [["Rows read", f"{statistics.rows_read:,}"]]
    rows += [[f"Rows left out: {reason}", f"{count:,}"] for reason, count in statistics.left_out.items()]
    used = statistics.rows_read - sum(statistics.left_out.values())
    rows.append(["Rows used", f"{used:,}"])
    if result.spec.replicate is not None or statistics.nobs != used:
        rows.append(["Sum of replicates", _amount(statistics.nobs)])
    if statistics.censored:
        rows.append(["Censored", _amount(statistics.censored)])
    if volume := result.spec.volume:
        rows.append([f"Sum of {volume}", _amount(statistics.exposure)])
    return Section("Data", rows=rows)


def _amount(value: float) -> str:
    return f"{value:,.2f}".removesuffix(".00")


def _number(value: float) -> str:
    return formatter([value])(value)


def _headings(level: float) -> dict[str, str]:
    lower = f"{100 * level:g}% lower"
    return {"estimate": "Estimate", "stderr": "Std error", "lower": lower, "upper": "upper"}


def _goodness(result: Result) -> Section:
    statistics = result.statistics
    df = statistics.df_resid
    per_df = {
        "Deviance": statistics.deviance,
        "Scaled deviance": statistics.scaled_deviance,
        "Pearson chi-square": statistics.pearson,
        "Scaled Pearson chi-square": statistics.scaled_pearson,
    }
    likelihood = "Full log-likelihood"
    if result.random:
        likelihood = (
            "Restricted log-likelihood"
            if statistics.reml and not statistics.smooths
            else "Marginal log-likelihood"
        )
    is_penalised = result.spec.shrink or result.spec.has_lasso or statistics.smooths
    others = {
        "Null deviance": statistics.null_deviance,
        "Log-likelihood (no factorials)": statistics.short_loglik,
        likelihood: statistics.loglik,
        "-2 log-likelihood": -2 * statistics.loglik if math.isnan(statistics.deviance) else math.nan,
        "Effective parameters": statistics.parameters if is_penalised else math.nan,
        "AIC": statistics.aic,
        "AICC": statistics.aicc,
        "BIC": statistics.bic,
    }
    rows = [
        [name, _amount(df), _number(value), _number(value / df) if df else ""]
        for name, value in per_df.items()
    ]
    rows += [[name, "", _number(value), ""] for name, value in others.items()]
    rows = [row for row in rows if row[2]]
    if math.isfinite(statistics.deviance):
        return Section("Goodness of fit", ["Criterion", "DF", "Value", "Value/DF"], rows)
    return Section("Goodness of fit", ["Criterion", "Value"], [row[::2] for row in rows])


def _maxima(result: Result) -> Section:
    if not (found := result.statistics.maxima):
        return Section("Maxima")
    starts, failed = found["starts"], found["failed"]
    penalised = np.subtract(found["loglik"], found["penalty"])
    rows = [[_number(value), f"{count:,}"] for value, count in zip(penalised, starts, strict=True)]
    if len(rows) > _MOST_MAXIMA:
        rows[_MOST_MAXIMA - 1 :] = [
            [f"{len(rows) - _MOST_MAXIMA + 1} lower", f"{sum(starts[_MOST_MAXIMA - 1 :]):,}"]
        ]
    rows.append(["failed", f"{failed:,}"])
    notes = []
    if starts[0] == 1:
        notes.append("The best maximum was reached only once, so there may be a higher one. Try more starts.")
    if found["spikes"]:
        notes.append(
            f"{counted(found['spikes'], 'start')} rose without limit, as on a spike where a few rows are "
            "fitted exactly. That is no maximum, and counts as a failure."
        )
    header = ["Penalised log-likelihood" if any(found["penalty"]) else "Log-likelihood", "Starts"]
    return Section(f"Maxima from {counted(sum(starts) + failed, 'start')}", header, rows, notes)


def _smooths(result: Result) -> Section:
    rows = [
        [
            smooth.label,
            f"{smooth.edf:.2f}",
            str(smooth.size),
            ", ".join(f"{strength:.4g}" for strength in smooth.strengths),
            f"{smooth.test_df:.2f}",
            _statistic_text(smooth.statistic),
            pvalue_text(special.chdtrc(smooth.test_df, smooth.statistic)) if smooth.test_df else "",
        ]
        for smooth in result.statistics.smooths
    ]
    header = ["Smooth", "Effective DF", "At most", "Strength", "Test DF", "Chi-sq", "p-value"]
    note = "The tests are approximate, as the data chose the strengths. relativities() gives each curve."
    return Section("Smooths", header, rows, [note] if rows else [])


def _statistic_text(value: float) -> str:
    return f"{value:.2f}" if abs(value) < _HUGE_STATISTIC else f"{value:.2e}"


def _variances(result: Result, table: pd.DataFrame, level: float) -> Section:
    rows = []
    for levels in result.random:
        credibility = levels.credibility(result.estimates.values)
        for position, (i, j) in levels.parameters.items():
            name = result.estimates.names[position]
            numbers = table.loc[name, ["estimate", "stderr", "lower", "upper"]].tolist()
            count = variance = share = ""
            if i == j:
                count = f"{np.count_nonzero(levels.exposure):,}"
                variance = _number(numbers[0] ** 2)
                share = f"{np.average(credibility[:, i], weights=levels.exposure):.1%}"
            remark = _REMARKS.get(table.loc[name, "status"], "")
            rows.append([name, count, *map(formatter(numbers[:2]), numbers), variance, share, remark])
    header = ["Parameter", "Levels", *_headings(level).values(), "Variance", "Credibility", ""]
    notes = [
        "Credibility is the levels' average, by exposure. relativities() gives each level's, and compare() "
        "tests a variance."
    ]
    if math.isfinite(result.statistics.deviance):
        notes.append(
            "The deviance and Pearson's statistic are at the levels' modes, and their DF allows for those."
        )
    return Section("Random effects", header, rows, notes if rows else [])


def _parameters(result: Result, table: pd.DataFrame, level: float) -> Section:
    table = table.drop(result.estimates.names[result.variance_span])
    table = table[~table["term"].isin(result.spec.smooth_names)]
    columns: dict[str, list[str]] = {
        "Term": table["term"].where(table["term"] != table["term"].shift(), "").tolist(),
        "Level": table["level"].tolist(),
        "Exposure" if result.spec.volume else "Rows": _column(
            table["exposure"], _exposure_format(table["exposure"])
        ),
        "DF": [str(df) for df in table["df"]],
    }
    by_term = table.groupby("term", sort=False)
    formats = {term: formatter(rows[["estimate", "stderr"]].to_numpy().ravel()) for term, rows in by_term}
    for column, heading in _headings(level).items():
        columns[heading] = [
            formats[term](value) for term, value in zip(table["term"], table[column], strict=True)
        ]
    custom = "t" in table
    columns["t" if custom else "Chi-sq"] = _column(table["t" if custom else "chi_square"], _statistic_text)
    columns["p-value"] = _column(table["pvalue"], pvalue_text)
    if custom:
        columns["Gradient"] = _column(table["gradient"], lambda value: f"{value:.1e}")
    else:
        columns["Relativity"] = _column(table["relativity"], _number)
    columns[""] = [_REMARKS.get(status, status) for status in table["status"]]
    shown = {heading: cells for heading, cells in columns.items() if any(cells)}
    rows = [list(row) for row in zip(*shown.values(), strict=True)]
    return Section("Estimates", list(shown), rows, _reading_notes(result), left=1 + ("Level" in shown))


def _reading_notes(result: Result) -> list[str]:
    """The notes under the estimates, which say where a coefficient is only part of an effect."""
    interacting = []
    shrunk = []
    for predictor, effects in result.effects.items():
        terms = effects.coding.design.terms
        prefix = result.spec.prefix(predictor)
        for index, term in enumerate(terms):
            if term.variables and any(set(other.variables) > set(term.variables) for other in terms):
                interacting.append(prefix + term.name)
            has_limits = result.estimates.having("")[effects.positions(term)].any()
            if (
                index in effects.shrunk
                and term.factors
                and has_limits
                and not (term.numerics or term.is_smooth)
            ):
                shrunk.append(prefix + term.name)
    notes = []
    if interacting:
        notes.append(
            f"The rows of {first_few(interacting)} hold only where the rest of their interactions is at its "
            "base level or 0, or at the start of a spline. relativities() gives a variable's whole effect."
        )
    if result.is_glm and result.glm.is_ground_up:
        notes.append("These are of the ground-up amount, without any deductible or limit.")
    if result.is_glm and result.glm.zero_inflation is not None:
        notes.append(
            "The rows of zero. are odds of an extra zero, and the others are of the count where there is "
            "none. predict() and relativities() allow for both."
        )
    if shrunk:
        notes.append(f"The limits of {first_few(shrunk)} are against the average of the levels, by exposure.")
    if result.spec.has_lasso:
        notes.append(
            "An estimate under a lasso has no standard error or test, and the others' take its zeros and "
            "ties as known. For standard errors, refit without it, with groups=fit.groups."
        )
    return notes


def _exposure_format(exposure: pd.Series) -> Callable[[float], str]:
    if exposure.max() >= NO_DECIMALS or (exposure.dropna() % 1 == 0).all():
        decimals = 0
    else:
        decimals = 1 if exposure.max() > _ONE_DECIMAL else 3
    return lambda value: f"{value:,.{decimals}f}"


def _column(values: pd.Series, text: Callable[[float], str]) -> list[str]:
    return ["" if math.isnan(value) else text(value) for value in values]


def _scale(result: Result, level: float) -> Section:
    """The section on a constant dispersion, with Wald limits of its logarithm, as in GENMOD."""
    phi = result.statistics.dispersion
    if math.isnan(phi):
        return Section("Dispersion")
    spec = result.glm
    estimates = result.estimates
    by_likelihood = spec.scale == "ml" and estimates.hidden
    log_error = estimates.stderr[-1] if by_likelihood else math.nan
    reach = math.exp(min(quantile(level) * log_error, 300.0))

    def row(name: str, power: float, shift: float) -> list[str]:
        value = phi**power if phi else 0.0 if power > 0 else math.inf
        numbers = [
            shift + value,
            value * abs(power) * log_error,
            shift + value / reach ** abs(power),
            shift + value * reach ** abs(power),
        ]
        return [name, *map(formatter(numbers), numbers if by_likelihood else numbers[:1])]

    family = spec.family
    rows = [row(*line) for line in family.dispersion_lines]
    if spec.zero_inflation is not None and family.dispersion == "none":
        return Section("Dispersion")
    if isinstance(spec.scale, float) or (spec.scale == "ml" and family.dispersion == "none"):
        how = "held fixed"
    else:
        kind = "likelihood" if family.has_likelihood else "extended quasi-likelihood"
        how = {
            "ml": "by REML" if result.statistics.reml else f"by maximum {kind}",
            "pearson": "Pearson chi-square / DF",
            "deviance": "deviance / DF",
        }[spec.scale]
    header = ["", *_headings(level).values()][: len(rows[0])]
    return Section(f"Dispersion: {how}", header, rows)
