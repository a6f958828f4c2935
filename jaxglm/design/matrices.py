"""Simple sparse matrices, built directly. SciPy's own builders take ten times as long over a small one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp


def selection(places: np.ndarray | slice, size: int) -> sp.csr_array:
    """The 0/1 matrix that picks these places from a vector of this size."""
    columns = np.arange(size)[places]
    return sp.csr_array((np.ones(len(columns)), columns, np.arange(len(columns) + 1)), (len(columns), size))


def diagonal_matrix(values: np.ndarray) -> sp.csr_array:
    """The matrix with these values on its diagonal. It has no entry for a 0."""
    columns = np.flatnonzero(values)
    starts = np.append(0, np.cumsum(values != 0))
    return sp.csr_array((values[columns].astype(float), columns, starts), (len(values), len(values)))


def block_diagonal(blocks: Sequence[sp.csr_array]) -> sp.csr_array:
    blocks = [block for block in blocks if any(block.shape)]
    if len(blocks) < 2:
        return blocks[0] if blocks else sp.csr_array((0, 0))
    return sp.csr_array(sp.block_diag(blocks))
