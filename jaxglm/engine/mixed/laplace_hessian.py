"""The exact Hessian of Laplace's approximation, where the effects of one grouping are all that is integrated.

With the skew s held, h − ½ log det H + s · ∇h is stationary in u. So the Hessian is its curvature along the
mode's tangent, and no mode is sought again. Of the determinant's curvature, −½ tr(H⁻¹H″) is a sum over rows
of fourth derivatives, and ½ tr(H⁻¹H′H⁻¹H′) needs each level's third derivatives. One pass gives both.
"""

from __future__ import annotations

from functools import lru_cache, partial
from itertools import combinations_with_replacement
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglm.autodiff.programs import inner_programs, opened
from jaxglm.design.products import Block, Sums
from jaxglm.engine.linalg.sparse import check_room_for
from jaxglm.engine.mixed import kernels
from jaxglm.engine.mixed.joint import Expansion
from jaxglm.engine.mixed.laplace import Integral, mode_slopes
from jaxglm.engine.mixed.random_design import product
from jaxglm.engine.rows import Values, row_derivatives, wrapped
from jaxglm.engine.storage.devices import OnEachDevice

# It takes about this many tables of the blocks' entries by the parameters, and two more for each thread.
_TABLES = 6
# The arithmetic on so many levels stays in the cache.
_LEVELS_AT_ONCE = 4096
# Where a row's second derivatives take more operations than this, its fourth may take minutes to compile.
_LONGEST = 2500


class _Levels(NamedTuple):
    """Tables by level and then by effect. A last axis that is not an effect's is θ, or θ and then τ.

    Attributes:
        blocks: The rows' information W at the mode, which has this `border` with θ.
        of_b: The mode's tangent in b, as `of_u` is in u.
        expanded_scores: With the next two, the expansion of ℓ + Ls · ∇ℓ + ½ C : ∇²ℓ.
        along_theta: The slopes of each entry in the upper triangle of W, as `along_b` has along b.
    """

    roots: np.ndarray
    skew: np.ndarray
    blocks: np.ndarray
    border: np.ndarray
    of_b: np.ndarray
    of_u: np.ndarray
    expanded_scores: np.ndarray
    expanded_blocks: np.ndarray
    expanded_border: np.ndarray
    along_theta: dict[tuple[int, int], np.ndarray]
    along_b: dict[tuple[int, int], np.ndarray]


@np.errstate(all="ignore")
def laplace_information(integral: Integral) -> np.ndarray:
    """The information along θ and then τ. The mode must have its border."""
    mode = integral.mode
    posterior = mode.posterior
    design = posterior.joint.design
    size = len(posterior.theta)
    (factor,) = posterior.factors
    (basis,) = posterior.prior.bases
    (roots,) = mode.hessian.levels.roots
    copies = _TABLES + 2 * posterior.joint.objective.store.placement.threads
    check_room_for(copies * roots.size, size + len(basis), "The exact Hessian")
    expanded, along_theta, along_b = _expanded(integral)
    _, of_b, of_u = mode_slopes(mode)

    def by_level(vectors: np.ndarray) -> np.ndarray:
        return design.split(vectors)[0]

    tables = _Levels(
        roots,
        by_level(integral.skew),
        mode.expansion.blocks[0, 0],
        by_level(mode.expansion.border),
        by_level(of_b),
        by_level(of_u),
        by_level(expanded.scores),
        expanded.blocks[0, 0],
        by_level(expanded.border),
        along_theta,
        along_b,
    )
    total = np.zeros((size + len(basis),) * 2)
    total[:size, :size] = expanded.point.information.dense()
    for first in range(0, len(roots), _LEVELS_AT_ONCE):
        some = itemgetter(slice(first, min(first + _LEVELS_AT_ONCE, len(roots))))
        total += _of_levels(jax.tree.map(some, tables), factor, basis)
    return total


