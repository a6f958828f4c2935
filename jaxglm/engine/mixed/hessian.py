"""The Hessian of all that is integrated out, factorised by blocks.

The random effects are b = Lu with u standard normal, so their Hessian is I + LᵀZᵀWZL, even where L is
singular. The grouping with the most effects is eliminated first, level by level, and then the other groupings
as one dense matrix. Any coefficients that are integrated out come last.

A wide dense matrix takes most of a fit's time, so a *rough* Hessian goes without it on the way to the top.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from jaxglm.engine.blas import blas_threads_for
from jaxglm.engine.linalg.covariance import Covariance
from jaxglm.engine.linalg.information import Factorisation, Information
from jaxglm.engine.linalg.sparse import sampled_product
from jaxglm.engine.mixed.random_design import Blocks, GroupingPair, RandomDesign, by_level, product

# A rough solve ends when its residual has fallen to this share, or after so many steps.
_ROUGH_RESIDUAL = 1e-4
_MOST_ROUGH_STEPS = 50


def _summed(levels: np.ndarray, blocks: np.ndarray, count: int) -> np.ndarray:
    """The sum of the blocks of each level."""
    columns = [np.bincount(levels, column, count) for column in blocks.reshape(len(blocks), -1).T]
    return np.stack(columns, axis=1).reshape(count, *blocks.shape[1:])


def _log_determinant(roots: Iterable[np.ndarray]) -> float:
    """That of all the matrices that have these `inverse_roots`."""
    return float(-2 * sum(np.log(root.diagonal(axis1=1, axis2=2)).sum() for root in roots))


def inverse_roots(matrices: np.ndarray) -> np.ndarray | None:
    """For each small H, the upper triangular R with RRᵀ = H⁻¹. None if one is not positive definite."""
    if matrices.shape[-1] == 1:
        return 1 / np.sqrt(matrices) if (matrices > 0).all() else None
    try:
        return np.linalg.inv(np.linalg.cholesky(matrices)).mT
    except np.linalg.LinAlgError:
        return None


@dataclass(frozen=True, eq=False)
class Elimination:
    """Where each block stands once the `first` grouping is set apart from the rest, which form the core."""

    design: RandomDesign

    @cached_property
    def first(self) -> int:
        return int(np.argmax([span.stop - span.start for span in self.design.spans]))

    @cached_property
    def rest(self) -> np.ndarray:
        """The core's places in the vector of effects."""
        if not self.design.sizes:
            return np.zeros(0, int)
        return np.delete(np.arange(self.design.size), self.design.spans[self.first])

    @cached_property
    def places(self) -> dict[GroupingPair, tuple[np.ndarray, np.ndarray]]:
        """The row and the column of each entry of the blocks, within the first grouping or else the core."""
        design = self.design
        positions = np.zeros(design.size, np.int32)
        positions[self.rest] = np.arange(len(self.rest))
        positions[design.spans[self.first]] = np.arange(design.size - len(self.rest))
        parts = design.split(positions)
        places = {}
        for r, s in design.shapes.keys() - {(self.first, self.first)}:
            left, right = design.crossings.get((r, s), (slice(None), slice(None)))
            rows, columns = np.broadcast_arrays(parts[r][left][:, :, None], parts[s][right][:, None, :])
            places[r, s] = rows, columns
        return places

    @cached_property
    def bordering(self) -> list[GroupingPair]:
        return [pair for pair in self.design.crossings if self.first in pair]

    def from_first(self, pair: GroupingPair, blocks: np.ndarray) -> np.ndarray:
        """A bordering pair's blocks with the first grouping along their rows. It is its own inverse."""
        return blocks if pair[0] == self.first else blocks.mT

    def first_levels(self, pair: GroupingPair) -> np.ndarray:
        return self.design.crossings[pair][pair.index(self.first)]

    @cached_property
    def border(self) -> sp.csr_array:
        """The border's pattern. Its data is each entry's place among the bordering blocks, in a row."""
        ends = [self.places[pair][:: 1 if pair[0] == self.first else -1] for pair in self.bordering]
        rows, columns = (
            np.concatenate(
                [
                    self.from_first(pair, end[side]).ravel()
                    for pair, end in zip(self.bordering, ends, strict=True)
                ]
            )
            for side in (0, 1)
        )
        shape = (self.design.size - len(self.rest), len(self.rest))
        return sp.csr_array((np.arange(len(rows)), (rows, columns)), shape)

    def in_core(self, blocks: Blocks) -> sp.csr_array:
        """The symmetric matrix that blocks among the core's groupings make up."""
        total = sp.csr_array((len(self.rest),) * 2)
        for (r, s), x in blocks.items():
            rows, columns = self.places[r, s]
            part = sp.csr_array((x.ravel(), (rows.ravel(), columns.ravel())), total.shape)
            total += part if r == s else part + part.T
        return total


