"""The job file: TOML that names data, models and a folder for the results. `docs/jobs.md` describes it."""

from __future__ import annotations

import tomllib
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from jaxglm.cli.job_checks import check_keys, check_names, located
from jaxglm.cli.job_pricing import plan_needs, plan_outputs, prices_needs, prices_outputs
from jaxglm.cli.options import READING_OPTIONS, glm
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
    "out": str,
    "memory_limit": (str, int),
    "devices": (str, int),
    "scheduler": str,
    "defaults": dict,
    "models": dict,
    "plans": dict,
    "prices": dict,
}
_FIT_KEYS = {
    "information": str,
    "optimizer": str,
    "max_iterations": int,
    "reml": bool,
    "quadrature": (int, str),
}
_MODEL_KEYS = (
    {argument.name: object for argument in fields(GLM)}
    | {"data": (str, dict), "power": (int, float, str), "report": bool}
    | _FIT_KEYS
)
COMPARISON = "comparison.csv"


@dataclass(frozen=True)
class Step:
    """One table of a job, with its defaults.

    It writes `outputs`, from `data` and the steps that it `needs`.
    """

    name: str
    settings: dict[str, Any]
    data: DataFile
    outputs: list[str]
    needs: list[str]


@dataclass(frozen=True)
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

    @property
    def steps(self) -> list[Step]:
        return [*self.entries, *self.plans, *self.prices]

    @property
    def out(self) -> Path:
        return self.path.parent / Path(self.settings.get("out", f"{self.path.stem}-results")).expanduser()

    def data_of(self, settings: dict[str, Any]) -> DataFile:
        """A step's data, given as a path or as a table of `path` and the options for reading it."""
        data = settings.get("data") or self.settings["data"]
        data = {"path": data} if isinstance(data, str) else data
        check_keys(data, {"path": str} | dict.fromkeys(READING_OPTIONS, (str, int, list)), required=["path"])
        return DataFile(**data | {"path": self.path.parent / Path(data["path"]).expanduser()})


def read_job(path: Path) -> Job:
    """Read a job file and check all of it, before any work starts."""
    settings = _parsed(path)
    if settings.get("version", VERSION) != VERSION:
        raise DataError(
            f"{path} has format version {settings['version']!r}, and this jaxglm reads version {VERSION}. "
            "Upgrade jaxglm."
        )
    with located(path, "the top"):
        check_keys(settings, _JOB_KEYS, required=("data", "models"))
        if not 0 < len(settings["models"]) <= MOST_MODELS:
            raise FormulaError(f"A job has from 1 to {MOST_MODELS:,} tables such as [models.frequency].")
        names = [name for kind in ("models", "plans", "prices") for name in settings.get(kind, ())]
        check_names(["comparison", *names])
    defaults = settings.get("defaults", {})
    with located(path, "[defaults]"):
        check_keys(defaults, _MODEL_KEYS)
    job = Job(path, settings)
    for name, table in settings["models"].items():
        with located(path, f"[models.{name}]"):
            check_keys(table, _MODEL_KEYS)
            job.entries.append(_model_step(name, defaults | table, job))
    for name, table in settings.get("plans", {}).items():
        with located(path, f"[plans.{name}]"):
            needs = plan_needs(table, [step.name for step in job.steps])
            job.plans.append(Step(name, table, job.data_of(table), plan_outputs(name, table), needs))
    for name, table in settings.get("prices", {}).items():
        with located(path, f"[prices.{name}]"):
            needs = prices_needs(table, list(settings["models"]), list(settings.get("plans", ())))
            job.prices.append(Step(name, table, job.data_of(table), prices_outputs(name, table), needs))
    return job


def _parsed(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > MOST_BYTES:
            raise DataError(f"{path} is larger than a job file may be, {MOST_BYTES:,} bytes. Is it the data?")
        with reading(path):
            text, _ = whole_text(path)
        # Python's parser takes no bare carriage return as the end of a line.
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise DataError(
            f"{path} is not TOML: {error}. Put text in quotes, and a Windows path in single quotes."
        ) from error


def _model_step(name: str, settings: dict[str, Any], job: Job) -> ModelStep:
    # TOML has no null, so an empty text takes a default away.
    arguments = {key: value for key, value in settings.items() if value != "" and key != "data"}
    check_keys(arguments, _MODEL_KEYS, required=("formula", "family"))
    options = FitOptions(**{key: arguments.pop(key) for key in _FIT_KEYS if key in arguments})
    if isinstance(maps := arguments.get("neighbours"), dict):
        arguments["neighbours"] = {key: _pairs(pairs, job) for key, pairs in maps.items()}
        # So that the model is fitted again once a file of pairs has changed.
        settings = settings | {"neighbours": arguments["neighbours"]}
    outputs = [f"{name}.json"]
    if arguments.pop("report", True):
        outputs.append(f"{name}.html")
    return ModelStep(name, settings, job.data_of(settings), outputs, [], glm(**arguments), options)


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
