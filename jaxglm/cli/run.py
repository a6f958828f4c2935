"""`jaxglm run`: carry out a job file. Each step comes after those that it needs."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, cast

from jaxglm.analysis.diagnostics.first_look.look import ANY_FAULT
from jaxglm.cli.job import COMPARISON, Job, ModelStep, Step, read_job
from jaxglm.cli.job_checks import located
from jaxglm.cli.job_claims import RECONCILIATION, JoinedFiles
from jaxglm.cli.job_components import former_parts
from jaxglm.cli.job_explore import PAGE, TABLES, look_at
from jaxglm.cli.job_models import check_offset_columns
from jaxglm.cli.job_plans import IMPACT_ENDING, SQL_KEYS, make_plan, today_of
from jaxglm.cli.job_prices import write_prices
from jaxglm.cli.job_replicate import counted_book, plan_rows
from jaxglm.cli.ledger import Ledger, locked
from jaxglm.cli.main import FAILED_FIT
from jaxglm.cli.options import opened, shows_progress
from jaxglm.cli.run_models import ModelRun
from jaxglm.cli.run_state import Run, save_report, save_table
from jaxglm.data.datafile import DataFile
from jaxglm.data.readers.files import Files
from jaxglm.data.writing import check_not_among
from jaxglm.engine.storage.devices import Placement
from jaxglm.errors import DataError, FormulaError, JaxglmError, warn, without_unseen
from jaxglm.models.model_file import load
from jaxglm.pricing.book import Book
from jaxglm.pricing.plans.plan import RatingPlan
from jaxglm.pricing.plans.review import Review
from jaxglm.results.sections import as_section, as_text


def main(arguments: Namespace) -> int:
    job = read_job(Path(arguments.job).expanduser())
    resources = {
        key: getattr(arguments, key) or job.settings.get(key)
        for key in ("memory_limit", "devices", "scheduler")
    }
    placement = Placement.of(resources["memory_limit"], resources["devices"])
    with ExitStack() as stack:
        files = _opened_files(job, stack, resources["scheduler"])
        refusal = _join(job, files)
        if refusal is None:
            _check_against_data(job, files, resources["scheduler"])
        _prepare_folder(job, files)
        stack.enter_context(locked(job.out))
        digests = {data: source.digest() + repr(replace(data, path="")) for data, source in files.items()}
        run = Run(job, files, digests, Ledger(job.out, job.path.name, arguments.force), placement)
        run.retire_outdated()
        # Only now, so that no result of an older file of claims is left looking current.
        if refusal is not None:
            raise refusal
        for name, step in job.first.items():
            work = _reconcile if name == "claims" else _explore
            run.attempt(step, partial(work, run, step), lambda path: None)
        _make_models_and_plans(run, shows_progress(arguments.progress))
        for step in job.prices:
            run.attempt(step, partial(_prices, run, step), lambda path: None)
    print(f"\nThe results are in {job.out}.")
    return FAILED_FIT if run.failed else 0


def _opened_files(job: Job, stack: ExitStack, scheduler: str | None) -> dict[DataFile, Files]:
    files: dict[DataFile, Files] = {}
    if claims := job.settings.get("claims"):
        if scheduler:
            raise FormulaError(
                "[claims] cannot go with a scheduler, as the files are joined on one machine. Join them "
                "first with jaxglm.join_claims, and give the job that book."
            )
        files[job.data_of(claims)] = Files(job.data_of(claims))
        files[job.data_of({})] = JoinedFiles(job.data_of({}), files[job.data_of(claims)], claims)
    data_sets = [step.data for step in job.steps]
    if any(map(job.has_holdout_report, job.plans)):
        data_sets.append(job.data_of({}))
    for data in data_sets:
        if data not in files:
            files[data] = stack.enter_context(opened(data, scheduler))
    return files


def _join(job: Job, files: dict[DataFile, Files]) -> JaxglmError | None:
    """Join any claims to the job's data, and return the refusal if there is one."""
    try:
        if isinstance(book := files.get(job.data_of({})), JoinedFiles):
            with located(job.path, "[claims]"):
                book.join()
    except JaxglmError as error:
        return error
    return None


def _check_against_data(job: Job, files: dict[DataFile, Files], scheduler: str | None) -> None:
    for step in job.steps:
        with located(job.path, f"the filter or the holdout of {step.name!r}"):
            files[step.data].check(step.rows.columns)
    for entry in job.entries:
        with located(job.path, f"[models.{entry.name}]"):
            check_offset_columns(entry.settings, {step.name for step in job.steps}, files[entry.data])
            if scheduler and entry.rows.holdout and entry.rows.holdout.is_by_row_number:
                raise FormulaError(
                    "On a cluster the rows have no numbers to hold out by. Name a column, as in holdout = "
                    '{ share = 0.25, by = "policy" }.'
                )
    outputs = {(job.out / name).resolve() for step in job.steps for name in step.outputs}
    for step in job.steps:
        if (path := job.file_read_by(step)) is None:
            continue
        kind = "model" if isinstance(step, ModelStep) else "plan"
        if not path.is_file():
            raise DataError(f"There is no file {path} to read a {kind} from. Check the path.")
        if path.resolve() in outputs:
            raise DataError(
                f"The job both reads and writes {path}, so that {kind} would be lost, with any edits. Save "
                "it under another name, and read that."
            )
        if kind == "model":
            with located(job.path, f"[models.{step.name}]"):
                load(path)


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
        for source in files.values():
            source.check_not_read(job.out / name)
        check_not_among(job.out / name, [job.path])


