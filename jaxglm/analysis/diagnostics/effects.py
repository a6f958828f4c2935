"""One term's effect: its relativities, and whether they hold across time or subsets."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy import special

from jaxglm.analysis.diagnostics.credibility import credibility_table, find_random_effect
from jaxglm.analysis.effect_axes import moves
from jaxglm.analysis.effect_grid import EffectGrid, warn_if_not_of_the_mean
from jaxglm.analysis.group_totals import keys_of
from jaxglm.analysis.grouping import Groups, atoms_named, check_count, for_plot
from jaxglm.analysis.reattach import with_errors_as, with_rows
from jaxglm.analysis.refit import (
    check_fit,
    check_no_lasso,
    encoded_of,
    further_columns,
    keeping_bases,
    options_like,
    warn_if_one_part,
)
from jaxglm.data.labels import label
from jaxglm.data.seeds import generator
from jaxglm.design.terms import Design, Term
from jaxglm.engine.linalg.sparse import check_room_for
from jaxglm.engine.settings import fitting
from jaxglm.errors import ConvergenceError, DataError, FormulaError, warn
from jaxglm.models.fit import Fit
from jaxglm.models.fitting import fit_encoded
from jaxglm.results.estimates import LASSO, UNSETTLED
from jaxglm.results.table import quantile
from jaxglm.spec.glm import MEAN, ZERO
from jaxglm.spec.lookup import find_term

# Each subset is a refit, so more than this is surely a slip, such as a column of dates.
_MOST_SUBSETS = 50
# Besides each subset's information, their test holds about so many matrices of that size.
_COPIES = 8


def relativities(fit: Fit, term: str, level: float = 0.95, *, data: Any = None) -> pd.DataFrame:
    """What the model charges along a variable: `exposure`, `relativity` and Wald limits `lower` and `upper`.

    Each relativity is the ratio of two predictions, over every term that reads the variable. A number is a
    curve over the range of the rows, relative to their median. Two variables give a curve for each level, a
    table of cells or a surface. Where the link gives no relativities, the column is the `effect` on the link
    scale.

    Under zero inflation the relativity allows for the extra zeros too. "mean.gender" gives the count's part
    alone, and "zero.gender" the odds of an extra zero.

    A grouping factor gives each level's `credibility` too. Its relativity is its credibility premium over
    that of a level with no experience, and its limits are those of its true effect. A random slope is named
    "x|g".

    Args:
        fit: A fitted model.
        term: A column, a term, or several joined by a colon: "age", "log(value)" or "age:gender".
        level: The confidence of the limits. Those of a shrunk level are against the average of the levels.
        data: The rows that set a curve's range and exposure, which a loaded fit needs.

    Returns:
        A row for each level or value. Variables that interact with these are held at their base level or
        median, which `attrs["held"]` and the title of the plot give.
    """
    check_fit(fit, "relativities")
    random = find_random_effect(fit.result, str(term))
    if random and ("|" in term or not _is_fixed_term(fit, term)):
        levels, place = random
        _warn_unless_named(fit, levels.grouping.effects[place].predictor, term)
        return credibility_table(fit.result, levels, place, level)
    grid = EffectGrid.of(fit, term, data, "relativities")
    _warn_unless_named(fit, grid.predictor, str(term))
    is_of_one_part = str(term).startswith(("mean.", f"{ZERO}."))
    with_zeros = grid.of_extra_zeros is not None and not is_of_one_part
    details = _plot_details(grid) | {"held": grid.held(with_zeros)}
    if with_zeros:
        details["measure"] = None
    return for_plot(
        _effect_table(grid, level, with_zeros), "relativities", grid.caption(with_zeros), **details
    )


def _warn_unless_named(fit: Fit, predictor: str, term: str) -> None:
    """Whoever writes a predictor's prefix asks for that predictor's effect, and not for the mean's."""
    prefix = fit.result.spec.prefix(predictor)
    if not term.startswith(prefix):
        warn_if_not_of_the_mean(fit.result, predictor, f" To ask for these, write {prefix + term!r}.")


def _is_fixed_term(fit: Fit, term: str) -> bool:
    """Whether a grouping factor's name is also that of a fixed term, as a trend by year may be."""
    try:
        find_term(fit.result.spec, fit.result.designs, term, "relativities")
    except FormulaError:
        return False
    return True


