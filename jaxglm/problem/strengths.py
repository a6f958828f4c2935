"""The penalties along θ, at their current strengths."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
import scipy.linalg

from jaxglm.design.matrices import selection
from jaxglm.engine.linalg.symmetric import Symmetric, along, among
from jaxglm.engine.mixed.prior import Prior
from jaxglm.engine.penalty import Lasso, Penalty
from jaxglm.problem.penalties import SmoothPenalty
from jaxglm.problem.setup import Setup
from jaxglm.spec.options import Smoothing


@dataclass(frozen=True)
class Penalties:
    """The ridges, smooths and lassos on a θ whose predictors and scalars stand at `spans`."""

    setup: Setup
    spans: Mapping[str, slice]
    smoothing: Smoothing

    @property
    def _size(self) -> int:
        return max((span.stop for span in self.spans.values()), default=0)

    @cached_property
    def quadratic(self) -> Penalty:
        """The ridges and the smooths."""
        return self._with(self.setup.smooths)

    @cached_property
    def held(self) -> Penalty:
        """Those, but for the smooths whose strengths are free."""
        return self._with(
            [(name, s) for name, s in self.setup.smooths if s.label not in self.setup.free_labels]
        )

    @cached_property
    def lasso(self) -> Lasso:
        if not self.setup.spec.has_lasso:
            return Lasso.none(self._size)
        coordinates = self.setup.coordinates
        parts = [coordinates[name].lasso if name in coordinates else Lasso.none(1) for name in self.spans]
        return Lasso.joined([Lasso.none(0), *parts])

    def strengths(self, smooth: SmoothPenalty) -> Sequence[float]:
        """The strength on each margin of a smooth. A free one starts at 0."""
        return smooth.held or self.smoothing.strengths.get(smooth.label) or [0.0] * len(smooth.matrices)

    @property
    def free_strengths(self) -> np.ndarray:
        return np.array([x for _, smooth in self.setup.free_smooths for x in self.strengths(smooth)])

    def smoothing_at(self, free_strengths: np.ndarray) -> Smoothing:
        remaining = iter(free_strengths.tolist())
        chosen = {s.label: list(islice(remaining, len(s.matrices))) for _, s in self.setup.free_smooths}
        return self.smoothing._replace(strengths={**self.smoothing.strengths, **chosen})

    def is_smoothed(self, only_free: bool = False) -> np.ndarray:
        """Which coordinates of θ a smooth's penalty bears on."""
        matrices = self._matrices(self.setup.free_smooths if only_free else self.setup.smooths)
        return sum((matrix.diagonal() for matrix in matrices), np.zeros(self._size)) > 0

    def prior(self, places: np.ndarray, is_free: bool) -> Prior:
        """The prior of the random effects, and of the coordinates at these places in a θ with no variances.

        If the strengths are free, it has their penalties. Its log strengths are against the current ones.
        """
        bases = tuple(variances.basis for variances in self.setup.random.variances)
        if not (is_free and (smooths := self.setup.free_smooths)):
            return Prior(bases, places)
        matrices = [among(x, places) for x in self._matrices(smooths)]
        spectra = scipy.linalg.block_diag(*(smooth.spectra for _, smooth in smooths))
        return Prior(bases, places, tuple(matrices), self.free_strengths[:, None] * spectra)

    def _matrices(self, smooths: list[tuple[str, SmoothPenalty]]) -> list[Symmetric]:
        """Each margin's penalty along θ, at its strength."""
        matrices = []
        for name, smooth in smooths:
            if name in self.spans:
                placement = selection(self.spans[name], self._size)
                margins = self.setup.coordinates[name].smooth_matrices[smooth.label]
                for strength, matrix in zip(self.strengths(smooth), margins, strict=True):
                    matrices.append(along(strength * matrix, placement))
        return matrices

    def _with(self, smooths: list[tuple[str, SmoothPenalty]]) -> Penalty:
        ridges = np.zeros(self._size)
        slope = np.zeros(self._size)
        for name, span in self.spans.items():
            if name in self.setup.coordinates:
                ridges[span] = self.setup.coordinates[name].penalty
            else:
                slope[span] = self.smoothing.slopes.get(name, 0.0)
        return Penalty(sum(self._matrices(smooths), Penalty.ridge(ridges).matrix), slope)
