"""A tariff's components as users name them, and loadings.

A component that is no single product is kept as several, called "damage (part 1)", "damage (part 2)" and so
on. The name alone says so, and it therefore survives every file.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from jaxglm.errors import FormulaError
from jaxglm.pricing.plans.product import Product
from jaxglm.pricing.plans.tariff import Tariff
from jaxglm.spec.arguments import is_positive


def component_name(part: str) -> str:
    """The name of the component that a product is, or is a part of."""
    return re.sub(r" \(part \d+\)$", "", part)


def components_of(tariff: Tariff) -> dict[str, dict[str, Product]]:
    """The products of each component, by their own names."""
    components: dict[str, dict[str, Product]] = {}
    for name, part in tariff.parts.items():
        components.setdefault(component_name(name), {})[name] = part
    return components


def as_component(name: str, parts: Sequence[Product]) -> dict[str, Product]:
    """Name some products so that they make one component."""
    if len(parts) == 1:
        return {name: parts[0]}
    return {f"{name} (part {number})": part for number, part in enumerate(parts, 1)}


def named(tariff: Tariff, name: Any) -> Tariff:
    name = _words(name, "named takes a name, such as 'damage'")
    step = f"named {name}: it was {' + '.join(components_of(tariff))}"
    return replace(tariff, parts=as_component(name, list(tariff.parts.values()))).noted(step)


def loaded(tariff: Tariff, factor: Any, reason: Any) -> Tariff:
    if not is_positive(factor):
        raise FormulaError(f"A loading is a positive multiple, such as 1.17 for +17%, not {factor!r:.60}.")
    reason = _words(reason, "A loading needs its reason, such as 'trend'")
    tariff.check_unlimited("loaded")
    step = f"loaded by {float(factor):.10g} for {reason}: applies to {' + '.join(components_of(tariff))}"
    return tariff.changed(lambda part: part.times(float(factor))).noted(step)


def _words(text: Any, wanted: str) -> str:
    """Some text on one line."""
    if not (isinstance(text, str) and text.strip()):
        raise FormulaError(f"{wanted}, not {text!r:.60}.")
    return " ".join(text.split())
