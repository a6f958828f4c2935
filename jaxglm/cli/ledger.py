"""What a job has finished, so that a second run does only the rest."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from jaxglm import __version__
from jaxglm.data.writing import replacing

FILE_NAME = ".finished"


def fingerprint(*causes: Any) -> str:
    """Of all that a result depends on."""
    return hashlib.sha256(
        json.dumps([__version__, *causes], sort_keys=True, default=str).encode()
    ).hexdigest()


class Ledger:
    """For each file in a folder, what it was made from and what it held. One that is unreadable is empty."""

    def __init__(self, folder: Path, fresh: bool) -> None:
        self._folder, self._entries = folder, dict[str, Any]()
        with suppress(OSError, ValueError, TypeError):
            self._entries = dict(json.loads((folder / FILE_NAME).read_bytes()))
        self._fresh = fresh

    def has(self, names: Sequence[str], cause: str) -> bool:
        return not self._fresh and all(
            self._entries.get(name) == [cause, self._digest(name)] for name in names
        )

    def record(self, name: str, cause: str) -> None:
        self._entries[name] = [cause, self._digest(name)]
        with replacing(self._folder / FILE_NAME) as draft:
            draft.write_text(json.dumps(self._entries, indent=1), encoding="ascii")

    def retire(self, name: str) -> None:
        """An earlier run's file must not pass for this one's. It is renamed, so nothing is lost."""
        if name in self._entries and (path := self._folder / name).is_file():
            path.replace(path.with_name(f"{name}.outdated"))

    def _digest(self, name: str) -> str | None:
        try:
            with (self._folder / name).open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
        except OSError:
            return None