@dataclass(frozen=True)
class RoughFactorisation:
    """Stands in for the factorisation of [[I, border], [borderᵀ, core]], and needs no dense matrix.

    Its determinant and its inverse are those of each level's own block of the Schur complement. Its solves
    are of the whole, by conjugate gradients, with those blocks as the preconditioner.
    """

    border: sp.csr_array
    core: sp.csr_array
    covariance: Blocks
    inverse: sp.csr_array
    log_determinant: float

    @classmethod
    def of(
        cls, elimination: Elimination, border: sp.csr_array, bordering: Blocks, of_core: Blocks
    ) -> RoughFactorisation | None:
        roots = {}
        for pair, blocks in bordering.items():
            side = 1 - pair.index(elimination.first)
            own = of_core[key := (pair[side], pair[side])]
            explained = _summed(
                elimination.design.crossings[pair][side], product(blocks.mT, blocks), len(own)
            )
            if (root := inverse_roots(own - explained)) is None:
                return None
            roots[key] = root
        covariance = {key: product(root, root.mT) for key, root in roots.items()}
        core, inverse = map(elimination.in_core, (of_core, covariance))
        return cls(border, core, covariance, inverse, _log_determinant(roots.values()))

    @np.errstate(all="ignore")
    def solve(self, right: np.ndarray) -> np.ndarray:
        outer, inner = np.split(right, [self.border.shape[0]])
        residual = inner - self.border.T @ outer
        solved = np.zeros(inner.shape)
        direction = self.inverse @ residual
        size = first = (residual * direction).sum(axis=0)
        for _ in range(_MOST_ROUGH_STEPS):
            if not np.any(size > _ROUGH_RESIDUAL**2 * first):
                break
            change = self.core @ direction - self.border.T @ (self.border @ direction)
            curvature = (direction * change).sum(axis=0)
            length = np.where(curvature > 0, size / curvature, 0.0)
            solved += length * direction
            residual -= length * change
            scaled = self.inverse @ residual
            before, size = size, (residual * scaled).sum(axis=0)
            direction = scaled + np.where(before > 0, size / before, 0.0) * direction
        return np.concatenate([outer - self.border @ solved, solved])


