"""A model on its encoded rows, with a current value for every predictor and scalar."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from jaxglm.design.groupings import RANDOM
from jaxglm.design.products import Block
from jaxglm.encoding.encoded import Encoded
from jaxglm.engine.constraints import Constraints
from jaxglm.engine.linalg.information import Information
from jaxglm.engine.mixed.joint import Joint
from jaxglm.engine.mixed.marginal import Marginal
from jaxglm.engine.mixed.prior import Prior
from jaxglm.engine.mixed.random_design import RandomDesign
from jaxglm.engine.objective import Objective, totals_over
from jaxglm.engine.penalty import Lasso, Penalty
from jaxglm.engine.rows import RowFunction, Values
from jaxglm.engine.storage.store import Store
from jaxglm.errors import FormulaError
from jaxglm.problem.bases import choose_bases
from jaxglm.problem.coordinates import Coordinates
from jaxglm.problem.edges import Edges
from jaxglm.problem.penalties import SmoothPenalty
from jaxglm.problem.restrictions import resolve_restrictions
from jaxglm.problem.separation import Ends, Limits, Separation
from jaxglm.problem.variances import RandomPart, variance_key, variance_labels
from jaxglm.spec.options import FitOptions, Smoothing
from jaxglm.spec.spec import Spec

NO_SMOOTHING = Smoothing({}, {})
# A change in a log strength that is neither negligible nor wild.
_TYPICAL_LOG_STRENGTH = 2.0


@dataclass(frozen=True)
class Scalar:
    """A scalar parameter. The user sees its `label`, and `typical` is a size that would be no surprise."""

    label: str
    lower: float = -math.inf
    upper: float = math.inf
    typical: float = 1.0

    @property
    def constraints(self) -> Constraints:
        if math.isinf(self.lower) and math.isinf(self.upper):
            return Constraints.none(1)
        return Constraints(sp.eye_array(1, format="csr"), np.array([self.lower]), np.array([self.upper]))


@dataclass(frozen=True)
class Problem:
    """Predictors and scalars with their current values. Those that are `varying` make up θ.

    The variance parameters of any random effects are the first scalars. They vary once `random` is set.
    `smoothing` has the strengths of the smooths that `shrink` does not hold, once they have any. Those that
    are still to be chosen are in `free_labels`. `nearby` is the log-likelihood's information along all the
    predictors, at a point not far off. It only shortens the way to the maximum.
    """

    spec: Spec
    separation: Separation
    coordinates: Mapping[str, Coordinates]
    scalars: Mapping[str, Scalar]
    values: Mapping[str, np.ndarray]
    varying: tuple[str, ...]
    notes: tuple[str, ...] = ()
    edges: Edges | None = None
    random: RandomPart | None = None
    smoothing: Smoothing = NO_SMOOTHING
    free_labels: tuple[str, ...] = ()
    nearby: Information | None = None

    @classmethod
    def of(
        cls,
        spec: Spec,
        encoded: Encoded,
        scalars: Mapping[str, Scalar],
        ends: dict[str, Ends],
        typical: Mapping[str, float],
        options: FitOptions,
    ) -> Problem:
        """Set up a model with everything varying, and at 0 or as near as the constraints allow."""
        restrictions = resolve_restrictions(spec, encoded.designs, options.fixed_cells)
        separation = Separation.of(encoded, ends, restrictions)
        bases, notes = choose_bases(spec.base, encoded, separation.kept_rows, restrictions)
        codings = {name: restricted.coding(bases[name]) for name, restricted in restrictions.items()}
        for name, coding in codings.items():
            restrictions[name].check(coding)
            notes += restrictions[name].notes(spec.prefix(name))
            if restrictions[name].smooths:
                restrictions[name].centre_maps(coding, separation.all_rows.by_cell(encoded.cells[name]))
        separation = separation.without_separated_cells(codings)
        coordinates = {
            name: Coordinates.of(
                separation.store, coding, encoded.cells[name], restrictions[name], typical.get(name, 1.0)
            )
            for name, coding in codings.items()
        }
        labels = [label for grouping in encoded.groupings for label in variance_labels(spec, grouping)]
        scalars = {**{variance_key(index): Scalar(label) for index, label in enumerate(labels)}, **scalars}
        values = {name: np.zeros(len(c.kept)) for name, c in coordinates.items()}
        values |= {name: np.zeros(1) for name in scalars}
        problem = cls(
            spec, separation, coordinates, scalars, values, tuple(values), (*encoded.notes(), *notes)
        )
        smoothing = options.smoothing or NO_SMOOTHING
        free = [s.label for _, s in problem.smooths if s.held is None and s.label not in smoothing.strengths]
        smoothing = smoothing._replace(tilts={}) if free else smoothing
        return replace(problem, smoothing=smoothing, free_labels=tuple(free)).allowed()

    @property
    def encoded(self) -> Encoded:
        return self.separation.encoded

    def only(self, *names: str) -> Problem:
        """The problem in which only these predictors and scalars vary."""
        return replace(self, varying=tuple(name for name in self.values if name in names))

    def having(self, values: Mapping[str, np.ndarray | float]) -> Problem:
        """The problem with some predictors or scalars at other values."""
        changed = {name: np.atleast_1d(np.asarray(value, float)) for name, value in values.items()}
        return replace(self, values={**self.values, **changed})

    def allowed(self) -> Problem:
        """The problem with each predictor moved to the nearest point that its constraints allow."""
        values = {}
        for name, coordinates in self.coordinates.items():
            if len(coordinates.constraints):
                if (nearest := coordinates.constraints.nearest(self.values[name])) is None:
                    raise FormulaError(
                        "No relativities satisfy groups=, fixed=, bounds= and monotone= together. Look for a "
                        "group that straddles a level which the order and the bounds keep apart from it."
                    )
                values[name] = nearest
        return self.having(values)

    def noting(self, *notes: str) -> Problem:
        return replace(self, notes=self.notes + notes)

    def on_rows(self, separation: Separation) -> Problem:
        """The same predictors on fewer rows, where more columns may be aliased."""
        coordinates = {}
        values = {}
        for name, old in self.coordinates.items():
            cells = self.encoded.cells[name]
            restrictions = separation.restrictions[name]
            coordinates[name] = Coordinates.of(
                separation.store, old.coding, cells, restrictions, old.predictor.typical
            )
            values[name] = coordinates[name].from_all(old.to_all(self.values[name]))
        narrower = replace(self, separation=separation, coordinates=coordinates, nearby=None)
        return narrower.having(values).allowed()

    @cached_property
    def limits(self) -> Limits:
        """By predictor, the directions to infinity that explain the rows set aside."""
        return self.separation.settled(self.coordinates)

    def with_outliers_back(self) -> Problem | None:
        """The problem with the rows that only seemed to be separated, if any were set aside."""
        separation = self.separation.without_false_drifts(self.coordinates)
        return self.on_rows(separation) if separation else None

    def on_store(self, store: Store) -> Problem:
        """The same rows, with other columns."""
        return replace(self, separation=replace(self.separation, store=store))

    @cached_property
    def spans(self) -> dict[str, slice]:
        ends = np.cumsum([len(self.values[name]) for name in self.varying]).tolist()
        return {n: slice(end - len(self.values[n]), end) for n, end in zip(self.varying, ends, strict=True)}

    @property
    def theta(self) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(self.values[name] for name in self.varying)])

    def at(self, theta: np.ndarray) -> Problem:
        return self.having({name: theta[span] for name, span in self.spans.items()})

    def scalar(self, name: str) -> float:
        return float(self.values[name][0])

    @property
    def variance_names(self) -> list[str]:
        return [name for name in self.scalars if name.startswith(RANDOM)]

    @property
    def is_variance(self) -> np.ndarray:
        """Which coordinates of θ are variance parameters."""
        flags = np.array([name.startswith(RANDOM) for name in self.varying], bool)
        return np.repeat(flags, [len(self.values[name]) for name in self.varying])

    def without_variances(self) -> Problem:
        return self.only(*(name for name in self.varying if not name.startswith(RANDOM)))

    @property
    def is_coefficient(self) -> np.ndarray:
        """Which coordinates of θ are a predictor's."""
        return self._by_part(lambda coordinates: np.ones(len(coordinates.kept))) > 0

    @property
    def smooths(self) -> list[tuple[str, SmoothPenalty]]:
        """Each smooth's penalty, with its predictor."""
        return [(name, s) for name, c in self.coordinates.items() for s in c.restrictions.smooths]

    @property
    def free_smooths(self) -> list[tuple[str, SmoothPenalty]]:
        return [(name, smooth) for name, smooth in self.smooths if smooth.label in self.free_labels]

    def strengths(self, smooth: SmoothPenalty) -> Sequence[float]:
        """Those of each margin. They are 0 until they have been given any."""
        return smooth.held or self.smoothing.strengths.get(smooth.label) or [0.0] * len(smooth.matrices)

    @property
    def has_strengths(self) -> bool:
        return set(self.free_labels) <= self.smoothing.strengths.keys()

    @property
    def free_strengths(self) -> np.ndarray:
        return np.array([x for _, smooth in self.free_smooths for x in self.strengths(smooth)])

    def with_strengths(self, free_strengths: np.ndarray) -> Problem:
        remaining = iter(free_strengths.tolist())
        chosen = {s.label: list(islice(remaining, len(s.matrices))) for _, s in self.free_smooths}
        return replace(
            self, smoothing=self.smoothing._replace(strengths={**self.smoothing.strengths, **chosen})
        )

    def _smooth_matrices(self, smooths: list[tuple[str, SmoothPenalty]]) -> list[sp.csr_array]:
        """Each margin's penalty along θ, at its strength."""
        matrices = []
        for name, smooth in smooths:
            if name in self.varying:
                placement = sp.eye_array(len(self.theta), format="csr")[self.spans[name]]
                pairs = zip(
                    self.strengths(smooth), self.coordinates[name].smooth_matrices[smooth.label], strict=True
                )
                matrices += [sp.csr_array(placement.T @ (x * matrix) @ placement) for x, matrix in pairs]
        return matrices

    def is_smoothed(self, only_free: bool = False) -> np.ndarray:
        """Which coordinates of θ a smooth's penalty bears on."""
        matrices = self._smooth_matrices(self.free_smooths if only_free else self.smooths)
        return sum((matrix.diagonal() for matrix in matrices), np.zeros(len(self.theta))) > 0

    def prior(self, places: np.ndarray, is_free: bool) -> Prior:
        """The prior of the random effects, and of the coordinates at these places in a θ with no variances.

        If the strengths are free, it has their penalties. Its log strengths are against the current ones.
        """
        bases = tuple(variances.basis for variances in self.random.variances) if self.random else ()
        if not (is_free and self.free_labels):
            return Prior(bases, places)
        matrices = [sp.csr_array(x[places][:, places]) for x in self._smooth_matrices(self.free_smooths)]
        spectra = scipy.linalg.block_diag(*(smooth.spectra for _, smooth in self.free_smooths))
        return Prior(bases, places, tuple(matrices), self.free_strengths[:, None] * spectra)

    def marginal(
        self,
        function: RowFunction,
        integrated: np.ndarray | None = None,
        is_free: bool = False,
        is_profiled: np.ndarray | None = None,
    ) -> Marginal:
        """The marginal likelihood, along the coordinates not `integrated` and any free log strengths."""
        plain = self.without_variances()
        is_variance = self.is_variance
        integrated = np.zeros(len(is_variance), bool) if integrated is None else integrated
        prior = plain.prior(np.flatnonzero(integrated[~is_variance]), is_free)
        objective = plain.objective(function)
        if is_free:
            objective = replace(objective, penalty=plain.held_penalty)
        if is_profiled is not None:
            prior = replace(prior, profiled=np.flatnonzero(is_profiled[integrated]))
        is_tau = np.append(is_variance[~integrated], np.ones(len(prior.penalties), bool))
        typical = [self.scalars[name].typical for name in self.variance_names]
        typical += [_TYPICAL_LOG_STRENGTH] * len(prior.penalties)
        design = self.random.design if self.random else RandomDesign((), (), {})
        points = self.random.points if self.random else 1
        return Marginal(Joint(objective, design), prior, plain.theta, is_tau, np.array(typical), points)

    def objective(self, function: RowFunction) -> Objective:
        """The sum of a row function, without any random effects."""
        assert not self.is_variance.any()
        predictors = {
            name: c.predictor if name in self.varying else c.predictor.fixed_at(self.values[name])
            for name, c in self.coordinates.items()
        }
        scalars = {name: scalar.typical for name, scalar in self.scalars.items() if name in self.varying}
        constants = {
            name: self.scalar(name)
            for name in self.scalars
            if name not in (*self.varying, *self.variance_names)
        }
        constraints = [
            (self.scalars.get(name) or self.coordinates[name]).constraints for name in self.varying
        ]
        joined = Constraints.joined([Constraints.none(0), *constraints])
        return Objective(
            self.separation.store, function, predictors, scalars, constants, joined, self.penalty
        )

    def with_intercepts_only(self, function: RowFunction, names: Collection[str]) -> Objective:
        """The objective in which each of these predictors is one number, or 0 if it has no intercept."""
        constant = self.only().objective(function)
        chosen = {name: self.coordinates[name] for name in names}
        scalars = {name: c.predictor.typical for name, c in chosen.items() if c.constant is not None}
        predictors = {name: predictor for name, predictor in constant.predictors.items() if name not in names}
        constants = {**constant.constants, **dict.fromkeys(names, 0.0)}
        return Objective(
            constant.store, function, predictors, scalars, constants, Constraints.none(len(scalars))
        )

    def _by_part(self, of_predictor: Callable[[Coordinates], np.ndarray]) -> np.ndarray:
        parts = [
            of_predictor(self.coordinates[name]) if name in self.coordinates else [0.0]
            for name in self.varying
        ]
        return np.concatenate([np.zeros(0), *parts])

    def _penalty_with(self, smooths: list[tuple[str, SmoothPenalty]]) -> Penalty:
        ridge = Penalty.ridge(self._by_part(lambda coordinates: coordinates.penalty))
        tilt = np.zeros(len(self.theta))
        for name in self.smoothing.tilts.keys() & self.spans.keys() & self.scalars.keys():
            tilt[self.spans[name]] = self.smoothing.tilts[name]
        return Penalty(sum(self._smooth_matrices(smooths), ridge.matrix), tilt)

    @cached_property
    def penalty(self) -> Penalty:
        return self._penalty_with(self.smooths)

    @cached_property
    def held_penalty(self) -> Penalty:
        """The penalty, but for the smooths whose strengths are still to be chosen."""
        return self._penalty_with([(name, s) for name, s in self.smooths if s.label not in self.free_labels])

    @property
    def guessed_information(self) -> Information | None:
        """The penalised information, if that of the log-likelihood is known nearby along this θ."""
        if self.nearby is None or self.varying != tuple(self.coordinates) or len(self.lasso):
            return None
        return self.nearby.plus(self.penalty.matrix) if len(self.nearby) == len(self.theta) else None

    @cached_property
    def lasso(self) -> Lasso:
        if not self.spec.has_lasso:
            return Lasso.none(len(self.theta))
        parts = [
            self.coordinates[name].lasso if name in self.coordinates else Lasso.none(1)
            for name in self.varying
        ]
        return Lasso.joined([Lasso.none(0), *parts])

    @property
    def is_penalised(self) -> bool:
        return bool(self.penalty or len(self.lasso))

    @property
    def penalty_paid(self) -> float:
        return self.penalty.value(self.theta)

    def totals(self, function: RowFunction) -> dict[str, float]:
        """The sums of a row function's named quantities, with any random effects at their modes."""
        objective = self.without_variances().objective(function)
        if self.random is None or self.random.modes is None:
            return objective.totals(function, self.without_variances().theta)
        return totals_over(objective.store, function, self.row_inputs(objective))

    def row_inputs(self, objective: Objective) -> Callable[[Block], Values]:
        """What an objective's row function is given in each block, with any random effects at their modes."""
        theta = self.without_variances().theta
        if self.random is None or self.random.modes is None:
            return objective.values(theta)
        return Joint(objective, self.random.design).values(theta, self.random.modes)

    def labels(self, name: str) -> list[str]:
        if name in self.scalars:
            return [self.scalars[name].label]
        return [self.spec.prefix(name) + label for label in self.coordinates[name].coding.names]

    @property
    def names(self) -> list[str]:
        """The parameters behind θ, aliased ones included."""
        return [label for name in self.varying for label in self.labels(name)]

    @property
    def theta_names(self) -> list[str]:
        kept = {
            name: self.coordinates[name].kept if name in self.coordinates else [0] for name in self.varying
        }
        return [str(label) for name in self.varying for label in np.array(self.labels(name), str)[kept[name]]]

    @property
    def transform(self) -> sp.csr_array:
        """The map from θ to the parameters in `names`."""
        one = sp.eye_array(1)
        blocks = [
            one if name in self.scalars else self.coordinates[name].to_coefficients for name in self.varying
        ]
        return sp.csr_array(sp.block_diag([sp.csr_array((0, 0)), *blocks]))

    @property
    def parameters(self) -> np.ndarray:
        fixed = self._by_part(lambda coordinates: np.nan_to_num(coordinates.fixed_values))
        values = self.transform @ self.theta + fixed
        if self.random is not None and self.is_variance.any():
            values[self.variance_span] = self.random.reported(self.theta[self.is_variance])[0]
        return values

    @property
    def variance_span(self) -> slice:
        """Where the standard deviations and correlations stand in `names`, if they vary."""
        first = sum(self.coordinates[name].coding.size for name in self.varying if name in self.coordinates)
        return slice(first, first + len(self.variance_names))

    @property
    def state(self) -> dict[str, float]:
        return dict(zip(self.names, self.parameters.tolist(), strict=True))

    def started_at(self, start: Mapping[str, float]) -> Problem:
        """The problem with the varying parameters that `start` names set to its values."""
        state = self.state | dict(start)
        values = {}
        for name in self.varying:
            labels = self.labels(name)
            if any(label in start for label in labels):
                parameters = np.array([state[label] for label in labels])
                if scalar := self.scalars.get(name):
                    values[name] = parameters.clip(scalar.lower, scalar.upper)
                else:
                    values[name] = self.coordinates[name].from_coefficients(parameters)
        return self.having(values).allowed()
