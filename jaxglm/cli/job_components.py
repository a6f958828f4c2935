"""What the components of a job's plans are called: each has the name of the step that made it."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import chain, product
from typing import Any

from jaxglm.pricing.plans.components import as_component, component_name, components_of
from jaxglm.pricing.plans.plan import RatingPlan, plan_of

Settings = Mapping[str, Any]


def steps_in(settings: Settings) -> list[Any]:
    """The steps that a plan multiplies or adds."""
    items = settings.get("multiply") or settings.get("add") or ()
    return [item for item in items if "add" in settings or not isinstance(item, (int, float))]


def multiplied(name: str, operands: Sequence[Any]) -> RatingPlan:
    """The product of plans and numbers, under `name`. That of a sum keeps the sum's components."""
    plan = reduce(operator.mul, operands)
    factors = [each.tariff.parts for each in operands if isinstance(each, RatingPlan)]
    labels = _labels(name, [list(map(component_name, parts)) for parts in factors])
    parts = list(plan.tariff.parts.values())
    names = {label: iter(as_component(label, parts[:count])) for label, count in Counter(labels).items()}
    tariff = replace(plan.tariff, parts={next(names[x]): part for x, part in zip(labels, parts, strict=True)})
    new, old = (" + ".join(components_of(each)) for each in (tariff, plan.tariff))
    return plan_of(tariff if new == old else tariff.noted(f"named {new}: it was {old}"))


def _labels(name: str, factors: list[list[str]]) -> list[str]:
    """The component of each part of a product, from those of the parts of its factors."""
    of_sums = [labels if len(set(labels)) > 1 else [""] * len(labels) for labels in factors]
    return [" x ".join(filter(None, labels)) or name for labels in product(*of_sums)]


def components_to_come(name: str, plans: Mapping[str, Settings]) -> list[str] | None:
    """The components that a step will have, or None if only a file can tell."""
    settings = plans.get(name, {})
    found = [components_to_come(step, plans) for step in steps_in(settings)]
    factors = [names for names in found if names is not None]
    if "read" in settings or len(factors) < len(found):
        return None
    if "add" in settings:
        factors = [list(chain(*factors))]
        # The library tells a step that is added twice from itself.
        if len(set(factors[0])) < len(factors[0]):
            return None
    return _labels(name, factors)


def former_parts(name: str, settings_of: Callable[[str], Settings], read: Callable[[str], Any]) -> list[str]:
    """What earlier releases called a step's parts, as in "frequency x large severity".

    Their job files name tables by these. `read` gives the plan at a path.
    """
    settings = settings_of(name)
    factors = [former_parts(step, settings_of, read) for step in steps_in(settings)]
    if "add" in settings:
        factors = [list(chain(*factors))]
    elif "read" in settings:
        factors = [list(read(settings["read"]).tariff.parts)]
    elif "propensity" in (settings.get("large") or ()):
        factors = [[name, f"large {name}"]]
    if "tables" in settings:
        factors.append(["tables"])
    parts = [" x ".join(names) for names in product(*factors)]
    return parts if len(parts) > 1 else [name]