def _reconcile(run: Run, step: Step) -> None:
    book = cast(JoinedFiles, run.files[step.data])
    print(f"{step.name}: {book.summary}", flush=True)
    run.write(step, RECONCILIATION, partial(save_table, book.reconciliation))


def _explore(run: Run, step: Step) -> None:
    # matplotlib is slow to import.
    from jaxglm.report.document import write_look

    files = run.files[step.data]
    joined = list(files.added) if isinstance(files, JoinedFiles) else []
    look = look_at(run.rows(step), step.settings, joined, run.placement.limit)
    for message in look.warnings:
        if message not in files.guesses:
            warn(message)
    dirty = look.faults[ANY_FAULT].totals["rows"]
    print(f"{step.name}: {dirty:,.0f} of {look.totals['rows']:,.0f} rows look dirty", flush=True)
    run.write(step, TABLES, partial(save_table, look.table()))
    run.write(step, PAGE, partial(write_look, look, notes=step.settings.get("notes")))


def _make_models_and_plans(run: Run, progress: bool) -> None:
    """Fit all the models that can be fitted, make the plans that can then be made, and so on."""
    models = ModelRun(run)
    entries = list(run.job.entries)
    plans = list(run.job.plans)

    def is_ready(step: Step) -> bool:
        return all(name in run.made or name in run.failed for name in step.needs)

    while entries or plans:
        ready = list(filter(is_ready, entries))
        entries = [entry for entry in entries if not is_ready(entry)]
        for data in run.files:
            models.fit_models([entry for entry in ready if entry.data == data], progress)
        if ready and not entries:
            models.compare()
        for step in list(plans):
            if is_ready(step):
                run.attempt(step, partial(_plan, run, step, models.plan_named), RatingPlan.load)
                plans.remove(step)


@without_unseen()
def _plan(run: Run, step: Step, earlier: Callable[[str], RatingPlan]) -> RatingPlan:
    """Make a plan and write its files. The work that the data may refuse is done before any is written."""
    sources = [run.rows(step).remembering()]
    if run.job.has_holdout_report(step):
        sources.append(run.job.holdout_rows(step).of(run.files[run.job.data_of({})]))
    (book, *held_out), settings = plan_rows(run.job, step, sources)
    plan = make_plan(
        step.name, settings, earlier, book, run.job.file_read_by(step), partial(_former_parts, run.job, step)
    )
    today = earlier(name) if (name := today_of(settings)) else None
    writers: dict[str, Callable[[Path], Any]] = {}
    if f"{step.name}.html" in step.outputs:
        about = {
            "data": book,
            "against": today,
            "exposure": settings["exposure"],
            "actual": settings.get("actual"),
            "notes": settings.get("notes"),
        }
        if held_out:
            about |= {"holdout": held_out[0], "rebalance": settings["rebalance"]}
        writers[f"{step.name}.html"] = partial(save_report, plan, **about)
    if today is not None:
        review = Review.of(Book.of(book), plan.tariff, today.tariff, settings["exposure"])
        writers[step.name + IMPACT_ENDING] = partial(save_table, review.impact_by_variable())
        print(f"{step.name}: {repr(review.impact).strip('<>').removeprefix('Impact: ')}", flush=True)
    for name in step.outputs:
        options: dict[str, Any] = {key: settings.get(key) for key in SQL_KEYS if name.endswith(".sql")}
        writers.setdefault(name, partial(plan.save, **options))
    for name, save in writers.items():
        run.write(step, name, save)
    return plan


def _former_parts(job: Job, step: Step) -> list[str]:
    return former_parts(
        step.name, lambda name: job.step(name).settings, lambda path: RatingPlan.load(job.beside(path))
    )


def _prices(run: Run, step: Step) -> None:
    # This says what any filter leaves out.
    source = run.rows(step)
    book = counted_book(run.job, step, source) if "demand" in step.settings else None
    made = {name: run.made[name] for name in step.needs}
    save = partial(
        write_prices, step.settings, made, run.files[step.data], step.rows, book, placement=run.placement
    )
    if (totals := run.write(step, step.outputs[0], save)) is not None:
        print(f"\n{as_text([as_section(f'Totals of {step.name}', totals)])}\n")
