"""An information whose outer block is sparse, against dense arithmetic."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import close

from jaxglm import DataError
from jaxglm.engine.linalg.aliases import find_aliased
from jaxglm.engine.linalg.cholesky import SparseCholesky
from jaxglm.engine.linalg.information import Information
from jaxglm.engine.linalg.symmetric import with_squares

ZONES = 150
SIZE = ZONES + 4


def laplacian(kind):
    rng = np.random.default_rng(0)
    zones = np.arange(ZONES)
    first, second = {
        "grid": np.hstack([[zones[:-1], zones[1:]], [zones[:-12], zones[12:]]]),
        "chain": (zones[:-1], zones[1:]),
        "hub": (zones[1:], 0 * zones[1:]),
        "pieces and islands": rng.integers(ZONES - 5, size=(2, 100)),
        "tangle": rng.integers(ZONES, size=(2, 600)),
    }[kind]
    identity = sp.eye_array(SIZE, format="csr")
    steps = identity[first] - identity[second]
    return sp.csr_array(steps.T @ steps)


def penalised(kind, strength=3.0):
    """The blocked information, its penalty, and both as arrays. The zones 0 and 7 are inner."""
    rng = np.random.default_rng(1)
    x = np.hstack([np.eye(ZONES)[np.arange(900) % ZONES], np.ones((900, 1)), rng.normal(size=(900, 3))])
    gram = x.T @ (rng.uniform(0.1, 2, (900, 1)) * x)
    shares = np.append(rng.dirichlet(np.ones(ZONES)), np.zeros(4))
    penalty = strength * with_squares(laplacian(kind), shares[:, None], np.array([1e4]))
    square = strength * (laplacian(kind).toarray() + 1e4 * np.outer(shares, shares))
    outer = np.delete(np.arange(ZONES), [0, 7])
    return Information.of(gram, outer).plus(penalty), penalty, gram + square, square


@pytest.mark.parametrize("kind", ["grid", "chain", "hub", "pieces and islands", "tangle"])
def test_the_factorisation_and_the_covariance_are_those_of_the_dense_matrix(kind):
    information, penalty, matrix, square = penalised(kind)
    rng = np.random.default_rng(2)
    vectors = rng.normal(size=(SIZE, 11))
    inverse = np.linalg.inv(matrix)
    close(information.dense(), matrix, 1e-12, 1e-12)
    close(information @ vectors, matrix @ vectors, 1e-10)
    factorisation = information.factorise()
    assert factorisation.zones is not None
    close(factorisation.log_determinant, np.linalg.slogdet(matrix)[1], 1e-12)
    close(factorisation.solve(vectors), inverse @ vectors, 1e-9, 1e-12)

    covariance = pickle.loads(pickle.dumps(factorisation.inverse()))
    close(covariance.variances, inverse.diagonal(), 1e-10)
    for found in (covariance.dense(), covariance.factor @ covariance.factor.T):
        close(found, inverse, 0, 1e-12)
    close(covariance.factor_times(covariance.factor_of(vectors[:, 0])), inverse @ vectors[:, 0], 0, 1e-11)
    close(covariance.diagonal_of_product(penalty), (square @ inverse).diagonal(), 0, 1e-10)
    close(covariance.traces_of_products([penalty]), [[np.trace(square @ inverse @ square @ inverse)]], 1e-7)
    close(covariance.plus(covariance.scaled(np.full(SIZE, 2.0))).variances, 3 * inverse.diagonal(), 1e-10)
    # Contrasts of zones that are far apart, and long combinations.
    rows = np.vstack([np.eye(SIZE) - np.eye(SIZE)[40], np.eye(SIZE) - np.eye(SIZE)[::-1], vectors.T])
    centre = rng.dirichlet(np.ones(SIZE))
    expected = np.vecdot((rows - centre) @ inverse, rows - centre)
    close(covariance.variances_of(sp.csr_array(rows), centre), expected, 1e-9)


def test_parts_of_the_information_keep_their_links():
    information, penalty, matrix, square = penalised("grid")
    kept = np.delete(np.arange(SIZE), [3, 7, ZONES + 1])
    close(information.submatrix(kept).dense(), matrix[np.ix_(kept, kept)], 1e-12, 1e-12)
    basis = np.eye(SIZE)[:, kept]
    basis[3, [10, -1]] = 0.5, 2
    close(information.through(sp.csr_array(basis)).dense(), basis.T @ matrix @ basis, 1e-12, 1e-10)
    without = information.plus(-1.0 * penalty)
    assert without.links is None
    close(without.dense(), matrix - square, 0, 1e-11)


def test_a_factor_whose_entries_underflow_still_gives_the_inverse():
    matrix = sp.csr_array(1e-200 * laplacian("grid") + sp.diags_array(np.arange(1.0, SIZE + 1)))
    identity = sp.eye_array(SIZE, format="csr")
    close(SparseCholesky.of(matrix).paired(identity, identity), 1 / np.arange(1, SIZE + 1), 1e-14)


def test_a_block_that_is_not_definite_has_no_factorisation():
    information = penalised("grid")[0]
    for shift in (-14.0, np.nan):
        assert information.factorise(np.full(SIZE, shift)) is None
    assert SparseCholesky.of(sp.csr_array([[1.0, 1.0], [1.0, 1.0]])) is None


def test_a_map_whose_factor_would_fill_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr("jaxglm.engine.linalg.elimination.free_memory", lambda: 1e5)
    with pytest.raises(DataError, match="Pair only zones that touch"):
        SparseCholesky.of(sp.csr_array(laplacian("tangle")[1:][:, 1:] + sp.eye_array(SIZE - 1)))


@pytest.mark.parametrize("inner", [[0], []])
def test_a_level_that_nothing_holds_is_found(inner):
    matrix = laplacian("chain")[:ZONES][:, :ZONES]
    nothing = Information.of(np.zeros((ZONES, ZONES)), np.delete(np.arange(ZONES), inner))
    aliased, null = find_aliased(nothing.plus(matrix))
    assert aliased.tolist() == [ZONES - 1]
    close(null.toarray(), np.ones((ZONES, 1)), 1e-9)
