"""Two fits side by side: a test of the smaller against the larger, and how the relativities moved."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.analysis.inference.boundary import (
    added_variances,
    boundary_pvalue,
    on_same_rule,
    variance_parameters,
)
from jaxglm.analysis.inference.conventions import (
    chosen_test,
    f_denominator,
    have_same_smooths,
    holding_scale,
    likelihood_ratio,
    ready_for,
)
from jaxglm.analysis.inference.hypotheses import tests_table, wald
from jaxglm.analysis.inference.movement import movement_table
from jaxglm.analysis.inference.nesting import check_same_rows, nesting
from jaxglm.analysis.inference.side_by_side import have_other_families, side_by_side
from jaxglm.analysis.reattach import with_rows
from jaxglm.analysis.refit import (
    by_likelihood,
    check_fit,
    check_no_lasso,
    named_fits,
    refitted,
    training_of,
    warn_if_one_part,
)
from jaxglm.engine.settings import fitting
from jaxglm.errors import ConvergenceError, FormulaError, warn
from jaxglm.models.fit import Fit
from jaxglm.models.model import variant
from jaxglm.spec.glm import MEAN, ZERO

# Two maxima that differ by less than this share of the log-likelihood are equal.
_LOGLIK_NOISE = 1e-8
# The effective parameters of two equal shrunk models may differ by this much.
_DF_NOISE = 1e-6
# An entry of a restriction below this share of its column's largest is rounding error.
_ROUNDING = 1e-12


@fitting()
def compare(
    small: Fit | Sequence[Fit] | Mapping[str, Fit],
    large: Fit | None = None,
    test: str | None = None,
    *,
    data: Any = None,
    assume_nested: bool = False,
) -> pd.DataFrame:
    """Test a fit against a larger one that contains it, or set fits of different families side by side.

    The scale is the larger fit's. That the fits are nested is checked on their columns, however the formulas
    spell them. A variance of 0 is on the boundary of its range, so the p-value of a further random effect is
    that of a mixture of chi-squares. REML fits are refitted by maximum likelihood.

    No test holds between families, or for extra zeros. Such fits get their likelihoods and AIC instead, on
    the scale of the amounts even if a response is log(amount). So does a list with custom likelihoods in it,
    each of which must include all its constants.

    Args:
        small: The fit of the null hypothesis, or a list or a dict of fits to set side by side.
        large: A fit to the same rows that contains it.
        test: "lr" (likelihood ratio), "wald" or "f", as for `type3`.
        data: The fitted rows, which a loaded fit needs.
        assume_nested: Take the nesting on trust where it cannot be checked, as for two different functions.

    Returns:
        One row of `df`, `statistic` and `pvalue`. Side by side, a row for each fit: its `parameters`,
        `loglik`, `aic`, `bic` and `aic_above_best`.
    """
    if large is None:
        return side_by_side(named_fits(small, "Without a second fit, compare"), data)
    if isinstance(test, Fit):
        raise FormulaError("To compare more than two fits, give them as one list.")
    check_fit(large, "compare")
    check_fit(small, "compare")
    assert isinstance(small, Fit)
    if test is None and not assume_nested and have_other_families(small, large):
        return side_by_side(named_fits([small, large], "compare"), data)
    check_no_lasso(small, "compare")
    check_no_lasso(large, "compare")
    small = with_rows(small, data, "compare")
    large = with_rows(large, data, "compare")
    test = chosen_test(large, test)
    check_same_rows(small, large)
    if test == "wald":
        return _by_wald(small, large)
    if not assume_nested:
        nesting(small, large, only_check=True)
    large = ready_for(test, large)
    denominator = f_denominator(large)
    small, large = _on_one_scale(by_likelihood(small), large)
    small = on_same_rule(small, large)
    if large.result.statistics.smooths and have_same_smooths(small, large):
        small = refitted(small, smoothing=training_of(large).options.smoothing)
    df, statistic = likelihood_ratio(small, large)
    _check_df(df)
    noise = _LOGLIK_NOISE * max(abs(large.result.tested_loglik), 1)
    if statistic < -noise:
        raise ConvergenceError(
            f"The smaller fit has the higher likelihood, by {-statistic / 2:.4g}. They are not nested, or "
            "the larger is at a local maximum: fit it again with the smaller as start=."
        )
    table = tests_table({"larger": (df, max(statistic, 0.0))}, denominator, test == "f")
    if variances := added_variances(small, large):
        is_level = statistic < noise and statistic < _DF_NOISE
        table["pvalue"] = boundary_pvalue(0.0 if is_level else statistic, df, variances)
    return table


def _check_df(df: float) -> None:
    if df < _DF_NOISE:
        raise FormulaError(
            "The second fit has no more parameters than the first, so there is nothing to test. Put the "
            "smaller model first. To see what bounds or an order changed, use movement()."
        )


def _by_wald(small: Fit, large: Fit) -> pd.DataFrame:
    if len({type(fit.result.glm.family) for fit in (small, large) if fit.result.is_glm}) > 1:
        raise FormulaError("A Wald test cannot compare two families. Use test='lr'.")
    if variance_parameters(small) != variance_parameters(large):
        raise FormulaError("A Wald test of a random effect does not hold on its boundary. Use test='lr'.")
    if not have_same_smooths(small, large):
        raise FormulaError(
            "A Wald test cannot compare fits with different smooths. Use test='lr', or the summary's."
        )
    rows, targets = nesting(small, large)
    _check_df(len(targets))
    rows = np.where(np.abs(rows) > _ROUNDING * np.abs(rows).max(axis=0), rows, 0.0)
    df, statistic = wald(large, rows, rows @ large.result.estimates.values - targets)
    if math.isnan(statistic):
        warn("There is no Wald test, as some estimates of the larger fit are not finite. Use test='lr'.")
    return tests_table({"larger": (df, statistic)}, f_denominator(large))


def _on_one_scale(small: Fit, large: Fit) -> tuple[Fit, Fit]:
    if not (small.result.is_glm and large.result.is_glm):
        return small, large
    models = [holding_scale(fit.model, large) for fit in (small, large)]
    has_given_scale = (
        isinstance(small.result.glm.scale, float) and large.result.glm.family.dispersion != "none"
    )
    if large.result.glm.scale == "ml" and not has_given_scale:
        models[0] = variant(models[0], scale="ml")
    small, large = (
        fit if model == fit.model else refitted(fit, model)
        for fit, model in zip((small, large), models, strict=True)
    )
    return small, large


def movement(before: Fit, after: Fit, *, data: Any = None) -> pd.DataFrame:
    """Show how each variable's rates differ between two fits, as after a constraint or a refit.

    A relativity is the ratio of two predictions, over every term and random effect that reads the variable,
    and over the offsets if those differ. So fits with equal predictions show no change, however they are
    written. Other variables are held where `attrs["held"]` says, and "Intercept" is the rate there.

    Args:
        before: The first fit.
        after: The second fit.
        data: Rows like the fitted ones, with their response. They set each number's range and median, and
            tell which factors are nested. By default they are the fitted rows, if a fit holds them in memory.

    Returns:
        A row for each level, point of a curve or cell of an interaction, and for each scalar. `change` is the
        proportional change against the first fit's base level, or a number's median. `before` and `after` are
        on that base too, except that a factor with `fixed` levels keeps their scale. Where the link gives no
        relativities, the columns are effects and `change` is their difference. `jaxglm.plot` draws it.
    """
    for fit in (before, after):
        check_fit(fit, "movement")
        warn_if_one_part(fit, fit.result.designs[MEAN].terms if fit.result.is_glm else (), "movement")
    if before.result.spec.is_log(MEAN) != after.result.spec.is_log(MEAN):
        raise FormulaError("Only one of the fits has relativities. Give fits with the same link.")
    if before.result.is_glm and after.result.is_glm and before.result.glm.link != after.result.glm.link:
        warn(
            f"The fits have the links {before.result.glm.link} and {after.result.glm.link}, so their effects "
            "are on different scales and `change` is no change in a rate. Compare them with double_lift."
        )
    if sum(fit.result.is_glm and ZERO in fit.result.designs for fit in (before, after)) == 1:
        warn("Only one of the fits has extra zeros. Its Intercept is that of the count, and not of the mean.")
    return movement_table(before, after, data)
