"""What a plan's JSON file, CSV file and workbook share: the document, and how its parts are found."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

from jaxglm.data.readers.headers import Headers
from jaxglm.errors import DataError, suggest

# A plan, or one of its components, tables or rows, as plain values.
Document = dict[str, Any]
# The entries of a document that are single values.
HEADER_KEYS = ("format", "version", "missing", "contents")


def component_of(table: str, name: Any, components: Sequence[Document]) -> Document:
    """The component that a table names, in any letter case and spacing."""
    names = Headers(str(component["name"]) for component in components)
    if names.count(str(name)) != 1:
        raise DataError(
            f"The table {table!r} is of {name!r}, which has no base rate, or two. {suggest(name, names)}"
        )
    return components[names.index(str(name))]


def definition_of(table: str, text: Any) -> Any:
    """Parse the JSON text that defines a table."""
    try:
        return json.loads(text)
    except (TypeError, ValueError):
        raise DataError(
            f"The definition of the table {table!r} has been changed or lost. Restore it, or export the "
            "plan again."
        ) from None


def default_notes(default: float | None) -> list[str]:
    return [f"A level that is not listed has the relativity {default:.6g}."] if default else []
