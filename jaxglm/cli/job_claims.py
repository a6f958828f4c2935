"""The [claims] table of a job: a file of claims, joined to the job's data."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxglm.cli.job_checks import check_keys
from jaxglm.data.datafile import DataFile
from jaxglm.data.readers.files import Files
from jaxglm.data.readers.headers import Headers
from jaxglm.data.source import Frame
from jaxglm.errors import DataError, FormulaError, collecting_warnings, quoted, warn
from jaxglm.pricing.claims.join import join_claims

RECONCILIATION = "reconciliation.csv"
_KEYS = {
    "data": (str, dict),
    "on": (str, list, dict),
    "amount": str,
    "peril": str,
    "cap": (int, float, dict),
    "date": str,
    "period": list,
    "unmatched": str,
}


def check_claims(settings: Any) -> None:
    check_keys(settings, _KEYS, required=["data", "on", "amount"])
    if not all(isinstance(name, str) for name in _policy_columns(settings)):
        raise FormulaError("on and period take the names of columns, in quotes.")


def _policy_columns(settings: Mapping[str, Any]) -> list[str]:
    on = settings["on"]
    return [*([on] if isinstance(on, str) else on), *settings.get("period", ())]


def with_joined_cap(large: Any, response: str | None, claims: Mapping[str, Any] | None) -> Any:
    """A model's `large`, with the cap that the join has put on each claim of its response."""
    large = {} if large is True else large
    stem, _, peril = (response or "").partition("_")
    if not (claims and isinstance(large, dict) and stem == "loss" and bool(peril) == ("peril" in claims)):
        return large
    caps = claims.get("cap")
    cap = caps.get(peril) if isinstance(caps, dict) else caps
    if cap is None or large.get("cap", cap) != cap:
        raise FormulaError(
            f"large acts claim by claim, so it takes its cap from [claims], which has {cap or 'none'} for "
            f"{response}. Give the cap there, and leave it out here, as in large = true."
        )
    return large | {"cap": cap}


class JoinedFiles(Files):
    """The files of policies, which have the columns of their claims too once `join` is called.

    Only those columns stay in memory, so the policies can still be read in parts.
    """

    def __init__(self, policies: DataFile, claims: Files, settings: Mapping[str, Any]) -> None:
        self.added = pd.DataFrame()
        super().__init__(policies)
        self._claims = claims
        self._arguments = {key: value for key, value in settings.items() if key != "data"}

    def join(self) -> None:
        """Add the columns, and keep the `reconciliation` as a table and its `summary` as one line."""
        keys = self.check(_policy_columns(self._arguments))
        policies = Frame(self.read_frame(keys))
        policies.names = keys
        try:
            with collecting_warnings() as notes:
                joined = join_claims(policies, self._claims, **self._arguments)
        except DataError as error:
            raise DataError(_for_a_job(str(error))) from None
        for note in notes:
            warn(_for_a_job(note))
        added = joined.book.drop(columns=keys)
        if taken := [name for name in added if name in self.names]:
            raise DataError(f"The policies have {quoted(taken)} already, as the join would. Rename them.")
        self.added, self.names = added, Headers([*self.names, *added])
        self.reconciliation, self.summary = joined.table(), repr(joined).strip("<>")

    def digest(self) -> str:
        claims = [self._claims.digest(), replace(self._claims.options, path=""), self._arguments]
        return super().digest() + repr(claims)

    def check(self, names: Iterable[str]) -> list[str]:
        wanted = list(dict.fromkeys(names))
        super().check(self._split(wanted)[0])
        return wanted

    def read_frame(self, names: list[str]) -> pd.DataFrame:
        stored, added = self._split(names)
        return super().read_frame(stored).assign(**added)

    def batches(self, names: Sequence[str], rows: int) -> Iterator[tuple[str, int, pa.Table]]:
        stored, added = self._split(names)
        for title, start, table in super().batches(stored or self.names[:1], rows):
            for name, values in added.items():
                table = table.append_column(name, pa.array(values[start : start + table.num_rows]))
            yield title, start, table.select(names)

    def _split(self, names: Sequence[str]) -> tuple[list[str], dict[str, Any]]:
        """The names of the columns that the files hold, and the values of the others."""
        ours = Headers(self.added.columns)
        added = {name: self.added[ours.spelling(name)].to_numpy() for name in names if name in ours}
        return [name for name in names if name not in added], added


def _for_a_job(message: str) -> str:
    return message.replace("in table()", f"in {RECONCILIATION}")
