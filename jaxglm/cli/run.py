"""`jaxglm run`: carry out a job file."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import pandas as pd

from jaxglm.batches.batch import CONVERGED, FAILED, measures
from jaxglm.batches.several import fit_in_turn, read_for
from jaxglm.cli.job import Entry, Job, read_job
from jaxglm.cli.ledger import Ledger, fingerprint
from jaxglm.cli.main import FAILED_FIT, say
from jaxglm.cli.options import check_output, opened, shows_progress
from jaxglm.data.files import Files
from jaxglm.data.writing import replacing
from jaxglm.engine.devices import Placement
from jaxglm.errors import DataError, JaxglmError
from jaxglm.models.fit import Fit
from jaxglm.models.model_file import load
from jaxglm.models.sections import as_section, as_text

COMPARISON = "comparison.csv"


def main(arguments: Namespace) -> int:
    job = read_job(Path(arguments.job).expanduser())
    where = {
        key: getattr(arguments, key) or job.settings.get(key)
        for key in ("memory_limit", "devices", "scheduler")
    }
    placement = Placement.of(where["memory_limit"], where["devices"])
    with opened(job.data, where["scheduler"]) as files:
        _prepare_folder(job, files)
        ledger, data = Ledger(job.out, arguments.force), files.digest()
        causes = {own.name: fingerprint(data, own.settings | {"report": None}) for own in job.entries}
        results = dict(_fits(job, files, ledger, causes, placement, shows_progress(arguments.progress)))
        _compare(job, results)
    return FAILED_FIT * any(isinstance(own, JaxglmError) for own in results.values())


def _outputs(entry: Entry) -> list[str]:
    return [f"{entry.name}.json", *[f"{entry.name}.html"] * entry.report]


def _prepare_folder(job: Job, files: Files) -> None:
    if job.data.is_dir() and job.out.resolve().is_relative_to(job.data.resolve()):
        raise DataError(
            f"The results in {job.out} would be read as data by the next run. Set out to another folder."
        )
    try:
        job.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(f"Cannot make the folder {job.out}: {error.strerror}. Set out to another.") from error
    for name in [COMPARISON, *(name for entry in job.entries for name in _outputs(entry))]:
        check_output(job.out / name, [job.path, *files.paths])


def _fits(
    job: Job, files: Files, ledger: Ledger, causes: dict[str, str], placement: Placement, progress: bool
) -> Iterator[tuple[str, Fit | JaxglmError]]:
    """The fits hold no rows, so that those of one model are freed before the next."""
    waiting = []
    for entry in job.entries:
        if ledger.has(_outputs(entry), causes[entry.name]):
            print(f"{entry.name}: unchanged, so skipped", flush=True)
            yield entry.name, load(job.out / _outputs(entry)[0])
        else:
            waiting.append(entry)
    if not waiting:
        return
    source = read_for([entry.model for entry in waiting], files, placement.limit)
    plans = [(entry.model, replace(entry.options, progress=progress), placement) for entry in waiting]
    for entry, result in zip(waiting, fit_in_turn(plans, source), strict=True):
        if isinstance(result, Fit):
            result = _saved(entry, result, job.out, ledger, causes[entry.name])
        if isinstance(result, JaxglmError):
            say("error", f"{entry.name}: {result}")
            for name in _outputs(entry):
                if not ledger.has([name], causes[entry.name]):
                    ledger.retire(name)
        else:
            print(f"{entry.name}: fitted", flush=True)
        yield entry.name, result


def _saved(entry: Entry, fit: Fit, folder: Path, ledger: Ledger, cause: str) -> Fit | JaxglmError:
    for note in fit.warnings:
        say("warning", f"{entry.name}: {note}")
    model, page = f"{entry.name}.json", f"{entry.name}.html"
    try:
        fit.save(folder / model)
        ledger.record(model, cause)
        if entry.report:
            from jaxglm.report.document import write_report

            write_report(fit, folder / page, title=entry.name)
            ledger.record(page, cause)
        elif not ledger.has([page], cause):
            ledger.retire(page)
    except JaxglmError as error:
        return error
    return replace(fit, _live=None)


def _compare(job: Job, results: dict[str, Fit | JaxglmError]) -> None:
    rows = {}
    for entry in job.entries:
        own = results[entry.name]
        about = {
            "status": CONVERGED if isinstance(own, Fit) else FAILED,
            "response": entry.model._response.name,
        }
        rows[entry.name] = about | (measures(own) if isinstance(own, Fit) else {})
        rows[entry.name]["notes"] = " ".join(own.warnings) if isinstance(own, Fit) else str(own)
    table = pd.DataFrame(rows.values(), pd.Index(rows, name="model"))
    table["notes"] = table.pop("notes")
    with replacing(job.out / COMPARISON) as draft:
        table.to_csv(draft, lineterminator="\n")
    print(
        f"\n{as_text([as_section('Comparison', table.drop(columns='notes'))])}\n\nThe results are in "
        f"{job.out}."
    )