def _effect_table(grid: EffectGrid, level: float, with_extra_zeros: bool = False) -> pd.DataFrame:
    fit = grid.fit
    contrasts = grid.contrasts
    exposure = grid.exposure
    effects = grid.effects
    estimates = fit.result.estimates
    all_levels = not any(axis.is_numeric for axis in grid.axes)
    shares = np.nan_to_num(exposure / exposure.sum()) if all_levels else np.zeros(len(exposure))
    variances = effects.variances(contrasts, estimates.covariance, shares, grid.standing_terms)
    is_unsettled = abs(contrasts) @ (1.0 * estimates.having(*UNSETTLED, LASSO)[effects.span]) > 0
    if all_levels:
        is_unsettled |= grid.rests_on_alias
    value = np.where(grid.has_unseen_level, np.nan, contrasts @ estimates.reported[effects.span])
    if with_extra_zeros and (zeros := grid.of_extra_zeros) is not None:
        shift, variances = _of_extra_zeros(grid, zeros)
        value = shift if grid.predictor == ZERO else value + shift
    reach = quantile(level, fit.result.test_df) * np.where(is_unsettled, np.nan, np.sqrt(variances))
    if all_levels and len(grid.axes) > 1:
        value = np.where(exposure > 0, value, np.nan)
    is_log = fit.result.spec.is_log(grid.predictor)
    back = np.exp if is_log else np.asarray
    with np.errstate(over="ignore"):
        columns = {
            "exposure": exposure,
            "relativity" if is_log else "effect": back(value),
            "lower": back(value - reach),
            "upper": back(value + reach),
        }
    return pd.DataFrame(columns, _index(grid))


def _of_extra_zeros(grid: EffectGrid, zeros: EffectGrid) -> tuple[np.ndarray, np.ndarray]:
    """What the extra zeros add to the log effect at each point, and the variance of the combined effect."""
    result = grid.fit.result
    matrix = zeros.design_matrix
    log_odds = matrix @ result.estimates.values[result.effects[ZERO].span]
    log_kept = special.log_expit(-log_odds)
    slopes = sp.csr_array(sp.diags_array(-special.expit(log_odds)) @ matrix)
    by_predictor = {ZERO: slopes[:-1] - slopes[np.full(len(log_odds) - 1, -1)]}
    if grid.predictor == MEAN:
        by_predictor[MEAN] = grid.contrasts
    placed = sum(
        part @ result.estimates.selection(result.effects[name].span) for name, part in by_predictor.items()
    )
    return log_kept[:-1] - log_kept[-1], result.estimates.covariance.variances_of(sp.csr_array(placed))


def _index(grid: EffectGrid) -> pd.Index:
    """The table's index. Numbers come first, and factors are joined into one label unless just two."""
    parts = [(axis.shown(axis.points), at) for axis, at in zip(grid.axes, grid.positions, strict=True)]
    numbers = [part for axis, part in zip(grid.axes, parts, strict=True) if axis.is_numeric]
    factors = [part for axis, part in zip(grid.axes, parts, strict=True) if not axis.is_numeric]
    if len(factors) > (1 if numbers else 2):
        places, labels = pd.factorize(_joined([levels[at] for levels, at in factors]))
        factors = [(labels.rename(":".join(levels.name for levels, _ in factors)), places)]
    levels, places = zip(*numbers, *factors, strict=True)
    if len(levels) == 1:
        return levels[0][places[0]]
    return pd.MultiIndex(levels, places, names=[level.name for level in levels])


def _joined(parts: list[pd.Index]) -> pd.Index:
    labels = [":".join(map(label, row)) for row in zip(*parts, strict=True)]
    return pd.Index(labels, name=":".join(part.name for part in parts))


def _plot_details(grid: EffectGrid) -> dict[str, Any]:
    return {
        "held": grid.references,
        "ordered": getattr(grid.axes[0].variable, "ordered", False),
        "log_axes": [axis.name for axis in grid.axes if axis.is_skewed],
        "measure": "odds ratio" if grid.fit.result.spec.is_odds(grid.predictor) else None,
    }


