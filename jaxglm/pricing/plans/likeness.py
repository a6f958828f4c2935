"""The bands and bases of an earlier tariff, for the tables of a new one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jaxglm.data.labels import MISSING_LEVEL, match_levels
from jaxglm.design.expression import Expression, variable_of
from jaxglm.design.variables import band_labels
from jaxglm.errors import first_few, warn
from jaxglm.pricing.plans.components import component_name, components_of
from jaxglm.pricing.plans.keys import BANDS, NUMBER, STEPS, Key
from jaxglm.pricing.plans.tables import RateTable
from jaxglm.pricing.plans.tariff import Tariff

# A relativity this near to 1 is a base, though it has been through a spreadsheet.
_NEAR_ONE = 1e-9
_MOST_LISTED = 20


@dataclass(frozen=True)
class Earlier:
    """An earlier tariff, in which the tables of a new one have their counterparts."""

    tariff: Tariff

    def tables_for(self, component: str) -> dict[str, RateTable]:
        """The look-up tables of the component of that name, by title. Without one, those of all of them."""
        parts = self.tariff.parts
        namesakes = [name for name in parts if component_name(name) == component_name(component)]
        return {
            self.tariff.title_of(name, title): table
            for name in sorted(namesakes, key=lambda name: name != component) or parts
            for title, table in parts[name].tables.items()
            if table.keys and not table.is_curve
        }

    def bands(
        self, component: str, variables: set[Expression], number: Expression, x: np.ndarray
    ) -> Key | None:
        """The earlier bands of a number with the values `x`, by preference from a table of `variables`."""
        found = [
            (_variables(table) != variables, len(table.keys), bands)
            for table in self.tables_for(component).values()
            for key in sorted(table.keys, key=lambda key: not key.is_banded)
            if key.expression == number and (bands := _as_bands(key, x))
        ]
        return min(found, key=lambda each: each[:2])[2] if found else None

    def with_bases(self, tariff: Tariff) -> tuple[Tariff, list[str]]:
        """The tariff with each table agreeing with its counterpart at that one's base, and words on each.

        No rate changes.
        """
        parts = {}
        bases, differences, lone = [], [], []
        matched = set()
        known = components_of(self.tariff)
        for component, part in tariff.parts.items():
            earlier = self.tables_for(component)
            name = component_name(component)
            if len(known) > 1 and name not in known and part.tables:
                differences.append(f"{name} is a new component, and follows the tables of the others")
            tables, rate = dict(part.tables), part.base_rate
            for name, table in part.tables.items():
                title = tariff.title_of(component, name)
                if (old := _counterpart(table, earlier)) is None:
                    lone.append(title)
                    continue
                matched.add(old)
                divisor, base = _divisor(table, earlier[old])
                if divisor is None:
                    differences.append(f"{title} lacks the earlier base {base}, and keeps its own")
                else:
                    tables[name], rate = table.divided(divisor), rate * divisor
                    bases.append(f"{title} {base}")
                differences += _other_levels(title, table, earlier[old])
            parts[component] = replace(part, base_rate=rate, tables=tables)
        gone = [title for title in self.tariff.tables if title not in matched]
        if not matched:
            warn(
                f"like= has no look-up table of the same variables as any of this plan's, so it gave no "
                f"bases. Its tables are {first_few(gone) or 'none'}. Give last year's tariff, as tabulated."
            )
        listed = {
            "bases as before": bases,
            "new, with no counterpart": lone,
            "earlier, with no counterpart": gone,
        }
        notes = [f"{heading}: {', '.join(items)}" for heading, items in listed.items() if items]
        return replace(tariff, parts=parts), [*notes, *dict.fromkeys(differences)]


def _variables(table: RateTable) -> set[Expression]:
    return {variable_of(key.expression) for key in table.keys}


def _as_bands(key: Key, x: np.ndarray) -> Key | None:
    """A key in order and with no gaps, whatever was done to its sheet. None if it does not band `x`."""
    levels = [level for level in key.levels if level != MISSING_LEVEL]
    if key.type == NUMBER and np.isin(x, np.array(levels, float)).all():
        key = replace(key, type=STEPS)
    if not (key.is_banded and levels):
        return None
    # Steps at whole numbers stand only for whole numbers in a table that is being made.
    if key.type == STEPS and not (key.edges and (x % 1).any()):
        return Key(key.expression, STEPS, tuple(sorted(levels, key=float)))
    return Key(key.expression, BANDS, tuple(band_labels(key.edges)))


def _counterpart(table: RateTable, earlier: dict[str, RateTable]) -> str | None:
    """The title of an earlier table with the same keys, and by preference with levels in common."""
    levels = {key.expression: set(key.levels) for key in table.keys}
    shared = {
        title: sum(len(levels[key.expression].intersection(key.levels)) for key in old.keys)
        for title, old in earlier.items()
        if len(old.keys) == len(table.keys) and {key.expression for key in old.keys} == set(levels)
    }
    return min(shared, key=lambda title: not shared[title], default=None)


def _base_cell(table: RateTable) -> int:
    """The cell with the relativity 1. Of several or none, it is the keys' base, or else the largest."""
    cells = table.listed
    codes = np.unravel_index(cells, table.shape)
    is_one = np.abs(table.values[cells, 0] - 1) < _NEAR_ONE
    is_base = np.all(
        [own == key.position(key.base) for key, own in zip(table.keys, codes, strict=True)], axis=0
    )
    return int(cells[np.lexsort((-np.nan_to_num(table.exposure[cells]), ~is_base, ~is_one))[0]])


