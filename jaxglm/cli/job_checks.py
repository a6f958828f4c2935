"""Checks on the tables of a job file."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jaxglm.errors import FormulaError, JaxglmError, suggest

_NAME = re.compile(r"[^\W_][\w.-]{0,99}")
# In bytes. A file's name has at most 255, and this one gets endings.
_LONGEST_NAME = 220


@contextmanager
def located(path: Path, place: str) -> Iterator[None]:
    """Add the place in the job file to any refusal that the block raises."""
    try:
        yield
    except JaxglmError as error:
        raise FormulaError(f"In {path.name}, at {place}: {error}") from error


def check_keys(table: Any, kinds: Mapping[str, Any], required: Collection[str] = ()) -> None:
    """Check that a table has only the keys of `kinds`, each of its type, and all that are required."""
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
    """Check that each step's name can be that of its files."""
    for name in names:
        if not _NAME.fullmatch(name):
            raise FormulaError(
                f"The name {name!r} becomes a file's, so keep it to letters, digits, '-', '_' and '.'."
            )
        if len(name.encode()) > _LONGEST_NAME:
            raise FormulaError(f"The name {name!r} is too long for a file. Shorten it.")
    if len({name.casefold() for name in names}) < len(names):
        raise FormulaError(
            "Two names are the same, differ only in case, or are 'comparison'. Each needs its own files."
        )


def check_known(names: list[Any], known: Collection[str]) -> list[str]:
    """Check that each name is that of a step which may be used here."""
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise FormulaError(f"There is no {name!r} to use here. {suggest(name, known)}")
    return names


def check_notes(settings: Mapping[str, Any], has_report: bool = True) -> None:
    notes = settings.get("notes") or []
    if not all(isinstance(text, str) for text in notes):
        raise FormulaError("notes takes text, or a list of paragraphs.")
    if notes and not has_report:
        raise FormulaError("notes are for the report, so they cannot go with report = false.")
