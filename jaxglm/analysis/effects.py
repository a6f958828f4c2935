"""One term's effect: its relativities, and whether they hold across time or subsets."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy import special

from jaxglm.analysis.attached import (
    attached,
    beside,
    check_fit,
    keeping_bases,
    live,
    with_errors_as,
)
from jaxglm.analysis.grouping import Groups, atoms_named, check_count, for_plot
from jaxglm.analysis.hypotheses import UNSETTLED
from jaxglm.analysis.outcomes import tally_rows
from jaxglm.analysis.tally import Tally, keys_of
from jaxglm.data.chance import generator
from jaxglm.data.labels import label
from jaxglm.data.source import Source
from jaxglm.design.terms import Term
from jaxglm.design.variables import Numeric
from jaxglm.engine.blas import one_blas_thread
from jaxglm.engine.rows import Values
from jaxglm.errors import ConvergenceError, DataError, FormulaError, warn
from jaxglm.models.fit import Fit
from jaxglm.models.lookup import find_term
from jaxglm.models.model import FitOptions
from jaxglm.models.sample import Sample
from jaxglm.models.table import level_names, quantile

_CURVE_POINTS, _MOST_SUBSETS = 40, 50


def relativities(fit: Fit, term: str, level: float = 0.95, *, data: Any = None) -> pd.DataFrame:
    """A term's `exposure`, `relativity` and Wald limits `lower` and `upper`, level by level.

    An interaction of factors includes their main effects. A number, polynomial or spline is a curve over the
    range of the rows, relative to their median; for that a loaded fit needs its `data`. Where the link gives
    no relativities, the column is the `effect` on the link scale.
    """
    check_fit(fit, "relativities")
    predictor, found = find_term(fit.model, fit._designs, term, "relativities")
    effects = fit._effects[predictor]
    design = effects.coding.design
    if len(found.variables) == len(found.numerics) == 1:
        index, exposure, own = _curve(fit, found.numerics[0], data)
        cells = sp.csr_array(own) @ sp.eye_array(found.size, design.size, k=design.cells[found].start)
    else:
        index, exposure, cells = (
            _index(found),
            effects.exposure[design.cells[found]],
            _with_margins(fit, predictor, found),
        )
    rows, estimates, span = sp.csr_array(cells @ effects.coding.matrix), fit._estimates, effects.span
    covariance = estimates.covariance
    variance = rows**2 @ covariance.diagonal[span] + ((rows @ covariance.factor[span]) ** 2).sum(axis=1)
    lacking = abs(rows) @ (1.0 * estimates.having(*UNSETTLED, *["aliased"] * (not found.numerics))[span]) > 0
    reach = quantile(level, fit._test_df) * np.where(lacking, np.nan, np.sqrt(variance))
    value, name = rows @ estimates.reported[span], "relativity" if fit.model._is_log(predictor) else "effect"
    if len(found.factors) > 1:
        value = np.where(exposure > 0, value, np.nan)
    with np.errstate(over="ignore"):
        back = np.exp if name == "relativity" else np.asarray
        columns = {
            "exposure": exposure,
            name: back(value),
            "lower": back(value - reach),
            "upper": back(value + reach),
        }
    return for_plot(pd.DataFrame(columns, index), "relativities", fit.model._prefix(predictor) + found.name)


def _index(term: Term) -> pd.Index:
    if len(term.variables) == len(term.factors) == 2:
        levels, codes = [f.levels for f in term.factors], [term.positions(f) for f in term.factors]
        return pd.MultiIndex(levels, codes, names=[f.name for f in term.factors])
    return pd.Index(level_names(term), name=term.name)


def _with_margins(fit: Fit, predictor: str, term: Term) -> sp.csr_array:
    """From all cells to the term's own, each with the lower terms that it is made of."""
    design = fit._designs[predictor]
    total = sp.csr_array((term.size, design.size))
    for other, cells in design.cells.items():
        if (
            other.variables
            and set(other.factors) <= set(term.factors)
            and set(other.numerics) == set(term.numerics)
        ):
            own = cells.start + sum(term.positions(v) * stride for v, stride in other.strides.items())
            total += sp.csr_array((np.ones(term.size), (np.arange(term.size), own)), shape=total.shape)
    return total


