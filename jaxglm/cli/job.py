"""The job file: TOML that names data, models and a folder for the results. `docs/jobs.md` describes it."""

from __future__ import annotations

import tomllib
from collections import Counter
from dataclasses import dataclass, field, replace
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

from jaxglm.cli.job_checks import check_keys, check_known, check_names, check_notes, located
from jaxglm.cli.job_claims import RECONCILIATION, check_claims, with_joined_cap
from jaxglm.cli.job_components import components_to_come
from jaxglm.cli.job_explore import PAGE, TABLES, explore_settings
from jaxglm.cli.job_models import MODEL_KEYS, model_and_options, offset_steps
from jaxglm.cli.job_plans import check_components, plan_needs, plan_outputs, plan_settings
from jaxglm.cli.job_prices import prices_needs, prices_outputs
from jaxglm.cli.job_rows import Holdout, Selection
from jaxglm.cli.options import READING_OPTIONS
from jaxglm.data.datafile import DataFile
from jaxglm.data.labels import label
from jaxglm.data.readers.characters import whole_text
from jaxglm.data.readers.formats import reading
from jaxglm.errors import DataError, FormulaError
from jaxglm.models.glm import GLM
from jaxglm.spec.options import FitOptions

VERSION = 1
# A larger file is more likely the data, named by mistake.
MOST_BYTES = 10_000_000
MOST_MODELS = 10_000
_JOB_KEYS = {
    "version": int,
    "data": (str, dict),
    "filter": (str, list),
    "holdout": (str, float, dict),
    "out": str,
    "memory_limit": (str, int),
    "devices": (str, int),
    "scheduler": str,
    "claims": dict,
    "explore": dict,
    "defaults": dict,
    "models": dict,
    "plans": dict,
    "prices": dict,
}
COMPARISON = "comparison.csv"


@dataclass(frozen=True, eq=False)
class Step:
    """One table of a job, with its defaults.

    It writes `outputs`, from some `rows` of its `data` and the steps that it `needs`.
    """

    name: str
    settings: dict[str, Any]
    data: DataFile
    rows: Selection
    outputs: list[str]
    needs: list[str]


@dataclass(frozen=True, eq=False)
class ModelStep(Step):
    """A step that fits a model."""

    model: GLM
    options: FitOptions


@dataclass(frozen=True)
class Job:
    """A job file that has been read and checked. Its paths are relative to that file."""

    path: Path
    settings: dict[str, Any]
    entries: list[ModelStep] = field(default_factory=list)
    plans: list[Step] = field(default_factory=list)
    prices: list[Step] = field(default_factory=list)
    # The steps "claims" and "explore", if the job has those tables.
    first: dict[str, Step] = field(default_factory=dict)

    @property
    def steps(self) -> list[Step]:
        return [*self.first.values(), *self.entries, *self.plans, *self.prices]

    @property
    def out(self) -> Path:
        return self.beside(self.settings.get("out", f"{self.path.stem}-results"))

    def default(self, key: str) -> Any:
        return self.settings.get("defaults", {}).get(key)

    def data_of(self, settings: dict[str, Any]) -> DataFile:
        """A step's data, given as a path or as a table of `path` and the options for reading it."""
        data = settings.get("data") or self.settings["data"]
        data = {"path": data} if isinstance(data, str) else data
        check_keys(data, {"path": str} | dict.fromkeys(READING_OPTIONS, (str, int, list)), required=["path"])
        return DataFile(**data | {"path": self.beside(data["path"])})

    def claims_in(self, data: DataFile) -> dict[str, Any] | None:
        """The table [claims], if the job has one and joins it to this data."""
        return self.settings.get("claims") if data == self.data_of({}) else None

    def beside(self, path: str) -> Path:
        return self.path.parent / Path(path).expanduser()

    def rows_of(self, settings: dict[str, Any]) -> Selection:
        """The rows that pass a step's filter and, if it reads the job's data, the job's filter."""
        of_job = self.settings.get("filter") if self.data_of(settings) == self.data_of({}) else None
        return Selection().filtered(of_job).filtered(settings.get("filter"))

    def holdout_of(self, settings: dict[str, Any]) -> Holdout | None:
        setting = settings.get("holdout", self.settings.get("holdout", ""))
        return None if setting == "" else Holdout.of(setting)

    def has_holdout_report(self, step: Step) -> bool:
        """Whether a step is a plan whose report is to judge it on the job's holdout."""
        return "actual" in step.settings and f"{step.name}.html" in step.outputs and bool(self.holdout_of({}))

    def holdout_rows(self, step: Step) -> Selection:
        """The rows of the job's own data on which a plan is judged."""
        rows = step.rows if step.data == self.data_of({}) else self.rows_of({})
        return replace(rows, holdout=self.holdout_of({})).held_out

    def step(self, name: str) -> Step:
        return next(step for step in self.steps if step.name == name)

    def file_read_by(self, step: Step) -> Path | None:
        """The file that a plan is read from, or that of the model which a model's report is against."""
        if isinstance(step, ModelStep) and step.settings.get("against"):
            path = self.beside(step.settings["against"])
            return path / step.outputs[0] if path.is_dir() else path
        return self.beside(step.settings["read"]) if "read" in step.settings else None


