"""Differences between the levels of a factor, from one fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp

from jaxglm.analysis.effect_grid import EffectGrid
from jaxglm.analysis.inference.hypotheses import restrictions_of
from jaxglm.analysis.refit import check_no_lasso, warn_if_one_part
from jaxglm.engine.linalg.sparse import check_room_for
from jaxglm.errors import FormulaError
from jaxglm.models.fit import Fit
from jaxglm.results.estimates import CANCELLED, UNSETTLED
from jaxglm.results.table import level_names, wald_columns
from jaxglm.spec.lookup import find_term

# A difference whose variance is below this share of its two levels' is one that the constraints fix.
_TIED = 1e-13
# About how many numbers a comparison of two levels takes.
_NUMBERS_PER_PAIR = 10


@dataclass(frozen=True)
class LevelDifferences:
    """For pairs of a term's cells: the second's effect less the first's, with any standard error."""

    first: np.ndarray
    second: np.ndarray
    difference: np.ndarray
    stderr: np.ndarray

    @classmethod
    def of(
        cls, fit: Fit, predictor: str, contrasts: sp.csr_array, first: np.ndarray, second: np.ndarray
    ) -> LevelDifferences:
        """Compare pairs of cells. `contrasts` gives each cell's effect from the predictor's coefficients."""
        effects = fit.result.effects[predictor]
        estimates = fit.result.estimates
        values = contrasts @ estimates.reported[effects.span]
        separate = contrasts**2 @ estimates.covariance.diagonal[effects.span]
        placed = sp.csr_array(contrasts @ estimates.selection(effects.span))
        shared = estimates.covariance.mapped(placed).factor
        lacking = abs(contrasts) @ (1.0 * estimates.having("aliased", *UNSETTLED)[effects.span])
        products = shared @ shared.T
        variances = separate + products.diagonal()
        total = variances[first] + variances[second]
        variance = total - 2 * products[first, second]
        known = lacking[first] + lacking[second] == 0
        if effects.alias_direction is not None:
            blind = contrasts @ effects.alias_direction[effects.coding.first_cells]
            known &= np.abs(blind[first] - blind[second]) <= CANCELLED * np.abs(effects.alias_direction).max()
        with np.errstate(invalid="ignore"):
            stderr = np.where(known, np.sqrt(np.where(variance > _TIED * total, variance, 0.0)), np.nan)
            return cls(first, second, values[second] - values[first], stderr)


def check_pairs(levels: int, purpose: str) -> None:
    """Refuse a factor whose pairs of levels would not fit in memory."""
    check_room_for(_NUMBERS_PER_PAIR * levels // 2, levels, f"{purpose}, for each pair of {levels:,} levels,")


def differences(fit: Fit, term: str, level: float = 0.95) -> pd.DataFrame:
    """Test the difference between each pair of a factor's levels.

    The p-values make no allowance for the number of pairs.

    Args:
        fit: A fitted model.
        term: The factor.
        level: The confidence of the limits.

    Returns:
        A row for every `level` `against` every earlier one, with the difference, its Wald test and limits.
        Grouped levels appear once. Variables that interact with the factor are at their base level or median,
        which `attrs["held"]` gives.
    """
    check_no_lasso(fit, "differences")
    predictor, found = find_term(fit.result.spec, fit.result.designs, term, "differences")
    if not found.factors:
        raise FormulaError(f"{term!r} has no levels to compare. Make it a factor with C() or cut().")
    if not str(term).startswith(("mean.", "zero.")):
        warn_if_one_part(fit, [found], "differences")
    cells = fit.result.designs[predictor].cells[found]
    leading = restrictions_of(fit)[predictor].leading[cells] - cells.start
    labels = pd.Series(level_names(found)).groupby(leading).agg(" + ".join)
    check_pairs(len(labels), "differences")
    first, second = np.triu_indices(len(labels), 1)
    contrasts = fit.result.effects[predictor].coding.matrix[cells]
    references = {}
    if found.is_one_factor:
        grid = EffectGrid.of(fit, fit.result.spec.qualifier(predictor) + found.name, None, "differences")
        contrasts = grid.contrasts
        references = grid.references
    pairs = LevelDifferences.of(
        fit, predictor, contrasts, labels.index.to_numpy()[first], labels.index.to_numpy()[second]
    )
    columns = wald_columns(
        pairs.difference, np.where(pairs.stderr > 0, pairs.stderr, np.nan), level, fit.result.test_df
    )
    if fit.result.spec.is_log(predictor):
        columns["relativity"] = np.exp(pairs.difference)
    index = pd.MultiIndex([labels.to_numpy()] * 2, [second, first], names=["level", "against"])
    table = pd.DataFrame(columns, index)
    table.attrs["held"] = references
    return table
