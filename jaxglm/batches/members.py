"""The members of a batch of one model: most are fitted together, and the rest one by one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.batches.batch import Outcome, measures
from jaxglm.batches.common import Common
from jaxglm.batches.findings import Findings, rebased_note
from jaxglm.batches.pool import Pool
from jaxglm.batches.selections import Selection, SharedSelection
from jaxglm.batches.together import Together
from jaxglm.encoding.encoded import Encoded
from jaxglm.engine import progress
from jaxglm.engine.settings import fitting
from jaxglm.errors import DataError, JaxglmError
from jaxglm.estimators.strategy import stages_for
from jaxglm.models.fit import Fit, with_result
from jaxglm.models.fitting import fit_encoded
from jaxglm.spec.options import FitOptions


class Members:
    """Fits each selection of a pool's rows. With `keeps_fits`, it can give `scorers`."""

    @fitting()
    def __init__(self, pool: Pool, selection: Selection, keeps_fits: bool = False) -> None:
        self._pool = pool
        self._selection = selection
        self._keeps_fits = keeps_fits
        self._kept: dict[int, Fit] = {}
        self._joint: Sequence[Outcome | None] = [None] * selection.count
        stages = stages_for(pool.model.spec, pool.options)
        common = None if pool.fit is None else Common.of(pool.fit, stages, pool.options)
        self._together = None if common is None else self._planned(common)
        with self._showing("Fitting"), progress.counting(selection.count, "fits") as advance:
            if self._together:
                self._joint = self._together.fit(advance)
            self.outcomes = []
            for member, outcome in enumerate(self._joint):
                self.outcomes.append(outcome or self._fit_alone(member))
                advance(outcome is None)

    def _planned(self, common: Common) -> Together | None:
        return Together.of(common, self._selection)

    def _options_alone(self) -> FitOptions:
        pool = self._pool
        if pool.fit is None or pool.options.start is not None:
            return pool.options
        return replace(pool.options, start=pool.fit.result)

    @fitting()
    def fit(self, position: int) -> Fit:
        """Make one member's full fit, starting from its estimates in the batch if it has them there."""
        pool = self._pool
        options = self._options_alone()
        if (joint := self._joint[position]) is not None and pool.fit is not None:
            values = pd.Series(joint.values, pool.names)
            values = values[~pool.fit.result.estimates.having("fixed")[: len(values)]]
            # Beside a base that was lost, the other values are no start.
            if np.isfinite(values).all():
                options = replace(options, start=values, optimizer="newton")
        return fit_encoded(pool.model, self._rows_of(position), options)

    def measures(self) -> list[dict[str, float] | None]:
        pooled = self._pool.fit

        def read(findings: Findings) -> list[dict[str, float] | None]:
            assert pooled is not None
            return [measures(with_result(pooled, statistics=x)) if x else None for x in findings.statistics()]

        return [x.measures if isinstance(x, Outcome) else x for x in self._found(read, "Measuring")]

    def stderr(self) -> list[pd.Series | np.ndarray | None]:
        found = self._found(Findings.stderr, "Finding the standard errors of")
        return [x.stderr if isinstance(x, Outcome) else x for x in found]

    def scorers(self) -> dict[int, Fit]:
        """For each member that has converged, a fit that serves to predict and to score new rows."""
        found = self._found(Findings.results, "Measuring")
        return self._kept | {
            member: Fit(self._pool.model, x) for member, x in enumerate(found) if not isinstance(x, Outcome)
        }

    @fitting()
    def _found(self, read: Callable[[Findings], Sequence[Any]], task: str) -> list[Any]:
        """What is read from each member's findings, or else the outcome of its own fit."""
        found: list[Any] = [None] * len(self.outcomes)
        if self._together:
            with self._showing(task), progress.counting(len(found), "fits") as advance:
                found = self._together.each(read, advance)
        for member, joint in enumerate(self._joint):
            if found[member] is None:
                found[member] = self.outcomes[member] if joint is None else self._fit_alone(member)
        return found

    def _showing(self, task: str) -> Any:
        return progress.showing(self._pool.options.progress, task)

    def _rows_of(self, member: int) -> Encoded:
        encoded = self._pool.encoded
        selection = self._selection
        if isinstance(selection, SharedSelection) and not encoded.in_memory:
            return encoded.repeated(selection.times(member), selection.reason, selection.replace_replicates)
        positions, times = selection.rows_of(member)
        if not len(positions):
            raise DataError("All of its rows were left out, for no exposure, no weight or missing values.")
        replicate = np.broadcast_to(encoded.columns["replicate"], encoded.store.count)[positions]
        return encoded.taken(
            positions,
            selection.reason,
            np.asarray(times) if selection.replace_replicates else times * replicate,
        )

    def _fit_alone(self, member: int) -> Outcome:
        try:
            fit = self.fit(member)
        except JaxglmError as error:
            return Outcome.failure(error)
        if self._keeps_fits:
            self._kept[member] = with_result(fit, training=None)
        outcome = Outcome.of(fit)
        moved = [] if self._pool.fit is None else _against_other_bases(fit, self._pool.fit)
        if not moved:
            return outcome
        assert isinstance(outcome.values, pd.Series) and outcome.stderr is not None
        note = f"{outcome.note} {rebased_note(moved)}"
        return replace(
            outcome, values=outcome.values.drop(moved), stderr=outcome.stderr.drop(moved), note=note
        )


def _against_other_bases(fit: Fit, pooled: Fit) -> list[str]:
    """The coefficients that mean something else, because a common base level has no estimate in the fit."""
    names = []
    for predictor, effects in fit.result.effects.items():
        coding = effects.coding
        common = {f.name: f.levels[base] for f, base in pooled.result.effects[predictor].coding.bases.items()}
        moved = {f for f, base in coding.bases.items() if f.levels[base] != common[f.name]}
        touched = [set(term.variables) for term in coding.design.terms if moved & set(term.variables)]
        for term in coding.design.terms:
            if any(variables - moved <= set(term.variables) <= variables for variables in touched):
                names += [
                    fit.result.estimates.names[effects.first + column] for column in coding.columns(term)
                ]
    return names
