"""What a plan's JSON file, CSV file and workbook share: the document, and how its parts are found."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxglm.data.labels import folded, label
from jaxglm.data.readers.headers import Headers
from jaxglm.errors import DataError, suggest

# A plan, or one of its components, tables or rows, as plain values.
Document = dict[str, Any]
DEFINITIONS_CHECK = "check_definitions"
# The entries of a document that are single values.
HEADER_KEYS = ("format", "version", "missing", "contents", "check", DEFINITIONS_CHECK)
LIMIT_VALUES = ("cap", "collar", "minimum")
BASE_RATE = "base rate"
COLUMN = "times column"
CONDITION = "only where"
# The entries that list a component's expressions, and their keys in a document.
EXPRESSION_ENTRIES = {COLUMN: "columns", CONDITION: "conditions"}
# This is the plan's own or, beside a limit, that of the plan which the limit is against.
DECIMALS = "rate decimals"
HISTORY = "history"
# The entries that hold the parts of a total.
TOTAL_ENTRIES = {"total premium": "premium", "total over rows": "rows", "total by exposure": "exposure"}
# Those whose values are text, even if they look like numbers.
TEXT_ENTRIES = (
    HISTORY,
    COLUMN,
    CONDITION,
    "check",
    DEFINITIONS_CHECK,
    "holds",
    "against",
    "total by exposure",
)
# A limit that is not set is written so, since an empty cell may be a formula that has lost its value.
_NONE = "none"


class Entry(NamedTuple):
    """A line of the CSV file, or of the workbook's cover, that is no part of a table."""

    name: str
    component: Any
    value: Any


def own_components(document: Document) -> list[str]:
    """The names of the components that add up to the plan, and are not there to limit it."""
    others = {name for limit in document.get("limits", ()) for name in limit["against"]}
    return [str(each["name"]) for each in document["components"] if each["name"] not in others]


def component_entries(component: Document) -> list[Entry]:
    name = component["name"]
    others = [
        Entry(entry, name, x) for entry, key in EXPRESSION_ENTRIES.items() for x in component.get(key, ())
    ]
    return [Entry(BASE_RATE, name, component["base_rate"]), *others]


def limit_title(index: int) -> str:
    return f"limit {index + 1}"


def limit_entries(document: Document) -> list[Entry]:
    """The entries of what follows the sum of the components: the limits, and then the rounding."""
    entries = []
    for index, limit in enumerate(document.get("limits", ())):
        title = limit_title(index)
        entries += [Entry("holds", title, name) for name in limit["of"]]
        entries += [Entry("against", title, name) for name in limit["against"]]
        if "against_decimals" in limit:
            entries.append(Entry(DECIMALS, title, limit["against_decimals"]))
        entries += [Entry(key, title, _NONE if limit[key] is None else limit[key]) for key in LIMIT_VALUES]
    if "rate_decimals" in document:
        entries.append(Entry(DECIMALS, None, document["rate_decimals"]))
    return entries


def total_entries(document: Document) -> list[Entry]:
    total = document.get("total", {})
    return [Entry(name, None, total[key]) for name, key in TOTAL_ENTRIES.items() if total.get(key)]


def document_from(entries: Sequence[Entry]) -> Document:
    """Gather entries, in any order, into a document whose components have no tables yet."""
    document: Document = {HISTORY: [entry.value for entry in entries if entry.name == HISTORY]}
    components: dict[Any, Document] = {}
    for _, name, value in (entry for entry in entries if entry.name == BASE_RATE):
        if name in components:
            raise DataError(f"{name!r} has two base rates. Keep one.")
        components[name] = {"name": name, "base_rate": value, "tables": []}
    document["components"] = list(components.values())
    limits: dict[str, Document] = {}
    total: Document = {"exposure": None}
    for entry, owner, value in entries:
        if entry in EXPRESSION_ENTRIES:
            component = component_of(value, owner, document["components"])
            component.setdefault(EXPRESSION_ENTRIES[entry], []).append(str(value))
        elif entry == DECIMALS and not owner:
            document["rate_decimals"] = value
        elif entry in ("holds", "against", DECIMALS, *LIMIT_VALUES):
            limit = limits.setdefault(folded(str(owner)), {"of": [], "against": []})
            _add_to_limit(limit, Entry(entry, owner, value), document["components"])
        elif entry in TOTAL_ENTRIES:
            total[TOTAL_ENTRIES[entry]] = value
        elif entry in (*HEADER_KEYS, "end"):
            document[entry] = value
    if len(total) == len(TOTAL_ENTRIES):
        document["total"] = total
    titles = [limit_title(index) for index in range(len(limits))]
    if strays := [title for title in limits if title not in titles]:
        raise DataError(
            f"A limit is called {strays[0]!r}. Limits apply in turn, so call them 'limit 1', 'limit 2' "
            "and so on."
        )
    document["limits"] = [limits[title] for title in titles]
    for index, limit in enumerate(document["limits"]):
        if lost := [key for key in LIMIT_VALUES if key not in limit]:
            raise DataError(
                f"The {lost[0]} of {limit_title(index)} is gone. For no {lost[0]}, write {_NONE}."
            )
    return document


def _add_to_limit(limit: Document, entry: Entry, components: Sequence[Document]) -> None:
    key, title, value = entry
    if key == DECIMALS:
        limit["against_decimals"] = value
    elif key not in LIMIT_VALUES:
        limit["of" if key == "holds" else key].append(component_of(title, label(value), components)["name"])
    elif key in limit or value is None:
        raise DataError(f"The {key} of {title} must have one value. For no {key}, write {_NONE}.")
    else:
        limit[key] = None if folded(str(value)) == _NONE else value


def component_of(table: str, name: Any, components: Sequence[Document]) -> Document:
    """The component that a table names, in any letter case and spacing."""
    names = Headers(str(component["name"]) for component in components)
    if names.count(str(name)) != 1:
        raise DataError(f"{table!r} is of {name!r}, which has no base rate, or two. {suggest(name, names)}")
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
