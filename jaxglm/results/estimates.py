"""The numbers that a fit keeps. None of them grows with the rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from jaxglm.design.coding import Coding
from jaxglm.design.matrices import selection
from jaxglm.design.terms import Rows, Term
from jaxglm.engine.linalg.covariance import Covariance
from jaxglm.spec.options import Smoothing

# Standard errors of predictions are found in pieces of this many numbers, to bound the memory.
_MOST_NUMBERS_AT_ONCE = 1 << 21
# The statuses of an estimate that the data leaves without a finite, single value.
UNSETTLED = ("-inf", "+inf", "unidentified")
# The status of a coefficient under `lasso` or `fuse`, which has no standard error that holds.
LASSO = "lasso"
# The logarithm of 1e-30. On a bound, it stands for that of 0, and keeps the derivatives finite.
LOG_NOTHING = -69.07755278982137
# A quantity is determined if the undetermined directions move it by under this share of a standard error.
_NEGLIGIBLE_MOVE = 1e-4
# A sum below this share of the sizes of its terms counts as 0.
CANCELLED = 1e-6


@dataclass(frozen=True)
class Estimates:
    """Every parameter: coefficients, then scalars, the last `hidden` of which are not listed in `params`.

    `status` is "" for an ordinary estimate, or "aliased", "-inf", "+inf", "fixed", "bound", "lasso" or
    "unidentified".
    `values` holds the finite part of an infinite estimate. The columns of `undetermined` are directions in
    which the data does not pin the parameters down, and which the covariance leaves out.
    """

    names: list[str]
    values: np.ndarray
    covariance: Covariance
    status: list[str]
    gradient: np.ndarray
    undetermined: np.ndarray
    hidden: int = 0

    @property
    def listed(self) -> slice:
        return slice(len(self.names) - self.hidden)

    @cached_property
    def index(self) -> pd.Index:
        """The names of those that are listed."""
        return pd.Index(self.names[self.listed])

    def having(self, *statuses: str) -> np.ndarray:
        return np.fromiter((status in statuses for status in self.status), bool, len(self.status))

    def selection(self, positions: np.ndarray | slice) -> sp.csr_array:
        """The 0/1 matrix that picks the estimates at some positions."""
        return selection(positions, len(self.names))

    @property
    def aliased_names(self) -> list[str]:
        return [name for name, status in zip(self.names, self.status, strict=True) if status == "aliased"]

    @property
    def reported(self) -> np.ndarray:
        is_lowest = self.having("-inf") | (self.having("bound") & (self.values == LOG_NOTHING))
        return np.select([is_lowest, self.having("+inf")], [-np.inf, np.inf], self.values)

    @property
    def stderr(self) -> np.ndarray:
        return np.where(self.having(""), np.sqrt(self.covariance.variances), np.nan)

    def is_determined(
        self, stderr: np.ndarray, stderr_under: Callable[[Covariance], np.ndarray]
    ) -> np.ndarray:
        """Whether the data determines each quantity, as moves along `undetermined` barely change it."""
        return (
            stderr_under(Covariance(np.zeros(len(self.names)), self.undetermined))
            <= _NEGLIGIBLE_MOVE * stderr
        )


@dataclass(frozen=True)
class Effects:
    """A fitted linear predictor. Its coefficients start at `first` among the estimates.

    The arrays are by cell. `limits` are the directions, earliest first, in which the predictor is infinite.
    `alias_direction` moves no fitted row, so a new row that it moves is not determined by the fit.
    In the terms that are `shrunk`, an unseen level has the effect 0. In the others it is the base level.
    """

    coding: Coding
    first: int
    exposure: np.ndarray
    limits: list[np.ndarray]
    alias_direction: np.ndarray | None
    shrunk: tuple[int, ...] = ()

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.coding.size)

    def positions(self, *terms: Term) -> np.ndarray:
        """Where the terms' coefficients stand among the estimates."""
        return self.first + np.concatenate([np.zeros(0, int), *map(self.coding.columns, terms)])

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        return self.coding.matrix @ values[self.span]

    def entries(self, rows: Rows) -> Iterator[tuple[np.ndarray | int, np.ndarray | None]]:
        """The nonzero entries of the design matrix: each row's cell, and its value there (None for 1)."""
        for index, (term, cells) in enumerate(self.coding.design.cells.items()):
            cell: np.ndarray | int = cells.start
            seen = None
            for factor in term.factors:
                codes = rows.codes[factor].astype(np.intp)
                if codes.min(initial=0) < 0:
                    seen = (codes >= 0) * (1.0 if seen is None else seen) if index in self.shrunk else None
                    codes[codes < 0] = self.coding.bases[factor]
                cell = cell + codes * term.strides[factor]
            for first, part in term.numeric_parts():
                x = rows.product(part) if part else None
                if x is not None and term.centres:
                    x = x - term.centres[first]
                yield cell + first, x if seen is None else seen * (1.0 if x is None else x)

    def times(self, rows: Rows, values: np.ndarray, absolute: bool = False) -> np.ndarray:
        """Each row's linear predictor, given a value (or a vector of values) for each cell."""
        total = np.zeros((rows.count, *values.shape[1:]))
        for cell, x in self.entries(rows):
            part = values[cell] if x is None else x.reshape(-1, *[1] * (values.ndim - 1)) * values[cell]
            total += np.abs(part) if absolute else part
        return total

    def matrix(self, rows: Rows) -> sp.csr_array:
        """The design matrix, sparse: rows by coefficients."""
        entries = [(cell, 1.0 if x is None else x) for cell, x in self.entries(rows)]
        cells, values = (
            np.column_stack([np.broadcast_to(x, rows.count) for x in part]).ravel()
            for part in zip(*entries, strict=True)
        )
        starts = np.arange(rows.count + 1) * len(entries)
        return (
            sp.csr_array((values, cells, starts), shape=(rows.count, self.coding.design.size))
            @ self.coding.matrix
        )

    def variances(
        self, contrasts: sp.csr_array, covariance: Covariance, shares: np.ndarray, shown: Iterable[Term]
    ) -> np.ndarray:
        """The variances of contrasts of the coefficients, one for each level with its `shares` of exposure.

        A shrunk term has no base level, so the data cannot tell its common level from the intercept. The part
        of each that is `shown` is measured from its average by exposure, which leaves that doubt out.
        """
        terms = self.coding.design.terms
        is_shrunk = np.zeros(self.coding.size, bool)
        for term in shown:
            is_shrunk[self.coding.columns(term)] = terms.index(term) in self.shrunk
        average = (shares @ contrasts) * is_shrunk
        placement = sp.eye_array(self.coding.size, len(covariance.diagonal), k=self.first, format="csr")
        return covariance.variances_of(contrasts @ placement, average @ placement)

    def evaluate(self, rows: Rows, estimates: Estimates) -> tuple[np.ndarray, np.ndarray]:
        """Each row's predictor, and whether it rests on an aliased coefficient."""
        eta = self.times(rows, self.by_cell(estimates.values))
        for direction in reversed(self.limits):
            moves = self._moves(rows, direction)
            eta[moves != 0] = np.inf * moves[moves != 0]
        undetermined = (
            np.zeros(rows.count, bool)
            if self.alias_direction is None
            else self._moves(rows, self.alias_direction) != 0
        )
        return eta, undetermined & np.isfinite(eta)

    def _moves(self, rows: Rows, direction: np.ndarray) -> np.ndarray:
        moves = self.times(rows, direction)
        return np.sign(moves) * (np.abs(moves) > CANCELLED * self.times(rows, direction, absolute=True))