def _curve(fit: Fit, variable: Numeric, data: Any) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    def count(fit: Fit, source: Source, sample: Sample, values: Values) -> Tally:
        x = variable.atom.expression.finite_numbers(sample.table)
        weights = values["replicate"] * values.get(fit.model._volume_column or "", 1.0)
        return Tally({"x": x}, {"exposure": np.broadcast_to(weights, len(x))})

    found = tally_rows(fit, data, "The curve of a numeric term", "base", [], count)
    x, weights = np.asarray(found.keys["x"]), found.totals["exposure"]
    low, middle, high = np.quantile(x, [0.001, 0.5, 0.999], weights=weights, method="inverted_cdf")
    points = np.unique(x[(x >= low) & (x <= high)] if low < high else x)
    if len(points) > _CURVE_POINTS:
        points = np.linspace(points[0], points[-1], _CURVE_POINTS)
    exposure = np.bincount(np.searchsorted((points[1:] + points[:-1]) / 2, x), weights, len(points))
    grid = np.append(points, middle)
    columns = np.column_stack(variable.curve.columns(grid) if variable.curve else [grid])
    return pd.Index(points, name=variable.atom.expression.name), exposure, columns[:-1] - columns[-1]


@one_blas_thread()
def consistency(
    fit: Fit, term: str, by: str | int = 4, level: float = 0.95, *, seed: int = 0, data: Any = None
) -> pd.DataFrame:
    """A term's `relativities` from a refit of the model within each value of a column, such as the year.

    A number for `by` makes that many random subsets. `table.attrs["pvalue"]` is the Wald test that the term's
    coefficients are the same in all of them. A loaded fit needs its `data`.
    """
    fit = attached(fit, data, "consistency")
    predictor, found = find_term(fit.model, fit._designs, term, "consistency")
    encoded, effects = live(fit).problem.encoded, fit._effects[predictor]
    groups = _subsets(fit, by, seed)
    model = keeping_bases(fit)
    options = FitOptions(fit._statistics.information, start=fit, reml=fit._statistics.reml)
    tables, parts = {}, []
    for code in np.unique(groups.codes):
        name = groups.labels[code]
        try:
            subset = encoded.taken(np.flatnonzero(groups.codes == code), "another subset")
            own = with_errors_as(fit, model._fit_encoded(subset, options))
            if any(own._effects[predictor].coding.bases[f] != effects.coding.bases[f] for f in found.factors):
                raise DataError("The base level has no estimate there.")
        except (ConvergenceError, DataError) as error:
            warn(f"The subset {name!r} of {groups.name} is left out. {error}")
            continue
        table = relativities(own, fit.model._qualifier(predictor) + found.name, level)
        if found.factors:
            table = table.set_axis(pd.Index(level_names(found), name=found.name))
            table.iloc[(table["exposure"] == 0).to_numpy(), 1:] = np.nan
        tables[name] = table
        parts.append(own)
    if len(parts) < 2:
        raise DataError(f"Fewer than two subsets of {groups.name} could be fitted. Use larger ones.")
    table, pvalue = pd.concat(tables, names=[groups.name]).swaplevel(), _same_in_all(parts, predictor, found)
    title = f"{fit.model._prefix(predictor)}{found.name} by {groups.name}: p = {pvalue:.3g} for no difference"
    return for_plot(table, "relativities", title, pvalue=pvalue)


def _subsets(fit: Fit, by: str | int, seed: int) -> Groups:
    encoded = live(fit).problem.encoded
    count = encoded.census.count
    if isinstance(by, str):
        (atom,) = atoms_named(by, encoded.source.names)
        ((name, key),) = keys_of([atom], beside(encoded.source, encoded.sample, [atom.expression])).items()
        groups = Groups.of(name, key, np.ones(count), 4)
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


def _same_in_all(parts: list[Fit], predictor: str, term: Term) -> float:
    """Over the coefficients that every subset estimates. The subsets are taken as independent."""
    places = [own._effects[predictor].first + own._effects[predictor].coding.columns(term) for own in parts]
    usable = np.all([own._estimates.having("")[at] for own, at in zip(parts, places, strict=True)], axis=0)
    if not usable.any():
        return np.nan
    values, precisions = [], []
    for own, at in zip(parts, places, strict=True):
        covariance, at = own._estimates.covariance, at[usable]
        matrix = np.diag(covariance.diagonal[at]) + covariance.factor[at] @ covariance.factor[at].T
        lengths = np.outer(*[np.sqrt(matrix.diagonal())] * 2)
        values.append(own._estimates.values[at])
        precisions.append(np.linalg.pinv(matrix / lengths, hermitian=True) / lengths)
    pairs = list(zip(precisions, values, strict=True))
    pooled = np.linalg.lstsq(sum(precisions), sum(p @ v for p, v in pairs))[0]
    statistic = sum((v - pooled) @ p @ (v - pooled) for p, v in pairs)
    return float(special.chdtrc(usable.sum() * (len(parts) - 1), statistic))
