"""What a running job has made so far, and whether a step is up to date."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from jaxglm.cli.job import COMPARISON, Job, Step
from jaxglm.cli.job_rows import Selection
from jaxglm.cli.ledger import Ledger, digest_of, fingerprint
from jaxglm.cli.main import say
from jaxglm.data.datafile import DataFile
from jaxglm.data.readers.files import Files
from jaxglm.data.source import Source
from jaxglm.data.spreadsheet import table_as_csv
from jaxglm.data.writing import replacing
from jaxglm.engine.storage.devices import Placement
from jaxglm.errors import DataError, JaxglmError, collecting_warnings
from jaxglm.models.fit import Fit
from jaxglm.pricing.plans.plan import RatingPlan


@dataclass
class Run:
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
    counted: set[tuple[DataFile, Selection]] = field(default_factory=set)

    def cause(self, step: Step) -> str:
        """The fingerprint of all that a step's result depends on: data, settings and earlier steps."""
        if step.name not in self.causes:
            settings = step.settings | dict.fromkeys(("report", "export", "data"))
            inputs: list[Any] = [
                self.digest(step),
                settings,
                [self.cause(self.job.step(name)) for name in step.needs],
            ]
            if step not in self.job.entries and (replicate := self.job.default("replicate")):
                inputs.append(replicate)
            if (file := self.job.file_read_by(step)) is not None:
                inputs.append(digest_of(file))
            if self.job.has_holdout_report(step):
                inputs += [self.digests[self.job.data_of({})], repr(self.job.holdout_rows(step))]
            self.causes[step.name] = fingerprint(*inputs)
        return self.causes[step.name]

    def digest(self, step: Step) -> str:
        """Identify a step's rows, by the hash of its data and by its filter and holdout."""
        return self.digests[step.data] + (repr(step.rows) if step.rows else "")

    @property
    def comparison_cause(self) -> str:
        return fingerprint([(entry.name, self.cause(entry)) for entry in self.job.entries])

    def retire_outdated(self) -> None:
        """Move outdated files aside before any work, so that a run cut short never mixes old and new."""
        causes = {name: self.cause(step) for step in self.job.steps for name in step.outputs}
        if self.job.entries:
            causes[COMPARISON] = self.comparison_cause
        read = filter(None, map(self.job.file_read_by, self.job.steps))
        self.ledger.retire(
            causes, [path.name for path in read if path.parent.resolve() == self.job.out.resolve()]
        )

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
                say("warning", f"{step.name}: {note}", is_job=True)
        if step.name in self.failed:
            say("error", f"{step.name}: {self.failed[step.name]}", is_job=True)
        else:
            print(f"{step.name}: {verb}", flush=True)

    def write(self, step: Step, name: str, save: Callable[[Path], Any]) -> Any:
        """Save one file of a step, and record it in the ledger."""
        result = save(self.job.out / name)
        self.ledger.record(step.name, name, self.cause(step))
        return result

    def rows(self, step: Step, source: Source | None = None) -> Source:
        """A step's rows. The first step to use a filter or a holdout says what it leaves out."""
        source = source or self.files[step.data]
        if step.rows and (step.data, step.rows) not in self.counted:
            print(f"{step.name}: {step.rows.counts_in_words(source, self.placement.limit)}", flush=True)
            self.counted.add((step.data, step.rows))
        return step.rows.of(source)


def save_table(table: pd.DataFrame, path: Path) -> None:
    with replacing(path) as draft:
        draft.write_text(table_as_csv(table), encoding="utf-8", newline="")


def save_report(subject: Fit | RatingPlan, path: Path, **options: Any) -> None:
    # matplotlib is slow to import.
    from jaxglm.report.document import write_report

    write_report(subject, path, **options)