def row_variances(
    rows: Rows,
    covariance: Covariance,
    predictors: Mapping[str, Effects],
    scalars: Mapping[str, int],
    slopes: Mapping[str, np.ndarray],
    further: Callable[[slice], np.ndarray] | None = None,
) -> np.ndarray:
    """The delta method: the variance of a quantity with these slopes along the predictors and scalars.

    `further` gives what else moves it in some rows, along each column of the covariance's factor.
    """
    result = np.zeros(rows.count)
    used = {name: effects for name, effects in predictors.items() if name in slopes}
    factor = covariance.without_zones.factor
    factors = {name: effects.by_cell(factor) for name, effects in used.items()}
    for name, effects in used.items():
        result += slopes[name] ** 2 * effects.times(rows, effects.by_cell(covariance.diagonal))
    step = _MOST_NUMBERS_AT_ONCE // max(factor.shape[1], 1)
    for start in range(0, rows.count, step):
        part = slice(start, start + step)
        loadings = further(part) if further else np.zeros((len(result[part]), factor.shape[1]))
        for name, slope in slopes.items():
            if name in used:
                loadings += slope[part, None] * used[name].times(rows.part(part), factors[name])
            elif name in scalars:
                loadings += slope[part, None] * factor[scalars[name]]
        result[part] += np.einsum("ij,ij->i", loadings, loadings)
        if covariance.zones is not None and used:
            identity = sp.eye_array(len(factor), format="csr")
            combinations = sum(
                sp.diags_array(slopes[name][part]) @ effects.matrix(rows.part(part)) @ identity[effects.span]
                for name, effects in used.items()
            )
            result[part] += covariance.zones.variances_of(combinations)
    return result


