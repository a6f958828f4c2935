"""The job file: TOML that names data, models and a folder for the results. `docs/jobs.md` describes it."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from jaxglm.cli.options import glm
from jaxglm.errors import DataError, FormulaError, JaxglmError, suggest
from jaxglm.models.glm import GLM
from jaxglm.models.model import FitOptions

VERSION, MOST_BYTES, MOST_MODELS = 1, 10_000_000, 10_000
_JOB_KEYS = {
    "version": int,
    "data": str,
    "out": str,
    "memory_limit": (str, int),
    "devices": (str, int),
    "scheduler": str,
    "defaults": dict,
    "models": dict,
}
_FIT_KEYS = {"information": str, "optimizer": str, "max_iterations": int, "reml": bool}
_MODEL_KEYS = {field.name: object for field in fields(GLM)} | {"power": float, "report": bool} | _FIT_KEYS
_NAME = re.compile(r"[^\W_][\w.-]{0,99}")


@dataclass(frozen=True)
class Entry:
    """One model of a job. `settings` are its keys as the file has them, defaults included."""

    name: str
    settings: dict[str, Any]
    model: GLM
    options: FitOptions
    report: bool


@dataclass(frozen=True)
class Job:
    """Paths are relative to the job file."""

    path: Path
    settings: dict[str, Any]
    entries: list[Entry]

    @property
    def data(self) -> Path:
        return self.path.parent / Path(self.settings["data"]).expanduser()

    @property
    def out(self) -> Path:
        return self.path.parent / Path(self.settings.get("out", f"{self.path.stem}-results")).expanduser()


def read_job(path: Path) -> Job:
    """All of it is checked before any work starts."""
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
        check_names(settings["models"])
    with located(path, "[defaults]"):
        check_keys(defaults := settings.get("defaults", {}), _MODEL_KEYS)
    entries = []
    for name, own in settings["models"].items():
        with located(path, f"[models.{name}]"):
            check_keys(own, _MODEL_KEYS)
            entries.append(_entry(name, defaults | own))
    return Job(path, settings, entries)


def _parsed(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > MOST_BYTES:
            raise DataError(f"{path} is larger than a job file may be, {MOST_BYTES:,} bytes. Is it the data?")
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (tomllib.TOMLDecodeError, UnicodeError, RecursionError) as error:
        raise DataError(
            f"{path} is not TOML in UTF-8: {error}. Put text in quotes, and a Windows path in single quotes."
        ) from error


@contextmanager
def located(path: Path, place: str) -> Iterator[None]:
    try:
        yield
    except JaxglmError as error:
        raise FormulaError(f"In {path.name}, at {place}: {error}") from error


def check_keys(table: Any, kinds: Mapping[str, Any], required: Collection[str] = ()) -> None:
    if not isinstance(table, dict):
        raise FormulaError(f"A table of keys is needed, not {table!r:.60}.")
    for key, value in table.items():
        if key not in kinds:
            raise FormulaError(f"The key {key!r} is not known. {suggest(key, kinds)}")
        if not isinstance(value, (int, float) if kinds[key] is float else kinds[key]):
            raise FormulaError(f"{key} = {value!r:.60} is not of the right type. See docs/jobs.md.")
    for key in required:
        if key not in table:
            raise FormulaError(f"The key {key!r} is missing.")


def check_names(names: Collection[str]) -> None:
    for name in names:
        if not _NAME.fullmatch(name):
            raise FormulaError(
                f"The name {name!r} becomes a file's, so keep it to letters, digits, '-', '_' and '.'."
            )
    if len({name.casefold() for name in names}) < len(names):
        raise FormulaError(
            "Two names differ only in case, and on some systems would be one file. Rename one."
        )


def _entry(name: str, settings: dict[str, Any]) -> Entry:
    # TOML has no null, so an empty text takes a default away.
    arguments = {key: value for key, value in settings.items() if value != ""}
    check_keys(arguments, _MODEL_KEYS, required=("formula", "family"))
    options = FitOptions(**{key: arguments.pop(key) for key in _FIT_KEYS if key in arguments})
    report = arguments.pop("report", True)
    return Entry(name, settings, glm(**arguments), options, report)
