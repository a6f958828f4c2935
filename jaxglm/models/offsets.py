"""Offsets: an expression, a table of relativities, or an earlier fit."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from jaxglm.data.labels import label, match_levels
from jaxglm.data.table import Table
from jaxglm.design.comparisons import warn_of_look_alikes
from jaxglm.design.expression import Expression, quote
from jaxglm.design.formula import Atom
from jaxglm.design.variables import atom_labels
from jaxglm.errors import FormulaError, quoted
from jaxglm.models.constraint_arguments import is_number, is_positive
from jaxglm.models.fit import Fit
from jaxglm.models.model import frozen
from jaxglm.models.roles import Offset, merged_reads, resolve
from jaxglm.models.scoring import Scored, variables_read


@dataclass(frozen=True)
class Relativities:
    """A table of known relativities, for `offset=`: `Relativities("deductible", {500: 1.0, 1000: 0.9})`.

    Args:
        by: A column, or bands such as "cut(age, [25, 60])". Several of them make a table keyed by tuples.
        table: The relativity of each level, as a dict or a Series.
        default: The relativity of levels that the table lacks. Without one they are an error.
        interpolate: Read the table as a curve over a numeric column: straight between its points, and
            level beyond its ends.
    """

    by: str | Sequence[str]
    table: Mapping[Any, float]
    _: KW_ONLY
    default: float | None = None
    interpolate: bool = False

    def __post_init__(self) -> None:
        for name in ("by", "table", "default"):
            object.__setattr__(self, name, frozen(getattr(self, name)))
        if not (
            all(isinstance(by, str) for by in self._by) and isinstance(self.table, Mapping) and self.table
        ):
            raise FormulaError(
                "Relativities takes a column and a table: ('deductible', {500: 1.0, 1000: 0.9})."
            )
        for level, value in [
            *self.table.items(),
            ("the default", 1 if self.default is None else self.default),
        ]:
            if not is_positive(value):
                raise FormulaError(f"{self} gives {level!r} the relativity {value!r}. It must be positive.")
        if any(len(key) != len(self._by) for key in self._keys):
            raise FormulaError(f"Each key of {self} needs one level for each of {quoted(self._by)}.")
        if self.interpolate and not all(map(is_number, self.table)):
            raise FormulaError(f"To interpolate, {self} needs one column, and numbers as its keys.")

    @property
    def _by(self) -> tuple[Any, ...]:
        return self.by if isinstance(self.by, tuple) else (self.by,)

    @property
    def _keys(self) -> list[tuple[Any, ...]]:
        return [key if isinstance(key, tuple) else (key,) for key in self.table]

    def __str__(self) -> str:
        return f"the table by {' and '.join(self._by)}"


def settle_offset(offset: str | Relativities | Fit, columns: Collection[str]) -> Offset:
    if isinstance(offset, str):
        return restore_offset(offset, [resolve("offset", offset, columns).source])
    texts = offset._by if isinstance(offset, Relativities) else ()
    return restore_offset(offset, [quote(text) if text in columns else text for text in texts])


def restore_offset(offset: str | Relativities | Fit, sources: list[str]) -> Offset:
    if isinstance(offset, Fit):
        return _FromFit(offset)
    if isinstance(offset, Relativities):
        return _FromTable(offset, tuple(map(Atom.parse, sources)))
    return _FromExpression(Expression.parse(sources[0]))


@dataclass(frozen=True)
class _FromExpression:
    expression: Expression

    @property
    def sources(self) -> list[str]:
        return [self.expression.source]

    def reads(self, unseen: str) -> dict[Expression, bool]:
        return {self.expression: True}

    @property
    def expressions(self) -> list[Expression]:
        return [self.expression]

    def values(self, table: Table, unseen: str) -> np.ndarray:
        return self.expression.finite_numbers(table)


@dataclass(frozen=True)
class _FromTable:
    relativities: Relativities
    atoms: tuple[Atom, ...]

    @property
    def sources(self) -> list[str]:
        return [atom.source for atom in self.atoms]

    def reads(self, unseen: str) -> dict[Expression, bool]:
        return {atom.expression: True for atom in self.atoms}

    @property
    def expressions(self) -> list[Expression]:
        return []

    def values(self, table: Table, unseen: str) -> np.ndarray:
        own = self.relativities
        if own.interpolate:
            points, heights = zip(*sorted(own.table.items()), strict=True)
            return np.log(np.interp(self.atoms[0].expression.finite_numbers(table), points, heights))
        found = [atom_labels(atom, table) for atom in self.atoms]
        of_rows, of_keys, sizes = [], [], []
        for labels, keys in zip(found, zip(*own._keys, strict=True), strict=True):
            levels = {level: index for index, level in enumerate(dict.fromkeys(map(label, keys)))}
            by_number = labels.from_numbers or not all(isinstance(key, str) for key in keys)
            places = match_levels(labels.levels, list(levels), by_number)
            if own.default:
                warn_of_look_alikes(str(own), levels, np.array(labels.levels, object)[places < 0])
            of_rows.append(places[labels.codes])
            of_keys.append([levels[label(key)] for key in keys])
            sizes.append(len(levels) + 1)
        # The last place along each axis is for the levels that the table lacks.
        grid = np.full(sizes, own.default or (1.0 if unseen == "base" else np.nan))
        grid[tuple(of_keys)] = list(own.table.values())
        values = grid[tuple(of_rows)]
        if (lacking := np.isnan(values)).any():
            cells = np.unique(np.column_stack([labels.codes[lacking] for labels in found]), axis=0)
            names = [
                ":".join(labels.levels[i] for labels, i in zip(found, cell, strict=True)) for cell in cells
            ]
            remedy = "Add the level to the table, or give it a default=."
            table.refuse(lacking, f"The offset from {own} has no relativity for {quoted(names)}", remedy)
        return np.log(values)


@dataclass(frozen=True)
class _FromFit:
    fit: Fit

    @property
    def sources(self) -> list[str]:
        return []

    @property
    def expressions(self) -> list[Expression]:
        return self.fit._roles.offset_expressions

    @property
    def _mean(self) -> list[str]:
        return list(self.fit._effects)[:1]

    def reads(self, unseen: str) -> dict[Expression, bool]:
        return merged_reads(
            variables_read(self.fit, self._mean, unseen), self.fit._roles.offsets_read(unseen)
        )

    def values(self, table: Table, unseen: str) -> np.ndarray:
        (eta,) = Scored.on(self.fit, table, self._mean, unseen).predictors.values()
        table.refuse(
            ~np.isfinite(eta),
            "The fit in offset= has no finite estimate",
            "Mend that fit first, with groups= or shrink=.",
        )
        return eta + self.fit._roles.offset(table, unseen)
