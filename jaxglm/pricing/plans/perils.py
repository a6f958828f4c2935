"""A tariff's components, each set beside the claims that it is to pay for."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.errors import FormulaError, quoted, warn
from jaxglm.pricing.plans.review import Review
from jaxglm.pricing.plans.tariff import Tariff
from jaxglm.spec.arguments import check_role

# What sets the name of a peril's large claims apart from the peril's own.
_LARGE = re.compile(r"^large |\W+large( claims)?\b")


@dataclass(frozen=True)
class Peril:
    """A component, with any that holds its large claims, and the expression of their cost if it is known."""

    components: tuple[str, ...]
    actual: str | None = None

    @property
    def name(self) -> str:
        return self.components[0] + (" with its large claims" if len(self.components) > 1 else "")


def perils_of(tariff: Tariff, actual: Any) -> list[Peril]:
    """Put every component in one peril. Only a dict of `actual` gives any of them claims of its own."""
    if not isinstance(actual, Mapping):
        check_role("actual", actual)
        return [Peril((name,)) for name in tariff.parts]
    choices = f"Choose from {quoted(tariff.parts, len(tariff.parts))}."
    if not actual:
        raise FormulaError(f"actual= is empty. Give the column of claims of at least one component. {choices}")
    for name, cost in actual.items():
        if name not in tariff.parts:
            raise FormulaError(f"actual= names {name!r}, which is no component of the plan. {choices}")
        if not isinstance(cost, str):
            raise FormulaError(f"actual[{name!r}] takes a column name or an expression as text.")
        if cost != "0" and len(sharing := [key for key in actual if str(actual[key]) == cost]) > 1:
            raise FormulaError(
                f"actual= gives {cost!r} to each of {quoted(sharing)}, so it would count twice. If it is the "
                f"cost of all the components, write actual={cost!r}."
            )
    groups: dict[str, list[str]] = {}
    for name in tariff.parts:
        owners = (name[: found.start()] + name[found.end() :] for found in _LARGE.finditer(name))
        owner = name if name in actual else next((each for each in owners if each in actual), name)
        groups.setdefault(owner, [owner]).extend([name] * (name != owner))
    return [Peril(tuple(names), actual.get(owner)) for owner, names in groups.items()]


@dataclass(frozen=True)
class Accounts:
    """A book under the `whole` tariff, and under each peril before any limits.

    The whole has claims only if those of every component are known. `claimed` is the perils
    that have claims, together, where there are several and they are not the whole.
    """

    whole: Review
    perils: dict[Peril, Review]
    claimed: Review | None = None

    @classmethod
    def of(cls, whole: Review, perils: list[Peril], actual: Any) -> Accounts:
        reviews = {peril: whole.of_components(peril.components) for peril in perils}
        known = [peril for peril in perils if peril.actual is not None]
        for peril in known:
            reviews[peril] = _with_claims(reviews[peril], f"actual[{peril.components[0]!r}]", peril.actual)
        claimed = None
        if isinstance(actual, str):
            whole = _with_claims(whole, "actual", actual)
        elif known:
            claims = np.sum([reviews[peril].actual for peril in known], axis=0)
            name = " + ".join(str(peril.actual) for peril in known if peril.actual != "0") or "0"
            if len(known) == len(perils):
                whole = replace(whole, actual=claims, actual_name=name)
            elif len(known) > 1:
                together = whole.of_components([name for peril in known for name in peril.components])
                claimed = replace(together, actual=claims, actual_name=name)
        return cls(whole, reviews, claimed)

    def totals(self) -> pd.DataFrame:
        """The `exposure`, `premium` and `claims` of each peril and of the whole, with their `loss_ratio`."""
        lines = [(peril.name, _totals(review)) for peril, review in self.perils.items()]
        if self.claimed is not None:
            lines.append(("those with claims, together", _totals(self.claimed)))
        new = self.whole.new
        if new.tariff.limits or new.tariff.rate_decimals is not None:
            causes = {"limits": bool(new.tariff.limits), "rounding": new.tariff.rate_decimals is not None}
            name = " and ".join(cause for cause, applies in causes.items() if applies)
            lines.append((name, {"premium": (new.rates - new.unlimited) @ new.exposure}))
        lines.append(("all", _totals(self.whole)))
        table = pd.DataFrame([line for _, line in lines], [name for name, _ in lines])
        if "claims" in table:
            table["loss_ratio"] = table["claims"] / table["premium"].where(table["premium"] > 0)
        return table


def _with_claims(review: Review, argument: str, actual: Any) -> Review:
    """A row with no cover may lack a cost. One that has a cost even so counts in the totals."""
    is_covered = review.new.unlimited > 0
    claims = review.book.amounts(argument, actual, needed=is_covered)
    if (stray := ~is_covered & (claims != 0)).any():
        warn(
            f"Claims of {claims[stray].sum():,.2f} in {actual!r} fall on {review.book.rows.describe(stray)} "
            f"without the cover of {review.new.tariff.name}. They count in its totals, but not in its own "
            "tables. Check the condition, and those claims."
        )
    return replace(review, actual=claims, actual_name=actual)


def _totals(review: Review) -> dict[str, float]:
    new = review.new
    totals = {"exposure": new.exposure @ (new.unlimited > 0), "premium": new.rates @ new.exposure}
    return totals if review.actual is None else totals | {"claims": review.actual.sum()}