def _of_levels(levels: _Levels, factor: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """What some levels add to the information. `basis` has the slope of L along each of τ."""
    roots, skew, blocks, border, of_b, of_u = levels[:6]
    size = border.shape[2]
    of_blocks = np.empty((*blocks.shape, of_b.shape[2]))
    for (i, j), along_b in levels.along_b.items():
        change = product(along_b[:, None], of_b)[:, 0]
        change[:, :size] += levels.along_theta[i, j]
        of_blocks[:, i, j] = of_blocks[:, j, i] = change

    # The rows' curvature along the tangent, and the prior's. The transpose is added at the end.
    pulled = product(levels.expanded_blocks / 2, of_b)
    pulled[..., :size] += levels.expanded_border
    half = _rows(of_b).T @ _rows(pulled) + _rows(of_u).T @ _rows(of_u) / 2

    # L multiplies u, s and both sides of the blocks, so it has a cross with the change in each.
    covariance = product(roots, roots.mT)
    crossed = np.tensordot(blocks[..., None] * skew[:, None, None], of_b, ([0, 2], [0, 1]))
    crossed[..., :size] += np.tensordot(skew, border, (0, 0)).swapaxes(0, 1)
    crossed -= np.tensordot(levels.expanded_scores, of_u, (0, 0))
    crossed += np.tensordot(product(factor, covariance), of_blocks, ([0, 1], [0, 1])).swapaxes(0, 1)
    crossed[..., size:] += np.einsum("abcd,kbc->adk", np.tensordot(blocks, covariance, (0, 0)), basis) / 2
    half[size:] += np.tensordot(basis, crossed, 2)

    # H′ in units of H.
    loadings = product(factor, roots).mT
    whitened = product(loadings, of_blocks.reshape(*blocks.shape[:2], -1)).reshape(of_blocks.shape)
    whitened = product(loadings[:, None], whitened)
    for index, slope in enumerate(basis, size):
        part = product(product(product(loadings, blocks), slope), roots)
        whitened[..., index] += part + part.mT
    return half + half.T - _rows(whitened).T @ _rows(whitened) / 2


def _rows(table: np.ndarray) -> np.ndarray:
    return table.reshape(-1, table.shape[-1])


@lru_cache(maxsize=32)
def _length(program: Any) -> int:
    return sum(1 + sum(map(_length, inner_programs(equation))) for equation in program.eqns)


@partial(jax.jit, static_argnums=(0, 1))
def _third_derivatives(
    owners: tuple[str, ...], pair: tuple[int, int], stored: Values, crosses: Values
) -> Values:
    """Each row's slopes of one entry of W, from its crosses with C. A predictor's variance enters by half."""
    multiple = 2 if owners[pair[0]] == owners[pair[1]] else 1
    return kernels.times_effects(0, pair, stored, {name: multiple * x for name, x in crosses.items()})


def _expanded(integral: Integral) -> tuple[Expansion, dict, dict]:
    """The pass for the last five of `_Levels`."""
    posterior = integral.mode.posterior
    at = integral.mode.expansion
    joint = posterior.joint
    adder = joint.sums
    names = joint.names
    plain = joint.objective.function
    (owners,) = joint.design.owners
    pairs = list(combinations_with_replacement(range(len(owners)), 2))
    keys = {(i, j): kernels.moment_key(owners[i], owners[j]) for i, j in pairs}
    # The function is linear in C, so its cross with C holds the third derivatives.
    along = (*names, *dict.fromkeys(keys.values()))
    function = wrapped(partial(kernels.WithMoments, tuple(dict.fromkeys(owners))), plain)
    values = joint.values(at.point.theta, at.effects)
    (shifts,) = joint.design.split(posterior.direction(integral.skew)[1])
    tables = OnEachDevice([kernels.padded(shifts), kernels.padded(integral.covariance[0, 0])])

    def add(sums: Sums, block: Block) -> None:
        stored = kernels.stored_in(block)
        inputs = values(block)
        if not sums and _length(opened(row_derivatives.trace(plain, names, inputs).jaxpr)) > _LONGEST:
            raise NotImplementedError("The fourth derivatives would take too long to compile.")
        inputs |= kernels.moments((owners,), stored, *tables.here())
        rows = row_derivatives(function, along, inputs)
        adder.add(sums, block, rows, along_theta=True)
        for pair, key in keys.items():
            slopes = _third_derivatives(owners, pair, stored, {n: rows.information[n, key] for n in names})
            adder.add_by_level(sums, ("along theta", pair), block, 0, slopes)
            total = kernels.running(sums, ("along b", pair), adder.shapes[0, 0][:2])
            (sums["along b", pair],) = kernels.add_scores((owners,), [total], stored, slopes)

    sums = joint.objective.store.sum(add)
    along_theta = {pair: adder.by_level(sums, ("along theta", pair)) for pair in pairs}
    along_b = {pair: sums["along b", pair] for pair in pairs}
    return joint.expansion_from(sums, at.point.theta, at.effects, True, True), along_theta, along_b
