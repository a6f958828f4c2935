"""The degrees of freedom and the test of a map that is too large to be cut into its independent parts.

With covariance Σ and penalty S, the share that the penalty takes from each part is an eigenvalue of ΣS. Both
degrees of freedom are traces, and so are exact. The statistic is a sum over the parts that keep the most,
which Lanczos' method gives as a quadrature (Golub and Meurant, 2010).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy import special

from jaxglm.engine.linalg.covariance import Covariance
from jaxglm.engine.linalg.symmetric import Symmetric, WithSquares

# The nodes of each quadrature, and the random vectors that count the parts.
_NODES = 48
_PROBES = 7
# A part counts fully well above some share, and not at all well below it. This is how sharp that cut is.
_SHARPNESS = 8
# A part that keeps less than the first share adds nothing. One that loses less than it is not penalised.
_NO_SHARE = 1e-9
# Conjugate gradients end at this relative residual.
_SOLVED = 1e-10


def map_test(values: np.ndarray, covariance: Covariance, penalty: Symmetric) -> tuple[float, float, float]:
    """The effective degrees of freedom, those of the test, and its statistic."""
    size = len(values)
    edf = max(size - covariance.diagonal_of_product(penalty).sum(), 0)
    test_df = max(size - covariance.traces_of_products([penalty])[0, 0], 1)
    probes, unpenalised = _probes(WithSquares.of(penalty))
    starts = np.column_stack([_divided(values, covariance), probes])
    (nodes, squares), *of_probes = _quadratures(starts, covariance.times, penalty)
    # A probe's weights add up to each part's eigenvalue, on average.
    taken, weights = np.hstack(of_probes)
    counts = weights / np.maximum(taken, _NO_SHARE) / _PROBES

    def kept(taken: np.ndarray, cuts: np.ndarray) -> np.ndarray:
        return special.expit(_SHARPNESS * (np.log(np.maximum(1 - taken, _NO_SHARE)) - cuts[:, None]))

    cuts = np.linspace(-0.5, np.log(_NO_SHARE), 2000)
    parts = unpenalised + kept(taken, cuts) @ counts
    return float(edf), float(test_df), float(np.interp(test_df, parts, kept(nodes, cuts) @ squares))


def _probes(penalty: WithSquares) -> tuple[np.ndarray, int]:
    """Random vectors whose covariance is a map's penalty on neighbours, and the parts that it leaves free."""
    from scipy.sparse.csgraph import connected_components

    pairs = sp.coo_array(sp.triu(penalty.sparse, 1))
    identity = sp.eye_array(pairs.shape[0], format="csr")
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (pairs.nnz, _PROBES))
    probes = (identity[pairs.row] - identity[pairs.col]).T @ (np.sqrt(-pairs.data)[:, None] * signs)
    return probes, connected_components(pairs, directed=False)[0] - len(penalty.weights)


def _divided(values: np.ndarray, covariance: Covariance) -> np.ndarray:
    """Σ⁻¹ values. The zones' own information differs from that inverse in few directions."""
    from scipy.sparse.linalg import LinearOperator, cg

    guess = sp.diags_array(1 / covariance.variances)
    if covariance.zones is not None:
        placement, information = covariance.zones
        scales = (placement**2).sum(axis=1)
        inverse = sp.diags_array(1 / np.where(scales > 0, scales, 1)) @ placement
        of_others = sp.diags_array((scales == 0) / covariance.variances)
        guess = inverse @ information.sparse @ inverse.T + of_others
    operator = LinearOperator(guess.shape, covariance.times, dtype=float)
    return cg(operator, values, rtol=_SOLVED, maxiter=10 * _NODES, M=guess)[0]


def _quadratures(
    starts: np.ndarray, times: Callable[[np.ndarray], np.ndarray], penalty: Symmetric
) -> list[np.ndarray]:
    """For each start y, the nodes t and weights w with yᵀΣ f(SΣ) y ≈ Σ w f(t). `times` multiplies by Σ."""
    vectors, before = starts, np.zeros(starts.shape)
    lengths, diagonals = [], []
    for _ in range(_NODES):
        images = times(vectors)
        lengths.append(length := np.sqrt(np.vecdot(vectors.T, images.T).clip(0)))
        vectors, images = (x / np.where(length > 0, length, 1) for x in (vectors, images))
        pulls = penalty @ images
        diagonals.append(np.vecdot(images.T, pulls.T))
        vectors, before = pulls - diagonals[-1] * vectors - length * before, vectors
    rules = []
    for diagonal, length in zip(np.transpose(diagonals), np.transpose(lengths), strict=True):
        nodes, eigenvectors = scipy.linalg.eigh_tridiagonal(diagonal, length[1:])
        rules.append(np.array([nodes, (length[0] * eigenvectors[0]) ** 2]))
    return rules
