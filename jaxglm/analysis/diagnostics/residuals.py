"""Residuals and leverage."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxglm.analysis.diagnostics.cdf_tails import cdf_tails
from jaxglm.analysis.diagnostics.validation import by_rank
from jaxglm.analysis.group_totals import GroupTotals, keys_of
from jaxglm.analysis.grouping import atoms_named, check_count, for_plot
from jaxglm.analysis.outcomes import factor_expressions, outcome_totals, row_inputs
from jaxglm.analysis.reattach import with_rows
from jaxglm.analysis.refit import check_fit, further_columns, training_of
from jaxglm.data.labels import Labels
from jaxglm.data.seeds import generator
from jaxglm.data.source import Source
from jaxglm.encoding.sample import Sample
from jaxglm.engine.rows import Values, map_rows
from jaxglm.engine.settings import fitting
from jaxglm.engine.storage.devices import working_on
from jaxglm.errors import DataError, FormulaError
from jaxglm.estimators.custom.data import traced_mean
from jaxglm.estimators.glm.dispersion_reml import with_leverage
from jaxglm.estimators.glm.row_functions import GlmRows, glm_rows
from jaxglm.families.family import Continuous, Row, Tails
from jaxglm.families.links import Mean
from jaxglm.models.fit import Fit
from jaxglm.results.scoring import Scored
from jaxglm.spec.glm import MEAN, ZERO
from jaxglm.spec.likelihood import EXPOSURE, RESPONSE, LikelihoodSpec

# What stands before a predictor's name, as a column of residuals.
PREDICTOR = "predictor "
# A row whose leverage is this near to 1 is fitted exactly, and has no standardised residual.
_EXACT_LEVERAGE = 1e-9


@fitting()
def residuals(
    fit: Fit, *, by: str | None = None, seed: int = 0, data: Any = None, unseen: str = "error"
) -> pd.DataFrame:
    """Compute the residuals and leverage of each fitted row.

    Args:
        fit: A fitted GLM, or a `Likelihood` that has a `cdf`.
        by: A column or a term such as "cut(age, [25, 60])", in the model or not. It is added to the frame,
            and `plot` draws the residuals against it.
        seed: What randomises the quantile residuals of discrete outcomes.
        data: The fitted rows, which a loaded fit needs. For a `Likelihood` they may be any rows.
        unseen: What a level of other rows that the fit never saw does, as for `Fit.predict`.

    Returns:
        A frame under the data's own index, with the `actual` and `expected` totals and the expected `rate`;
        the `deviance` and `pearson` residuals; both `standardised_` by √(φ (1 − h)); the `leverage` h; and
        the `quantile` residual of Dunn and Smyth (1996). That is standard normal if the model is right, and
        NaN for a count with a fraction. It allows for truncation, censoring and extra zeros. A column that
        has no meaning for the model is left out: a `Likelihood` has only the quantile residual and, without
        a `mean`, its predictors in the place of `expected` and `rate`. Any random effects are at their modes.
        Under `replicate=` the values are those of one repeat. The frame then has the `replicate`, and the
        `least_quantile` and `most_quantile` that a repeat could get, so that `plot` can draw the repeated
        rows.
    """
    check_fit(fit, "residuals")
    check_count("seed", seed, 0)
    if not has_residuals(fit):
        raise FormulaError(
            "residuals needs a GLM, or a Likelihood with cdf=. Write that like the log-likelihood, to give "
            "P(Y ≤ y). For a saved fit, pass it to jaxglm.load."
        )
    if fit.result.is_glm:
        fit, data = with_rows(fit, data, "residuals"), None
        if np.isinf(fit.loglik):
            raise DataError("Every row is fitted exactly, so all residuals are 0.")
    return residual_table(fit, by, seed, in_full=True, data=data, unseen=unseen)


def has_residuals(fit: Fit) -> bool:
    spec = fit.result.spec
    return not isinstance(spec, LikelihoodSpec) or spec.cdf is not None


@fitting()
def residual_table(
    fit: Fit, by: str | None, seed: int, in_full: bool, data: Any = None, unseen: str = "error"
) -> pd.DataFrame:
    """Tabulate the residuals. Without `in_full`, leave out the slow leverages if a plot can do without."""
    source, sample, values = row_inputs(fit, data, "residuals", unseen, random="mode")
    shares = generator(seed, "residuals").random(len(sample.table))
    with np.errstate(all="ignore"):
        if fit.result.is_glm:
            response = fit.result.response.name
            table, tails = _of_glm(fit, sample, values, shares, in_full)
        else:
            outcome, tails = cdf_tails(fit.result, source, sample, values)
            response = fit.result.roles.named[outcome].name
            table = _fitted_by_likelihood(fit, sample, values, outcome)
            table["quantile"] = _quantile_residuals(tails, shares)
        if np.any(values["replicate"] != 1):
            table["replicate"] = values["replicate"]
            if "quantile" in table:
                table["least_quantile"] = _quantile_residuals(tails, 0.0)
                table["most_quantile"] = _quantile_residuals(tails, 1.0)
    frame = pd.DataFrame(table, sample.table.frame.index)
    title = f"Residuals of {response}"
    if by is None:
        return for_plot(frame, "residuals", title)
    name, variable = _variable(fit, by, source, sample)
    column = f"by {name}" if name in frame else name
    frame[column] = variable
    return for_plot(frame, "residuals", f"{title} by {name}", by=column)


def _of_glm(
    fit: Fit, sample: Sample, values: Values, shares: np.ndarray, in_full: bool
) -> tuple[Values, Tails]:
    by_row = map_rows(_Parts(glm_rows(fit.result.glm)), values, len(shares), fit.result.placement)
    table = {"actual": by_row["y"], "expected": by_row["exposure"] * by_row["rate"], "rate": by_row["rate"]}
    tails = _tails(fit, values, by_row)
    quantile = _quantile_residuals(tails, shares)
    if not (in_full or np.isnan(quantile).any()):
        table["quantile"] = quantile
    elif fit.result.glm.has_deviance:
        table |= _by_deviance(fit, sample, values, by_row, quantile)
    else:
        gap = table["actual"] - table["expected"]
        deviation = np.exp(by_row["log_variance"] / 2)
        # A heavy tail may have no variance.
        if np.isfinite(deviation).any():
            scaled = np.where(np.isfinite(deviation), gap / deviation, np.nan)
            table["pearson"] = np.where(gap == 0, 0.0, scaled)
        table["quantile"] = quantile
    if not fit.result.glm.family.has_likelihood:
        del table["quantile"]
    return table, tails


def _fitted_by_likelihood(fit: Fit, sample: Sample, values: Values, outcome: str) -> Values:
    """The outcome beside its mean or, where the model gives none, beside the predictors."""
    result = fit.result
    assert isinstance(result.spec, LikelihoodSpec)
    if not result.has_mean:
        return {"actual": values[outcome]} | {PREDICTOR + name: values[name] for name in result.effects}
    expected = map_rows(traced_mean(result.spec, result.roles), values, len(sample.table), result.placement)
    return {"actual": values[RESPONSE], "expected": expected, "rate": expected / values.get(EXPOSURE, 1.0)}


def _by_deviance(fit: Fit, sample: Sample, values: Values, by_row: Values, quantile: np.ndarray) -> Values:
    """The deviance, Pearson, standardised and quantile residuals and leverages of an exponential family."""
    certain = np.isinf(values[MEAN])
    leverage = np.where(certain, np.nan, _leverage(fit, sample, values))
    sign = np.sign(by_row["y"] - by_row["exposure"] * by_row["rate"])
    raw = {
        name: np.where(certain, 0.0, sign * np.sqrt(np.maximum(by_row[name], 0)))
        for name in ("deviance", "pearson")
    }
    deviation = np.sqrt(by_row["scale"] * np.where(leverage < 1 - _EXACT_LEVERAGE, 1 - leverage, np.nan))
    standardised = {f"standardised_{name}": x / deviation for name, x in raw.items()}
    return raw | standardised | {"quantile": quantile, "leverage": leverage}


def _variable(fit: Fit, by: str, source: Source, sample: Sample) -> tuple[str, Any]:
    """A variable's name, and its numbers or levels in the fitted rows."""
    if not isinstance(by, str):
        raise FormulaError("by= takes one column, or a term such as 'cut(age, [25, 60])'.")
    atoms = atoms_named(by, source.names)
    table = further_columns(source, sample, [atoms[0].expression])
    ((name, key),) = keys_of(atoms, table, factor_expressions(fit)).items()
    return name, pd.Categorical.from_codes(key.codes, key.levels) if isinstance(key, Labels) else key


