"""Saving a rating plan as JSON, CSV, a workbook or SQL, and loading it again."""

from __future__ import annotations

import json
import os
from pathlib import Path

from jaxglm.data.labels import label
from jaxglm.data.readers.characters import whole_text
from jaxglm.data.readers.formats import reading
from jaxglm.data.writing import replacing
from jaxglm.errors import DataError, JaxglmError
from jaxglm.pricing.plans import plan_csv
from jaxglm.pricing.plans.plan_document import (
    FORMAT,
    VERSION,
    document_of,
    is_edited,
    tariff_from,
    without_long_unlisted,
)
from jaxglm.pricing.plans.sql import plan_sql
from jaxglm.pricing.plans.tariff import Tariff
from jaxglm.pricing.plans.workbook import reader as workbook_reader

_READABLE_SUFFIXES = (".json", ".csv", ".xlsx")
SUFFIXES = (*_READABLE_SUFFIXES, ".sql")
# A larger file is refused before it can fill the memory.
_MOST_BYTES = 500_000_000


def save_plan(
    tariff: Tariff, path: str | os.PathLike[str], dialect: str | None, form: str | None = None
) -> None:
    suffix = _suffix(path, SUFFIXES)
    for argument, given in (("dialect", dialect), ("form", form)):
        if given is not None and suffix != ".sql":
            raise DataError(f"{argument}= is that of SQL, and {path} is no .sql file. Leave it out.")
    with replacing(path) as draft:
        if suffix == ".sql":
            sql = plan_sql(tariff, None, dialect, "expression" if form is None else form)
            draft.write_text(sql + "\n", encoding="utf-8", newline="")
        elif suffix == ".json":
            text = json.dumps(document_of(tariff), indent=1, allow_nan=False)
            draft.write_text(text + "\n", encoding="ascii")
        elif suffix == ".csv":
            plan_csv.write(document_of(without_long_unlisted(tariff)), draft)
        else:
            # openpyxl is slow to import.
            from jaxglm.pricing.plans.workbook.writer import write

            write(document_of(without_long_unlisted(tariff)), draft)


def load_plan(path: str | os.PathLike[str]) -> Tariff:
    suffix = _suffix(path, _READABLE_SUFFIXES)
    file = Path(path).expanduser()
    try:
        if file.stat().st_size > _MOST_BYTES:
            raise DataError(f"It is larger than a plan may be, {_MOST_BYTES:,} bytes.")
        reader = plan_csv if suffix == ".csv" else workbook_reader
        with reading(file):
            document = json.loads(whole_text(file)) if suffix == ".json" else reader.read(file)
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise DataError("It is not a jaxglm plan. Give a file that RatingPlan.save wrote.")
        if label(document["version"]) not in map(str, range(1, VERSION + 1)):
            raise DataError(
                f"It has format version {document['version']!r}, and this jaxglm reads up to {VERSION}. "
                "Upgrade jaxglm."
            )
        tariff = tariff_from(document, None if suffix == ".json" else reader.table_rows)
        if not is_edited(tariff, document):
            return tariff.noted(f"read from {file.name}")
        for limit in tariff.limits:
            limit.warn_of_wide_cap()
        return tariff.noted(f"read from {file.name}, with edits")
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}. Check the path.") from error
    except JaxglmError as error:
        raise DataError(f"Cannot read the plan in {path}. {error}") from error
    except json.JSONDecodeError as error:
        raise DataError(
            f"{path} is not a whole plan: its JSON is broken ({error}). Mend that, or export it again."
        ) from error
    except KeyError as error:
        raise DataError(
            f"{path} is not a whole plan: it lacks {error}. Export it again, and edit only its tables."
        ) from error
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError) as error:
        raise DataError(
            f"{path} is not a whole plan ({error!s:.200}). Export it again, and edit only its tables."
        ) from error


def _suffix(path: str | os.PathLike[str], known: tuple[str, ...]) -> str:
    if (suffix := Path(path).suffix.lower()) not in known:
        raise DataError(f"Cannot tell the plan's format from {path}. End its name with {', '.join(known)}.")
    return suffix
