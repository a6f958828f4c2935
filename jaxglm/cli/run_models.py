"""Fitting, saving and comparing the models of a job."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, groupby
from typing import Any

import pandas as pd

from jaxglm.analysis.diagnostics.validation import holdout
from jaxglm.batches.batch import CONVERGED, FAILED, measures
from jaxglm.batches.comparable import COLUMN, aic_groups, group_note
from jaxglm.batches.many_models import fit_in_turn, read_for
from jaxglm.cli.advice import reworded
from jaxglm.cli.job import COMPARISON, ModelStep
from jaxglm.cli.job_models import (
    large_claims_of,
    plan_of_model,
    with_capped_response,
    with_offsets,
)
from jaxglm.cli.main import say
from jaxglm.cli.run_state import Run, save_report, save_table
from jaxglm.data.source import Source
from jaxglm.errors import JaxglmError, collecting_warnings
from jaxglm.models.fit import Fit, with_result
from jaxglm.models.glm import GLM
from jaxglm.models.model_file import load
from jaxglm.pricing.plans.plan import RatingPlan
from jaxglm.pricing.risk import LargeClaims
from jaxglm.results.sections import as_section, as_text


@dataclass
class ModelRun:
    """The part of a run that deals with models. `large` has the large claims that have been measured."""

    run: Run
    large: dict[str, LargeClaims] = field(default_factory=dict)

    def fit_models(self, entries: list[ModelStep], progress: bool) -> None:
        """Fit models of one data set, which is read once for them all."""
        waiting = [
            entry
            for entry in entries
            if not self.run.ledger.has(entry.outputs, self.run.cause(entry))
            and not self.run.failed.keys() & entry.needs
        ]
        models = {entry.name: self.model_or_error(entry) for entry in waiting}
        if waiting:
            usable = [model for model in models.values() if isinstance(model, GLM)]
            more = [name for entry in waiting for name in entry.rows.columns]
            source = read_for(usable, self.run.files[waiting[0].data], self.run.placement.limit, more)
            groups = (list(group) for _, group in groupby(waiting, lambda entry: entry.rows))
            fits = chain.from_iterable(
                self.fits_to_same_rows(each, models, source, progress) for each in groups
            )
        for entry in entries:
            self.run.attempt(entry, lambda entry=entry: self.saved(entry, next(fits), source), load, "fitted")  # type: ignore[misc]

    def fits_to_same_rows(
        self, entries: list[ModelStep], models: dict[str, GLM | JaxglmError], source: Source, progress: bool
    ) -> Iterator[Fit | JaxglmError]:
        try:
            rows = self.run.rows(entries[0], source)
        except JaxglmError as error:
            yield from [error] * len(entries)
            return
        tasks = [
            (model, replace(entry.options, progress=progress), self.run.placement)
            for entry in entries
            if isinstance(model := models[entry.name], GLM)
        ]
        fits = fit_in_turn(tasks, rows)
        for entry in entries:
            yield model if isinstance(model := models[entry.name], JaxglmError) else next(fits)

    def model_or_error(self, entry: ModelStep) -> GLM | JaxglmError:
        """A step's model, with its offsets from other steps and any cap on its claims."""
        try:
            model = with_offsets(entry.model, entry.settings, self.run.made)
            large = self.large_claims(entry)
            return model if large is None else with_capped_response(model, large)
        except JaxglmError as error:
            return error

    def large_claims(self, entry: ModelStep) -> LargeClaims | None:
        if entry.settings.get("large") and entry.name not in self.large:
            self.large[entry.name] = large_claims_of(
                entry.model, entry.settings["large"], self.run.rows(entry)
            )
        return self.large.get(entry.name)

    def saved(self, entry: ModelStep, fit: Fit | JaxglmError, source: Source) -> Fit:
        """Save a fit and its report, and return it without its rows."""
        if isinstance(fit, JaxglmError):
            raise fit
        for note in fit.warnings:
            if note not in self.run.files[entry.data].guesses:
                say("warning", f"{entry.name}: {note}", is_job=True)
        if entry.name in self.large:
            print(f"{entry.name}: {repr(self.large[entry.name]).strip('<>')}", flush=True)
        self.run.write(entry, entry.outputs[0], fit.save)
        held_out = entry.rows.held_out.of(source) if entry.rows.holdout else None
        for page in entry.outputs[1:]:
            about = _judging(entry)
            about |= {"against": self.run.job.file_read_by(entry), "notes": entry.settings.get("notes")}
            self.run.write(
                entry, page, partial(save_report, fit, title=entry.name, holdout=held_out, **about)
            )
        return with_result(fit, training=None)

    def plan_named(self, name: str) -> RatingPlan:
        """An earlier plan, or that of a model."""
        step = self.run.job.step(name)
        if isinstance(step, ModelStep):
            return plan_of_model(name, self.run.made[name], self.large_claims(step))
        return self.run.made[name]

    def compare(self) -> None:
        """Write and print the table that compares the models."""
        rows = {}
        fits = {
            entry.name: self.run.made[entry.name]
            for entry in self.run.job.entries
            if entry.name in self.run.made
        }
        groups = aic_groups(fits, {entry.name: self.run.digest(entry) for entry in self.run.job.entries})
        for entry in self.run.job.entries:
            fit = self.run.made.get(entry.name)
            error = self.run.failed.get(entry.name)
            about = {"status": FAILED if error else CONVERGED, "response": entry.model.spec.response.name}
            notes = fit.warnings if fit else [str(error)]
            if entry.name in groups:
                about[COLUMN] = str(groups[entry.name])
                notes.append(group_note(groups[entry.name]))
            figures = measures(fit) | self.on_holdout(entry, fit, notes) if fit else {}
            rows[entry.name] = about | figures | {"notes": reworded(" ".join(notes), is_job=True)}
        table = pd.DataFrame(rows.values(), pd.Index(rows, name="model"))
        table["notes"] = table.pop("notes")
        save_table(table, self.run.job.out / COMPARISON)
        self.run.ledger.record("", COMPARISON, self.run.comparison_cause)
        print(f"\n{as_text([as_section('Comparison', table.drop(columns='notes'))])}\n")

    def on_holdout(self, entry: ModelStep, fit: Fit, notes: list[str]) -> dict[str, float]:
        """Judge a fit on any holdout. If that cannot be done, the reason is added to the notes."""
        if entry.rows.holdout is None:
            return {}
        try:
            # Its report has any warnings.
            with collecting_warnings():
                found = holdout(fit, entry.rows.held_out.of(self.run.files[entry.data]), **_judging(entry))
        except JaxglmError as error:
            notes.append(f"On the holdout: {error}")
            return {}
        return {
            f"holdout_{name}": found[name]
            for name in ("deviance", "loglik", "ratio", "gini", "rebalanced_by")
            if name in found
        }


def _judging(entry: ModelStep) -> dict[str, Any]:
    """The arguments with which a fit is judged on its holdout."""
    rebalance = bool(entry.rows.holdout and entry.settings.get("rebalance"))
    return {"unseen": entry.settings.get("unseen") or "average", "rebalance": rebalance}