def read_job(path: Path) -> Job:
    """Read a job file and check all of it, before any work starts."""
    settings = _parsed(path)
    if settings.get("version", VERSION) != VERSION:
        raise DataError(
            f"{path} has format version {settings['version']!r}, and this jaxglm reads version {VERSION}. "
            "Upgrade jaxglm."
        )
    with located(path, "the top"):
        check_keys(settings, _JOB_KEYS, required=["data"])
        models, plans, prices = (settings.get(kind, {}) for kind in ("models", "plans", "prices"))
        first = [name for name in ("claims", "explore") if name in settings]
        if len(models) > MOST_MODELS or not (models or plans or first):
            raise FormulaError(
                f"A job has from 1 to {MOST_MODELS:,} tables such as [models.frequency], or a plan, "
                "[claims] or [explore]."
            )
        check_names(["comparison", *first, *models, *plans, *prices])
        job = Job(path, settings)
        job.rows_of({})
        job.holdout_of({})
    defaults = settings.get("defaults", {})
    with located(path, "[defaults]"):
        check_keys(defaults, MODEL_KEYS)
    for name in first:
        with located(path, f"[{name}]"):
            job.first[name] = (_claims_step if name == "claims" else _explore_step)(settings[name], job)
    for name, table in models.items():
        with located(path, f"[models.{name}]"):
            check_keys(table, MODEL_KEYS)
            job.entries.append(_model_step(name, table, job))
    for name, table in plans.items():
        with located(path, f"[plans.{name}]"):
            job.plans.append(_plan_step(name, table, job))
    for name, table in prices.items():
        with located(path, f"[prices.{name}]"):
            needs = prices_needs(table, list(models), list(plans))
            outputs = prices_outputs(name, table)
            job.prices.append(Step(name, table, job.data_of(table), job.rows_of(table), outputs, needs))
    with located(path, "the top"):
        _check_steps(job)
    return job


def _check_steps(job: Job) -> None:
    try:
        TopologicalSorter({step.name: step.needs for step in job.steps}).prepare()
    except CycleError as error:
        circle = " needs ".join(reversed(error.args[1]))
        raise FormulaError(f"{circle}, so none can come first. Take one offset away.") from None
    outputs = [name.casefold() for step in job.steps for name in step.outputs]
    if twice := [name for name, count in Counter(outputs).items() if count > 1]:
        raise FormulaError(f"Two steps would write {twice[0]}. Rename one.")
    for step in job.steps:
        if job.claims_in(step.data) and step.settings.get("replicate", job.default("replicate")):
            raise FormulaError(
                "[claims] cannot go with replicate, which would count each claim of the file several times. "
                "Leave it out, and give each row the whole exposure of the policies that it stands for."
            )


