"""Linear hypotheses about a fit's parameters, their Wald tests, and the table that every test gives."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy import special

from jaxglm.design.terms import Term
from jaxglm.engine.linalg.sparse import check_room_for
from jaxglm.models.fit import Fit
from jaxglm.problem.restrictions import Restrictions, resolve_restrictions
from jaxglm.results.estimates import UNSETTLED
from jaxglm.results.terms import effective_df, free_positions

# A quantity whose variance is below this share of its terms' variances is fixed by the constraints.
_NO_VARIANCE = 1e-20
# An eigenvalue below this share of the largest is rounding error.
_RANK_TOLERANCE = 1e-13
# A Wald test has about this many matrices of its size at once.
_COPIES = 4


@dataclass(frozen=True)
class Hypothesis:
    """The hypothesis rows @ estimates = targets. Each row can be solved for its parameter in `pivots`."""

    rows: sp.csr_array
    targets: np.ndarray
    pivots: np.ndarray

    @classmethod
    def setting(cls, fit: Fit, positions: np.ndarray, value: float = 0.0) -> Hypothesis:
        return cls(fit.result.estimates.selection(positions), np.full(len(positions), value), positions)

    @classmethod
    def joined(cls, parts: Sequence[Hypothesis]) -> Hypothesis:
        targets, pivots = zip(*((part.targets, part.pivots) for part in parts), strict=True)
        rows = sp.vstack([part.rows for part in parts], format="csr")
        return cls(rows, np.concatenate(targets), np.concatenate(pivots))


def restrictions_of(fit: Fit) -> dict[str, Restrictions]:
    return resolve_restrictions(fit.result.spec, fit.result.designs)


def term_df(fit: Fit, predictor: str, term: Term) -> float:
    """A term's degrees of freedom, which are fewer than its coefficients if it is shrunk."""
    return effective_df(fit.result, predictor, term, restrictions_of(fit)[predictor])


def containing(fit: Fit, predictor: str, term: Term) -> list[Term]:
    """The interactions that add factors to a term. Shrunk ones centre on 0, and leave its meaning alone."""
    effects = fit.result.effects[predictor]
    return [
        other
        for index, other in enumerate(effects.coding.design.terms)
        if set(other.factors) > set(term.factors)
        and set(other.numerics) == set(term.numerics)
        and index not in effects.shrunk
    ]


def no_effect(fit: Fit, predictor: str, term: Term) -> Hypothesis:
    """Type 3: the term has no effect, averaged evenly over the factors that it interacts with."""
    effects = fit.result.effects[predictor]
    leaders = restrictions_of(fit)[predictor].leaders
    coding = effects.coding
    design = effects.coding.design
    averages = sp.csr_array((term.size, design.size))
    for other in (term, *containing(fit, predictor, term)):
        weights = np.ones(other.size)
        for factor in set(other.factors) - set(term.factors):
            leads = leaders.get(factor, np.arange(factor.size)) == np.arange(factor.size)
            weights *= leads[other.positions(factor)] / leads.sum()
        term_cells = sum(other.positions(variable) * stride for variable, stride in term.strides.items())
        cells = design.cells[other].start + np.arange(other.size)
        averages += sp.csr_array((weights, (term_cells, cells)), shape=averages.shape)
    pivots = free_positions(fit.result, predictor, [term])
    tested = coding.first_cells[pivots - effects.first] - design.cells[term].start
    rows = _against_bases(fit, predictor, term)[tested] @ averages @ coding.matrix
    return Hypothesis(rows @ fit.result.estimates.selection(effects.span), np.zeros(len(pivots)), pivots)


def _against_bases(fit: Fit, predictor: str, term: Term) -> sp.csr_array:
    """The differences that turn a value for each of the term's cells into the term's own coefficients."""
    coding = fit.result.effects[predictor].coding
    cells = np.arange(term.size)
    has_none = coding.column[coding.design.cells[term]] < 0
    to_base = {f: (coding.bases[f] - term.positions(f)) * term.strides[f] for f in term.factors}
    moves = [move for move in to_base.values() if has_none[move == 0].all()]
    if not moves and has_none.any():
        moves = [sum(to_base.values(), 0 * cells)]
    result = sp.csr_array((term.size, term.size))
    for some in (some for count in range(len(moves) + 1) for some in combinations(moves, count)):
        signs = np.full(term.size, (-1.0) ** len(some))
        result += sp.csr_array((signs, (cells, cells + sum(some))), shape=result.shape)
    return result


def wald(fit: Fit, rows: np.ndarray | sp.csr_array, gaps: np.ndarray) -> tuple[int, float]:
    """The df and chi-square of a Wald test. The quantities have slopes `rows`, and miss by `gaps`."""
    estimates = fit.result.estimates
    if abs(rows[:, estimates.having(*UNSETTLED)]).sum():
        return len(gaps), math.nan
    check_room_for(_COPIES * len(gaps), len(gaps), "A Wald test of so many coefficients")
    shared = estimates.covariance.mapped(sp.csr_array(rows)).factor
    separate = sp.csr_array(rows) @ sp.diags_array(np.sqrt(estimates.covariance.diagonal))
    covariance = shared @ shared.T + (separate @ separate.T).toarray()
    varies = covariance.diagonal() > _NO_VARIANCE * (rows**2 @ estimates.covariance.variances)
    stderr = np.sqrt(covariance.diagonal()[varies])
    values, vectors = np.linalg.eigh(covariance[np.ix_(varies, varies)] / np.outer(stderr, stderr))
    real = values > _RANK_TOLERANCE * values.max(initial=0)
    return int(real.sum()), float((gaps[varies] / stderr @ vectors[:, real]) ** 2 @ (1 / values[real]))


def tests_table(
    results: Mapping[str, tuple[float, float]], denominator: float | None = None, as_f: bool = False
) -> pd.DataFrame:
    """Tabulate tests from their df and chi-square. With the `denominator`'s df there are F tests too."""
    df, statistic = np.array(list(results.values()), float).reshape(-1, 2).T
    tested = np.where(df > 0, df, np.nan)
    columns = {
        "df": df.astype(int) if (df % 1 == 0).all() else df,
        "statistic": statistic,
        "pvalue": special.chdtrc(tested, statistic),
    }
    if denominator is not None:
        f = statistic / tested
        names = ("statistic", "pvalue") if as_f else ("f", "f_pvalue")
        columns |= zip(names, (f, special.fdtrc(tested, denominator, f)), strict=True)
    return pd.DataFrame(columns, index=pd.Index(list(results), name="term"))
