"""A claim type's fits and its large claims as tariffs."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxglm.errors import DataError, FormulaError, counted
from jaxglm.estimators.predict import mean_of
from jaxglm.pricing.plans.components import as_component, loaded
from jaxglm.pricing.plans.fit_tables import history_of, tariff_of, tariffs_beneath, warn_of_aliases
from jaxglm.pricing.plans.mean_factors import cross_table
from jaxglm.pricing.plans.product import Product
from jaxglm.pricing.plans.tariff import Tariff
from jaxglm.pricing.risk.large import LargeClaims
from jaxglm.results.result import Result
from jaxglm.spec.glm import MEAN

# From a fit, and what the history calls it.
TariffOfFit = Callable[[Result, str], Tariff]


def exact_tariff(result: Result, name: str) -> Tariff:
    """The tariff that gives a fit's rates. A refusal says which fit it is about."""
    try:
        spec = result.glm
        is_chance = (
            spec.family.support == "trials" and str(spec.link) != "log" and spec.zero_inflation is None
        )
        return _of_chance(result, name) if is_chance else tariff_of(result, name, offsets=True)
    except (DataError, FormulaError) as error:
        error.args = (f"The fit {name!r} cannot be part of a plan. {error}",)
        raise


def outline(result: Result, name: str) -> Tariff:
    """A tariff with only the history of a fit, which even one that is no product of tables has."""
    earlier = (step for beneath in reversed(tariffs_beneath(result)) for step in beneath.history)
    return Tariff({name: Product(1.0, {})}, (*earlier, *history_of(result, name)))


def _of_chance(result: Result, name: str) -> Tariff:
    """A probability, which does not multiply, as one table over all of its factors."""
    link = result.glm.link
    if result.glm.offsets or result.random or any(term.numerics for term in result.designs[MEAN].terms):
        raise FormulaError(
            f"Under the {link} link, a chance is a table only if it depends on factors alone, with no "
            "number, offset or random effect. Fit it with link='log', or band its numbers with cut()."
        )

    def log_chance(predictor: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.log(mean_of(link, predictor, result.placement))

    constant, tables = cross_table(result, MEAN, log_chance)
    warn_of_aliases([result])
    part = Product(math.exp(constant), {}).times(1.0, tables)
    return Tariff(
        {name: part}, history_of(result, name), "drop" if result.spec.missing == "drop" else "error"
    )


def with_large_claims(
    capped: Tariff,
    name: str,
    large: LargeClaims | None,
    frequency: Tariff | None = None,
    tariff_of_fit: TariffOfFit = exact_tariff,
) -> Tariff:
    """The cost of capped claims as the component `name`, with what is above the cap put back.

    A propensity adds a part: its chance times the mean excess, times the `frequency` unless the cost is that
    of one claim.
    """
    parts = list(capped.parts.values())
    tariff = replace(capped, parts=as_component(name, parts))
    if large is None:
        return tariff
    above = f"{counted(large.count, 'claim')} above {large.cap:,.10g}"
    if large.propensity is None:
        return loaded(tariff, large.load, f"large claims (the excess of {above}, spread over all claims)")
    chance = tariff_of_fit(large.propensity.result, f"{name} chance of a large claim")
    excess = chance if frequency is None else frequency.times(chance)
    parts += [part.times(large.excess) for part in excess.parts.values()]
    step = (
        f"loaded for large claims, by adding to each claim its chance of being large times "
        f"{large.excess:,.2f} (the mean excess of {above}): applies to {name}"
    )
    missing = "drop" if chance.missing == "drop" else capped.missing
    return Tariff(as_component(name, parts), (*capped.history, *chance.history, step), missing)
