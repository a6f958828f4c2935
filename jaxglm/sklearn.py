"""A scikit-learn estimator, for `Pipeline`, `cross_val_score` and `GridSearchCV`.

It needs the sklearn extra.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.analysis.diagnostics.validation import holdout
from jaxglm.data.opening import open_source
from jaxglm.design.expression import quote
from jaxglm.errors import DataError, FormulaError, needing
from jaxglm.estimators.estimator import estimator_of
from jaxglm.families.catalogue import FAMILIES
from jaxglm.families.tweedie import Tweedie
from jaxglm.models.fit import with_result
from jaxglm.models.glm import GLM

with needing("sklearn", "jaxglm.sklearn"):
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

__all__ = ["GLMRegressor"]

_RESPONSE = "(y)"
_WEIGHT = "(sample weight)"


class GLMRegressor(RegressorMixin, BaseEstimator):
    """A GLM of y on the columns of X. After `fit`, `result_` is the `jaxglm.Fit`.

    Args:
        terms: The right-hand side of the formula. By default it is all columns but those of the exposure and
            the offset. An array's columns are x0, x1 and so on.
        family: The family, as for `jaxglm.GLM`.
        power: The power of the family "tweedie", which is otherwise estimated.
        link: The link, as for `GLM`.
        exposure: The column or expression of X that y is a total over.
        offset: What is added on the link scale, as for `GLM`.
        dispersion: The terms of a log-linear model for φ.
        scale: A constant φ: "ml", "pearson", "deviance" or a number.
        base: Base levels, as for `GLM`.
        groups: Levels that share a coefficient, as for `GLM`.
        fixed: Given relativities, as for `GLM`.
        bounds: Limits on relativities, as for `GLM`.
        monotone: The order of a factor's effects, as for `GLM`.
        shrink: The ridge strength of a term, as for `GLM`.
        lasso: The strength of a penalty on a term's absolute coefficients, as for `GLM`.
        fuse: The strength of a penalty on the differences of neighbouring levels, as for `GLM`.
        neighbours: The pairs of levels that are next to each other, as for `GLM`.
        alpha: A ridge strength for every term that `shrink` does not name, but for smooths.
        missing: What a missing value does, as for `GLM`.
        unseen: As for `Fit.predict`. "base" lets a fold be scored that holds all rows of a rare level.
    """

    def __init__(
        self,
        terms: str | None = None,
        family: Any = "poisson",
        *,
        power: float | None = None,
        link: Any = None,
        exposure: str | None = None,
        offset: Any = None,
        dispersion: str | None = None,
        scale: str | float = "ml",
        base: str | Mapping[str, Any] = "largest",
        groups: Mapping[str, Any] | None = None,
        fixed: Mapping[str, Any] | None = None,
        bounds: Mapping[str, Any] | None = None,
        monotone: Mapping[str, Any] | None = None,
        shrink: Mapping[str, Any] | None = None,
        lasso: Mapping[str, Any] | None = None,
        fuse: Mapping[str, Any] | None = None,
        neighbours: Mapping[str, Any] | None = None,
        alpha: float = 0.0,
        missing: str = "error",
        unseen: str = "error",
    ) -> None:
        self.terms = terms
        self.family = family
        self.power = power
        self.link = link
        self.exposure = exposure
        self.offset = offset
        self.dispersion = dispersion
        self.scale = scale
        self.base = base
        self.groups = groups
        self.fixed = fixed
        self.bounds = bounds
        self.monotone = monotone
        self.shrink = shrink
        self.lasso = lasso
        self.fuse = fuse
        self.neighbours = neighbours
        self.alpha = alpha
        self.missing = missing
        self.unseen = unseen

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> GLMRegressor:
        """Fit the model by maximum likelihood.

        Args:
            X: A frame or an array of the columns.
            y: Each row's total.
            sample_weight: Prior weights.

        Returns:
            This estimator.
        """
        frame = self._with_outcomes(self._frame(X, reset=True), y, sample_weight)
        model = self._model([name for name in frame if name not in (_RESPONSE, _WEIGHT)])
        self.result_ = with_result(model.fit(frame), training=None)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predict each row's total over its exposure, as y is.

        Args:
            X: A frame or an array of the columns.

        Returns:
            An array in the order of the rows.
        """
        check_is_fitted(self)
        return self.result_.predict(self._frame(X, reset=False), unseen=self.unseen)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Measure the fit by D², against a model of one rate for all.

        Args:
            X: A frame or an array of the columns.
            y: Each row's total.
            sample_weight: Prior weights.

        Returns:
            The share of that model's deviance which this one explains.
        """
        check_is_fitted(self)
        fit = self.result_
        if not fit.result.glm.has_deviance:
            raise FormulaError(
                "D² needs a deviance, which this model does not have. Choose another scoring, such as "
                "'neg_mean_gamma_deviance'."
            )
        frame = self._with_outcomes(self._frame(X, reset=False), y, sample_weight)
        has_constant_scale = fit.result.glm.dispersion is None and fit.dispersion > 0
        scale = fit.dispersion if has_constant_scale else 1.0
        roles = {name: getattr(fit.model, name) for name in ("link", "exposure", "weights", "missing")}
        null = GLM(f"{quote(_RESPONSE)} ~ 1", fit.result.fitted_family, scale=scale, **roles).fit(frame)
        return float(1 - holdout(fit, frame, unseen=self.unseen)["deviance"] / null.deviance)

    def _model(self, columns: list[str]) -> GLM:
        arguments = self.get_params(deep=False)
        terms, family, power, alpha, _ = map(arguments.pop, ("terms", "family", "power", "alpha", "unseen"))
        if power is not None and family != "tweedie":
            raise FormulaError("power= is the Tweedie power, so it needs family='tweedie'.")
        model = GLM(
            f"{quote(_RESPONSE)} ~ 1",
            family if power is None else Tweedie(power),
            weights=_WEIGHT,
            **arguments,
        )
        if terms is None:
            taken = estimator_of(model.spec).roles([*columns, _WEIGHT]).columns
            terms = " + ".join(quote(name) for name in columns if name not in taken) or "1"
        model = replace(model, formula=f"{quote(_RESPONSE)} ~ {terms}")
        every = [
            ":".join(atom.source for atom in term)
            for term in next(iter(model.spec.formulas.values())).terms
            if term and not term[0].is_smooth
        ]
        return (
            replace(model, shrink=dict.fromkeys(every, alpha) | dict(model.shrink or {})) if alpha else model
        )

    def _frame(self, X: Any, reset: bool) -> pd.DataFrame:
        if not hasattr(X, "columns"):
            X = check_array(X, accept_sparse=True, ensure_all_finite=self.missing == "error", dtype=None)
        validate_data(self, X, reset=reset, skip_check_array=True)
        if not hasattr(X, "columns"):
            frame = pd.DataFrame(X.toarray() if hasattr(X, "toarray") else X).infer_objects()
        else:
            frame = (source := open_source(X)).read(source.names).frame
        names = getattr(self, "feature_names_in_", [f"x{index}" for index in range(frame.shape[1])])
        return frame.set_axis(list(names), axis=1)

    def _with_outcomes(self, frame: pd.DataFrame, y: Any, weights: Any) -> pd.DataFrame:
        if y is None:
            raise DataError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        y = column_or_1d(y, warn=True)
        weights = np.ones(len(frame)) if weights is None else np.asarray(weights)
        if y.shape != (len(frame),) or weights.shape not in ((), y.shape):
            raise DataError(f"y and sample_weight need one value for each of the {len(frame):,} rows of X.")
        return frame.assign(**{_RESPONSE: y, _WEIGHT: np.broadcast_to(weights, len(frame))})

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.string = True
        family = FAMILIES.get(self.family) if isinstance(self.family, str) else self.family
        tags.target_tags.positive_only = getattr(family, "support", None) != "real"
        return tags
