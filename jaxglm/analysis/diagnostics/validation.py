"""Predictions against outcomes, on the fitted rows or on others.

Each function takes a fit that has a mean, or `Predictions`. `data` is the rows to judge, by default the
fitted ones, and `unseen` is as for `Fit.predict`. Totals count weights and replicates.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.analysis.group_totals import GroupTotals, keys_of
from jaxglm.analysis.grouping import (
    Groups,
    atoms_named,
    check_count,
    for_plot,
    groups_of,
    quantile_codes,
    totals_by,
)
from jaxglm.analysis.outcomes import (
    Outcomes,
    Predictions,
    factor_expressions,
    outcome_totals,
    response_of,
    rounded_rate,
    scored_totals,
)
from jaxglm.analysis.refit import check_fit, further_columns, source_of
from jaxglm.data.opening import open_source
from jaxglm.data.source import Source
from jaxglm.encoding.sample import Sample
from jaxglm.engine.rows import Values, map_rows
from jaxglm.engine.traps import check_table
from jaxglm.errors import DataError, FormulaError, collecting_warnings, warn
from jaxglm.estimators.custom.data import traced_likelihood
from jaxglm.estimators.exposure import warn_if_rate_holds_exposure
from jaxglm.estimators.glm.row_functions import glm_rows
from jaxglm.models.fit import Fit
from jaxglm.spec.glm import MEAN, ZERO
from jaxglm.spec.likelihood import LikelihoodSpec

# Enough points for a Lorenz curve to look smooth.
_CURVE_POINTS = 200
_RECORD = ("rows", "exposure", "actual", "expected", "ratio", "gini", "deviance", "mean_deviance", "loglik")
# Totals that judge the fit as a whole, and are not shown by band.
_FITNESS = ("deviance", "loglik")


def actual_vs_expected(
    fit: Fit | Predictions,
    by: str | Sequence[str],
    data: Any = None,
    *,
    bins: int = 10,
    unseen: str = "error",
    rebalance: bool = False,
) -> pd.DataFrame:
    """Set actual against expected outcomes by one or two columns, in the model or not.

    Args:
        fit: A fit that has a mean, or any model's `Predictions`.
        by: One or two columns, or terms such as "cut(age, [25, 60])".
        data: The rows to judge it on. By default they are the fitted rows.
        bins: Into how many bands of about equal exposure a number with many values is cut.
        unseen: What a level that the fit never saw does: "error", "base" or "average" (see `Fit.predict`).
        rebalance: Whether to scale the expected total to the actual one first, as `holdout` does.

    Returns:
        Totals and rates by level. `ratio` is actual over expected, and `stderr` its standard deviation if the
        model is right. If it is rebalanced, the factor is `attrs["rebalanced_by"]`.
    """
    check_count("bins", bins)
    factor = _factor(fit, data, "actual_vs_expected", unseen, rebalance)
    return by_level_table(fit, by, data, bins, unseen, factor)


def by_level_table(
    fit: Fit | Predictions, by: str | Sequence[str], data: Any, bins: int, unseen: str, factor: float | None
) -> pd.DataFrame:
    """The table of `actual_vs_expected`, with what is expected multiplied by any `factor`."""
    found = _scaled_totals(fit, data, "actual_vs_expected", unseen, by, factor)
    title = f"Actual and expected {response_of(fit)} by {' and '.join(found.keys)}"
    return _titled(with_rates(totals_by(groups_of(found, bins), found.totals)), title, factor)


def _titled(table: pd.DataFrame, title: str, factor: float | None) -> pd.DataFrame:
    if factor is None:
        return for_plot(table, "actual_vs_expected", title)
    return for_plot(table, "actual_vs_expected", f"{title}, rebalanced by {factor:.4g}", rebalanced_by=factor)


def check_rebalance(rebalance: object) -> None:
    if not isinstance(rebalance, (bool, np.bool_)):
        raise FormulaError(
            f"rebalance={rebalance!r} must be True or False. The factor is found from the rows."
        )


def _factor(fit: Fit | Predictions, data: Any, purpose: str, unseen: str, rebalance: bool) -> float | None:
    check_rebalance(rebalance)
    if not rebalance:
        return None
    # The same rows are scored again, and warn then.
    with collecting_warnings():
        return balancing_factor(outcome_totals(fit, data, purpose, unseen))


def balancing_factor(found: GroupTotals) -> float:
    """What the expected total must be multiplied by to equal the actual one."""
    actual, expected = (float(found.totals[name].sum()) for name in ("actual", "expected"))
    if not (0 < actual < math.inf and 0 < expected < math.inf):
        raise DataError(
            f"rebalance=True needs positive totals, but the actual one is {actual:,.6g} and the expected one "
            f"{expected:,.6g}. Check the rows, or leave it out."
        )
    return actual / expected


def _scales_by_offset(fit: Fit | Predictions) -> bool:
    """Whether an offset multiplies every expected total alike, so that the scaled model has a likelihood."""
    if not (isinstance(fit, Fit) and fit.result.is_glm):
        return False
    result = fit.result
    is_recorded_in_part = result.roles.named.keys() & {"truncated", "censored"}
    is_averaged = result.random and not result.glm.has_deviance
    return str(result.glm.link) == "log" and not (is_recorded_in_part or is_averaged)


def _with_offset(values: Values, factor: float) -> Values:
    return values | {"offset": values["offset"] + math.log(factor)}


def _times(found: GroupTotals, factor: float) -> GroupTotals:
    """The totals with the expected ones scaled, and without the measures that would be of the old ones."""
    totals = {name: x for name, x in found.totals.items() if name not in _FITNESS}
    expected = totals["expected"] * factor
    return replace(found, totals=totals | {"expected": expected, "variance": np.full(len(expected), np.nan)})


def _scaled_totals(
    fit: Fit | Predictions,
    data: Any,
    purpose: str,
    unseen: str,
    by: str | Sequence[str] | None,
    factor: float | None,
) -> GroupTotals:
    """The `outcome_totals` of the model whose expected totals are multiplied by any `factor`."""
    if factor is None or not _scales_by_offset(fit):
        found = outcome_totals(fit, data, purpose, unseen, by)
        return found if factor is None else _times(found, factor)
    assert isinstance(fit, Fit)
    atoms = [] if by is None else atoms_named(by, source_of(fit, data, purpose).names)
    expressions = [atom.expression for atom in atoms]

    def keyed(fit: Fit, source: Source, sample: Sample, values: Values) -> GroupTotals:
        found = Outcomes.of_values(fit, source, sample, _with_offset(values, factor))
        keys = keys_of(atoms, further_columns(source, sample, expressions), factor_expressions(fit))
        return GroupTotals(keys, found.totals) if atoms else found.by_rate()

    return scored_totals(fit, data, purpose, unseen, [n for e in expressions for n in e.columns], keyed)


def with_rates(table: pd.DataFrame) -> pd.DataFrame:
    variance = table.pop("variance")
    # A heavy tail may have no variance, and a custom likelihood states none.
    variance = variance.where(np.isfinite(variance))
    return table.assign(
        ratio=table["actual"] / table["expected"],
        stderr=variance**0.5 / table["expected"].abs(),
        actual_rate=table["actual"] / table["exposure"],
        expected_rate=table["expected"] / table["exposure"],
    )


def _check_ranking(fit: Fit | Predictions) -> None:
    if isinstance(fit, Fit):
        warn_if_rate_holds_exposure(fit.result, "the Gini and the lift give the model credit for it")


def by_rank(name: str, found: GroupTotals, bins: int) -> pd.DataFrame:
    codes = quantile_codes(np.asarray(found.keys["rate"]), found.totals["exposure"], bins)
    bands = Groups(name, codes, [str(code) for code in range(codes.max() + 1)])
    table = totals_by([bands], {key: x for key, x in found.totals.items() if key not in _FITNESS})
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name=name))


def lift(
    fit: Fit | Predictions,
    data: Any = None,
    *,
    bins: int = 10,
    unseen: str = "error",
    rebalance: bool = False,
) -> pd.DataFrame:
    """Set actual against expected outcomes in bands of the expected rate.

    Args:
        fit: A fit that has a mean, or any model's `Predictions`.
        data: The rows to judge it on. By default they are the fitted rows.
        bins: How many bands of about equal exposure to make.
        unseen: What a level that the fit never saw does: "error", "base" or "average" (see `Fit.predict`).
        rebalance: Whether to scale the expected total to the actual one first, as `holdout` does.

    Returns:
        The table of `actual_vs_expected`, with the lowest band first.
    """
    check_count("bins", bins)
    _check_ranking(fit)
    factor = _factor(fit, data, "lift", unseen, rebalance)
    return lift_table(_scaled_totals(fit, data, "lift", unseen, None, factor), bins, response_of(fit), factor)


def lift_table(by_rate: GroupTotals, bins: int, response: str, factor: float | None = None) -> pd.DataFrame:
    table = by_rank("band of the expected rate", by_rate, bins)
    return _titled(with_rates(table), f"Lift: {response}", factor)


def double_lift(
    first: Fit | Predictions,
    second: Fit | Predictions,
    data: Any = None,
    *,
    bins: int = 10,
    unseen: str = "error",
) -> pd.DataFrame:
    """Set two models against the actual outcomes, in bands of the ratio of their predictions.

    The end bands are where the models disagree most, and the one nearer to the actual rate there wins.

    Args:
        first: A fit that has a mean, or any model's `Predictions`.
        second: Another, of the same outcome.
        data: The rows to judge them on. By default they are the fitted rows.
        bins: How many bands of about equal exposure to make.
        unseen: What a level that the fit never saw does: "error", "base" or "average" (see `Fit.predict`).

    Returns:
        The totals and rates of each model, and the actual ones, by band.
    """
    check_count("bins", bins)
    # Opened once, so that a frame which is computed for each gives both the same order.
    data = None if data is None else open_source(data)
    one, other = (
        Outcomes.of(fit, None if isinstance(fit, Predictions) else data, "double_lift", unseen)
        for fit in (first, second)
    )
    if one.sample.rows_read == other.sample.rows_read:
        one = one.shared_with(other)
        other = other.shared_with(one)
    if len(one.actual) != len(other.actual) or not np.allclose(one.actual, other.actual, rtol=1e-9, atol=0):
        raise DataError(
            "The two are not on the same rows and outcomes. Give both the same data and response, and "
            "compute a shuffled Dask or polars frame first."
        )
    one.sample.table.refuse(
        (one.expected < 0) | (other.expected <= 0), "A prediction is not positive", "The ratio needs that."
    )
    totals = {"rows": one.rows, "exposure": one.exposure, "actual": one.actual}
    totals |= {"first": one.expected, "second": other.expected}
    by_ratio = GroupTotals({"rate": rounded_rate(one.expected / other.expected)}, totals)
    table = by_rank("band of first / second", by_ratio, bins)
    rates = {f"{name}_rate": table[name] / table["exposure"] for name in ("actual", "first", "second")}
    return for_plot(table.assign(**rates), "double_lift", f"Double lift: {response_of(first)}")


def _curve(found: GroupTotals) -> tuple[np.ndarray, np.ndarray]:
    _, places = np.unique_inverse(np.asarray(found.keys["rate"]))
    exposure, actual = (
        np.append(0, np.bincount(places, found.totals[n]).cumsum()) for n in ("exposure", "actual")
    )
    return exposure / exposure[-1], actual / (actual[-1] or math.nan)


def _gini(exposure: np.ndarray, actual: np.ndarray) -> float:
    return float(1 - 2 * np.trapezoid(actual, exposure))


def gini(fit: Fit | Predictions, data: Any = None, *, unseen: str = "error") -> float:
    """Measure how well a model ranks risks, by the Gini index.

    Args:
        fit: A fit that has a mean, or any model's `Predictions`.
        data: The rows to judge it on. By default they are the fitted rows.
        unseen: What a level that the fit never saw does: "error", "base" or "average" (see `Fit.predict`).

    Returns:
        Twice the area between the `lorenz` curve and the diagonal. It is 0 if the ranking tells nothing.
    """
    _check_ranking(fit)
    return _gini(*_curve(outcome_totals(fit, data, "gini", unseen)))


def lorenz(fit: Fit | Predictions, data: Any = None, *, unseen: str = "error") -> pd.DataFrame:
    """Trace the Lorenz curve of a model's ranking of risks.

    Args:
        fit: A fit that has a mean, or any model's `Predictions`.
        data: The rows to judge it on. By default they are the fitted rows.
        unseen: What a level that the fit never saw does: "error", "base" or "average" (see `Fit.predict`).

    Returns:
        The share of the actual total against the share of exposure, from the lowest expected rate up.
    """
    _check_ranking(fit)
    return lorenz_table(outcome_totals(fit, data, "lorenz", unseen), response_of(fit))


def lorenz_table(by_rate: GroupTotals, response: str) -> pd.DataFrame:
    exposure, actual = _curve(by_rate)
    points = np.unique(np.searchsorted(exposure, np.linspace(0, 1, _CURVE_POINTS + 1)))
    table = pd.DataFrame({"exposure_share": exposure[points], "actual_share": actual[points]})
    return for_plot(table, "lorenz", f"Lorenz curve of {response}: Gini {_gini(exposure, actual):.3f}")


def holdout(
    fit: Fit | Predictions, data: Any = None, *, unseen: str = "error", rebalance: bool = False
) -> pd.Series:
    """Judge a fit on some rows, usually ones that it has not seen.

    Args:
        fit: A fitted model, or any model's `Predictions`.
        data: The rows to judge it on. By default they are the fitted rows.
        unseen: What a level that the fit never saw does: "error", "base" or "average" (see `Fit.predict`).
        rebalance: Whether to multiply every prediction by the factor that makes the expected total equal the
            actual one. A later year has its own level, and this leaves the shape to be judged.

    Returns:
        Totals, their `ratio` and `gini`; the `deviance`, its mean per row, and `loglik`. A measure that
        has no meaning for the model is left out. With random effects, all are of each
        row's prediction given its levels' experience, so `loglik` is not the marginal one. If it is
        rebalanced, the factor is `rebalanced_by`, and the measures are of the scaled predictions.
    """
    factor = _factor(fit, data, "holdout", unseen, rebalance)
    if isinstance(fit, Predictions):
        return holdout_record(_scaled_totals(fit, data, "holdout", "error", None, factor), factor)
    check_fit(fit, "holdout")
    return holdout_record(fitness_totals(fit, data, unseen, factor), factor)


def fitness_totals(fit: Fit, data: Any, unseen: str = "error", factor: float | None = None) -> GroupTotals:
    """Score some rows once, and return the totals from which each measure of fit is computed.

    A GLM's totals are grouped by expected rate. Any `factor` multiplies what is expected.
    """
    _check_ranking(fit)
    if factor is not None and not _scales_by_offset(fit):
        return _scaled_totals(fit, data, "holdout", unseen, None, factor)
    if factor is not None:

        def scaled(fit: Fit, source: Source, sample: Sample, values: Values) -> GroupTotals:
            return _glm_fitness(fit, source, sample, _with_offset(values, factor))

        return scored_totals(fit, data, "holdout", unseen, [], scaled)
    if fit.result.is_glm:
        return scored_totals(fit, data, "holdout", unseen, [], _glm_fitness)
    if data is None and fit.result.training is not None and not (fit.result.random or fit.result.has_mean):
        return GroupTotals({}, {"rows": np.array([fit.nobs]), "loglik": np.array([fit.loglik])})
    return scored_totals(fit, data, "holdout", unseen, [], _custom_fitness)


def _glm_fitness(fit: Fit, source: Source, sample: Sample, values: Values) -> GroupTotals:
    found = Outcomes.of_values(fit, source, sample, values)
    by_row = map_rows(glm_rows(fit.result.glm).statistics, values, len(sample.table), fit.result.placement)
    certain = np.isinf(values[MEAN]) | np.isinf(values.get(ZERO, 0.0))
    wrong = certain & ~np.isclose(found.actual, found.expected, rtol=1e-12, atol=0)
    if wrong.any():
        warn(
            f"The fit rules out the outcome of {sample.table.describe(wrong)}, so the deviance is infinite. "
            "Mend the levels that have no finite estimate, with groups= or shrink=."
        )
    spec = fit.result.glm
    fitness = {}
    if spec.has_deviance:
        fitness["deviance"] = np.where(certain, np.where(wrong, np.inf, 0.0), by_row["deviance"]) * found.rows
    if spec.family.has_likelihood:
        fitness["loglik"] = np.where(certain, np.where(wrong, -np.inf, 0.0), by_row["loglik"]) * found.rows
    return found.by_rate(**fitness)


def _custom_fitness(fit: Fit, source: Source, sample: Sample, values: Values) -> GroupTotals:
    assert isinstance(fit.result.spec, LikelihoodSpec)
    likelihood = traced_likelihood(fit.result.spec, fit.result.roles)
    check_table(likelihood, values, sample.table, fit.result.placement)
    loglik = map_rows(likelihood, values, len(sample.table), fit.result.placement)
    sample.table.refuse(np.isnan(loglik), "The log-likelihood is undefined", "Check those rows.")
    rows = np.broadcast_to(values["replicate"], len(loglik))
    if not fit.result.has_mean:
        return GroupTotals({}, {"rows": rows, "loglik": loglik * rows})
    return Outcomes.of_values(fit, source, sample, values).by_rate(loglik=loglik * rows)


def holdout_record(found: GroupTotals, factor: float | None = None) -> pd.Series:
    totals = {name: float(x.sum()) for name, x in found.totals.items()}
    if "actual" in totals:
        totals["ratio"] = totals["actual"] / (totals["expected"] or math.nan)
        totals["gini"] = _gini(*_curve(found))
    if "deviance" in totals:
        totals["mean_deviance"] = totals["deviance"] / totals["rows"]
    record = {name: totals[name] for name in _RECORD if name in totals}
    return pd.Series(record if factor is None else record | {"rebalanced_by": factor}, name="holdout")
