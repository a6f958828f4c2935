"""Which test is meant, and what becomes of the scale in it. The conventions are those of SAS's GENMOD."""

from __future__ import annotations

from typing import Any

from jaxglm.analysis.refit import by_likelihood, refitted, training_of
from jaxglm.errors import FormulaError, check_choice, warn
from jaxglm.families.tweedie import Tweedie
from jaxglm.models.fit import Fit
from jaxglm.models.glm import GLM
from jaxglm.models.model import variant


def chosen_test(fit: Fit, test: str | None) -> str:
    if test is None:
        return "wald" if fit.result.statistics.robust else "lr"
    check_choice("test", test, ("lr", "wald", "f"))
    if test != "wald" and fit.result.statistics.robust:
        warn(f"test={test!r} rests on the likelihood, and ignores the robust errors. test='wald' uses them.")
    return test


def has_moment_scale(fit: Fit) -> bool:
    return isinstance(fit.model, GLM) and fit.model.scale in ("pearson", "deviance")


def ready_for(test: str, fit: Fit) -> Fit:
    """The fit that a likelihood-ratio or F test starts from."""
    model = fit.model
    if test == "f" and not has_moment_scale(fit):
        if (
            not isinstance(model, GLM)
            or model.dispersion is not None
            or model.spec.family.dispersion == "shape"
        ):
            raise FormulaError("An F test needs a GLM with a constant scale. Use test='lr' or test='wald'.")
        return refitted(fit, variant(model, scale="pearson"), reml=False)
    return by_likelihood(fit)


def f_denominator(fit: Fit) -> float | None:
    return fit.df_resid if has_moment_scale(fit) else None


def holding_scale(model: Any, fit: Fit) -> Any:
    """An ML scale is estimated afresh in each model. The fit's Pearson or deviance scale is held."""
    if not has_moment_scale(fit):
        return model
    family = Tweedie(fit.power) if fit.result.glm.family.name == "tweedie" else model.family
    return variant(model, scale=fit.dispersion, family=family)


def height(fit: Fit) -> float:
    """What the fit maximised. Counts with a scale have only a quasi-likelihood: the log-likelihood over φ."""
    quasi = isinstance(fit.model, GLM) and fit.result.glm.family.dispersion == "none"
    return fit.loglik / (fit.dispersion if quasi else 1.0) - training_of(fit).problem.penalty_paid
