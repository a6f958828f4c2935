"""The exact Hessian of Laplace's approximation, where the effects of one grouping are all that is integrated.

With the skew s held, h − ½ log det H + s · ∇h is stationary in u. So the Hessian is its curvature along the
mode's tangent, and no mode is sought again. Of the determinant's curvature, −½ tr(H⁻¹H″) is a sum over rows
of fourth derivatives, and ½ tr(H⁻¹H′H⁻¹H′) needs each level's third derivatives. One pass gives both.
"""

from __future__ import annotations

from functools import lru_cache, partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from jaxglm.autodiff.programs import inner_programs, opened
from jaxglm.design.products import Block, Sums
from jaxglm.engine.linalg.sparse import check_room_for
from jaxglm.engine.mixed import kernels
from jaxglm.engine.mixed.joint import Expansion
from jaxglm.engine.mixed.laplace import Integral, mode_slopes
from jaxglm.engine.mixed.random_design import product
from jaxglm.engine.rows import row_derivatives, wrapped
from jaxglm.engine.storage.devices import OnEachDevice

# It takes about this many tables of the blocks' entries by the parameters, and two more for each thread.
_TABLES = 8
# Where a row's second derivatives take more operations than this, its fourth may take minutes to compile.
_LONGEST = 2500


@np.errstate(all="ignore")
def laplace_information(integral: Integral) -> np.ndarray:
    """The information along θ and then τ. The mode must have its border."""
    mode = integral.mode
    design = mode.posterior.joint.design
    (factor,) = mode.posterior.factors
    (basis,) = mode.posterior.prior.bases
    (root,) = mode.hessian.levels.roots
    (skew,) = design.split(integral.skew)
    blocks = mode.expansion.blocks[0, 0]
    size = len(mode.posterior.theta)
    copies = _TABLES + 2 * mode.posterior.joint.objective.store.placement.threads
    check_room_for(copies * blocks.size, size + len(basis), "The exact Hessian")
    _, of_b, of_u = mode_slopes(mode)
    (by_level,) = design.split(of_b)
    expanded, of_blocks = _expanded(integral, by_level)

    # The rows' curvature along the tangent, and the prior's. Its transpose is added at the end.
    pulled = design.product({(0, 0): expanded.blocks[0, 0] / 2}, of_b)
    pulled[:, :size] += expanded.border
    half = of_b.T @ pulled + of_u.T @ of_u / 2
    half[:size, :size] += expanded.point.information.dense() / 2

    # L multiplies u, s and both sides of the blocks, so it has a cross with the change in each.
    covariance = product(root, root.mT)
    crossed = np.tensordot(blocks[..., None] * skew[:, None, None], by_level, ([0, 2], [0, 1]))
    crossed[..., :size] += np.tensordot(skew, design.split(mode.expansion.border)[0], (0, 0)).swapaxes(0, 1)
    crossed -= np.tensordot(design.split(expanded.scores)[0], design.split(of_u)[0], (0, 0))
    crossed += np.tensordot(product(factor, covariance), of_blocks, ([0, 1], [0, 1])).swapaxes(0, 1)
    crossed[..., size:] += np.einsum("abcd,kbc->adk", np.tensordot(blocks, covariance, (0, 0)), basis) / 2
    half[size:] += np.tensordot(basis, crossed, 2)

    # H′ in units of H, level by level.
    loadings = product(factor, root).mT
    whitened = product(loadings, of_blocks.reshape(*blocks.shape[:2], -1)).reshape(of_blocks.shape)
    whitened = product(loadings[:, None], whitened)
    one_sided = product(loadings, blocks)
    for index, change in enumerate(basis, size):
        part = product(product(one_sided, change), root)
        whitened[..., index] += part + part.mT
    flat = whitened.reshape(-1, len(half))
    return half + half.T - flat.T @ flat / 2


@lru_cache(maxsize=32)
def _length(program: Any) -> int:
    return sum(1 + sum(map(_length, inner_programs(equation))) for equation in program.eqns)


def _expanded(integral: Integral, tangent: np.ndarray) -> tuple[Expansion, np.ndarray]:
    """The expansion of ℓ + Ls · ∇ℓ + ½ C : ∇²ℓ, and the change in each level's block along the tangent."""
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
            slopes = kernels.times_effects(0, pair, stored, {n: rows.information[n, key] for n in names})
            adder.add_by_level(sums, ("along theta", pair), block, 0, slopes)
            total = kernels.running(sums, ("along b", pair), adder.shapes[0, 0][:2])
            (sums["along b", pair],) = kernels.add_scores((owners,), [total], stored, slopes)

    sums = joint.objective.store.sum(add)
    levels, count, size = tangent.shape
    of_blocks = np.empty((levels, count, count, size))
    for i, j in pairs:
        change = np.einsum("ga,gak->gk", sums["along b", (i, j)][:levels], tangent, out=of_blocks[:, i, j])
        change[:, : joint.objective.size] += adder.by_level(sums, ("along theta", (i, j)))[:levels]
        if owners[i] == owners[j]:
            # A predictor's variance enters by half.
            change *= 2
        if i != j:
            of_blocks[:, j, i] = change
    return joint.expansion_from(sums, at.point.theta, at.effects, True, True), of_blocks
