"""The chances of less than each row's outcome, of just that and of more, from a likelihood's `cdf`.

A cdf F does not say where it jumps, and one written for whole numbers may give anything between them. But a
row's likelihood must be one of four things, and the one that it matches gives the jump:

    F(y) − F(y − h), for a tiny h     a mass at y or, over h, a density
    F(y) − F(y − 1)                   a count or a category
    F(y)                              the lowest outcome, or one censored from below
    1 − F(y)                          an outcome censored from above

A cdf that matches none is not that of the likelihood.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxglm.analysis.refit import further_columns
from jaxglm.data.seeds import generator
from jaxglm.data.source import Source
from jaxglm.data.table import Table
from jaxglm.encoding.sample import Sample
from jaxglm.engine.rows import RowFunction, Slopes, Values, map_rows
from jaxglm.engine.traced import Traced
from jaxglm.engine.traps import check_table, row_function_doubts
from jaxglm.errors import DataError, FormulaError, warn
from jaxglm.estimators.custom.data import (
    argument_values,
    column_key,
    columns_of,
    traced_for,
    traced_likelihood,
)
from jaxglm.families.family import Tails
from jaxglm.results.result import Result
from jaxglm.spec.likelihood import LikelihoodSpec

_NEAR, _WHOLE, _LOWEST, _CENSORED = range(4)
# A cdf may pass 0 or 1 by this much, through rounding.
_ROUNDING = 1e-9
# h is tuned so many times, until it spans this share of the nearer tail. A far larger share is a mass.
_TUNINGS = 4
_SPAN = 1e-5
_MASS = 30
# Two chances match if they differ by this share. Below the second number, a difference of F is mostly noise.
_TOLERANCE = 1e-3
_NOISE = 1e-11
# A density from a difference is only near, where the others are exact. So it wins unless they are far nearer.
_HANDICAPS = np.array([[1.0], [1e4], [1e4], [1e4]])
# How far each parameter moves a typical row's log-likelihood, in the comparison that needs no constants.
_SHIFT = 0.02
# That comparison cannot see a density this far out in a tail.
_FAR_TAIL = 1e-4
# At this many times the largest outcome, a cdf is short of its end by less than the second number.
_FAR_OUT = 100
_SHORT = 0.05
# Up to this share of the rows may match nothing, and get no residual.
_FEW = 0.01


class _Match(NamedTuple):
    """For each row, which of the four its likelihood is, and whether it is none or could not be judged."""

    outcome: str
    kinds: np.ndarray
    jumps: np.ndarray
    is_unmatched: np.ndarray
    is_unjudged: np.ndarray


def cdf_tails(result: Result, source: Source, sample: Sample, values: Values) -> tuple[str, Tails]:
    """The column that is the outcome, and each row's `Tails`. `values` are the likelihood's inputs."""
    spec, table = result.spec, sample.table
    assert isinstance(spec, LikelihoodSpec)
    columns = columns_of(spec.cdf, spec, result.roles, source.names)
    further = {name: each for name, each in columns.items() if column_key(name) not in result.roles.named}
    read = further_columns(source, sample, further.values())
    values = values | {column_key(n): argument_values(spec, n, each, read) for n, each in further.items()}
    keys = [column_key(name) for name in columns]
    rows = _Rows(
        result, traced_for(spec.cdf, spec, keys), traced_likelihood(spec, result.roles), values, table
    )
    outcomes = [key for key in keys if key in rows.likelihood.arguments]
    if spec.outcome is not None:
        outcomes = [key for key in outcomes if key == column_key(spec.outcome)]
    if not outcomes:
        named = "" if spec.outcome is None else f", {spec.outcome!r},"
        raise FormulaError(f"cdf= must take the outcome{named} as an argument, and give P(Y ≤ y) there.")
    for note in row_function_doubts(rows.cdf, keys, ()):
        warn(note)
    check_table(rows.cdf, values, table, result.placement)
    with np.errstate(all="ignore"):
        given = rows.of(rows.cdf)
        table.refuse(
            ~(np.abs(given - 0.5) <= 0.5 + _ROUNDING),
            "cdf= gives a value that is not between 0 and 1",
            "It must give P(Y ≤ y) itself, and not its logarithm or a density.",
        )
        # Where several columns could be the outcome, the cdf matches the likelihood only along that one.
        match = min((rows.match(key) for key in outcomes), key=lambda each: each.is_unmatched.sum())
        is_lost = match.is_unmatched & ~match.is_unjudged
        _check_agreement(match, is_lost, table)
        top = np.where(match.kinds == _CENSORED, 1.0, given.clip(np.finfo(float).tiny, 1))
        jumps = np.where(is_lost, np.nan, match.jumps.clip(0, top))
        # A cdf has no digits for a smaller chance of more.
        above = np.maximum(1 - top, np.finfo(float).epsneg / 2)
        return match.outcome, (np.log(top - jumps), np.log(jumps), np.log(above))


def _check_agreement(match: _Match, is_lost: np.ndarray, table: Table) -> None:
    def fault(rows: np.ndarray) -> str:
        return (
            f"cdf= disagrees with the log-likelihood in {table.describe(rows)}: the likelihood is neither "
            f"its jump nor its slope at {match.outcome!r}."
        )

    if match.is_unmatched.mean() > _FEW:
        raise DataError(
            f"{fault(match.is_unmatched)} It must give P(Y ≤ y), with the same parameters and any truncation "
            "or mass at zero. For a censored row, give it as if the row were not. Put a weight on the "
            "log-likelihood in replicate=."
        )
    if is_lost.any():
        warn(f"{fault(is_lost)} Their quantile residuals are NaN. Check both functions at those outcomes.")


@dataclass(frozen=True)
class _Rows:
    result: Result
    cdf: Traced
    likelihood: Traced
    values: Values
    table: Table

    def of(self, function: RowFunction, changes: Values | None = None) -> Any:
        return map_rows(function, self.values | (changes or {}), len(self.table), self.result.placement)

    @cached_property
    def loglik(self) -> np.ndarray:
        return self.of(self.likelihood)

    def match(self, outcome: str) -> _Match:
        y = self.values[outcome]
        before, is_mass = self._just_before(outcome)

        def chances_under(changes: Values) -> np.ndarray:
            at, near, whole = (self.of(self.cdf, changes | {outcome: x}) for x in (y, before, y - 1))
            return np.stack([at - near, np.where(y == np.floor(y), at - whole, np.nan), at, 1 - at])

        def judged(errors: np.ndarray, is_unjudged: np.ndarray) -> _Match:
            # That is a likelihood given in the place of its cdf.
            if (errors[_LOWEST] < _TOLERANCE).all() and np.ptp(y):
                errors[_LOWEST] = np.inf
            scores = np.where(errors < _TOLERANCE, errors * _HANDICAPS, np.inf)
            kinds = scores.argmin(axis=0)
            jumps = np.where((kinds == _NEAR) & ~is_mass, 0.0, np.choose(kinds, chances))
            return _Match(outcome, kinds, jumps, np.isinf(scores.min(axis=0)), is_unjudged)

        chances = chances_under({})
        expected = np.tile(np.exp(self.loglik), (len(chances), 1))
        expected[_NEAR] *= np.where(is_mass, 1.0, y - before)
        direct = judged(np.abs(chances - expected) / (expected + _NOISE), np.zeros(len(y), bool))
        if not direct.is_unmatched.any() or not (shifted := self._shifted):
            return direct
        # A log-likelihood may leave out terms that have no parameter, such as log y!. Then compare changes.
        expected = chances * np.exp(self.of(self.likelihood, shifted) - self.loglik)
        errors = np.abs(chances_under(shifted) - expected) / (_SHIFT * expected + _NOISE)
        errors[~(_SHIFT * expected > _NOISE)] = np.inf
        relative = judged(errors, chances[[_LOWEST, _CENSORED]].min(axis=0) < _FAR_TAIL)
        # Changes would not show a wrong multiple of the cdf. That of a count may be anything below 0.
        far = _FAR_OUT * (np.abs(y).max() + 1)
        ends = [far] if relative.jumps.any() else [far, -far]
        if any(
            abs(np.median(self.of(self.cdf, {outcome: 0 * y + end})) - 0.5) < 0.5 - _SHORT for end in ends
        ):
            return direct
        return min(direct, relative, key=lambda each: each.is_unmatched.sum())

    def _just_before(self, outcome: str) -> tuple[np.ndarray, np.ndarray]:
        """A point y − h in each row, and whether the cdf still falls by a step however near that comes."""
        y = self.values[outcome]
        at = self.of(self.cdf)
        span = np.maximum(_SPAN * np.minimum(at, 1 - at), _NOISE / 100 * at)
        step = _SPAN * np.where(y == 0, np.abs(y[np.isfinite(y)]).mean() or 1.0, np.abs(y))
        fall = at - self.of(self.cdf, {outcome: y - step})
        for _ in range(_TUNINGS):
            multiple = np.where(fall > 0, span / fall, np.where(np.isnan(fall), _SPAN, 1.0))
            step = np.maximum(step * multiple.clip(max=1 / _SPAN), 4 * np.spacing(np.abs(y)))
            fall = at - self.of(self.cdf, {outcome: y - step})
        return y - step, fall > _MASS * span

    @cached_property
    def _shifted(self) -> Values:
        """The predictors and free parameters, each moved by a little of what one row says of it."""
        estimates = self.result.estimates
        free = np.array(estimates.names, str)[estimates.having("", "unidentified")]
        names = tuple(n for n in self.likelihood.arguments if n in self.result.effects or n in free)
        slopes = self.of(Slopes(self.likelihood, names))[1]
        sizes = {
            name: np.sqrt(np.mean(np.nan_to_num(slopes[name], posinf=0, neginf=0) ** 2)) for name in names
        }
        # Unequal shares, so that a predictor's move does not cancel that of a cut.
        shares = generator(0, "cdf").uniform(0.5, 1, len(names))
        return {
            name: self.values[name] + _SHIFT * share / sizes[name]
            for name, share in zip(names, shares, strict=True)
            if sizes[name] > 0
        }