def plain_count(count: float) -> float:
    """A count as an int, unless replicates have made it fractional."""
    return int(count) if float(count).is_integer() else count


class LikelihoodData(NamedTuple):
    """What identifies a likelihood's data: the kind of outcome, the rows, and the outcomes' totals."""

    kind: str
    row_sum: int
    totals: list[float]


class FittedSmooth(NamedTuple):
    """One curve, surface or map. `term` is its place in the predictor, and `size` its most possible df."""

    label: str
    predictor: str
    term: int
    strengths: list[float]
    size: int
    edf: float
    test_df: float
    statistic: float


@dataclass(frozen=True)
class Statistics:
    """The counts, measures of fit and warnings of a fit. Whatever does not apply to a model is NaN.

    `parameters` is the count behind AIC. `robust` standard errors are sandwich errors, perhaps by `cluster`.
    `origin` has the steps by which the response was calculated, for a plan's history.
    `tuned` describes strengths that were chosen. `quadrature` is the number of points over any random
    effects, whose Hessian along the coefficients may have `approximate_errors`. `tilts` are a `Smoothing`'s
    `slopes`. A family with no likelihood has a `quasi_loglik` for tests, at the scale in use. `censored`
    counts the claims that reached their limits.
    """

    rows_read: int
    left_out: dict[str, int]
    nobs: float
    exposure: float
    parameters: float
    df_resid: float
    loglik: float
    iterations: int
    information: str
    optimizer: str
    short_loglik: float = math.nan
    deviance: float = math.nan
    scaled_deviance: float = math.nan
    pearson: float = math.nan
    scaled_pearson: float = math.nan
    null_deviance: float = math.nan
    dispersion: float = math.nan
    power: float = math.nan
    reml: bool = False
    robust: bool = False
    cluster: str | None = None
    tuned: list[str] = field(default_factory=list)
    origin: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    likelihood_data: LikelihoodData | None = None
    quadrature: int = 0
    approximate_errors: bool = False
    smooths: list[FittedSmooth] = field(default_factory=list)
    tilts: dict[str, float] = field(default_factory=dict)
    quasi_loglik: float | None = None
    censored: float = 0.0

    @property
    def smoothing(self) -> Smoothing | None:
        """The smoothing strengths that a refit must hold fixed, to have the same smooths."""
        return Smoothing({s.label: s.strengths for s in self.smooths}, self.tilts) if self.smooths else None

    @property
    def aic(self) -> float:
        return -2 * self.loglik + 2 * self.parameters

    @property
    def aicc(self) -> float:
        spare_rows = self.nobs - self.parameters - 1
        if spare_rows <= 0:
            return math.nan
        return self.aic + 2 * self.parameters * (self.parameters + 1) / spare_rows

    @property
    def bic(self) -> float:
        return -2 * self.loglik + math.log(self.nobs) * self.parameters
