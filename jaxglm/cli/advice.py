"""The library's advice, in the words of the command line or of a job."""

from __future__ import annotations

import ast
import re
import shlex
from functools import cache
from typing import Any

import jaxglm
from jaxglm.cli.arguments import flag_names

_NEED_A_JOB = ("groups", "fixed", "bounds", "monotone", "shrink", "lasso", "fuse", "neighbours")
_NEED_PYTHON = ("start", "offsets", "cluster", "default")
# The methods of a plan that a job has as keys.
_PLAN_KEYS = ("when", "at", "without", "loaded", "tabulate", "rebase", "adjust", "limit", "balance")
# Arguments that a job has inside the table of such a key.
_INNER_KEYS = {"hold": "balance", "like": "tabulate", "rate_decimals": "round"}
_TEXT = r"""'[^']*'|"[^"]*\""""
_VALUE = rf"{_TEXT}|\{{[^{{}}]*\}}|\[[^\[\]]*\]|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?|True|False"
# Quoted text is the user's own, and what stands in a call's brackets is that call's.
_PIECE = re.compile(
    rf"""(?<![\w=])(?:{_TEXT})
    |DataFile\(\.\.\.,\ (?P<option>\w+)=(?P<setting>{_VALUE})\)
        \ or\ --[\w-]+\ (?:(?:{_TEXT})+|[^\s)]*[^\s).,]|[.,])
    |(?P<na>a\ DataFile's\ na=\ or\ --na)
    |(?<![\w./\\-])(?P<python>(?:fit|jaxglm|RatingPlan)\.(?!(?:load|save|json|html|csv|xlsx|sql|toml|parquet)\b)\w+)
    |(?<![\w.])(?P<call>\w+)\((?:[^()]|\([^()]*\))*\)
    |(?<![\w./\\-])(?P<name>\w+)=(?P<value>{_VALUE})?(?![\w=/\\])(?:\ \(or\ --[^)]*\))?""",
    re.VERBOSE,
)
_LAST_CHOICE = re.compile(r", or (?:give|use) (?:it a )?(?P<name>\w+)[=(][^.,]*(?=\.(?: |$))")


def reworded(message: str, is_job: bool) -> str:
    """Write a message's arguments as flags or as a job's keys, and say which of them need something else."""
    elsewhere: dict[str, dict[str, None]] = {}

    def note(where: str, what: str) -> None:
        elsewhere.setdefault(where, {})[what] = None

    def without_python(choice: re.Match[str]) -> str:
        # The last of three choices stays, as the "or" would go with it.
        is_second = "," not in message[: choice.start()].rpartition(". ")[2]
        return "" if is_second and choice["name"] in (*_NEED_PYTHON, *jaxglm.__all__) else choice[0]

    def piece(found: re.Match[str]) -> str:
        name, call = found["name"], found["call"]
        if found["option"]:
            setting = _setting(found["option"], found["setting"], is_job)
            return f"data = {{ path = ..., {setting} }}" if is_job else setting
        if found["na"]:
            return "data = { path = ..., na = [...] }" if is_job else "--na"
        if found["python"] or name in _NEED_PYTHON or call in jaxglm.__all__:
            note("Python", found["python"] or (f"{call}()" if call else f"{name}="))
        elif call in _PLAN_KEYS:
            note("a plan's key of that name" if is_job else "a job or Python", f"{call}()")
        elif name in _INNER_KEYS and is_job:
            note(f"the table {_INNER_KEYS[name]} = {{ ... }}", f"{name}=")
        elif name in _NEED_A_JOB and not is_job:
            note("a job or Python", f"{name}=")
        elif name and (is_job or name in _flags()):
            return _setting(name, found["value"], is_job)
        return found[0]

    text = _PIECE.sub(piece, _LAST_CHOICE.sub(without_python, message))
    return text + "".join(f" For {' or '.join(names)}, use {where}." for where, names in elsewhere.items())


_flags = cache(flag_names)


def _setting(name: str, written: str | None, is_job: bool) -> str:
    """An argument with any value, as a flag or a key."""
    flag = f"--{name.replace('_', '-')}"
    try:
        value = ast.literal_eval(written or "")
    except (SyntaxError, ValueError):
        return f"{name}={written or ''}" if is_job else f"{flag} {written or ''}".strip()
    if is_job:
        return f"{name}={_as_toml(value) if isinstance(value, (dict, bool)) else written}"
    if isinstance(value, dict):
        return " ".join(f"{flag} {shlex.quote(f'{key}={level}')}" for key, level in value.items())
    return flag if value is True else f"{flag} {shlex.quote(str(value))}"


def _as_toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{str(key)!r}={_as_toml(each)}" for key, each in value.items()) + "}"
    return str(value).lower() if isinstance(value, bool) else repr(value)
