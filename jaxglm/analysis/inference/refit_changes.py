"""Two fits' rates along each variable with their limits, and which levels moved by more than chance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy import special

from jaxglm.analysis.effect_axes import Axis
from jaxglm.analysis.inference.movement import SIDES, Rates, Spread, rates_by_predictor
from jaxglm.analysis.refit import warn_if_one_part
from jaxglm.analysis.shared_axes import NEW_LEVEL, Policies
from jaxglm.design.terms import Rows
from jaxglm.errors import FormulaError, warn
from jaxglm.models.fit import Fit
from jaxglm.results.estimates import CANCELLED, LASSO, UNSETTLED
from jaxglm.results.result import Result
from jaxglm.results.row_effects import RowEffects
from jaxglm.results.table import quantile
from jaxglm.spec.glm import MEAN, ZERO

LEVEL = 0.95
MOVED = "moved"
MOVED_IF_ADDED = "moved, if rows were only added"
# A smaller standard error is rounding error: the level is the base, or was fixed.
_NO_ERROR = 1e-9
# The difference of two variances is itself too uncertain for a test, unless the new is under this share.
_CLEARLY_SMALLER = 0.9
# A book that has grown less is more likely another year, or a window that has moved on.
_LEAST_GROWTH = 1.2


@dataclass(frozen=True)
class Change:
    """One variable or interaction in two fits, or their base rate if it has no `axes`.

    Attributes:
        table: A row for each level or point: its `exposure`; `before` and `after`, each with `_lower` and
            `_upper` limits; the `change`; its `pvalue`, `adjusted_pvalue` and `verdict`.
        base: The level or value that both fits are measured from.
        condition: Where other variables that bear on it are held.
    """

    term: str
    axes: dict[str, Axis]
    table: pd.DataFrame
    base: str
    condition: str
    measure: str


def refit_changes(before: Fit, after: Fit) -> list[Change]:
    """Set the fits side by side, and test each level's change.

    The test takes the fits as independent. Shared rows correlate them positively, and so can only make it
    too cautious. If the new rows include all the old and the model is the same, the variance of a change is
    the difference of the variances, which gives the second verdict.
    """
    _check_comparable(before, after)
    books = list(filter(None, [Policies.of(after, None, before), Policies.of(before, None, after)]))
    exposures = after.table()["exposure"]
    changes = [
        _change(rates, names, exposures)
        for rates in rates_by_predictor(before, after, books)
        for names in rates.all_groups
    ]
    tested = sum(change.table["stderr"].notna().any() for change in changes)
    may_be_added = _may_be_added(before, after)
    for table in (change.table for change in changes):
        shift = table.pop("shift").to_numpy()
        pvalue, adjusted = _pvalues(shift / table.pop("stderr").to_numpy(), tested)
        if_added = _pvalues(shift / table.pop("stderr_if_added").to_numpy(), tested)[1]
        verdicts = [adjusted < 1 - LEVEL, may_be_added & (if_added < 1 - LEVEL)]
        table["pvalue"] = pvalue
        table["adjusted_pvalue"] = adjusted
        table["verdict"] = np.select(verdicts, [MOVED, MOVED_IF_ADDED], table.pop("verdict").to_numpy(str))
    return changes


def _check_comparable(before: Fit, after: Fit) -> None:
    old, new = before.result, after.result
    links = {str(result.glm.link) if result.is_glm else "log" for result in (old, new)}
    if len(links) > 1:
        raise FormulaError(
            f"The fit and that in against= have different links ({' and '.join(sorted(links))}), so their "
            "effects are on different scales. Compare them with double_lift."
        )
    if not old.effects.keys() & new.effects.keys():
        raise FormulaError(
            "The fit and that in against= have no predictor of the same name. Compare them with double_lift."
        )
    if old.has_mean and new.has_mean and old.response != new.response:
        warn(
            f"The old fit is of {old.response.name!r} and the new one of {new.response.name!r}. Their "
            "changes mean something only if those are the same thing."
        )
    for fit in (before, after):
        warn_if_one_part(fit, fit.result.designs[MEAN].terms if fit.result.is_glm else (), "against=")
    if sum(result.is_glm and ZERO in result.designs for result in (old, new)) == 1:
        warn("Only one of the fits has extra zeros. Its base rate is that of the count, and not of the mean.")


def _may_be_added(before: Fit, after: Fit) -> bool:
    """Whether the new fit may be the old model, with no penalty or constraint, on its rows and many more."""
    old, new = before.result, after.result

    def model(result: Result) -> object:
        family = result.glm.family.name if result.is_glm else None
        return family, {name: [term.name for term in design.terms] for name, design in result.designs.items()}

    def is_plain(result: Result) -> bool:
        spec = result.spec
        is_penalised = result.random or result.statistics.smooths or spec.shrink or spec.has_lasso
        return not (is_penalised or spec.groups or spec.fixed or spec.bounds or spec.monotone)

    if not (model(old) == model(new) and is_plain(old) and is_plain(new)):
        return False
    had, has = (fit.table()["exposure"].dropna().groupby(level=0).sum() for fit in (before, after))
    has_lost = (has.reindex(had.index, fill_value=0.0) < had * (1 - CANCELLED)).any()
    return bool(new.statistics.exposure >= _LEAST_GROWTH * old.statistics.exposure and not has_lost)


def _pvalues(z: np.ndarray, variables: int) -> tuple[np.ndarray, np.ndarray]:
    """Each level's p-value; and Holm's over the levels, times the number of variables that are tested.

    Equal statistics are one test, as those of merged levels or along a straight line are.
    """
    tested = ~np.isnan(z)
    sizes, places = np.unique_inverse(np.round(np.abs(z[tested]), 6))
    falling = 2 * special.ndtr(-sizes[::-1])
    holm = np.maximum.accumulate(falling * np.arange(len(sizes), 0, -1))[::-1]
    adjusted = np.full(len(z), np.nan)
    adjusted[tested] = np.minimum(variables * holm, 1)[places]
    return 2 * special.ndtr(-np.abs(z)), adjusted


@np.errstate(all="ignore")
def _change(rates: Rates, names: tuple[str, ...], exposures: pd.Series) -> Change:
    axes, points = rates.points(names)
    grid = points.iloc[:-1]
    spread = rates.spread(points, axes)
    parameters, levels = rates.labels(grid, axes)
    exposure = rates.exposure(grid, axes)
    # A fit to a large file holds no rows, but knows each level's exposure.
    stated = exposures[~exposures.index.duplicated()].reindex(parameters).to_numpy()
    columns = {"exposure": np.where(np.isnan(stated), exposure, stated)}
    back, changed = (np.exp, np.expm1) if rates.is_log else (np.asarray, np.asarray)
    effects = {}
    variances = {}
    untested = {}
    for side, verdicts in zip(
        SIDES, (("new term", "new level"), ("term dropped", "level gone")), strict=True
    ):
        effects[side] = variances[side] = reach = np.full(len(grid), np.nan)
        untested[verdicts[0]] = np.full(len(grid), not rates.is_read(side, names))
        if result := rates.results.get(side):
            effects[side], variances[side] = _effects(rates, result, spread, bool(names))
            reach = quantile(LEVEL, result.test_df) * np.sqrt(variances[side])
            untested[verdicts[1]] = _lacks(rates, result, grid, axes)
        for suffix, sign in (("", 0), ("_lower", -1), ("_upper", 1)):
            columns[side + suffix] = back(effects[side] + (sign * reach if sign else 0.0))
    shift = effects["after"] - effects["before"]
    stderr = np.sqrt(variances["before"] + variances["after"])
    untested["no test"] = np.isnan(stderr)
    untested["set, not estimated"] = (stderr < _NO_ERROR) & (np.abs(shift) > _NO_ERROR)
    is_tested = (stderr >= _NO_ERROR) & ~np.any(list(untested.values()), axis=0)
    is_smaller = variances["after"] < _CLEARLY_SMALLER * variances["before"]
    columns |= {
        "change": changed(shift),
        "shift": shift,
        "stderr": np.where(is_tested, stderr, np.nan),
        "stderr_if_added": np.sqrt(
            np.where(is_tested & is_smaller, variances["before"] - variances["after"], np.nan)
        ),
        "verdict": np.select(list(untested.values()), list(untested), ""),
    }
    term = rates.term_of(names)
    is_odds = rates.shared.results[0].spec.is_odds(rates.shared.predictor)
    return Change(
        term,
        axes,
        pd.DataFrame(columns, pd.Index(levels, name=term)),
        rates.base_of(names),
        rates.condition(names) if names else rates.held_at(list(rates.shared.axes)),
        "odds ratio" if is_odds else "relativity" if rates.is_log else "effect",
    )


def _lacks(rates: Rates, result: Result, grid: pd.DataFrame, axes: dict[str, Axis]) -> np.ndarray:
    """The points that have a level which a fit has never seen."""
    lacks = np.zeros(len(grid), bool)
    for name, axis in axes.items():
        if not axis.is_numeric:
            lacks |= rates.shared.lacking(result, name)[grid[name].to_numpy(int)]
    return lacks


def _effects(
    rates: Rates, result: Result, spread: Spread, is_relative: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A fit's effect at each point but the last, measured from that if `is_relative`, and its variance."""
    shared = rates.shared
    eta = shared.predictor_at(result, spread.policies)
    means = spread.mean(eta, rates.is_log)
    # How far each point's mean moves with the predictor of each of its policies.
    shares = np.ones(len(eta))
    if spread.is_tied:
        shares = spread.weights * (np.exp(eta - means[spread.places]) if rates.is_log else 1.0)
        shares = np.nan_to_num(shares / np.bincount(spread.places, spread.weights)[spread.places])
    by_point = sp.csr_array((shares, (spread.places, np.arange(len(eta)))))
    contrasts = by_point[:-1]
    effects = means[:-1]
    if is_relative:
        contrasts = contrasts - by_point[np.full(len(effects), len(effects))]
        effects = effects - means[-1]
    if result.spec.has_lasso:
        return effects, np.full(len(effects), np.nan)
    estimates = result.estimates
    rows = shared.rows_at(result, spread.policies)[1]
    fixed = result.effects[shared.predictor]
    slopes = sp.csr_array(contrasts @ fixed.matrix(rows) @ estimates.selection(fixed.span))
    variances = estimates.covariance.variances_of(slopes)
    is_known = abs(slopes) @ (1.0 * estimates.having(*UNSETTLED, LASSO, "bound")) < CANCELLED
    if estimates.undetermined.size:
        stderr = np.sqrt(variances) + _NO_ERROR
        is_known &= estimates.is_determined(stderr, lambda other: np.sqrt(other.variances_of(slopes)))
    if any(e.predictor == shared.predictor for levels in result.random for e in levels.grouping.effects):
        variances = variances + _of_random_effects(rates, result, spread, rows, contrasts, slopes)
    return effects, np.where(is_known & np.isfinite(effects), variances.clip(0), np.nan)


