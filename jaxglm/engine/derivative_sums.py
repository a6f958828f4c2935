"""From each row's derivatives along the predictors and scalars to those along θ: Xᵀg and XᵀHX."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from jaxglm.design.crosses import Cross, CrossPlan
from jaxglm.design.layout import Slot
from jaxglm.design.products import Block, Columns, Footprint, Sums, add_by_code, add_on_host
from jaxglm.engine.linalg.information import InformationSum
from jaxglm.engine.rows import NamePair, RowDerivatives
from jaxglm.engine.storage.devices import OnEachDevice

_TOTALS = "totals"
_LEVELS = "curvature by level"


class Totals(NamedTuple):
    """The sums over rows of ℓ, of |ℓ|, and of the curvature along the first name."""

    value: float
    magnitude: float
    curvature: float


class DerivativePlan(NamedTuple):
    """All that compiled code knows of a `DerivativeSums`: its predictors' footprints and its crosses."""

    footprints: tuple[tuple[str, Footprint], ...]
    crosses: tuple[tuple[NamePair, CrossPlan], ...]

    def add(
        self,
        sums: Sums,
        block: Block,
        rows: RowDerivatives,
        maps: Any,
        add_numbers: Callable[[Sums, Sums], None] = add_on_host,
    ) -> dict[NamePair, Any]:
        """Add a block's derivatives. Give back the information by row of any cross that has no plan here.

        `add_numbers` adds those that have been summed over the rows already.
        """
        footprints = dict(self.footprints)
        crosses = dict(self.crosses)
        numbers: Sums = {} if rows.totals is None else {_TOTALS: rows.totals}
        left_out = {}
        slopes: dict[Any, Any] = {(name,): v for name, v in rows.gradient.items()}
        for names, v in (slopes | rows.information).items():
            predictors = sum(name in footprints for name in names)
            if not predictors:
                numbers[names] = v
            elif predictors == 1:
                footprints[names[0]].add_transposed(sums, names, block, v)
            elif names in crosses:
                crosses[names].add(sums, names, block, v, maps[names])
            else:
                left_out[names] = v
        add_numbers(sums, numbers)
        return left_out


@dataclass(frozen=True)
class DerivativeSums:
    """Adds a block to running sums, and reads them. It holds no rows, so it can be sent to a worker.

    `spans` has the place in θ of each name that varies, and `columns` the design of each that is a predictor.
    """

    columns: Mapping[str, Columns]
    spans: Mapping[str, slice]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.spans)

    @cached_property
    def crosses(self) -> dict[NamePair, Cross]:
        pairs = combinations_with_replacement(self.columns, 2)
        return {(a, b): Cross(self.columns[a], self.columns[b]) for a, b in pairs}

    @cached_property
    def maps(self) -> OnEachDevice:
        return OnEachDevice({pair: cross.maps for pair, cross in self.crosses.items()})

    def add(self, sums: Sums, block: Block, rows: RowDerivatives) -> None:
        footprints = tuple((name, columns.footprint) for name, columns in self.columns.items())
        crosses = (
            tuple((pair, cross.plan) for pair, cross in self.crosses.items()) if rows.information else ()
        )
        DerivativePlan(footprints, crosses).add(sums, block, rows, self.maps.here() if crosses else None)

    def totals(self, sums: Sums) -> Totals:
        return Totals(*map(float, sums[_TOTALS]))

    def _vector(self, sums: Sums, key: tuple[str, ...]) -> np.ndarray:
        return self.columns[key[0]].transposed(sums, key) if key[0] in self.columns else np.ravel(sums[key])

    def gradient(self, sums: Sums) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(self._vector(sums, (name,)) for name in self.spans)])

    def write_information(self, sums: Sums, total: InformationSum) -> None:
        positions = {name: np.arange(span.start, span.stop) for name, span in self.spans.items()}
        for a, b in combinations_with_replacement(self.spans, 2):
            if (a, b) in self.crosses:
                parts = list(self.crosses[a, b].parts(sums, (a, b)))
            else:
                parts = [
                    (np.arange(len(positions[a])), np.zeros(1, int), self._vector(sums, (a, b))[:, None])
                ]
            for rows, columns, part in parts:
                total.add(positions[a][rows], positions[b][columns], part)
                if a != b:
                    total.add(positions[b][columns], positions[a][rows], part.T)


class LevelCurvature(NamedTuple):
    """The curvature of a predictor, summed by the codes of the pack that holds its largest factor."""

    predictor: str
    slot: Slot
    size: int

    @classmethod
    def of(cls, predictor: str, columns: Columns, levels: np.ndarray) -> LevelCurvature:
        slot = next(slot for slot in columns.slots if levels[0] in columns.pieces[slot][0])
        return cls(predictor, slot, columns.layout.packs[slot.pack].size)

    def add(self, sums: Sums, block: Block, information: Mapping[NamePair, Any]) -> None:
        by_row = information[self.predictor, self.predictor]
        add_by_code(sums, _LEVELS, self.size, block.codes[self.slot.pack], by_row)

    def summed(self, sums: Sums) -> np.ndarray | None:
        """The curvature by code, if this pass added it."""
        return sums.get(_LEVELS)

    def in_levels(self, by_code: np.ndarray, columns: Columns, levels: np.ndarray) -> np.ndarray:
        """The diagonal of XᵀHX in those of the predictor's columns that are `levels`."""
        used, to_columns = columns.pieces[self.slot]
        return (to_columns.power(2) @ by_code)[np.searchsorted(used, levels)]
