"""Confidence limits of the claims in each level, from nothing but each row's cost and premium."""

from __future__ import annotations

import numpy as np

_TAIL = 0.025
# A row with this much of its level's premium is all of it, but for rounding.
_WHOLE_LEVEL = 1 - 1e-9


def squared_residuals(levels: np.ndarray, claims: np.ndarray, premium: np.ndarray) -> np.ndarray:
    """Each row's term in the sandwich variance (HC2) of its level's claims. `levels` are codes from 0.

    A row that is its level's only premium has no residual, and its cost counts as one claim.
    """
    totals = np.bincount(levels, premium)[levels]
    leverage = np.divide(premium, totals, out=np.zeros(len(levels)), where=totals > 0)
    residuals = claims - leverage * np.bincount(levels, claims)[levels]
    return np.divide(residuals**2, 1 - leverage, out=claims**2.0, where=leverage < _WHOLE_LEVEL)


def claim_limits(
    claims: np.ndarray, variance: np.ndarray, total: float, total_variance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The 95% limits of each level's part of the `total` claims.

    A level's claims and those of the rest are taken as gamma variables, so their ratio has an F distribution.
    As in Fay and Feuer's limits for a weighted sum of counts, each end allows for one more claim on the side
    that widens it. Without that, a level with few claims or none would seem to be well known. For claims of
    one size these are Clopper and Pearson's limits.
    """
    # Imported here, as it is slow to load.
    from scipy.special import fdtri

    size = total_variance / total if total > 0 else np.nan
    rest = total - claims
    rest_variance = np.maximum(total_variance - variance, 0)

    def least_share(
        own: np.ndarray, own_variance: np.ndarray, other: np.ndarray, its: np.ndarray
    ) -> np.ndarray:
        with np.errstate(all="ignore"):
            # Costs with no scatter at all have as many degrees of freedom as make no difference.
            degrees = (2 * own**2 / own_variance, 2 * (other + size) ** 2 / (its + size**2))
            least = own * fdtri(*(np.minimum(each, 1e10) for each in degrees), _TAIL)
            return np.where(own > 0, least / (least + other + size), 0.0)

    lower = least_share(claims, variance, rest, rest_variance)
    upper = 1 - least_share(rest, rest_variance, claims, variance)
    # Recoveries that outweigh the claims fit no gamma distribution.
    known = np.where((claims >= 0) & (rest >= -1e-9 * total), total, np.nan)
    return lower * known, upper * known
