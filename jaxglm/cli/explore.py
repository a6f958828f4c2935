"""`jaxglm explore`: a first look at a book, before any model."""

from __future__ import annotations

import re
from argparse import Namespace

from jaxglm.analysis.diagnostics.first_look.look import first_look
from jaxglm.cli.options import data_file
from jaxglm.data.memory import parse_size
from jaxglm.data.readers.files import Files
from jaxglm.data.spreadsheet import table_as_csv
from jaxglm.data.writing import check_writable, replacing
from jaxglm.errors import DataError, FormulaError, warn
from jaxglm.report.book_sections import faults_section, totals_section, variables_section
from jaxglm.results.sections import as_text

# An expression may have == or >= in it, but not a lone = after a plain name.
_OF_PERIL = re.compile(r"(\w[\w .&/-]*)=(?!=)(.+)")


def main(arguments: Namespace) -> int:
    outputs = [path for path in (arguments.out, arguments.report) if path]
    if len({check_writable(path) for path in outputs}) < len(outputs):
        raise DataError("--out and --report name the same file. Give each its own.")
    is_page = bool(arguments.out) and arguments.out.lower().endswith((".html", ".htm"))
    if arguments.out and not (is_page or arguments.out.lower().endswith(".csv")):
        raise FormulaError(
            f"--out writes a .csv file of the tables, or the .html page, and not {arguments.out}."
        )
    files = Files(data_file(arguments))
    for path in outputs:
        files.check_not_read(path)
    counts, actual = (_by_peril(flag, getattr(arguments, flag), files.names) for flag in ("counts", "actual"))
    look = first_look(files, arguments.exposure, counts, actual, parse_size(arguments.memory_limit))
    for message in look.warnings:
        warn(message)
    print(
        as_text([totals_section(look), faults_section(look), variables_section(look, "Variables")]),
        flush=True,
    )
    for path in outputs:
        if path == arguments.out and not is_page:
            with replacing(path) as draft:
                draft.write_text(table_as_csv(look.table()), encoding="utf-8", newline="")
        else:
            # matplotlib is slow to import.
            from jaxglm.report.document import write_look

            write_look(look, path)
        print(f"Wrote {path}.")
    return 0


def _by_peril(flag: str, texts: list[str] | None, columns: list[str]) -> str | dict[str, str] | None:
    """One column, or one for each peril, from a flag that may be repeated."""
    if not texts:
        return None
    matches = [None if text in columns else _OF_PERIL.fullmatch(text) for text in texts]
    if matches == [None]:
        return texts[0]
    by_peril = {match[1].strip(): match[2].strip() for match in matches if match}
    if len(by_peril) < len(texts):
        raise FormulaError(f"--{flag} takes one column, or else PERIL=COLUMN once for each peril.")
    return by_peril
