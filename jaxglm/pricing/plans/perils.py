"""A tariff's components, each set beside the claims that it is to pay for."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.errors import FormulaError, quoted, warn
from jaxglm.pricing.plans.components import components_of
from jaxglm.pricing.plans.review import Review
from jaxglm.pricing.plans.tariff import Tariff
from jaxglm.spec.arguments import check_role

# The claims of a component such as a fee.
NO_CLAIMS = "0"
# What sets the name of a peril's large claims apart from the peril's own.
_LARGE = re.compile(r"^large |\W+large( claims)?\b")


@dataclass(frozen=True)
class Peril:
    """A component, with any that holds its large claims, and the expression of their cost if it is known."""

    name: str
    parts: tuple[str, ...]
    actual: str | None = None


def perils_of(tariff: Tariff, actual: Any) -> list[Peril]:
    """Put every component in one peril. Only a dict of `actual` gives any of them claims of its own."""
    components = components_of(tariff)
    if not isinstance(actual, Mapping):
        check_role("actual", actual)
        return [Peril(name, tuple(parts)) for name, parts in components.items()]
    choices = f"Choose from {quoted(components, len(components))}."
    if not actual:
        raise FormulaError(
            f"actual= is empty. Give the column of claims of at least one component. {choices}"
        )
    for name, cost in actual.items():
        if name not in components:
            raise FormulaError(f"actual= names {name!r}, which is no component of the plan. {choices}")
        if not isinstance(cost, str):
            raise FormulaError(f"actual[{name!r}] takes a column name or an expression as text.")
        if cost != NO_CLAIMS and len(sharing := [key for key in actual if str(actual[key]) == cost]) > 1:
            raise FormulaError(
                f"actual= gives {cost!r} to each of {quoted(sharing)}, so it would count twice. If it is the "
                f"cost of all the components, write actual={cost!r}."
            )
    groups: dict[str, list[str]] = {}
    for name in components:
        owners = (name[: found.start()] + name[found.end() :] for found in _LARGE.finditer(name))
        owner = name if name in actual else next((each for each in owners if each in actual), name)
        groups.setdefault(owner, []).append(name)
    return [
        Peril(
            f"{owner} with its large claims" if len(names) > 1 else owner,
            tuple(part for name in names for part in components[name]),
            actual.get(owner),
        )
        for owner, names in groups.items()
    ]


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
        reviews = {peril: whole.of_parts(peril.parts) for peril in perils}
        known = [peril for peril in perils if peril.actual is not None]
        for peril in known:
            reviews[peril] = _with_claims(reviews[peril], str(peril.actual), peril.name)
        claimed = None
        if isinstance(actual, str):
            whole = _with_claims(whole, actual, "any component")
        elif known:
            claims = np.sum([each.actual for each in reviews.values() if each.actual is not None], axis=0)
            name = " + ".join(str(peril.actual) for peril in known if peril.actual != NO_CLAIMS) or NO_CLAIMS
            if len(known) == len(perils):
                whole = replace(whole, actual=claims, actual_name=name)
            elif len(known) > 1:
                together = whole.of_parts([name for peril in known for name in peril.parts])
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


def _with_claims(review: Review, actual: str, cover: str) -> Review:
    """A row with no cover may lack a cost. One that has a cost even so counts in the totals."""
    is_covered = review.new.unlimited > 0
    claims = review.book.amounts("actual", actual, needed=is_covered)
    if (stray := ~is_covered & (claims != 0)).any():
        warn(
            f"Claims of {claims[stray].sum():,.2f} in {actual!r} fall on {review.book.rows.describe(stray)} "
            f"without the cover of {cover}. They count in the totals, but not in its tables."
            " Check the condition, and those claims."
        )
    return replace(review, actual=claims, actual_name=actual)


def _totals(review: Review) -> dict[str, float]:
    new = review.new
    totals = {"exposure": new.exposure @ (new.unlimited > 0), "premium": new.rates @ new.exposure}
    return totals if review.actual is None else totals | {"claims": review.actual.sum()}
