"""Residuals and leverage."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

from jaxglm import densities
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
from jaxglm.errors import DataError, FormulaError
from jaxglm.estimators.glm.dispersion_reml import with_leverage
from jaxglm.estimators.glm.row_functions import GlmRows, glm_rows
from jaxglm.models.fit import Fit
from jaxglm.results.scoring import Scored
from jaxglm.spec.glm import DISPERSION, MEAN

# A row whose leverage is this near to 1 is fitted exactly, and has no standardised residual.
_EXACT_LEVERAGE = 1e-9
# A count this near to a whole number is one, as where a proportion is multiplied by its trials.
_WHOLE = 1e-6


@fitting()
def residuals(fit: Fit, *, by: str | None = None, seed: int = 0, data: Any = None) -> pd.DataFrame:
    """Compute the residuals and leverage of each fitted row.

    Args:
        fit: A fitted GLM.
        by: A column or a term such as "cut(age, [25, 60])", in the model or not. It is added to the frame,
            and `plot` draws the residuals against it.
        seed: What randomises the quantile residuals of discrete outcomes.
        data: The fitted rows, which a loaded fit needs.

    Returns:
        A frame under the data's own index, with the `actual` and `expected` totals and the expected `rate`;
        the `deviance` and `pearson` residuals; both `standardised_` by √(φ (1 − h)); the `leverage` h; and
        the `quantile` residual of Dunn and Smyth (1996). That is standard normal if the model is right, and
        NaN for a count that is not whole. Any random effects are at their modes.
    """
    check_fit(fit, "residuals", glm_only=True)
    check_count("seed", seed, 0)
    fit = with_rows(fit, data, "residuals")
    if np.isinf(fit.loglik):
        raise DataError("Every row is fitted exactly, so all residuals are 0.")
    source, sample, values = row_inputs(fit, None, "residuals", random="mode")
    rows = glm_rows(fit.result.glm)
    count = len(sample.table)
    certain = np.isinf(values[MEAN])
    by_row = map_rows(_Parts(rows), values, count, fit.result.placement)
    leverage = np.where(certain, np.nan, _leverage(fit, sample, values))
    table = {"actual": by_row["y"], "expected": by_row["exposure"] * by_row["mean"], "rate": by_row["mean"]}
    sign = np.sign(table["actual"] - table["expected"])
    with np.errstate(all="ignore"):
        raw = {
            name: np.where(certain, 0.0, sign * np.sqrt(np.maximum(by_row[name], 0)))
            for name in ("deviance", "pearson")
        }
        deviation = np.sqrt(by_row["scale"] * np.where(leverage < 1 - _EXACT_LEVERAGE, 1 - leverage, np.nan))
        table |= raw | {f"standardised_{name}": x / deviation for name, x in raw.items()}
        table |= {
            "quantile": _quantile_residuals(fit, by_row, generator(seed, "residuals")),
            "leverage": leverage,
        }
    frame = pd.DataFrame(table, sample.table.frame.index)
    title = f"Residuals of {fit.result.glm.response.name}"
    if by is None:
        return for_plot(frame, "residuals", title)
    name, variable = _variable(fit, by, source, sample)
    column = f"by {name}" if name in frame else name
    frame[column] = variable
    return for_plot(frame, "residuals", f"{title} by {name}", by=column)


def _variable(fit: Fit, by: str, source: Source, sample: Sample) -> tuple[str, Any]:
    """A variable's name, and its numbers or levels in the fitted rows."""
    if not isinstance(by, str):
        raise FormulaError("by= takes one column, or a term such as 'cut(age, [25, 60])'.")
    atoms = atoms_named(by, source.names)
    table = further_columns(source, sample, [atoms[0].expression])
    ((name, key),) = keys_of(atoms, table, factor_expressions(fit)).items()
    return name, pd.Categorical.from_codes(key.codes, key.levels) if isinstance(key, Labels) else key


def _leverage(fit: Fit, sample: Sample, values: Values) -> np.ndarray:
    """A row's working weight times the variance of its predictor, any random effects included."""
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
    table = by_rank("group", by_rate, bins)
    table["rate"] = table["expected"] / table["exposure"]
    table["residual"] = (table["actual"] - table["expected"]) / table.pop("variance") ** 0.5
    return for_plot(table, "crunched", f"Crunched residuals of {response}")


def _quantile_residuals(fit: Fit, row: Values, rng: np.random.Generator) -> np.ndarray:
    """Randomised quantile residuals, each from its nearer tail so that an outlier stays finite."""
    below, at, above = _tails(fit, row)
    share = rng.random(len(below))
    lower = np.logaddexp(below, at + np.log(share))
    upper = np.logaddexp(above, at + np.log1p(-share))
    return np.where(lower < upper, special.ndtri_exp(lower), -special.ndtri_exp(upper))


def _tails(fit: Fit, row: Values) -> tuple[np.ndarray, Any, np.ndarray]:
    """The log-probabilities of less than the outcome, of just that, and of more."""
    family = fit.result.glm.family.name
    volume = row["exposure"] * row["weight"]
    rate = row["y"] / row["exposure"]
    mean = row["mean"]
    phi = row["scale"] / volume
    if family == "normal":
        z = (rate - mean) / np.sqrt(phi)
        return special.log_ndtr(z), -np.inf, special.log_ndtr(-z)
    if family == "tweedie":
        none = np.where(mean > 0, -(mean ** (2 - fit.power)) / ((2 - fit.power) * phi), 0.0)
        below = np.full(len(rate), -np.inf)
        above = np.log(-np.expm1(none))
        some = rate > 0
        arguments = rate[some], mean[some], phi[some], fit.power
        below[some] = densities.tweedie_log_cdf(*arguments)
        above[some] = densities.tweedie_log_survival(*arguments)
        return below, np.where(some, -np.inf, none), above
    if family == "gamma":
        shape = 1 / phi
        x = rate / (phi * mean)
        return np.log(special.gammainc(shape, x)), -np.inf, np.log(special.gammaincc(shape, x))
    from scipy import stats

    if family == "inverse_gaussian":
        law = stats.invgauss(mean * phi, scale=1 / phi)
        return law.logcdf(rate), -np.inf, law.logsf(rate)
    pooled = np.where(row["exposure"] == 1, row["weight"], 1.0)
    y = row["y"] * pooled
    units = row["exposure"] * pooled
    if family == "binomial":
        law = stats.binom(np.round(units), mean)
    elif family == "poisson" or fit.dispersion == 0:
        law = stats.poisson(units * mean)
    else:
        y = row["y"]
        law = stats.nbinom(1 / row["phi"], 1 / (1 + row["phi"] * row["exposure"] * mean))
    y = np.where(np.abs(y - np.round(y)) < _WHOLE, np.round(y), np.nan)
    return np.log(law.cdf(y - 1)), law.logpmf(y), np.log(law.sf(y))


@dataclass(frozen=True)
class _Parts:
    rows: GlmRows

    def __call__(self, values: Values) -> Values:
        row = self.rows.row(values)
        given = {name: values[name] for name in ("y", "exposure", "weight")}
        fitted = {"mean": row.mean.value, "scale": self.rows.scale(row), "phi": jnp.exp(values[DISPERSION])}
        return (
            given
            | fitted
            | {"deviance": self.rows.family.deviance(row), "pearson": self.rows.family.pearson(row)}
        )
