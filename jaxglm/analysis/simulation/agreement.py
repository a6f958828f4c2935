"""Whether a user's draws are of the user's likelihood.

If they are, each row's score has the mean 0, and its variance is the information. The limits here are wide,
so that a function that is right is next to never doubted.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxglm.data.table import Table
from jaxglm.engine.rows import RowFunction, Values, map_rows, second_order
from jaxglm.engine.traps import check_table
from jaxglm.errors import FormulaError, warn
from jaxglm.estimators.custom.data import traced_likelihood
from jaxglm.estimators.predict import scalar_values
from jaxglm.results.result import Result
from jaxglm.spec.likelihood import LikelihoodSpec

# In standard errors. A variance is more easily too low by chance, as the squares that it sums are skewed.
_TOO_FAR = 6.0
_TOO_LOW = 8.0
# Past these ratios to the information, a variance is out by more than rounding, or than a missed tail.
_HIGH_RATIO = 1.02
_LOW_RATIO = 0.8
# A sum needs this many rows that matter to be about normal.
_FEWEST_ROWS = 100
# So large a share of the draws may underflow to an outcome that is impossible.
_UNDERFLOWS = 1e-3


def check_agreement(result: Result, name: str, values: Values, outcomes: np.ndarray, rows: Table) -> None:
    """Refuse outcomes that the likelihood cannot take, and warn if their scores are wrong.

    `values` has the predictors and the columns of the `rows`, with the `outcomes` among them.
    """
    spec = result.spec
    assert isinstance(spec, LikelihoodSpec)
    traced = traced_likelihood(spec, result.roles)
    scalars, places = scalar_values(result)
    # A parameter that is held, or on a bound, need not have a regular score.
    free = [each for each, place in places.items() if not result.estimates.status[place]]
    names = tuple(each for each in (*result.effects, *free) if each in traced.arguments)
    values = scalars | values
    check_table(traced, values, rows, result.placement)
    loglik, scores, information = map_rows(_Scores(traced, names), values, len(rows), result.placement)
    is_usable = np.all([np.isfinite(outcomes), *(np.isfinite(values[each]) for each in result.effects)], 0)
    is_impossible = is_usable & ~np.isfinite(loglik)
    if is_impossible.sum() > _UNDERFLOWS * len(rows):
        first = np.argmax(is_impossible)
        raise FormulaError(
            f"{name} disagrees with the log-likelihood, which is {loglik[first]} at "
            f"{is_impossible.mean():.1%} of its draws, such as {outcomes[first]:g} in row "
            f"{rows.frame.index[first]}. Draw only outcomes that the likelihood allows."
        )
    if len(rows) < _FEWEST_ROWS or np.count_nonzero(outcomes != np.median(outcomes)) < _FEWEST_ROWS:
        return
    faults = []
    for each in names:
        kept = is_usable & np.isfinite(loglik + scores[each] + information[each])
        at = np.broadcast_to(values[each], len(rows))[kept]
        if kept.any() and (fault := _fault(scores[each][kept], information[each][kept], at)):
            faults.append(f"the score of {each!r} {fault}")
    if faults:
        warn(
            f"{name} disagrees with the log-likelihood: in {len(rows):,} draws, {'; and '.join(faults[:2])}. "
            "Fits to such draws are biased, or their limits do not hold. Check that both use the same "
            "parameters, exposure and weights, and that the likelihood is a density."
        )


@np.errstate(all="ignore")
def _fault(score: np.ndarray, information: np.ndarray, at: np.ndarray) -> str:
    """What is wrong with the scores along one predictor or parameter, which has the values `at`."""
    squares = score**2
    deviation = np.sqrt(max(squares.sum(), information.sum()))
    if abs(z := score.sum() / deviation) > _TOO_FAR:
        return f"has a mean that is {abs(z):.0f} standard errors from 0"
    if abs(z := score @ np.sign(at - np.median(at)) / deviation) > _TOO_FAR:
        return f"{'rises' if z > 0 else 'falls'} with its value, by {abs(z):.0f} standard errors"
    excess = squares - information
    z = excess.sum() / np.sqrt(excess @ excess)
    if z > _TOO_FAR and squares.sum() > _HIGH_RATIO * information.sum():
        return "varies more than the information allows"
    is_settled = squares.sum() ** 2 >= _FEWEST_ROWS * (squares @ squares)
    if z < -_TOO_LOW and squares.sum() < _LOW_RATIO * information.sum() and is_settled:
        return "varies less than the information implies"
    return ""


@dataclass(frozen=True)
class _Scores:
    """Each row's log-likelihood, and its score and information along each name."""

    function: RowFunction
    names: tuple[str, ...]

    def __call__(self, values: Values) -> tuple[np.ndarray, Values, Values]:
        value, gradient, hessian = second_order(self.function, self.names, values)
        return value, gradient, {name: -hessian[name, name] for name in self.names}  # type: ignore[return-value]
