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
from jaxglm.errors import warn

FILE_NAME = ".finished"


def fingerprint(*causes: Any) -> str:
    """Of all that a result depends on."""
    return hashlib.sha256(
        json.dumps([__version__, *causes], sort_keys=True, default=str).encode()
    ).hexdigest()


class Ledger:
    """For each file in a folder, its step, what it was made from and what it held.

    One that is unreadable is empty.
    """

    def __init__(self, folder: Path, fresh: bool) -> None:
        self._folder, self._entries = folder, dict[str, Any]()
        with suppress(OSError, ValueError, TypeError):
            entries = dict(json.loads((folder / FILE_NAME).read_bytes()))
            self._entries = {name: [step, cause, digest] for name, (step, cause, digest) in entries.items()}
        self._fresh = fresh

    def has(self, names: Sequence[str], cause: str) -> bool:
        return not self._fresh and all(self._matches(name, cause) for name in names)

    def _matches(self, name: str, cause: str) -> bool:
        return self._entries.get(name, [])[1:] == [cause, self._digest(name)]

    def record(self, step: str, name: str, cause: str) -> None:
        (self._folder / f"{name}.outdated").unlink(missing_ok=True)
        self._entries[name] = [step, cause, self._digest(name)]
        with replacing(self._folder / FILE_NAME) as draft:
            draft.write_text(json.dumps(self._entries, indent=1), encoding="ascii")

    def retire(self, step: str, cause: str) -> None:
        """A file that is out of date, or was edited, must not pass for this run's.

        It is renamed, not lost.
        """
        for name, (own, _, digest) in self._entries.items():
            path = self._folder / Path(name).name
            if own == step and path.is_file() and not self._matches(name, cause):
                now = self._digest(name)
                kept = f"{path.name}.{'outdated' if now == digest else f'edited-{now!s:.8}'}"
                path.replace(path.with_name(kept))
                if now != digest:
                    warn(f"{path.name} was edited, so it is kept as {kept}.")

    def _digest(self, name: str) -> str | None:
        try:
            with (self._folder / name).open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
        except OSError:
            return None
