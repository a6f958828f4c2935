"""Which fits' likelihoods are of the same data, so that AIC and BIC can rank them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TypeVar

import numpy as np

from jaxglm.models.fit import Fit

Name = TypeVar("Name", bound=Hashable)
COLUMN = "aic_group"
# Totals of the same data differ by less than this share, through rounding alone.
_SUM_TOLERANCE = 1e-10


def aic_groups(fits: Mapping[Name, Fit], sources: Mapping[Name, Hashable] | None = None) -> dict[Name, int]:
    """Give each fit a group number, shared by those that AIC can compare. If all can, give none.

    Args:
        fits: The fits by name.
        sources: What each was fitted to, unless that is the same for all.
    """
    representatives: list[Name] = []
    groups: dict[Name, int] = {}
    for name, fit in fits.items():
        for number, representative in enumerate(representatives, 1):
            same_source = sources is None or sources[name] == sources[representative]
            if same_source and _same_data(fit, fits[representative]):
                groups[name] = number
                break
        else:
            representatives.append(name)
            groups[name] = len(representatives)
    return groups if len(representatives) > 1 else {}


def group_note(group: int) -> str:
    return (
        f"Its likelihood, AIC and BIC compare only with those of {COLUMN} {group}: the others are of other "
        "rows or outcomes, or may be."
    )


def _same_data(one: Fit, other: Fit) -> bool:
    first = one.result.statistics.likelihood_data
    second = other.result.statistics.likelihood_data
    if first is None or second is None:
        # An older model file does not say, so only the very same description will do.
        return _description(one) == _description(other)
    if (first.kind, first.row_sum) != (second.kind, second.row_sum):
        return False
    return np.allclose([one.nobs, *first.totals], [other.nobs, *second.totals], rtol=_SUM_TOLERANCE, atol=0)


def _description(fit: Fit) -> tuple[object, ...]:
    """What a fit says of its rows and outcomes, for when it has no totals of them."""
    outcomes = [
        getattr(fit.result.spec, name, None) for name in ("response", "family", "counts", "weights", "loglik")
    ]
    return fit.nobs, fit.result.statistics.left_out, *outcomes