def _leverage(fit: Fit, sample: Sample, values: Values) -> np.ndarray:
    """Each row's leverage: its working weight times its predictor's variance, with random effects."""
    rows = glm_rows(fit.result.glm)
    if not fit.result.random:
        stored = with_leverage(training_of(fit).problem, rows).separation.store
        return stored.by_row(lambda block: block.columns["leverage"])
    count = len(sample.table)
    stderr = Scored.on(fit.result, sample.table, [MEAN], "error", "mode").stderr({MEAN: np.ones(count)}, {})
    return np.minimum(map_rows(rows.working_weight, values, count, fit.result.placement) * stderr**2, 1)


def crunched_residuals(fit: Fit, data: Any = None, *, bins: int = 200, unseen: str = "error") -> pd.DataFrame:
    """Compute residuals of groups of rows with like expected rates, which are readable even for rare claims.

    Args:
        fit: A fitted GLM.
        data: The rows to judge it on. By default they are the fitted rows.
        bins: How many groups to make.
        unseen: What a level that the fit never saw does: "error", "base" or "average" (see `Fit.predict`).

    Returns:
        A row for each group. `residual` is its actual less its expected total, over the standard deviation of
        that.
    """
    check_fit(fit, "crunched_residuals", glm_only=True)
    check_count("bins", bins)
    by_rate = outcome_totals(fit, data, "crunched_residuals", unseen)
    return crunched_table(by_rate, bins, fit.result.glm.response.name)


