"""From each row's derivatives along the predictors and scalars to those along θ: Xᵀg and XᵀHX."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglm.design.crosses import Cross
from jaxglm.design.layout import Slot
from jaxglm.design.products import Block, Columns, Sums, add_by_code
from jaxglm.engine.linalg.information import InformationSum
from jaxglm.engine.storage.devices import OnEachDevice

LEVELS = "curvature by level"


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
    def crosses(self) -> dict[tuple[str, str], Cross]:
        pairs = combinations_with_replacement(self.columns, 2)
        return {(a, b): Cross(self.columns[a], self.columns[b]) for a, b in pairs}

    @cached_property
    def maps(self) -> OnEachDevice:
        return OnEachDevice({pair: cross.maps for pair, cross in self.crosses.items()})

    def add(
        self,
        sums: Sums,
        block: Block,
        gradient: Mapping[str, Any],
        information: Mapping[tuple[str, str], Any],
    ) -> None:
        """Add derivatives that are by row or, where they are among scalars alone, summed."""
        among_scalars: Sums = {}
        vectors: dict[Any, Any] = {(name,): v for name, v in gradient.items()}
        for key, v in (vectors | dict(information)).items():
            if key in self.crosses:
                self.crosses[key].plan.add(sums, key, block, v, self.maps.here()[key])
            elif key[0] in self.columns:
                self.columns[key[0]].footprint.add_transposed(sums, key, block, v)
            else:
                among_scalars[key] = v
        add_on_host(sums, among_scalars)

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

    def add(self, sums: Sums, block: Block, information: Mapping[tuple[str, str], Any]) -> None:
        by_row = information[self.predictor, self.predictor]
        add_by_code(sums, LEVELS, self.size, block.codes[self.slot.pack], by_row)

    def read(self, sums: Sums, columns: Columns, levels: np.ndarray) -> np.ndarray:
        """The diagonal of XᵀHX in those of the predictor's columns that are `levels`."""
        used, to_columns = columns.pieces[self.slot]
        return (to_columns.power(2) @ sums[LEVELS])[np.searchsorted(used, levels)]


def add_on_host(sums: Sums, more: Mapping) -> None:
    with np.errstate(all="ignore"):
        for key, value in more.items():
            on_host = jax.device_get(value) if isinstance(value, jax.Array) else value
            sums[key] = sums.get(key, 0.0) + on_host
