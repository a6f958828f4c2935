"""Exposure and outcomes by packed code, from one pass. The sums for any term's cells follow from them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglm.design.groupings import levels_key
from jaxglm.design.layout import CellColumns, Slot
from jaxglm.design.products import Block, Sums, add_by_code, add_on_host
from jaxglm.engine.mixed.kernels import padded_length
from jaxglm.engine.rows import Values
from jaxglm.engine.storage.store import Store
from jaxglm.spec.glm import DEDUCTIBLE

# The stored column that is 1 where an amount has reached its limit.
CENSORED = "is censored"


def is_lowest(columns: Values) -> Any:
    """The rows that the lowest mean would fit best: those with no claim, or with one at its deductible."""
    return columns["y"] <= columns[DEDUCTIBLE] if DEDUCTIBLE in columns else columns["y"] == 0


def is_full(columns: Values) -> Any:
    """The rows that the highest mean would fit best: those with every trial a success, or censored ones."""
    return columns[CENSORED] > 0 if CENSORED in columns else columns["y"] == columns["exposure"]


def is_inside(outcome: str, columns: Values) -> Any:
    """The rows that `CodeSums` counts as "above_zero" or as "below_full"."""
    return ~is_lowest(columns) if outcome == "above_zero" else ~is_full(columns)


@dataclass(frozen=True)
class CodeSums:
    """Sums for each code of each pack, laid out as the stored columns Z are.

    They are of "exposure" and, where asked for, of the rows with a claim ("above_zero") and those that
    `is_full` leaves out ("below_full").
    """

    sums: dict[str, np.ndarray]

    @classmethod
    def of(cls, store: Store, volume: str | None, outcomes: tuple[str, ...]) -> CodeSums:
        layout = store.layout

        def add(sums: Sums, block: Block) -> None:
            for name, (v, total) in _quantities(volume, outcomes, block.columns).items():
                add_on_host(sums, {name: total})
                for index, pack in enumerate(layout.packs):
                    add_by_code(sums, (name, index), pack.size, block.codes[index], v)

        found = store.sum(add)
        sums = {name: np.zeros(layout.size) for name in ("exposure", *outcomes)}
        for name, z in sums.items():
            z[0] = found[name]
            for pack in range(len(layout.packs)):
                z[layout.spans[Slot(pack, 0)]] = found[name, pack]
        return cls(sums)

    def by_cell(self, cells: CellColumns, name: str = "exposure") -> np.ndarray:
        return cells.by_cell @ self.sums[name]


@partial(jax.jit, static_argnums=(0, 1))
def _quantities(volume: str | None, outcomes: tuple[str, ...], values: Values) -> Values:
    replicate = values["replicate"]
    found = {"exposure": replicate * values[volume] if volume else replicate}
    for name in outcomes:
        found[name] = (is_inside(name, values) & (replicate > 0)).astype(float)
    return {name: (v, v.sum()) for name, v in found.items()}


class LevelTotals(NamedTuple):
    """The rows, with replicates counted, and the exposure in each level of a grouping."""

    rows: np.ndarray
    exposure: np.ndarray

    @classmethod
    def of(cls, store: Store, volume: str | None, grouping: int, size: int) -> LevelTotals:
        def add(sums: Sums, block: Block) -> None:
            replicate = block.columns["replicate"]
            for name, v in (
                ("rows", replicate),
                ("exposure", replicate * block.columns[volume] if volume else replicate),
            ):
                add_by_code(sums, name, padded_length(size), block.columns[levels_key(grouping)], v)

        return cls(**{str(name): total[:size] for name, total in store.sum(add).items()})
