"""The [explore] table of a job: a first look at its book."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from jaxglm.analysis.diagnostics.first_look.amounts import Amounts
from jaxglm.analysis.diagnostics.first_look.look import Look, first_look
from jaxglm.cli.job_checks import check_keys, check_notes
from jaxglm.data.parts import Parts
from jaxglm.data.source import Source, View
from jaxglm.errors import FormulaError

PAGE, TABLES = "explore.html", "explore.csv"
_KEYS = {
    "data": (str, dict),
    "filter": (str, list),
    "exposure": str,
    "counts": (str, dict),
    "actual": (str, dict),
    "notes": (str, list),
    "replicate": str,
}


def explore_settings(table: Any, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Check the table, and fill it in from [defaults]."""
    check_keys(table, _KEYS)
    check_notes(table)
    settings = {key: defaults[key] for key in ("exposure", "replicate") if key in defaults} | table
    if settings.get("replicate"):
        raise FormulaError(
            "The first look counts each row once, so it cannot go with replicate. Give it "
            'replicate = "", and multiply its amounts, as in exposure = "years * policies".'
        )
    return settings


def look_at(source: Source, settings: Mapping[str, Any], joined: list[str], limit: int | None) -> Look:
    """Go through the rows. The columns that were `joined` to them are their claims, and no variables."""
    amounts = [settings.get("counts"), settings.get("actual")]
    if joined and amounts == [None, None]:
        amounts = [_by_peril(stem, joined) for stem in ("claims", "loss")]
    exposure = settings.get("exposure") or None
    given = Amounts.of(source.names, exposure, *amounts).given
    unread = set(joined) - {name for expression in given.values() for name in expression.columns}
    return first_look(_Without(source, unread), exposure, amounts[0], amounts[1], limit)


def _by_peril(stem: str, joined: list[str]) -> str | dict[str, str]:
    if stem in joined:
        return stem
    return {name.partition("_")[2]: name for name in joined if name.startswith(f"{stem}_")}


class _Without(View):
    """A source that does not list some of its columns."""

    def __init__(self, origin: Source, hidden: set[str]) -> None:
        super().__init__(origin)
        self.names = type(origin.names)(name for name in origin.names if name not in hidden)

    def read_frame(self, names: list[str]) -> pd.DataFrame:
        return self._origin.read_frame(names)

    def parts(self, names: Iterable[str], limit: int | None) -> Parts | None:
        return self._origin.parts(names, limit)
