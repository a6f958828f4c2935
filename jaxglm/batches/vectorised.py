"""The members of a batch as weights on one problem, fitted in lockstep."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxglm.analysis.refit import training_of
from jaxglm.batches.batch import Outcome
from jaxglm.design.layout import Slot
from jaxglm.design.terms import Term
from jaxglm.engine.rows import RowFunction
from jaxglm.engine.solvers.batched_newton import MOST_COORDINATES, Task, maximise_together
from jaxglm.errors import first_few
from jaxglm.estimators.glm.dispersion import estimated_dispersion_names
from jaxglm.estimators.glm.row_functions import glm_rows
from jaxglm.models.fit import Fit
from jaxglm.models.glm import GLM
from jaxglm.problem.problem import Problem
from jaxglm.spec.glm import MEAN, POWER

# The positions of a member's rows, and their replicates.
Weighted = tuple[np.ndarray, np.ndarray]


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
    levels = _Levels.of(problem)
    marks = [_Marks(len(problem.theta)) for _ in range(count)]

    def task(index: int) -> Task | None:
        positions, replicate = rows_of(index)
        for term in levels:
            positions, replicate = term.without_pure(positions, replicate, marks[index])
        # With so few rows, the full fit is the judge of whether there are degrees of freedom left.
        enough = min(len(positions), replicate.sum()) > len(problem.theta) + 1
        return Task(positions, replicate, marks[index].held) if enough else None

    states = maximise_together(problem.objective(function), problem.theta, task, count, sizes, limit)
    naming = _Naming.of(problem, pooled)
    return [
        naming(c.trial, c.empty, own) if c.converged else None for c, own in zip(states, marks, strict=True)
    ]


def rebased_note(names: Sequence[str]) -> str:
    return (
        f"So .params has no value for {first_few(names, 3)}, which the fit itself has against another base."
    )


def _common_problem(pooled: Fit) -> tuple[Problem, RowFunction] | None:
    """With all rows back in, and varying whatever bears on the listed parameters."""
    problem = training_of(pooled).problem
    function = training_of(pooled).function
    model = pooled.model
    if any(len(coordinates.edges) for coordinates in problem.coordinates.values()):
        return None  # Those constraints come from rows that a member may not have.
    if problem.separation.store is not problem.encoded.store:
        problem = problem.on_rows(replace(problem.separation, store=problem.encoded.store))
    if not isinstance(model, GLM):
        return problem, function
    spread = estimated_dispersion_names(model.spec)
    penalised = problem.penalty.any()
    joint = (
        penalised
        or POWER in spread
        or model.dispersion is not None
        or model.spec.family.dispersion == "shape"
    )
    if joint and (pooled.result.statistics.reml or (penalised and model.scale in ("pearson", "deviance"))):
        return None
    rows = glm_rows(model.spec)
    return (
        (problem.only(MEAN, *spread), rows.log_density)
        if spread and joint
        else (problem.only(MEAN), rows.kernel)
    )


class _Marks:
    """By coordinate: the infinity that it goes to, and whether it stands in for a lost base level."""

    def __init__(self, size: int) -> None:
        self.signs = np.zeros(size + 1, np.int8)
        self.held = np.zeros(size, bool)
        self.lost_bases: dict[str, list[str]] = {}


@dataclass(frozen=True)
class _Levels:
    """One term of factors, as `Separation` treats it: a level whose rows are all at one end goes to infinity.

    `coordinate` is by row, and past the end of θ for a base level. `inside` marks the rows not at that end.
    `against_base` are the parameters measured from the level `base`, if it can give way to another.
    """

    coordinate: np.ndarray
    free: np.ndarray
    base: str
    against_base: list[str]
    sign: int
    inside: np.ndarray

    @classmethod
    def of(cls, problem: Problem) -> list[_Levels]:
        encoded = problem.encoded
        size = len(problem.theta)
        found = []
        layout = encoded.store.layout
        columns = encoded.columns
        limited = problem.objective(lambda values: 0.0).constraints.matrix.indices
        codes = encoded.store.by_row(lambda block: block.codes)
        for name, ends in problem.separation.ends.items():
            own = problem.coordinates[name]
            indicator = (encoded.cells[name].indicator @ own.coding.matrix)[:, own.kept]
            terms = [term for term in own.coding.design.terms if term.factors and not term.numerics]
            for term in sorted(terms, key=lambda term: not term.is_one_factor):
                pack = layout.pack_of(term)
                places = np.flatnonzero(np.isin(own.kept, own.coding.columns(term)))
                entries = indicator[layout.spans[Slot(pack, 0)]][:, places].tocoo()
                table = np.full(layout.packs[pack].size, size, np.int16)
                free = np.zeros(size + 1, bool)
                table[entries.row] = problem.spans[name].start + places[entries.col]
                free[problem.spans[name].start + places] = own.penalty[places] == 0
                free[limited] = False
                base = _movable_base(problem, name, term) if free.sum() == len(places) else ("", [])
                free[size] = bool(base[1])
                insides = columns["y"] > 0, columns["y"] != columns["exposure"]
                found += [
                    cls(table[codes[pack]], free, *base, *end)
                    for end in zip(ends, insides, strict=True)
                    if end[0]
                ]
        return found

    def without_pure(self, positions: np.ndarray, replicate: np.ndarray, marks: _Marks) -> Weighted:
        """Also marks the levels that it sets aside."""
        informative = self.coordinate[positions.compress(self.inside.take(positions))]
        pure = self.free.copy()
        pure[informative] = False
        if not pure.any():
            return positions, replicate
        if pure[-1] and len(informative) and self.base not in marks.lost_bases:
            marks.held[np.bincount(informative).argmax()] = True
            marks.lost_bases[self.base] = self.against_base
        own = self.coordinate[positions]
        aside = pure[own]
        marks.signs[own[aside]] = self.sign
        return positions[~aside], replicate[~aside]


def _movable_base(problem: Problem, predictor: str, term: Term) -> tuple[str, list[str]]:
    """The base level and the parameters measured from it, for a plain factor beside a plain intercept."""
    own = problem.coordinates[predictor]
    prefix = problem.spec.prefix(predictor)
    coding = own.coding
    (factor, *others) = term.factors
    columns = own.coding.columns(term)
    alone = sum(factor in other.variables for other in coding.design.terms) == 1 and not others
    if not (alone and Term(()) in coding.design.cells and np.isin([0, *columns], own.kept).all()):
        return "", []
    if own.strength[0] or 0 in own.limits.matrix.indices:
        return "", []
    return prefix + factor.names[coding.bases[factor]], [
        prefix + coding.names[column] for column in (0, *columns)
    ]


@dataclass(frozen=True)
class _Naming:
    """From θ to the listed parameters. `places` has the listed position of each coordinate, or −1."""

    names: np.ndarray
    constant: np.ndarray
    transform: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, problem: Problem, pooled: Fit) -> _Naming:
        names = pooled.params.index
        zero = problem.at(np.zeros(len(problem.theta)))
        transform = pd.DataFrame(problem.transform.toarray(), problem.names).reindex(names, fill_value=0.0)
        known = names.isin(problem.theta_names) | pooled.result.estimates.having("fixed")[: len(names)]
        constant = pd.Series(zero.state, dtype=float).reindex(names).fillna(pooled.params).where(known)
        return cls(
            names.to_numpy(),
            constant.to_numpy(),
            transform.to_numpy(),
            names.get_indexer(problem.theta_names),
        )

    def __call__(self, theta: np.ndarray, empty: np.ndarray, marks: _Marks) -> Outcome:
        values = self.constant + self.transform @ theta
        signs = marks.signs[:-1]
        notes = []
        if len(infinite := self.places[signs != 0]):
            notes.append(f"No finite estimate exists for {first_few(self.names[infinite])}.")
        if len(lacking := self.places[empty & (signs == 0) & (self.places >= 0)]):
            notes.append(f"It has no rows to estimate {first_few(self.names[lacking])}.")
        values[lacking] = np.nan
        values[infinite] = np.inf * signs[signs != 0]
        for base, names in marks.lost_bases.items():
            values[np.isin(self.names, names)] = np.nan
            notes.append(f"The base level {base} has no finite estimate. {rebased_note(names)}")
        return Outcome(values, " ".join(notes))