def _divisor(table: RateTable, old: RateTable) -> tuple[float | None, str]:
    """What makes a table agree with an earlier one at its base, if it can; and that base in words."""
    cell = _base_cell(old)
    relativity = float(old.values[cell, 0])
    is_one = abs(relativity - 1) < _NEAR_ONE
    if table.default and old.default and (not is_one or old.default == 1):
        return table.default / old.default, f"at {old.default:.6g} for a level that is not listed"
    codes = dict(zip((key.expression for key in old.keys), np.unravel_index(cell, old.shape), strict=True))
    keys = {key.expression: key for key in old.keys}
    places = [_place(key, keys[key.expression], int(codes[key.expression])) for key in table.keys]
    words = ":".join(level for (level,) in old.levels_of(np.array([cell])))
    value = np.nan if min(places) < 0 else table.values[np.ravel_multi_index(places, table.shape), 0]
    value = table.default if np.isnan(value) else float(value)
    if value is None:
        return None, words
    return (value, f"at {words}") if is_one else (value / relativity, f"at {relativity:.6g} for {words}")


def _place(key: Key, old: Key, code: int) -> int:
    """The position among a key's levels of a level of an earlier key, or −1."""
    level = old.levels[code]
    if key.type == BANDS and level != MISSING_LEVEL and old.type in (NUMBER, STEPS):
        return int(key.band_at(np.array([float(level)]))[0])
    return key.position(level, old.type == NUMBER)


def _other_levels(title: str, table: RateTable, old: RateTable) -> list[str]:
    """Words for the levels and bands that only one of two tables has."""
    notes = []
    for key in table.keys:
        before = next(other for other in old.keys if other.expression == key.expression)
        if key.is_banded and before.is_banded:
            if key.edges != before.edges:
                notes.append(f"{title} has other bands of {key.expression.name} than before")
            continue
        by_number = NUMBER in (key.type, before.type)
        for own, other, verb in ((key, before, "gains"), (before, key, "loses")):
            lone = np.array(own.levels, object)[match_levels(own.levels, other.levels, by_number) < 0]
            if len(lone):
                notes.append(f"{title} {verb} {first_few(lone, _MOST_LISTED)}")
    return notes