def _parsed(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > MOST_BYTES:
            raise DataError(f"{path} is larger than a job file may be, {MOST_BYTES:,} bytes. Is it the data?")
        with reading(path):
            text = whole_text(path)
        # Python's parser takes no bare carriage return as the end of a line.
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise DataError(
            f"{path} is not TOML: {error}. Put text in quotes, and a Windows path in single quotes."
        ) from error


def _claims_step(table: dict[str, Any], job: Job) -> Step:
    check_claims(table)
    if job.data_of(table) == job.data_of({}):
        raise FormulaError("Its data is the file of claims, and that at the top is the file of policies.")
    return Step("claims", table, job.data_of({}), Selection(), [RECONCILIATION], [])


def _explore_step(table: dict[str, Any], job: Job) -> Step:
    settings = explore_settings(table, job.settings.get("defaults", {}))
    return Step("explore", settings, job.data_of(table), job.rows_of(table), [PAGE, TABLES], [])


def _model_step(name: str, table: dict[str, Any], job: Job) -> ModelStep:
    settings = job.settings.get("defaults", {}) | table
    data = job.data_of(settings)
    has_report = settings.get("report", True)
    check_notes(settings if has_report else table, has_report)
    if not has_report:
        if table.get("against"):
            raise FormulaError("against is for the report, so it cannot go with report = false.")
        settings.pop("against", None)
    if settings.get("large", "") not in ("", False):
        response = model_and_options(settings | {"large": ""})[0].spec.response.column
        settings["large"] = with_joined_cap(settings["large"], response, job.claims_in(data))
    if isinstance(maps := settings.get("neighbours"), dict):
        # The pairs go into the settings, so that the model is fitted again once their file has changed.
        settings = settings | {"neighbours": {key: _pairs(pairs, job) for key, pairs in maps.items()}}
    model, options = model_and_options(settings)
    needs = [
        check_known([step], job.settings.get(f"{kind}s", ()))[0] for kind, step in offset_steps(settings)
    ]
    holdout = job.holdout_of(settings)
    if table.get("rebalance") and not holdout:
        raise FormulaError('rebalance scales the predictions for a holdout. Give one, as in "year == 2025".')
    if holdout and holdout.is_by_row_number and "holdout" not in settings and data != job.data_of({}):
        raise FormulaError(
            "The job's holdout is of rows, and this model reads other data. Hold out by a column that both "
            'have, as in holdout = { share = 0.25, by = "policy" }, or give this model holdout = "".'
        )
    outputs = [f"{name}.json", *([f"{name}.html"] if has_report else [])]
    rows = replace(job.rows_of(settings), holdout=holdout)
    return ModelStep(name, settings, data, rows, outputs, needs, model, options)


def _plan_step(name: str, table: Any, job: Job) -> Step:
    settings = plan_settings(table, job.default("exposure"))
    needs = plan_needs(settings, [step.name for step in (*job.entries, *job.plans)])
    if components := components_to_come(name, job.settings["plans"]):
        check_components(settings, components)
    step = Step(name, settings, job.data_of(table), job.rows_of(table), plan_outputs(name, settings), needs)
    if job.has_holdout_report(step):
        settings.setdefault("rebalance", bool(job.default("rebalance")))
    elif settings.get("rebalance"):
        raise FormulaError("rebalance is for the holdout in a plan's report. It needs a holdout, and actual.")
    return step


def _pairs(given: Any, job: Job) -> Any:
    """Pairs of neighbours as they are listed, or from the file that is named."""
    if not isinstance(given, (str, dict)):
        return given
    file = job.data_of({"data": given})
    table = file.read().dropna(axis=1, how="all")
    if table.shape[1] != 2 or table.isna().any(axis=None):
        raise DataError(f"{file.path} must have two columns with headings, and a pair of levels in each row.")
    pairs = table.astype(object).to_numpy().tolist()
    if not {label(level) for pair in pairs for level in pair}.isdisjoint(table.columns):
        raise DataError(
            f"The first line of {file.path} is a pair of levels, and would be lost as the headings. Put a "
            "line such as zone,neighbour above it."
        )
    return pairs
