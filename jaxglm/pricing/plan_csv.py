"""A plan's document as one CSV file, with a line for each number."""

from __future__ import annotations

import csv
import io
import json
import re
from pathlib import Path
from typing import Any

from jaxglm.data.labels import NUMERAL
from jaxglm.errors import DataError

_HEAD = ("format", "version", "missing", "contents")
# What a spreadsheet would run as a formula, or turn into another number or a date. An apostrophe goes before
# it.
_ACTIVE = re.compile(r"""\s*[=+\-@]|['\s]|(?!(0|[1-9]\d{0,14})$)[\d.,]+([-/:.eE]+\w+)*%?$""")


def _as_text(text: str) -> str:
    return "'" + text if _ACTIVE.match(text) else text


def write(document: dict[str, Any], path: Path) -> None:
    depth = max([1, *(len(table["by"]) for own in document["components"] for table in own["tables"])])
    lines: list[list[Any]] = [
        ["component", "table", *(f"level {n + 1}" for n in range(depth)), "entry", "value", "exposure"]
    ]

    def add(names: list[str], entry: str, value: Any, exposure: Any = None) -> None:
        padding = [""] * (2 + depth - len(names))
        lines.append(
            [
                *map(_as_text, names),
                *padding,
                entry,
                _as_text(value) if isinstance(value, str) else value,
                exposure,
            ]
        )

    for key in _HEAD:
        add([], key, document[key])
    for own in document["components"]:
        add([own["name"]], "base rate", own["base_rate"])
        for table in own["tables"]:
            add(names := [own["name"], table["name"]], "definition", json.dumps(table["definition"]))
            for row in table["rows"]:
                for column, value in zip(table["columns"], row["values"], strict=True):
                    add([*names, *row["levels"]], column, value, row["exposure"])
    # Last, and closed by a line of its own, so that a file which was cut short is noticed.
    for step in document["history"]:
        add([], "history", step)
    add([], "end", None)
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        csv.writer(file).writerows(lines)


def read(path: Path) -> dict[str, Any]:
    data = path.read_bytes()
    try:
        text = data.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252")
    delimiter = next((own for own in ";\t" if own in text.partition("\n")[0]), ",")
    try:
        header, *lines = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
    except csv.Error as error:
        raise DataError(f"It is not whole CSV: {error}.") from error
    if header[:2] != ["component", "table"]:
        return {}
    document: dict[str, Any] = {"history": []}
    _check_one_mark([cell for line in lines for cell in line[header.index("entry") + 1 :]], delimiter)
    components: dict[str, dict[str, Any]] = {}
    tables: dict[tuple[str, str], dict[str, Any]] = {}
    at = header.index("entry")
    for line in filter(any, lines):
        cells = [cell.removeprefix("'") for cell in line] + [""] * len(header)
        (component, table, *levels), entry, (value, exposure) = cells[:at], cells[at], cells[at + 1 : at + 3]
        if not component and not table:
            document[entry] = [*document[entry], value] if entry == "history" else _number(value, delimiter)
        elif not table:
            if component in components:
                raise DataError(f"{component!r} has two base rates. Keep one.")
            components[component] = {"name": component, "base_rate": _number(value, delimiter), "tables": []}
        else:
            own = tables.setdefault((component, table), {"name": table, "lines": []})
            if entry == "definition":
                own["definition"] = json.loads(value)
            else:
                own["lines"].append(
                    (tuple(levels), entry, _number(value, delimiter), _number(exposure, delimiter))
                )
    if "end" not in document:
        raise DataError("Its last line is missing, so it may have been cut short.")
    for (component, _), own in tables.items():
        components[component]["tables"].append(own)
    return document | {"components": list(components.values())}


def table_rows(table: dict[str, Any], by: list[str], columns: list[str]) -> list[dict[str, Any]]:
    """A line that repeats another starts a row of its own, and is then refused as such."""
    rows: dict[Any, dict[str, Any]] = {}
    for index, (levels, entry, value, exposure) in enumerate(table["lines"]):
        if entry not in columns:
            raise DataError(
                f"The table {table['name']!r} has the entry {entry!r}. It takes {', '.join(columns)}."
            )
        key = index if entry in rows.get(levels, {}).get("values", ()) else levels
        rows.setdefault(key, {"levels": levels[: len(by)], "values": {}, "exposure": exposure})["values"][
            entry
        ] = value
    return [row | {"values": [row["values"].get(column) for column in columns]} for row in rows.values()]


def _check_one_mark(cells: list[str], delimiter: str) -> None:
    if delimiter != "," and any(re.fullmatch(r"-?\d+,\d+", cell) for cell in cells):
        for cell in filter(re.compile(r"-?[1-9]\d{0,2}\.\d{3}").fullmatch, cells):
            raise DataError(
                f"It has decimal commas, so {cell!r} may have grouped thousands. Write it without the point."
            )


def _number(text: str, delimiter: str) -> Any:
    """A spreadsheet that separates by semicolons writes decimal commas."""
    plain = text.strip().replace(",", "." if delimiter != "," else ",")
    return float(plain) if NUMERAL.fullmatch(plain) else text or None
