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
from jaxglm.batches.vectorised import Weighted, fit_together, rebased_note
from jaxglm.data.source import Source
from jaxglm.encoding.encoded import Encoded
from jaxglm.engine import progress
from jaxglm.engine.settings import fitting
from jaxglm.engine.storage.devices import Placement
from jaxglm.errors import ConvergenceError, DataError, FormulaError, JaxglmError, suggest, warn
from jaxglm.estimators.estimator import columns_needed, estimator_of
from jaxglm.models.fit import Fit
from jaxglm.models.fitting import fit_tuned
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
    "memory_limit",
    "devices",
)


def check_model(model: Any, purpose: str) -> None:
    if not isinstance(model, Model):
        hint = " Pass its .model." if isinstance(model, Fit) else ""
        raise FormulaError(f"{purpose} takes a GLM or a Likelihood, not a {type(model).__name__}.{hint}")


def settings(model: Model, options: Mapping[str, Any]) -> tuple[FitOptions, Placement]:
    """From the keyword arguments of a model's `fit`."""
    for name in options:
        if name not in _OPTIONS:
            raise FormulaError(f"{name}= is not an argument of a fit. {suggest(name, _OPTIONS)}")
    own = dict(options)
    if not isinstance(model, GLM) and (own.get("reml") or own.get("information") == "expected"):
        raise FormulaError(
            "A custom likelihood has neither REML nor an expected information. Leave those out."
        )
    placement = Placement.of(own.pop("memory_limit", None), own.pop("devices", None))
    return FitOptions(**own), placement


@dataclass(frozen=True)
class Pool:
    """`fit` is None if the model has no fit to all the rows. The members may still have theirs."""

    model: Model
    encoded: Encoded
    options: FitOptions
    limit: int | None
    fit: Fit | None

    @classmethod
    @fitting()
    def of(cls, model: Model, source: Source, more: Iterable[str], options: Mapping[str, Any]) -> Pool:
        """`more` names further columns that the batch will read."""
        how, placement = settings(model, options)
        source = source.in_memory([*columns_needed(model.spec, source.names), *more])
        encoded = estimator_of(model.spec).encode(source, placement)
        try:
            fit = fit_tuned(model, encoded, how)
        except ConvergenceError:
            return cls(model, encoded, how, placement.limit, None)
        for note in fit.warnings:
            if note not in source.guesses:
                warn(f"On all the rows: {note}")
        return cls(keeping_bases(fit), encoded, replace(how, start=fit), placement.limit, fit)

    @property
    def names(self) -> list[str]:
        return [] if self.fit is None else list(self.fit.params.index)

    @property
    def replicate(self) -> np.ndarray:
        return np.broadcast_to(self.encoded.columns["replicate"], self.encoded.row_totals.count)


@dataclass
class Members:
    """`sizes` are the numbers of rows, where no two members share any. `reason` is for the rows not used."""

    pool: Pool
    rows_of: Callable[[int], Weighted]
    count: int
    reason: str
    sizes: Sequence[int] | None = None

    @cached_property
    def _settled(self) -> Sequence[Outcome | None]:
        """Of the members that could be fitted in lockstep."""
        pool = self.pool
        if pool.fit is None:
            return [None] * self.count
        return fit_together(pool.fit, self.rows_of, self.count, self.sizes, pool.limit)

    @fitting()
    def outcomes(self) -> list[Outcome]:
        with progress.showing(self.pool.options.progress, "Fitting"):
            return [own or self._alone(index) for index, own in enumerate(self._settled)]

    @fitting()
    def fit(self, index: int) -> Fit:
        pool = self.pool
        (positions, replicate) = self.rows_of(index)
        if not len(positions):
            raise DataError("All of its rows were left out, for no exposure, no weight or missing values.")
        options = pool.options
        settled = self._settled[index]
        if settled is not None and pool.fit is not None:
            values = pd.Series(settled.values, pool.names)[
                ~pool.fit.result.estimates.having("fixed")[: len(pool.names)]
            ]
            if np.isfinite(values).all():
                options = replace(options, start=values, optimizer="newton")
        return fit_tuned(pool.model, pool.encoded.taken(positions, self.reason, replicate), options)

    def _alone(self, index: int) -> Outcome:
        try:
            fit = self.fit(index)
        except JaxglmError as error:
            return Outcome.failure(error)
        outcome = Outcome.of(fit)
        if self.pool.fit is None or not (moved := _against_other_bases(fit, self.pool.fit)):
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
            if any(own - moved <= set(term.variables) <= own for own in touched):
                names += [
                    fit.result.estimates.names[effects.first + column] for column in coding.columns(term)
                ]
    return names
