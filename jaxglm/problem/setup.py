"""What is settled about a model before any step is taken: its rows, its coefficients and its constraints."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from jaxglm.design.groupings import RANDOM
from jaxglm.encoding.encoded import Encoded
from jaxglm.engine.constraints import Constraints
from jaxglm.problem.bases import choose_bases
from jaxglm.problem.coordinates import Coordinates
from jaxglm.problem.edges import Edges
from jaxglm.problem.penalties import SmoothPenalty
from jaxglm.problem.restrictions import resolve_restrictions
from jaxglm.problem.separation import Ends, Limits, Separation
from jaxglm.problem.stated import restrict_coefficients, variance_ranges
from jaxglm.problem.variances import NO_RANDOM_EFFECTS, RandomPart, variance_key, variance_labels
from jaxglm.spec.options import FitOptions
from jaxglm.spec.spec import Spec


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
class Setup:
    """A model on its encoded rows. Rows that are set aside on the way to the maximum make a new one.

    Attributes:
        separation: The rows that are fitted.
        coordinates: Each predictor's coefficients, as the optimiser sees them.
        scalars: The other parameters. The variances of any random effects come first.
        notes: What the user is to be warned of.
        free_labels: The smooths whose strengths this fit is to choose.
        edges: Where the mean's range ends, if its link can reach such an end.
        random: The random effects. There are none in the stages that only give them a start.
    """

    spec: Spec
    separation: Separation
    coordinates: Mapping[str, Coordinates]
    scalars: Mapping[str, Scalar]
    notes: tuple[str, ...]
    free_labels: tuple[str, ...]
    edges: Edges | None = None
    random: RandomPart = NO_RANDOM_EFFECTS

    @classmethod
    def of(
        cls,
        spec: Spec,
        encoded: Encoded,
        scalars: Mapping[str, Scalar],
        ends: dict[str, Ends],
        typical: Mapping[str, float],
        options: FitOptions,
    ) -> Setup:
        """Choose the base levels, set aside separated levels, and find the aliased coefficients."""
        restrictions = resolve_restrictions(spec, encoded.designs, options.fixed_cells)
        separation = Separation.of(encoded, ends, restrictions)
        bases, notes = choose_bases(spec.term_bases, encoded, separation.kept_rows, restrictions)
        codings = {name: restricted.coding(bases[name]) for name, restricted in restrictions.items()}
        labels = [label for grouping in encoded.groupings for label in variance_labels(spec, grouping)]
        restrict_coefficients(spec, codings, restrictions, labels)
        for name, coding in codings.items():
            restrictions[name].check(coding)
            notes += restrictions[name].remarks
            if restrictions[name].is_coupled.any():
                restrictions[name].anchor_maps(coding, separation.kept_rows.by_cell(encoded.cells[name]))
        separation = separation.without_separated_cells(codings)
        coordinates = {
            name: Coordinates.of(
                separation.store, coding, encoded.cells[name], restrictions[name], typical.get(name, 1.0)
            )
            for name, coding in codings.items()
        }
        ranges = [each for grouping in encoded.groupings for each in variance_ranges(spec, grouping)]
        variances = [Scalar(label, *ends) for label, ends in zip(labels, ranges, strict=True)]
        scalars = {**{variance_key(index): each for index, each in enumerate(variances)}, **scalars}
        known = options.smoothing.strengths if options.smoothing else {}
        smooths = [smooth for each in restrictions.values() for smooth in each.smooths]
        free = tuple(smooth.label for smooth in smooths if smooth.held is None and smooth.label not in known)
        return cls(spec, separation, coordinates, scalars, (*encoded.notes(), *notes), free)

    @cached_property
    def limits(self) -> Limits:
        """By predictor, the directions to infinity that explain the rows set aside."""
        return self.separation.settled(self.coordinates)

    @property
    def variance_names(self) -> list[str]:
        return [name for name in self.scalars if name.startswith(RANDOM)]

    @property
    def smooths(self) -> list[tuple[str, SmoothPenalty]]:
        """Each smooth's penalty, with its predictor."""
        return [(name, s) for name, c in self.coordinates.items() for s in c.restrictions.smooths]

    @property
    def free_smooths(self) -> list[tuple[str, SmoothPenalty]]:
        return [(name, smooth) for name, smooth in self.smooths if smooth.label in self.free_labels]

    def labels(self, name: str) -> list[str]:
        if name in self.scalars:
            return [self.scalars[name].label]
        return [self.spec.prefix(name) + label for label in self.coordinates[name].coding.names]