@dataclass(frozen=True)
class LevelHessian:
    """The factorised Hessian of u.

    Attributes:
        roots: For each grouping, the `inverse_roots` of its levels' own blocks.
        bordering: The blocks between the first grouping and the others, with the first's roots divided out.
        coupled: The factorisation with those, or None where there is no other grouping.
    """

    elimination: Elimination
    roots: list[np.ndarray]
    bordering: Blocks
    coupled: Factorisation | RoughFactorisation | None

    @classmethod
    def of(
        cls, elimination: Elimination, blocks: Blocks, ridge: float, is_rough: bool
    ) -> LevelHessian | None:
        """Factorise the blocks plus `ridge` times the identity. None if not positive definite."""
        design = elimination.design
        blocks = {(r, s): x + ridge * np.eye(x.shape[1]) if r == s else x for (r, s), x in blocks.items()}
        found = [inverse_roots(blocks[r, r]) for r in range(len(design.sizes))]
        roots = [root for root in found if root is not None]
        if len(roots) < len(found):
            return None
        if not design.crossings:
            return cls(elimination, roots, {}, None)
        root = roots[elimination.first]
        bordering = {
            pair: product(root[elimination.first_levels(pair)].mT, elimination.from_first(pair, blocks[pair]))
            for pair in elimination.bordering
        }
        pattern = elimination.border
        entries = np.concatenate([x.ravel() for x in bordering.values()])[pattern.data]
        border = sp.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)
        of_core = {pair: blocks[pair] for pair in elimination.places if pair not in bordering}
        factorisation: Factorisation | RoughFactorisation | None
        if is_rough:
            factorisation = RoughFactorisation.of(elimination, border, bordering, of_core)
        else:
            outer, inner = border.shape
            core = np.zeros((inner, inner))
            for pair, x in of_core.items():
                rows, columns = elimination.places[pair]
                core[rows, columns] = core[columns, rows] = x
            places = np.arange(outer), outer + np.arange(inner)
            factorisation = Information(*places, np.ones(outer), border, core).factorise()
        return None if factorisation is None else cls(elimination, roots, bordering, factorisation)

    @property
    def log_determinant(self) -> float:
        if self.coupled is None:
            return _log_determinant(self.roots)
        return _log_determinant([self.roots[self.elimination.first]]) + self.coupled.log_determinant

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Divide a vector, or each column of a matrix, by the Hessian."""
        elimination = self.elimination
        design = elimination.design
        if self.coupled is None:
            return design.times(self.roots, design.times([root.mT for root in self.roots], right))
        root = self.roots[elimination.first]
        first = by_level(root.mT, design.split(right)[elimination.first])
        solved = self.coupled.solve(
            np.concatenate([design.join([first], right.shape[1:]), right[elimination.rest]])
        )
        count = self.coupled.border.shape[0]
        result = np.empty(right.shape)
        result[elimination.rest] = solved[count:]
        design.split(result)[elimination.first][...] = by_level(root, solved[:count].reshape(first.shape))
        return result

    def covariance(self) -> Blocks:
        """The inverse, only where the Hessian itself has blocks."""
        if self.coupled is None:
            return {(r, r): product(root, root.mT) for r, root in enumerate(self.roots)}
        elimination = self.elimination
        root = self.roots[elimination.first]
        result = self._of_core(self.coupled)
        inner = np.tile(np.eye(root.shape[1]), (len(root), 1, 1))
        for pair, blocks in self.bordering.items():
            levels = elimination.first_levels(pair)
            inner += _summed(levels, product(result[pair], blocks.mT), len(root))
            result[pair] = elimination.from_first(pair, product(-root[levels], result[pair]))
        result[elimination.first, elimination.first] = product(product(root, inner), root.mT)
        return result

    def _of_core(self, coupled: Factorisation | RoughFactorisation) -> Blocks:
        """The inverse's blocks among the core, and in place of the bordering ones, those of border @ it."""
        elimination = self.elimination
        design = elimination.design
        if isinstance(coupled, RoughFactorisation):
            result = {pair: np.zeros(design.shapes[pair]) for pair in elimination.places} | coupled.covariance
            for pair, blocks in self.bordering.items():
                side = 1 - pair.index(elimination.first)
                result[pair] = product(blocks, result[pair[side], pair[side]][design.crossings[pair][side]])
            return result
        core = coupled.inverse_of_core()
        result = {
            pair: core[places] for pair, places in elimination.places.items() if pair not in self.bordering
        }
        entries = np.empty(elimination.border.nnz)
        with blas_threads_for(len(core)):
            entries[elimination.border.data] = sampled_product(coupled.border, core)
        for pair, blocks in self.bordering.items():
            result[pair] = entries[: blocks.size].reshape(blocks.shape)
            entries = entries[blocks.size :]
        return result


@dataclass(frozen=True)
class JointHessian:
    """The factorised Hessian of u and then the integrated coefficients.

    Attributes:
        coupling: How far the mode of u falls as each of those coefficients rises.
        coefficients: Their own part, once u is eliminated.
        counted: Where those stand that are not merely profiled, and `of_counted` is the part among them.
    """

    levels: LevelHessian
    coupling: np.ndarray
    coefficients: Factorisation
    counted: np.ndarray
    of_counted: Factorisation

    @classmethod
    def of(
        cls, levels: LevelHessian, border: np.ndarray, information: Information, profiled: np.ndarray
    ) -> JointHessian | None:
        coupling = border
        if border.size:
            coupling = levels.solve(border)
            information = Information.of(information.dense() - border.T @ coupling)
        coefficients = information.factorise()
        counted = np.delete(np.arange(len(information)), profiled)
        of_counted = information.submatrix(counted).factorise() if len(profiled) else coefficients
        if coefficients is None or of_counted is None:
            return None
        return cls(levels, coupling, coefficients, counted, of_counted)

    @property
    def log_determinant(self) -> float:
        return self.levels.log_determinant + self.of_counted.log_determinant

    @cached_property
    def covariance(self) -> Covariance:
        """The posterior covariance of the coefficients. A profiled one has none."""
        return self.of_counted.inverse().mapped(
            sp.eye_array(self.coefficients.size, format="csr")[:, self.counted]
        )

    def solve(self, right: np.ndarray) -> np.ndarray:
        count = len(self.coupling)
        if not self.coefficients.size:
            return self.levels.solve(right)
        coefficients = self.coefficients.solve(right[count:] - self.coupling.T @ right[:count])
        return np.concatenate([self.levels.solve(right[:count]) - self.coupling @ coefficients, coefficients])

    def coefficient_roots(self) -> np.ndarray:
        """Columns whose outer products are what the coefficients' uncertainty adds to the inverse."""
        root = self.covariance.factor
        return np.vstack([-self.coupling @ root, root])
