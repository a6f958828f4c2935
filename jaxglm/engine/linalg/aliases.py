"""Finding the columns that repeat others."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from jaxglm.design.matrices import selection
from jaxglm.engine.linalg.information import Information

# A column is aliased if the others explain all but this share of its sum of squares.
ALIAS_TOLERANCE = 1e-11
# Entries of a null vector below this share of its largest are rounding error.
_ROUNDING = 1e-9


def find_aliased(gram: Information) -> tuple[np.ndarray, sp.csc_array]:
    """The columns that earlier columns explain, and for each the null vector with a 1 in its place."""
    size = len(gram)
    norms = np.sqrt(np.maximum(gram.diagonal(), 0))
    empty = np.flatnonzero(norms == 0)
    null = _null_space(gram, norms)
    if not (len(empty) or null.size):
        return empty, sp.csc_array((size, 0))
    repeats = _last_independent_rows(null)
    null = scipy.linalg.solve(null[repeats].T, null.T).T
    null[np.abs(null) < _ROUNDING * np.abs(null).max(axis=0, initial=0)] = 0
    null *= norms[repeats] / np.where(norms == 0, 1, norms)[:, None]
    vectors = sp.hstack([selection(empty, size).T, sp.csc_array(null)], format="csc")
    aliased = np.concatenate([empty, repeats])
    return np.sort(aliased), vectors[:, np.argsort(aliased)]


def _null_space(gram: Information, norms: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the null space, for the nonempty columns scaled to length 1."""
    used = np.flatnonzero(norms > 0)
    part = gram.submatrix(used)
    if (eliminated := part.eliminated()) is None:
        part = Information.of(part.dense())
        eliminated = None, part.core
    zones, core = eliminated
    lengths = norms[used[part.inner]]
    core = core / np.outer(lengths, lengths)
    upper = core
    order = np.arange(len(core))
    rank = 0
    if core.diagonal().max(initial=0) > ALIAS_TOLERANCE:
        upper, order, rank, _ = scipy.linalg.lapack.dpstrf(core, tol=ALIAS_TOLERANCE)
        order = order - 1
    if rank == len(core):
        return np.zeros((len(gram), 0))
    inner = np.zeros((len(core), len(core) - rank))
    inner[order[rank:]] = np.eye(len(core) - rank)
    inner[order[:rank]] = -scipy.linalg.solve_triangular(upper[:rank, :rank], upper[:rank, rank:])
    null = np.zeros((len(gram), inner.shape[1]))
    null[used[part.inner]] = inner
    outer = used[part.outer]
    pulls = part.border @ (inner / lengths[:, None])
    follows = pulls / part.pivots[:, None] if zones is None else zones.solve(pulls)
    null[outer] = -follows * norms[outer, None]
    return np.linalg.qr(null).Q


def _last_independent_rows(null: np.ndarray) -> np.ndarray:
    """The columns that R and SAS would drop, found by working back from the last."""
    chosen: list[int] = []
    remainder = null.copy()
    while len(chosen) < null.shape[1]:
        lengths = np.linalg.norm(remainder, axis=1)
        row = int(np.flatnonzero(lengths > 10 * np.sqrt(ALIAS_TOLERANCE))[-1])
        direction = remainder[row] / lengths[row]
        remainder = remainder[:row] - np.outer(remainder[:row] @ direction, direction)
        chosen.append(row)
    return np.array(chosen, int)
