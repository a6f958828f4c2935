"""The members of a batch as weights on one problem, fitted together by Newton's method."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxglm.analysis.refit import training_of
from jaxglm.batches.batch import Outcome
from jaxglm.design.layout import Slot
from jaxglm.design.terms import Term
from jaxglm.encoding.code_sums import is_full
from jaxglm.engine.rows import RowFunction
from jaxglm.engine.solvers.batched_newton import MOST_COORDINATES, Task, maximise_together
from jaxglm.errors import first_few
from jaxglm.estimators.glm.dispersion import estimated_dispersion_names
from jaxglm.estimators.glm.row_functions import glm_rows
from jaxglm.models.fit import Fit
from jaxglm.models.glm import GLM
from jaxglm.problem.problem import Problem
from jaxglm.spec.glm import MEAN, POWER


class WeightedRows(NamedTuple):
    """The positions of a member's rows among all the rows, and how many times each one counts."""

    positions: np.ndarray
    replicate: np.ndarray


def fit_together(
    pooled: Fit,
    rows_of: Callable[[int], WeightedRows],
    count: int,
    sizes: Sequence[int] | None,
    limit: int | None,
) -> list[Outcome | None]:
    """Fit many members at once, from the pooled estimates. None stands for one that must be fitted alone."""
    common = _common_problem(pooled)
    if common is None:
        return [None] * count
    problem, function = common
    size = len(problem.theta)
    if not 0 < size <= MOST_COORDINATES:
        return [None] * count
    terms = _FactorTerm.of(problem)
    separations = [_Separated(size) for _ in range(count)]

    def task(index: int) -> Task | None:
        rows = rows_of(index)
        for term in terms:
            rows = term.without_separated(rows, separations[index])
        # With so few rows, the full fit is the judge of whether there are degrees of freedom left.
        enough = min(len(rows.positions), rows.replicate.sum()) > size + 1
        return Task(rows.positions, rows.replicate, separations[index].stand_in_bases) if enough else None

    states = maximise_together(problem.objective(function), problem.theta, task, count, sizes, limit)
    naming = _Naming.of(problem, pooled)
    return [
        naming.outcome(state.trial, state.empty, separated) if state.converged else None
        for state, separated in zip(states, separations, strict=True)
    ]


def rebased_note(names: Sequence[str]) -> str:
    """The note on parameters that a member measures from another base level than the batch does."""
    return (
        f"So .params has no value for {first_few(names, 3)}, which the fit itself has against another base."
    )


def _common_problem(pooled: Fit) -> tuple[Problem, RowFunction] | None:
    """The problem and row function that all members share, or None if they cannot be fitted together.

    It has the separated rows back in, and varies whatever bears on the listed parameters.
    """
    problem = training_of(pooled).problem
    function = training_of(pooled).function
    model = pooled.model
    if pooled.result.random or problem.smooths or model.spec.has_lasso:
        return None
    if any(len(coordinates.edges) for coordinates in problem.coordinates.values()):
        return None  # Those constraints come from rows that a member may not have.
    if problem.separation.store is not problem.encoded.store:
        problem = problem.on_rows(replace(problem.separation, store=problem.encoded.store))
    if not isinstance(model, GLM):
        return problem, function
    dispersion_names = estimated_dispersion_names(model.spec)
    if not model.spec.has_deviance:
        # From a bound or from infinity, there is no way back to a member's own maximum.
        is_inside = (
            set(dispersion_names) <= set(problem.varying) and not pooled.result.estimates.undetermined.size
        )
        return (problem, function) if is_inside else None
    penalised = bool(problem.penalty)
    joint = (
        penalised
        or POWER in dispersion_names
        or model.dispersion is not None
        or model.spec.family.dispersion == "shape"
    )
    if joint and (pooled.result.statistics.reml or (penalised and model.spec.has_moment_scale)):
        return None
    rows = glm_rows(model.spec)
    if dispersion_names and joint:
        return problem.only(MEAN, *dispersion_names), rows.log_density
    return problem.only(MEAN), rows.kernel


class _Separated:
    """The levels of one member that have no finite estimate, such as those with no claims.

    Attributes:
        signs: By coordinate, the sign of the infinity that it goes to, or 0. The last is for base levels.
        stand_in_bases: The coordinates that stay where they start, each in place of a lost base level.
        lost_bases: Those base levels, each with the parameters that are measured from it.
    """

    def __init__(self, size: int) -> None:
        self.signs = np.zeros(size + 1, np.int8)
        self.stand_in_bases = np.zeros(size, bool)
        self.lost_bases: dict[str, list[str]] = {}


class _Base(NamedTuple):
    """A base level that can give way to another, and the parameters that are measured from it."""

    name: str
    parameters: list[str]


