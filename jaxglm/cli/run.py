"""`jaxglm run`: carry out a job file. Models come first, then plans, then prices."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from jaxglm.batches.batch import CONVERGED, FAILED, measures
from jaxglm.batches.comparable import COLUMN, aic_groups, group_note
from jaxglm.batches.many_models import fit_in_turn, read_for
from jaxglm.cli.job import COMPARISON, Job, ModelStep, Step, read_job
from jaxglm.cli.job_pricing import make_plan, write_prices
from jaxglm.cli.ledger import Ledger, fingerprint, locked
from jaxglm.cli.main import FAILED_FIT, say
from jaxglm.cli.options import check_output, opened, shows_progress
from jaxglm.data.datafile import DataFile
from jaxglm.data.readers.files import Files
from jaxglm.data.spreadsheet import table_as_csv
from jaxglm.data.writing import remove_abandoned_drafts, replacing
from jaxglm.engine.storage.devices import Placement
from jaxglm.errors import DataError, JaxglmError, collecting_warnings
from jaxglm.models.fit import Fit, with_result
from jaxglm.models.model_file import load
from jaxglm.pricing.plans.plan import RatingPlan
from jaxglm.results.sections import as_section, as_text


def main(arguments: Namespace) -> int:
    job = read_job(Path(arguments.job).expanduser())
    resources = {
        key: getattr(arguments, key) or job.settings.get(key)
        for key in ("memory_limit", "devices", "scheduler")
    }
    placement = Placement.of(resources["memory_limit"], resources["devices"])
    with ExitStack() as stack:
        data_sets = dict.fromkeys(step.data for step in job.steps)
        files = {data: stack.enter_context(opened(data, resources["scheduler"])) for data in data_sets}
        _prepare_folder(job, files)
        stack.enter_context(locked(job.out))
        remove_abandoned_drafts(job.out)
        digests = {data: source.digest() + repr(replace(data, path="")) for data, source in files.items()}
        run = _Run(job, files, digests, Ledger(job.out, job.path.name, arguments.force), placement)
        run.retire_outdated()
        for data in files:
            entries = [entry for entry in job.entries if entry.data == data]
            run.fit_models(entries, shows_progress(arguments.progress))
        run.compare()
        for step in job.plans:
            run.attempt(step, partial(run.plan, step), RatingPlan.load)
        for step in job.prices:
            run.attempt(step, partial(run.prices, step), lambda path: None)
    print(f"\nThe results are in {job.out}.")
    return FAILED_FIT if run.failed else 0


def _prepare_folder(job: Job, files: dict[DataFile, Files]) -> None:
    if any(job.out.resolve().is_relative_to(Path(data.path).resolve()) for data in files):
        raise DataError(
            f"The results in {job.out} would be read as data by the next run. Set out to another folder."
        )
    try:
        job.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(f"Cannot make the folder {job.out}: {error.strerror}. Set out to another.") from error
    for name in [COMPARISON, *(name for step in job.steps for name in step.outputs)]:
        check_output(job.out / name, files.values(), [job.path])


@dataclass
class _Run:
    """One run of a job, with what its steps have made so far and which have failed.

    The fits in `made` hold no rows, so that those of one model are freed before the next.
    """

    job: Job
    files: dict[DataFile, Files]
    digests: dict[DataFile, str]
    ledger: Ledger
    placement: Placement
    made: dict[str, Any] = field(default_factory=dict)
    failed: dict[str, JaxglmError] = field(default_factory=dict)
    causes: dict[str, str] = field(default_factory=dict)

    def cause(self, step: Step) -> str:
        """The fingerprint of all that a step's result depends on: data, settings and earlier steps."""
        if step.name not in self.causes:
            settings = step.settings | dict.fromkeys(("report", "export", "data"))
            self.causes[step.name] = fingerprint(
                self.digests[step.data], settings, [self.causes[n] for n in step.needs]
            )
        return self.causes[step.name]

    @property
    def comparison_cause(self) -> str:
        return fingerprint([(entry.name, self.cause(entry)) for entry in self.job.entries])

    def retire_outdated(self) -> None:
        """Move outdated files aside before any work, so that a run cut short never mixes old and new."""
        causes = {name: self.cause(step) for step in self.job.steps for name in step.outputs}
        self.ledger.retire(causes | {COMPARISON: self.comparison_cause})

    def attempt(
        self, step: Step, work: Callable[[], Any], reopen: Callable[[Path], Any], verb: str = "written"
    ) -> None:
        """Do a step's `work`, or `reopen` its result if that is up to date. A failure is noted."""
        if self.ledger.has(step.outputs, self.cause(step)):
            self.made[step.name] = reopen(self.job.out / step.outputs[0])
            verb = "unchanged, so skipped"
        else:
            with collecting_warnings() as notes:
                try:
                    if lacking := [name for name in step.needs if name in self.failed]:
                        raise DataError(f"It needs {lacking[0]!r}, which failed.")
                    self.made[step.name] = work()
                except JaxglmError as error:
                    self.failed[step.name] = error.with_traceback(None)
            for note in dict.fromkeys(notes):
                say("warning", f"{step.name}: {note}")
        if step.name in self.failed:
            say("error", f"{step.name}: {self.failed[step.name]}")
        else:
            print(f"{step.name}: {verb}", flush=True)

    def write(self, step: Step, name: str, save: Callable[[Path], Any]) -> Any:
        """Save one file of a step, and record it in the ledger."""
        result = save(self.job.out / name)
        self.ledger.record(step.name, name, self.cause(step))
        return result

    def fit_models(self, entries: list[ModelStep], progress: bool) -> None:
        waiting = [entry for entry in entries if not self.ledger.has(entry.outputs, self.cause(entry))]
        if waiting:
            source = read_for(
                [entry.model for entry in waiting], self.files[waiting[0].data], self.placement.limit
            )
            tasks = [
                (entry.model, replace(entry.options, progress=progress), self.placement) for entry in waiting
            ]
            results = fit_in_turn(tasks, source)
        for entry in entries:
            self.attempt(entry, lambda entry=entry: self.saved(entry, next(results)), load, "fitted")  # type: ignore[misc]

    def saved(self, entry: ModelStep, fit: Fit | JaxglmError) -> Fit:
        """Save a fit and its report, and return it without its rows."""
        if isinstance(fit, JaxglmError):
            raise fit
        for note in fit.warnings:
            if note not in self.files[entry.data].guesses:
                say("warning", f"{entry.name}: {note}")
        self.write(entry, entry.outputs[0], fit.save)
        for page in entry.outputs[1:]:
            from jaxglm.report.document import write_report

            self.write(entry, page, partial(write_report, fit, title=entry.name))
        return with_result(fit, training=None)

    def plan(self, step: Step) -> RatingPlan:
        plan = make_plan(step.name, step.settings, self.made, self.files[step.data])
        for name in step.outputs:
            dialect = step.settings.get("dialect") if name.endswith(".sql") else None
            self.write(step, name, partial(plan.save, dialect=dialect))
        return plan

    def prices(self, step: Step) -> None:
        made = {name: self.made[name] for name in step.needs}
        save = partial(write_prices, step.settings, made, self.files[step.data], placement=self.placement)
        if (totals := self.write(step, step.outputs[0], save)) is not None:
            print(f"\n{as_text([as_section(f'Totals of {step.name}', totals)])}\n")

    def compare(self) -> None:
        """Write and print the table that compares the models."""
        rows = {}
        fits = {entry.name: self.made[entry.name] for entry in self.job.entries if entry.name in self.made}
        groups = aic_groups(fits, {entry.name: self.digests[entry.data] for entry in self.job.entries})
        for entry in self.job.entries:
            fit = self.made.get(entry.name)
            error = self.failed.get(entry.name)
            about = {"status": FAILED if error else CONVERGED, "response": entry.model.spec.response.name}
            notes = fit.warnings if fit else [str(error)]
            if entry.name in groups:
                about[COLUMN] = str(groups[entry.name])
                notes.append(group_note(groups[entry.name]))
            rows[entry.name] = about | (measures(fit) if fit else {}) | {"notes": " ".join(notes)}
        table = pd.DataFrame(rows.values(), pd.Index(rows, name="model"))
        table["notes"] = table.pop("notes")
        with replacing(self.job.out / COMPARISON) as draft:
            draft.write_text(table_as_csv(table), encoding="utf-8", newline="")
        self.ledger.record("", COMPARISON, self.comparison_cause)
        print(f"\n{as_text([as_section('Comparison', table.drop(columns='notes'))])}\n")
