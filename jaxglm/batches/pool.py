"""One model on all the rows, from which the members of a batch take their coding and their start."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.analysis.refit import keeping_bases
from jaxglm.batches.batch import Outcome
from jaxglm.batches.vectorised import WeightedRows, fit_together, rebased_note
from jaxglm.data.source import Source
from jaxglm.encoding.encoded import Encoded
from jaxglm.engine import progress
from jaxglm.engine.settings import fitting
from jaxglm.engine.storage.devices import Placement
from jaxglm.errors import ConvergenceError, DataError, FormulaError, JaxglmError, suggest, warn
from jaxglm.estimators.estimator import columns_needed, estimator_of
from jaxglm.models.fit import Fit
from jaxglm.models.fitting import fit_options, fit_tuned
from jaxglm.models.glm import GLM
from jaxglm.models.model import Model
from jaxglm.spec.options import FitOptions

_OPTIONS = (
    "information",
    "optimizer",
    "start",
    "max_iterations",
    "progress",
    "reml",
    "quadrature",
    "memory_limit",
    "devices",
)


def check_model(model: Any, purpose: str) -> None:
    if not isinstance(model, Model):
        hint = " Pass its .model." if isinstance(model, Fit) else ""
        raise FormulaError(f"{purpose} takes a GLM or a Likelihood, not a {type(model).__name__}.{hint}")


def fit_settings(model: Model, options: Mapping[str, Any]) -> tuple[FitOptions, Placement]:
    """Check the keyword arguments of a model's `fit`, and split them into options and a placement."""
    for name in options:
        if name not in _OPTIONS:
            raise FormulaError(f"{name}= is not an argument of a fit. {suggest(name, _OPTIONS)}")
    if not isinstance(model, GLM) and options.get("information") == "expected":
        raise FormulaError("A custom likelihood has no expected information. Use information='observed'.")
    remaining = dict(options)
    placement = Placement.of(remaining.pop("memory_limit", None), remaining.pop("devices", None))
    return fit_options(**remaining), placement


@dataclass(frozen=True)
class Pool:
    """A model encoded and fitted on all the rows.

    `fit` is None if that fit does not converge. The members may still have theirs. `limit` caps the memory.
    """

    model: Model
    encoded: Encoded
    options: FitOptions
    limit: int | None
    fit: Fit | None

    @classmethod
    @fitting()
    def of(cls, model: Model, source: Source, more: Iterable[str], options: Mapping[str, Any]) -> Pool:
        """Encode all the rows and fit them. `more` names further columns that the batch will read."""
        settings, placement = fit_settings(model, options)
        source = source.in_memory([*columns_needed(model.spec, source.names), *more])
        encoded = estimator_of(model.spec).encode(source, placement)
        try:
            fit = fit_tuned(model, encoded, settings)
        except ConvergenceError:
            return cls(model, encoded, settings, placement.limit, None)
        for note in fit.warnings:
            if note not in source.guesses:
                warn(f"On all the rows: {note}")
        return cls(keeping_bases(fit), encoded, replace(settings, start=fit.result), placement.limit, fit)

    @property
    def names(self) -> list[str]:
        return [] if self.fit is None else list(self.fit.params.index)

    @property
    def replicate(self) -> np.ndarray:
        return np.broadcast_to(self.encoded.columns["replicate"], self.encoded.row_totals.count)


@dataclass
class Members:
    """The fits of a batch, each on its own weighted rows of the pool.

    Attributes:
        rows_of: Gives the rows of the member with an index.
        reason: Why a member leaves out the other rows, for its summary.
        sizes: The members' numbers of rows, where no two share any.
    """

    pool: Pool
    rows_of: Callable[[int], WeightedRows]
    count: int
    reason: str
    sizes: Sequence[int] | None = None

    @cached_property
    def _joint_outcomes(self) -> Sequence[Outcome | None]:
        """The outcomes of fitting the members together, with None for each that must be fitted alone."""
        pool = self.pool
        if pool.fit is None:
            return [None] * self.count
        return fit_together(pool.fit, self.rows_of, self.count, self.sizes, pool.limit)

    @fitting()
    def outcomes(self) -> list[Outcome]:
        with progress.showing(self.pool.options.progress, "Fitting"):
            return [outcome or self._fit_alone(index) for index, outcome in enumerate(self._joint_outcomes)]

    @fitting()
    def fit(self, index: int) -> Fit:
        """Make one member's full fit, starting from its estimates in the batch if they are finite."""
        pool = self.pool
        positions, replicate = self.rows_of(index)
        if not len(positions):
            raise DataError("All of its rows were left out, for no exposure, no weight or missing values.")
        options = pool.options
        joint = self._joint_outcomes[index]
        if joint is not None and pool.fit is not None:
            is_fixed = pool.fit.result.estimates.having("fixed")[: len(pool.names)]
            values = pd.Series(joint.values, pool.names)[~is_fixed]
            if np.isfinite(values).all():
                options = replace(options, start=values, optimizer="newton")
        return fit_tuned(pool.model, pool.encoded.taken(positions, self.reason, replicate), options)

    def _fit_alone(self, index: int) -> Outcome:
        try:
            fit = self.fit(index)
        except JaxglmError as error:
            return Outcome.failure(error)
        outcome = Outcome.of(fit)
        moved = [] if self.pool.fit is None else _against_other_bases(fit, self.pool.fit)
        if not moved:
            return outcome
        assert isinstance(outcome.values, pd.Series)
        return Outcome(outcome.values.drop(moved), f"{outcome.note} {rebased_note(moved)}")


def _against_other_bases(fit: Fit, pooled: Fit) -> list[str]:
    """The coefficients that mean something else, because a common base level has no estimate in the fit."""
    names = []
    for predictor, effects in fit.result.effects.items():
        coding = effects.coding
        common = pooled.result.effects[predictor].coding.bases
        moved = {factor for factor, base in coding.bases.items() if base != common[factor]}
        touched = [set(term.variables) for term in coding.design.terms if moved & set(term.variables)]
        for term in coding.design.terms:
            if any(variables - moved <= set(term.variables) <= variables for variables in touched):
                names += [
                    fit.result.estimates.names[effects.first + column] for column in coding.columns(term)
                ]
    return names
