"""Joining claims to policies, beside a bare merge in pandas that adds nothing up and checks nothing."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from cases import Case, Side, Work

_YEARS = 3


def _book(rows: int, kind: str, seed: int) -> pd.DataFrame:
    """The policies' columns beside those of as many claims, as a case has one frame."""
    rng = np.random.default_rng(seed)
    keys = rng.permutation(rows)
    if kind == "sparse":
        keys = keys * 1_000_003
    elif kind == "text":
        keys = "P" + pd.Series(keys).astype(str)
    elif kind == "dates":
        keys, years = np.divmod(keys, _YEARS)
    book = pd.DataFrame({"policy": keys, "area": rng.integers(0, 50, rows), "exposure": rng.random(rows)})
    owners = rng.integers(0, rows, rows)
    book["claim_policy"] = book["policy"].array.take(owners)
    book["paid"] = rng.gamma(2, 500, rows)
    if kind == "dates":
        day = np.timedelta64(1, "D")
        book["start"] = np.datetime64("2020-01-01") + (keys % 365 + 365 * years) * day
        book["end"] = book["start"] + 364 * day
        book["date"] = book["start"].to_numpy()[owners] + rng.integers(0, 365, rows) * day
    return book


def _files(book: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    of_claims = [name for name in ("claim_policy", "paid", "date") if name in book]
    return book.drop(columns=of_claims), book[of_claims].rename(columns={"claim_policy": "policy"})


def _joiner(book: pd.DataFrame) -> Work:
    import jaxglm

    policies, claims = _files(book)
    dates = {"date": "date", "period": ("start", "end")} if "date" in book else {}

    def work() -> None:
        jaxglm.join_claims(policies, claims, "policy", "paid", **dates).table()

    return work


def _merger(book: pd.DataFrame) -> Work:
    policies, claims = _files(book)

    def work() -> None:
        claims.merge(policies, on="policy")

    return work


def join_cases(rows: int) -> dict[str, Case]:
    cases = {}
    for kind in ("whole", "sparse", "text", "dates"):
        book = partial(_book, rows, kind)
        ours = Side("jaxglm", book, _joiner, ("jaxglm.pricing.claims",))
        cases[f"join-{kind}"] = Case(ours, Side("pandas merge", book, _merger, ("pandas",)), None)
    return cases
