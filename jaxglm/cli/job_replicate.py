"""How many times each row counts in a job's plans and prices."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
import pandas as pd

from jaxglm.cli.job import Job, ModelStep, Step
from jaxglm.cli.job_plans import adds_up_rows, has_report, today_of
from jaxglm.data.source import Source, View
from jaxglm.design.expression import Expression
from jaxglm.encoding.roles import resolve
from jaxglm.errors import DataError, warn
from jaxglm.pricing.book import Book
from jaxglm.pricing.plans.perils import NO_CLAIMS

# Past this many, the rows are not written out in memory.
_MOST_REPEATED = 5_000_000


def counted_book(job: Job, step: Step, source: Source) -> Book:
    """A step's rows, with its own `replicate` or that of [defaults]."""
    book = Book.of(source)
    if "replicate" in step.settings:
        return Book(book.source, resolve("replicate", step.settings["replicate"] or "1", source.names))
    default = job.default("replicate")
    if not default:
        return book
    replicate = resolve("replicate", str(default), source.names)
    # Another data set need not be grouped, and an exposure may have the replicate in it already.
    if not book.has(replicate) or book.is_read_by(replicate, step.settings.get("exposure")):
        return book
    return Book(book.source, replicate)


def plan_rows(job: Job, step: Step, sources: list[Source]) -> tuple[list[Source], dict[str, Any]]:
    """A plan's book and any holdout, and the settings under which each row counts `replicate` times.

    Repeating the rows makes every figure right, shares and quantiles of rows included.
    """
    settings = step.settings
    if not adds_up_rows(settings):
        return sources, settings
    books = [counted_book(job, step, source) for source in sources]
    if books[0].replicate is None:
        _warn_if_models_count_rows(job, step, books[0])
    awkward = [book for book in books if book.replicate is not None and not _can_repeat(book.times)]
    if not awkward:
        return [_repeated(book) for book in books], settings
    replicate = cast(Expression, awkward[0].replicate)
    if today_of(settings) or has_report(settings):
        warn(
            f"replicate={replicate.name!r} is fractional or very large, so it multiplies each row's "
            "exposure, premium and claims. Counts and shares of rows take each row once."
        )

    def times(key: str, given: Any) -> Any:
        if isinstance(given, dict):
            return {name: times(key, each) for name, each in given.items()}
        if not isinstance(given, str) or given == NO_CLAIMS:
            return given
        amount = resolve(key, given, sources[0].names)
        # A balance that reads no column is the total itself.
        if key == "balance" and not amount.columns:
            return given
        return Expression.parse(f"({amount.source}) * ({replicate.source})").source

    amounts = {"exposure": times("exposure", settings.get("exposure") or "1")}
    if "actual" in settings:
        amounts["actual"] = times("actual", settings["actual"])
    if "total" in (balance := settings.get("balance", {})):
        amounts["balance"] = balance | {"total": times("balance", balance["total"])}
    return sources, settings | amounts


def _can_repeat(times: np.ndarray) -> bool:
    return not (times % 1).any() and times.sum() <= _MOST_REPEATED


def _repeated(book: Book) -> Source:
    if (book.times == 1).all():
        return book.source
    if not book.times.any():
        raise DataError("replicate= is 0 in every row. Correct it.")
    return _Repeated(book.source, book.times.astype(int)).remembering()


def _warn_if_models_count_rows(job: Job, step: Step, book: Book) -> None:
    """A model's own replicate may be its number of claims, so a plan cannot take that unasked."""
    given = [("weights", job.default("weights"))]
    given += [("replicate", model.settings.get("replicate")) for model in _models_under(job, step)]
    for key, text in given:
        counts = resolve(key, str(text or 1), book.source.names)
        if counts.columns and book.has(counts) and not book.is_read_by(counts, step.settings.get("exposure")):
            warn(
                f"A model counts its rows by {key}={text!r}, and this plan counts each once. If a row stands "
                f"for so many policies, give the plan replicate={text!r}. If not, give it replicate=''."
            )
            return


def _models_under(job: Job, step: Step) -> list[Step]:
    needs = [job.step(name) for name in step.needs]
    return [
        model
        for each in needs
        for model in ([each] if isinstance(each, ModelStep) else _models_under(job, each))
    ]


class _Repeated(View):
    """Each row of a source so many times, under its own number."""

    def __init__(self, origin: Source, times: np.ndarray) -> None:
        super().__init__(origin)
        self.title = f"{origin.title}, repeated by replicate"
        self._positions = np.repeat(np.arange(len(times)), times)

    def read_frame(self, names: list[str]) -> pd.DataFrame:
        return self._origin.read_frame(names).iloc[self._positions]