@dataclass(frozen=True)
class _FactorTerm:
    """One term of factors, checked for levels whose responses are all at one end of their range.

    As in `Separation`, the estimate of such a level goes to infinity.

    Attributes:
        coordinate: By row, that of its level, or one past the end of θ for a base level.
        free: By coordinate, whether it is one of this term's that may go to infinity.
        sign: The sign of that infinity.
        inside: By row, whether its response is away from that end.
    """

    coordinate: np.ndarray
    free: np.ndarray
    base: _Base | None
    sign: int
    inside: np.ndarray

    @classmethod
    def of(cls, problem: Problem) -> list[_FactorTerm]:
        encoded = problem.encoded
        size = len(problem.theta)
        found = []
        layout = encoded.store.layout
        columns = encoded.columns
        constrained = problem.objective(lambda values: 0.0).constraints.matrix.indices
        codes = encoded.store.by_row(lambda block: block.codes)
        for name, ends in problem.separation.ends.items():
            coordinates = problem.coordinates[name]
            indicator = (encoded.cells[name].indicator @ coordinates.coding.matrix)[:, coordinates.kept]
            terms = [term for term in coordinates.coding.design.terms if term.factors and not term.numerics]
            for term in sorted(terms, key=lambda term: not term.is_one_factor):
                pack = layout.pack_of(term)
                places = np.flatnonzero(np.isin(coordinates.kept, coordinates.coding.columns(term)))
                entries = indicator[layout.spans[Slot(pack, 0)]][:, places].tocoo()
                coordinate_by_code = np.full(layout.packs[pack].size, size, np.int16)
                coordinate_by_code[entries.row] = problem.spans[name].start + places[entries.col]
                free = np.zeros(size + 1, bool)
                free[problem.spans[name].start + places] = coordinates.penalty[places] == 0
                free[constrained] = False
                base = _movable_base(problem, name, term) if free.sum() == len(places) else None
                free[size] = base is not None
                insides = (columns["y"] > 0, ~is_full(columns))
                for sign, inside in zip(ends, insides, strict=True):
                    if sign:
                        found.append(cls(coordinate_by_code[codes[pack]], free, base, sign, inside))
        return found

    def without_separated(self, rows: WeightedRows, separated: _Separated) -> WeightedRows:
        """Drop a member's rows in levels that have no finite estimate, and note those in `separated`."""
        positions = rows.positions
        informative = self.coordinate[positions.compress(self.inside.take(positions))]
        infinite = self.free.copy()
        infinite[informative] = False
        if not infinite.any():
            return rows
        if self.base and infinite[-1] and len(informative) and self.base.name not in separated.lost_bases:
            separated.stand_in_bases[np.bincount(informative).argmax()] = True
            separated.lost_bases[self.base.name] = self.base.parameters
        coordinate = self.coordinate[positions]
        dropped = infinite[coordinate]
        separated.signs[coordinate[dropped]] = self.sign
        return WeightedRows(positions[~dropped], rows.replicate[~dropped])


def _movable_base(problem: Problem, predictor: str, term: Term) -> _Base | None:
    """The base level of a plain factor beside a plain intercept, and None for any other term."""
    coordinates = problem.coordinates[predictor]
    prefix = problem.spec.prefix(predictor)
    coding = coordinates.coding
    factor, *others = term.factors
    columns = [0, *coding.columns(term)]
    alone = sum(factor in other.variables for other in coding.design.terms) == 1 and not others
    if not (alone and Term(()) in coding.design.cells and np.isin(columns, coordinates.kept).all()):
        return None
    if coordinates.strength[0] or 0 in coordinates.limits.matrix.indices:
        return None
    parameters = [prefix + coding.names[column] for column in columns]
    return _Base(prefix + factor.names[coding.bases[factor]], parameters)


@dataclass(frozen=True)
class _Naming:
    """The map from θ to the listed parameters, which are constant + transform @ θ.

    `places` has the listed position of each coordinate, or −1.
    """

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

    def outcome(self, theta: np.ndarray, empty: np.ndarray, separated: _Separated) -> Outcome:
        """One member's parameters and notes. `empty` marks the coordinates that none of its rows has."""
        values = self.constant + self.transform @ theta
        signs = separated.signs[:-1]
        notes = []
        infinite = self.places[signs != 0]
        if len(infinite):
            notes.append(f"No finite estimate exists for {first_few(self.names[infinite])}.")
        lacking = self.places[empty & (signs == 0) & (self.places >= 0)]
        if len(lacking):
            notes.append(f"It has no rows to estimate {first_few(self.names[lacking])}.")
        values[lacking] = np.nan
        values[infinite] = np.inf * signs[signs != 0]
        for base, names in separated.lost_bases.items():
            values[np.isin(self.names, names)] = np.nan
            notes.append(f"The base level {base} has no finite estimate. {rebased_note(names)}")
        return Outcome(values, " ".join(notes))
