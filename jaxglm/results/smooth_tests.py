"""Each smooth's effective degrees of freedom, and an approximate test that it has no effect."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from jaxglm.engine.linalg.covariance import Covariance
from jaxglm.engine.linalg.symmetric import Symmetric, along
from jaxglm.problem.penalties import SmoothPenalty
from jaxglm.problem.problem import Problem
from jaxglm.results.estimates import Effects, Estimates, FittedSmooth
from jaxglm.results.map_test import map_test

# An eigenvalue of a correlation matrix below this is one that constraints have taken away.
_NO_VARIANCE = 1e-12
# A sparse map with more zones than this is not made dense for its test.
_MOST_DENSE = 1000


def fitted_smooth(
    problem: Problem, predictor: str, smooth: SmoothPenalty, estimates: Estimates, effects: Effects
) -> FittedSmooth:
    """Compute a smooth's effective degrees of freedom and its Wald test.

    The smooth is cut into independent parts, and the penalty leaves some share of each. As in Wood (2013),
    the test keeps the least penalised parts: as many as Σ (2 × share − share²).
    """
    strengths = list(problem.penalties.strengths(smooth))
    positions, covariance, penalty = _estimated_part(smooth, strengths, estimates, effects)
    values = estimates.values[positions]
    columns = np.unique(effects.coding.column[smooth.cells])
    is_large = len(positions) > _MOST_DENSE and (covariance.zones is not None or covariance.diagonal.any())
    edf, test_df, statistic = (map_test if is_large else _dense_test)(values, covariance, penalty)
    return FittedSmooth(
        label=smooth.label,
        predictor=predictor,
        term=effects.coding.design.terms.index(smooth.term),
        strengths=strengths,
        size=int((columns >= 0).sum()) - smooth.is_centred,
        edf=edf,
        test_df=test_df,
        statistic=statistic,
    )


def tested_parts(
    smooth: SmoothPenalty, fitted: FittedSmooth, estimates: Estimates, effects: Effects
) -> sp.csr_array | None:
    """The combinations of the estimates that a smooth's test keeps, to be tested with others'.

    There are none for a map that is too large to be made dense.
    """
    positions, covariance, penalty = _estimated_part(smooth, fitted.strengths, estimates, effects)
    if len(positions) > _MOST_DENSE:
        return None
    _, parts = _independent_parts(covariance, penalty)
    return sp.csr_array(parts.T[: round(fitted.test_df)]) @ estimates.selection(positions)


def _estimated_part(
    smooth: SmoothPenalty, strengths: Sequence[float], estimates: Estimates, effects: Effects
) -> tuple[np.ndarray, Covariance, Symmetric]:
    """The positions of the smooth's coefficients that vary, and their covariance and penalty."""
    coding = effects.coding
    columns = np.unique(coding.column[smooth.cells])
    columns = columns[columns >= 0]
    varies = columns[estimates.covariance.variances[effects.first + columns] > 0]
    covariance = estimates.covariance.mapped(estimates.selection(effects.first + varies))
    parts = (x * matrix for x, matrix in zip(strengths, smooth.matrices, strict=True))
    total = sum(parts, sp.csr_array((len(smooth.cells),) * 2))
    return effects.first + varies, covariance, along(total, coding.matrix[smooth.cells][:, varies])


def _independent_parts(covariance: Covariance, penalty: Symmetric) -> tuple[np.ndarray, np.ndarray]:
    """The share that the penalty leaves of each part, largest first; and a column for each, of variance 1."""
    errors = np.sqrt(covariance.variances)
    spreads, vectors = np.linalg.eigh(covariance.dense() / np.outer(errors, errors))
    vectors = vectors[:, spreads > _NO_VARIANCE]
    deviations = np.sqrt(spreads[spreads > _NO_VARIANCE])
    root = errors[:, None] * vectors * deviations
    taken, parts = np.linalg.eigh(root.T @ (penalty @ root))
    return (1 - taken).clip(0, 1), vectors / errors[:, None] / deviations @ parts


def _dense_test(values: np.ndarray, covariance: Covariance, penalty: Symmetric) -> tuple[float, float, float]:
    """The effective degrees of freedom, those of the test, and its statistic."""
    shares, parts = _independent_parts(covariance, penalty)
    test_df = min(max(float(shares @ (2 - shares)), 1.0), len(shares))
    kept = (test_df - np.arange(len(shares))).clip(0, 1)
    return float(shares.sum()), test_df, float(kept @ (values @ parts) ** 2)
