"""The members of a batch as weights on one problem, fitted in lockstep."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxglm.analysis.attached import live
from jaxglm.batches.batch import Outcome
from jaxglm.design.layout import Slot
from jaxglm.engine.lockstep import MOST_COORDINATES, Weighted, climb_together
from jaxglm.engine.rows import RowFunction
from jaxglm.errors import first_few
from jaxglm.models.fit import Fit
from jaxglm.models.glm import GLM, MEAN, POWER
from jaxglm.models.glm_rows import glm_rows
from jaxglm.models.glm_spread import estimated_spread
from jaxglm.models.problem import Problem


def fit_together(
    pooled: Fit,
    rows_of: Callable[[int], Weighted],
    count: int,
    sizes: Sequence[int] | None,
    limit: int | None,
) -> list[Outcome | None]:
    """None stands for a member that needs the full optimiser."""
    found = _common_problem(pooled)
    if found is None or not 0 < len(found[0].theta) <= MOST_COORDINATES:
        return [None] * count
    problem, function = found
    levels, signs = _Levels.of(problem), np.zeros((count, len(problem.theta)), np.int8)

    def usable_rows(index: int) -> Weighted | None:
        positions, replicate = rows_of(index)
        for term in levels:
            positions, replicate = term.without_pure(positions, replicate, signs[index])
        # With so few rows, the full fit is the judge of whether there are degrees of freedom left.
        return (
            (positions, replicate) if min(len(positions), replicate.sum()) > len(problem.theta) + 1 else None
        )

    climbers = climb_together(problem.objective(function), problem.theta, usable_rows, count, sizes, limit)
    naming = _Naming.of(problem, pooled)
    return [
        naming(c.trial, c.empty, own) if c.converged else None for c, own in zip(climbers, signs, strict=True)
    ]


def _common_problem(pooled: Fit) -> tuple[Problem, RowFunction] | None:
    """With all rows back in, and varying whatever bears on the listed parameters."""
    problem, function, model = live(pooled).problem, live(pooled).function, pooled.model
    if problem.separation.store is not problem.encoded.store:
        problem = problem.on_rows(replace(problem.separation, store=problem.encoded.store))
    if not isinstance(model, GLM):
        return problem, function
    spread, penalised = estimated_spread(model), problem.penalty.any()
    joint = (
        penalised or POWER in spread or model.dispersion is not None or model._family.dispersion == "shape"
    )
    if joint and (pooled._statistics.reml or (penalised and model.scale in ("pearson", "deviance"))):
        return None
    rows = glm_rows(model)
    return (
        (problem.only(MEAN, *spread), rows.log_density)
        if spread and joint
        else (problem.only(MEAN), rows.kernel)
    )


@dataclass(frozen=True)
class _Levels:
    """One term of factors, as `Separation` treats it: a level whose rows are all at one end goes to infinity.

    `coordinate` is by row, and past the end of θ for a base level. `inside` marks the rows not at that end.
    """

    coordinate: np.ndarray
    free: np.ndarray
    sign: int
    inside: np.ndarray

    @classmethod
    def of(cls, problem: Problem) -> list[_Levels]:
        encoded, size, found = problem.encoded, len(problem.theta), []
        layout, columns = encoded.store.layout, encoded.columns
        limited = problem.objective(lambda values: 0.0).constraints.matrix.indices
        codes = encoded.store.by_row(lambda block: block.codes)
        for name, ends in problem.separation.ends.items():
            own = problem.coordinates[name]
            indicator = (encoded.cells[name].indicator @ own.coding.matrix)[:, own.kept]
            terms = [term for term in own.coding.design.terms if term.factors and not term.numerics]
            for term in sorted(terms, key=lambda term: not term.is_one_factor):
                pack, places = (
                    layout.pack_of(term),
                    np.flatnonzero(np.isin(own.kept, own.coding.columns(term))),
                )
                entries = indicator[layout.spans[Slot(pack, 0)]][:, places].tocoo()
                table, free = np.full(layout.packs[pack].size, size, np.int16), np.zeros(size + 1, bool)
                table[entries.row] = problem.spans[name].start + places[entries.col]
                free[problem.spans[name].start + places] = own.penalty[places] == 0
                free[limited] = False
                insides = columns["y"] > 0, columns["y"] != columns["exposure"]
                found += [
                    cls(table[codes[pack]], free, *end) for end in zip(ends, insides, strict=True) if end[0]
                ]
        return found

    def without_pure(self, positions: np.ndarray, replicate: np.ndarray, signs: np.ndarray) -> Weighted:
        """Also writes the levels that it sets aside into `signs`."""
        pure = self.free.copy()
        pure[self.coordinate[positions.compress(self.inside.take(positions))]] = False
        if not pure.any():
            return positions, replicate
        own = self.coordinate[positions]
        aside = pure[own]
        signs[own[aside]] = self.sign
        return positions[~aside], replicate[~aside]


@dataclass(frozen=True)
class _Naming:
    """From θ to the listed parameters. `places` has the listed position of each coordinate, or −1."""

    names: np.ndarray
    constant: np.ndarray
    transform: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, problem: Problem, pooled: Fit) -> _Naming:
        names, zero = pooled.params.index, problem.at(np.zeros(len(problem.theta)))
        transform = pd.DataFrame(problem.transform.toarray(), problem.names).reindex(names, fill_value=0.0)
        known = names.isin(problem.theta_names) | pooled._estimates.having("fixed")[: len(names)]
        constant = pd.Series(zero.state, dtype=float).reindex(names).fillna(pooled.params).where(known)
        return cls(
            names.to_numpy(),
            constant.to_numpy(),
            transform.to_numpy(),
            names.get_indexer(problem.theta_names),
        )

    def __call__(self, theta: np.ndarray, empty: np.ndarray, signs: np.ndarray) -> Outcome:
        values, notes = self.constant + self.transform @ theta, []
        if len(infinite := self.places[signs != 0]):
            notes.append(f"No finite estimate exists for {first_few(self.names[infinite])}.")
        if len(lacking := self.places[empty & (signs == 0) & (self.places >= 0)]):
            notes.append(f"It has no rows to estimate {first_few(self.names[lacking])}.")
        values[lacking], values[infinite] = np.nan, np.inf * signs[signs != 0]
        return Outcome(values, " ".join(notes))