def _of_random_effects(
    rates: Rates, result: Result, spread: Spread, rows: Rows, contrasts: sp.csr_array, slopes: sp.csr_array
) -> np.ndarray:
    """What the doubt about the levels' true effects adds to the variances of some contrasts."""
    shared = rates.shared
    estimates = result.estimates
    random = RowEffects.of(result.random, rows, [shared.predictor], estimates.values, "mean")
    added = np.zeros(contrasts.shape[0])
    for part in random.parts:
        design = part.design[:, 0]
        count, size = part.levels.modes.shape
        cells = (part.codes.clip(0)[:, None] * size + np.arange(size)).ravel()
        starts = np.arange(rows.count + 1) * size
        entries = (design * part.known[:, None]).ravel()
        by_level = contrasts @ sp.csr_array((entries, cells, starts), shape=(rows.count, count * size))
        posterior = sp.bsr_array((part.levels.covariances, np.arange(count), np.arange(count + 1)))
        added += (by_level @ posterior).multiply(by_level).sum(axis=1)
        # A level that only the other fit has seen is as doubtful as the prior says.
        names = [name for factor in part.levels.grouping.factors for name in shared.names_of(factor)]
        is_unseen = ~part.known & (spread.policies[names] != NEW_LEVEL).all(axis=1).to_numpy()
        prior = np.einsum("ip,pq,iq->i", design, part.levels.prior(estimates.values), design)
        added += contrasts**2 @ (prior * is_unseen)
    # The modes move against the coefficients, so a level's total is surer than either part.
    of_modes = contrasts @ random.loadings({shared.predictor: np.ones(rows.count)}, slice(None))
    of_coefficients = estimates.covariance.without_zones.factor_of(slopes)
    return added + np.vecdot(of_modes, of_modes + 2 * of_coefficients)