@fitting()
def consistency(
    fit: Fit, term: str, by: str | int = 4, level: float = 0.95, *, seed: int = 0, data: Any = None
) -> pd.DataFrame:
    """Check that an effect is stable, by refitting the model in each period or random subset.

    Args:
        fit: A fitted model.
        term: The effect, as for `relativities`.
        by: A column such as the year, or a number of random subsets.
        level: The confidence of the limits.
        seed: All that the random result depends on.
        data: The fitted rows, which a loaded fit needs.

    Returns:
        The `relativities` in each subset. `attrs["pvalue"]` is the Wald test that the term's coefficients are
        the same in all of them.
    """
    check_no_lasso(fit, "consistency")
    fit = with_rows(fit, data, "consistency")
    grid = EffectGrid.of(fit, term, None, "consistency")
    predictor = grid.predictor
    if not str(term).startswith(("mean.", f"{ZERO}.")):
        warn_if_one_part(fit, grid.terms, "consistency")
    factors = Design(tuple(grid.terms)).factors
    encoded = encoded_of(fit)
    bases = grid.effects.coding.bases
    groups = _subsets(fit, by, seed)
    model = keeping_bases(fit)
    options = options_like(fit)
    tables = {}
    parts = []
    for code in np.unique(groups.codes):
        name = groups.labels[code]
        try:
            subset = encoded.taken(np.flatnonzero(groups.codes == code), "another subset")
            refit = with_errors_as(fit, fit_encoded(model, subset, options))
            if any(refit.result.effects[predictor].coding.bases[f] != bases[f] for f in factors):
                raise DataError("The base level has no estimate there.")
        except (ConvergenceError, DataError) as error:
            warn(f"The subset {name!r} of {groups.name} is left out. {error}")
            continue
        table = _effect_table(grid.for_subset(refit), level)
        if table.index.nlevels > 1:
            table.index = _joined([table.index.get_level_values(n) for n in range(table.index.nlevels)])
        if not any(axis.is_numeric for axis in grid.axes):
            table.iloc[(table["exposure"] == 0).to_numpy(), 1:] = np.nan
        tables[name] = table
        parts.append(refit)
    if len(parts) < 2:
        raise DataError(f"Fewer than two subsets of {groups.name} could be fitted. Use larger ones.")
    table = pd.concat(tables, names=[groups.name]).swaplevel()
    pvalue = _same_in_all(parts, predictor, _tested_terms(grid))
    title = f"{grid.caption()} by {groups.name}: p = {pvalue:.3g} for no difference"
    return for_plot(table, "relativities", title, pvalue=pvalue, **_plot_details(grid))


def _tested_terms(grid: EffectGrid) -> list[Term]:
    """The terms that involve every variable of the grid and no other, or else all the grid's terms."""
    design = grid.fit.result.designs[grid.predictor]

    def is_of_axes(term: Term) -> bool:
        alone = [Term((variable,)) for variable in term.variables]
        return all(moves(axis, term) for axis in grid.axes) and all(
            any(moves(axis, one) for axis in grid.axes) for one in alone
        )

    return [term for term in design.terms if is_of_axes(term)] or grid.terms


def _subsets(fit: Fit, by: str | int, seed: int) -> Groups:
    encoded = encoded_of(fit)
    count = encoded.row_totals.count
    if isinstance(by, str):
        (atom,) = atoms_named(by, encoded.source.names)
        ((name, key),) = keys_of(
            [atom], further_columns(encoded.source, encoded.sample, [atom.expression])
        ).items()
        groups = Groups.of(name, key, np.broadcast_to(encoded.columns["replicate"], count), 4)
    else:
        check_count("by", by, 2)
        check_count("seed", seed, 0)
        groups = Groups(
            "subset", generator(seed, "subsets").permutation(count) % by, [label(n + 1) for n in range(by)]
        )
    if len(groups.labels) > _MOST_SUBSETS:
        raise FormulaError(
            f"by={by!r} gives {len(groups.labels):,} subsets, and the limit is {_MOST_SUBSETS}. Band it."
        )
    return groups


def _same_in_all(parts: list[Fit], predictor: str, terms: list[Term]) -> float:
    """The p-value that the coefficients which every subset estimates are the same in all of them."""
    estimates = [part.result.estimates for part in parts]
    places = [part.result.effects[predictor].positions(*terms) for part in parts]
    usable = np.all([each.having("")[at] for each, at in zip(estimates, places, strict=True)], axis=0)
    if not usable.any():
        return np.nan
    count = int(usable.sum())
    check_room_for((len(parts) + _COPIES) * count, count, "A test that so many coefficients are consistent")
    values = []
    precisions = []
    for each, at in zip(estimates, places, strict=True):
        matrix = each.covariance.mapped(each.selection(at[usable])).dense()
        lengths = np.outer(*[np.sqrt(matrix.diagonal())] * 2)
        values.append(each.values[at[usable]])
        precisions.append(np.linalg.pinv(matrix / lengths, hermitian=True) / lengths)
    pairs = list(zip(precisions, values, strict=True))
    pooled = np.linalg.lstsq(sum(precisions), sum(p @ v for p, v in pairs))[0]
    statistic = sum((v - pooled) @ p @ (v - pooled) for p, v in pairs)
    return float(special.chdtrc(usable.sum() * (len(parts) - 1), statistic))