def crunched_table(by_rate: GroupTotals, bins: int, response: str) -> pd.DataFrame:
    if np.isinf(by_rate.totals["variance"]).any():
        raise DataError("The model's tail is too heavy to have a variance. Use residuals() or tail().")
    table = by_rank("group", by_rate, bins)
    table["rate"] = table["expected"] / table["exposure"]
    table["residual"] = (table["actual"] - table["expected"]) / table.pop("variance") ** 0.5
    return for_plot(table, "crunched", f"Crunched residuals of {response}")


def _quantile_residuals(tails: Tails, share: np.ndarray | float) -> np.ndarray:
    """The residuals at a `share` of each outcome's own probability.

    Each is taken from its nearer tail, so that an outlier stays finite.
    """
    below, at, above = tails
    lower = np.logaddexp(below, at + np.log(share))
    upper = np.logaddexp(above, at + np.log1p(-share))
    return np.where(lower < upper, special.ndtri_exp(lower), -special.ndtri_exp(upper))


def _tails(fit: Fit, values: Values, by_row: Values) -> Tails:
    family = fit.result.glm.family
    if isinstance(family, Continuous):
        return map_rows(glm_rows(fit.result.glm).tails, values, len(by_row["y"]), fit.result.placement)
    mean = Mean(by_row["mean"], by_row["log_mean"], np.nan)  # type: ignore[arg-type]
    row = Row(by_row["y"], by_row["exposure"], by_row["weight"], mean, by_row["phi"], by_row["power"])
    with working_on(fit.result.placement.devices[0]):
        tails = family.tails(row)
    return _with_extra_zeros(tails, by_row["y"], values[ZERO]) if ZERO in values else tails


def _with_extra_zeros(tails: Tails, count: np.ndarray, log_odds: np.ndarray) -> Tails:
    extra = special.log_expit(log_odds)
    below, at, above = (special.log_expit(-log_odds) + part for part in tails)
    is_zero = count == 0
    return (
        np.where(is_zero, below, np.logaddexp(below, extra)),
        np.where(is_zero, np.logaddexp(at, extra), at),
        above,
    )


@dataclass(frozen=True)
class _Parts:
    rows: GlmRows

    def __call__(self, values: Values) -> Values:
        rows = self.rows
        row = rows.row(values)
        given = {name: getattr(row, name) for name in ("y", "exposure", "weight", "phi", "power")}
        fitted = {"mean": row.mean.value, "log_mean": row.mean.log, "rate": rows.expected_rate(values)}
        measures = {"deviance": rows.family.deviance(row), "pearson": rows.family.pearson(row)}
        return (
            given | fitted | measures | {"scale": rows.scale(row), "log_variance": rows.log_variance(values)}
        )
