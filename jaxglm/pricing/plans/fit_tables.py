"""A fit's mean, offsets included, as a base rate and rating tables."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from itertools import product
from typing import cast

import numpy as np
from scipy import special

from jaxglm.data.labels import label
from jaxglm.design.curves import Pieces
from jaxglm.design.expression import Expression, quote
from jaxglm.design.fitted_range import fitted_ranges
from jaxglm.design.formula import Atom
from jaxglm.design.terms import Term
from jaxglm.design.variables import band_labels
from jaxglm.errors import DataError, FormulaError, first_few, warn
from jaxglm.estimators.exposure import warn_if_rate_holds_exposure
from jaxglm.pricing.plans.centring import centred, overflowing_terms
from jaxglm.pricing.plans.keys import BANDS, POINTS, Key
from jaxglm.pricing.plans.mean_factors import SplitMean, cross_table
from jaxglm.pricing.plans.product import Product
from jaxglm.pricing.plans.tables import MOST_CELLS, RateTable
from jaxglm.pricing.plans.tariff import Tariff
from jaxglm.results.estimates import UNSETTLED, plain_count
from jaxglm.results.level_effects import LevelEffects
from jaxglm.results.offsets import nested_results
from jaxglm.results.result import Result
from jaxglm.spec.arguments import is_number
from jaxglm.spec.glm import MEAN, ZERO
from jaxglm.spec.known_plan import KnownPlan
from jaxglm.spec.likelihood import LikelihoodSpec
from jaxglm.spec.relativities import Relativities, keys_of_table, variables_of

# Written out in powers, a longer polynomial loses digits.
_HIGHEST_DEGREE = 12

NamedTable = tuple[str, RateTable]

# A plain number as a curve: one piece, which is 0 + 1 × (x − 0).
_STRAIGHT_LINE: Pieces = ([], np.zeros(1), np.array([[[0.0], [1.0]]]))


def tariff_of(result: Result, name: str | None, offsets: bool) -> Tariff:
    """The tariff that gives a fit's rates, with or without its offsets."""
    if not result.has_mean:
        raise FormulaError(
            "A rating plan needs the model's mean. Give the Likelihood a mean=, and fit again."
        )
    if result.is_glm and str(result.glm.link) != "log":
        raise FormulaError(
            f"A rating plan multiplies, so it needs the log link, not {result.glm.link}. Fit with link='log'."
        )
    name = name or result.response.name
    constant, tables = tables_of(result, offsets) if result.is_glm else _of_custom_mean(result)
    if offsets:
        warn_if_rate_holds_exposure(result, "the plan's rate is not for one unit")
    results = list(nested_results(result)) if offsets else [result]
    warn_of_aliases(results)
    fits = frozenset((_terms_of(each), each.tested_loglik) for each in results)
    part = Product(math.exp(constant), {}).times(1.0, tables)
    part = replace(part, fits=fits, is_ground_up=result.is_glm and result.glm.is_ground_up)
    tariff = Tariff(
        {name: part}, history_of(result, name, offsets), "drop" if result.spec.missing == "drop" else "error"
    )
    for beneath in tariffs_beneath(result) if offsets else ():
        if beneath.limits or beneath.rate_decimals is not None:
            raise FormulaError(
                "The fit's offset is a plan with limits or rounded rates, which no product of tables can "
                "hold. Put its rates in a column and offset by RatingPlan.from_column, or take what the fit "
                "adds to it with from_fit's offsets=False."
            )
        tariff = beneath.times(tariff).renamed(name)
    return tariff


def history_of(result: Result, name: str, offsets: bool = True) -> tuple[str, ...]:
    """A fit in words, with any that are its offsets. A response that was calculated has its steps first."""
    results = list(nested_results(result)) if offsets else [result]
    earlier = (step for each in results for step in each.statistics.origin)
    return (*earlier, *(f"{name}: {_in_words(each)}" for each in results))


def warn_of_aliases(results: Collection[Result]) -> None:
    if aliased := [parameter for each in results for parameter in each.estimates.aliased_names]:
        warn(
            f"The data does not determine {first_few(aliased)}, so the plan has 1 there. Check those entries."
        )


def _terms_of(result: Result) -> str:
    if isinstance(result.spec, LikelihoodSpec):
        return f"{result.response.name} on {'; '.join(result.spec.predictors.values()) or 'no terms'}"
    return result.glm.formula


def _in_words(result: Result) -> str:
    kind = "custom"
    if result.is_glm:
        kind = str(result.glm.family)
        kind = f"ground-up {kind}" if result.glm.is_ground_up else kind
        kind = kind if result.glm.zero_inflation is None else f"zero-inflated {kind}"
    # A step of the history is one line, however the formula was laid out.
    terms = " ".join(line.strip() for line in _terms_of(result).splitlines())
    return f"{kind} fit of {terms} to {plain_count(result.statistics.nobs):,} rows"


def _of_custom_mean(result: Result) -> tuple[float, list[NamedTable]]:
    """The log base rate and the tables of a mean that is a product of a factor for each predictor."""
    split = SplitMean.of(result)
    constant = split.log_base
    tables = []
    for predictor, slope in split.slopes.items():
        if slope is None:
            found = cross_table(result, predictor, partial(split.log_factor, predictor))
        else:
            found = _of_predictor(result, predictor, slope)
            constant -= slope * split.references[predictor]
        constant += found[0]
        tables += found[1]
    return constant, tables


def tariffs_beneath(result: Result) -> list[Tariff]:
    """The tariffs of all the plans among a fit's offsets, and among the offsets of those offsets."""
    offsets = (offset for each in nested_results(result) if each.is_glm for offset in each.glm.offsets)
    return [cast(Tariff, offset.tariff) for offset in offsets if isinstance(offset, KnownPlan)]


def tables_of(result: Result, offsets: bool = True) -> tuple[float, list[NamedTable]]:
    """Split a fit's linear predictor into a constant, on the link scale, and tables of exp(effect).

    Plans among its offsets are left out.
    """
    constant, tables = _of_predictor(result, MEAN, 1.0)
    if ZERO in result.effects:
        of_zeros = cross_table(result, ZERO, lambda log_odds: special.log_expit(-log_odds))
        constant += of_zeros[0]
        tables += of_zeros[1]
    if not offsets:
        return constant, tables
    for offset, resolved in zip(result.glm.offsets, result.roles.offsets, strict=True):
        if isinstance(offset, Result):
            offset_constant, offset_tables = tables_of(offset)
            constant += offset_constant
            tables += offset_tables
        elif isinstance(offset, Relativities):
            tables.append(of_relativities(offset, resolved.sources))
        elif isinstance(offset, str):
            # The curve exp(x), with the origin 0 and the coefficient 1.
            expression = Expression.parse(resolved.sources[0])
            table = RateTable((), np.array([[0.0, 1.0]]), np.full(1, np.nan), (expression,), ((1,),))
            tables.append((expression.name, table))
    return constant, tables


def _of_predictor(result: Result, predictor: str, slope: float) -> tuple[float, list[NamedTable]]:
    """A multiple of one predictor, as a constant and a table of exp(effect) for each term."""
    effects = result.effects[predictor]
    estimates = result.estimates
    if (infinite := estimates.having(*UNSETTLED)[effects.span]).any():
        raise DataError(
            f"No finite estimate exists for {first_few(np.array(effects.coding.names)[infinite])}, so the "
            "fit cannot set a price. Merge such levels with groups=, or penalise the term with shrink=, and "
            "fit again."
        )
    design = effects.coding.design
    by_cell = slope * effects.by_cell(estimates.values)
    values = {term: by_cell[cells] for term, cells in design.cells.items()}
    for term in filter(lambda term: term.centres, design.terms):
        # A table has the plain products of a surface's margins, so their centres go to its constant.
        by_level = values[term].reshape(-1, len(term.centres))
        by_level[:, 0] -= by_level @ term.centres
    ranges = fitted_ranges(design.variables)
    if overflowing_terms(values):
        values, ranges = centred(values, ranges)
    constant = 0.0
    tables = []
    shrunk = {design.terms[index] for index in effects.shrunk}
    for term, coefficients in values.items():
        if not term.variables:
            constant = float(coefficients[0])
            continue
        bases = [factor.levels[effects.coding.bases[factor]] for factor in term.factors]
        exposure = (
            effects.exposure[design.cells[term]] if term in design.cells else np.full(term.size, np.nan)
        )
        table = _of_term(term, coefficients, exposure, bases, term in shrunk)
        tables.append((term.name, replace(table, ranges=tuple(map(ranges.get, term.numerics)))))
    for levels in result.random:
        if (found := _of_grouping(result, levels, predictor, slope)) is not None:
            constant += found[0]
            tables.append((levels.grouping.name, found[1]))
    return constant, tables


def _of_grouping(
    result: Result, levels: LevelEffects, predictor: str, slope: float
) -> tuple[float, RateTable] | None:
    """A random intercept as a constant and a table, or None if the grouping is not in this predictor.

    The constant is the log premium of a new level, and the table has each level's premium over that.
    """
    grouping = levels.grouping
    places = [place for place, effect in enumerate(grouping.effects) if effect.predictor == predictor]
    if not places:
        return None
    # In a custom mean, effects of one level in several predictors would not multiply.
    is_log = str(result.glm.link) == "log" if result.is_glm else slope == 1 and len(grouping.effects) == 1
    if not is_log or not all(grouping.effects[place].is_intercept for place in places):
        raise FormulaError(
            f"The random effects of {grouping.name!r} cannot be written as a table, as a plan or a demand "
            "curve needs: only random intercepts under the log link can. Use fit.predict, or shrink= in "
            "their place."
        )
    shape = [factor.size for factor in grouping.factors]
    if math.prod(shape) > MOST_CELLS:
        raise FormulaError(
            f"A table of {grouping.name!r} would have {math.prod(shape):,} cells, and the limit is "
            f"{MOST_CELLS:,}. Join its columns into one, and group by that."
        )
    (place,) = places
    average = levels.prior(result.estimates.values)[place, place] / 2
    values, exposure = np.full((2, math.prod(shape)), np.nan)
    cells = np.ravel_multi_index(tuple(grouping.factor_codes.values()), shape)
    values[cells] = np.exp(levels.log_premiums(place, result.random) - average)
    exposure[cells] = levels.exposure
    keys = tuple(Key.of(factor.atom, factor.levels, factor.from_numbers) for factor in grouping.factors)
    return average, RateTable(keys, values[:, None], exposure, default=1.0)


def _of_term(
    term: Term, values: np.ndarray, exposure: np.ndarray, bases: list[str], shrunk: bool
) -> RateTable:
    """The table of one term, from its coefficients and exposure by cell."""

    def gridded(x: np.ndarray) -> np.ndarray:
        order = [term.variables.index(variable) for variable in (*term.factors, *term.numerics)]
        return x.reshape([variable.size for variable in term.variables], order="F").transpose(order)

    keys = [
        Key.of(factor.atom, factor.levels, factor.from_numbers, base)
        for factor, base in zip(term.factors, bases, strict=True)
    ]
    grid = gridded(values)
    unseen = 1.0 if shrunk else None
    if not term.numerics:
        return RateTable(tuple(keys), np.exp(grid).reshape(-1, 1), gridded(exposure).ravel(), unseen=unseen)
    origins = []
    for numeric in term.numerics:
        edges, piece_origins, coefficients = numeric.curve.pieces() if numeric.curve else _STRAIGHT_LINE
        if coefficients.shape[1] > _HIGHEST_DEGREE + 1:
            raise FormulaError(
                f"A plan takes polynomials up to degree {_HIGHEST_DEGREE}. For {numeric.name}, use ns()."
            )
        # The first axis of columns goes, and one of pieces and one of powers come last.
        grid = np.tensordot(grid, coefficients, ([len(term.factors)], [2]))
        if edges:
            keys.append(Key(numeric.atom.expression, BANDS, tuple(band_labels(edges))))
        origins.append(piece_origins)
    factor_count = len(term.factors)
    numeric_count = len(term.numerics)
    grid = grid.transpose(
        [*range(factor_count), *range(factor_count, grid.ndim, 2), *range(factor_count + 1, grid.ndim, 2)]
    )
    powers = list(product(*map(range, grid.shape[-numeric_count:])))
    rows = grid.reshape(-1, len(powers))
    # A plain number has no constant part.
    used = [
        index
        for index, exponents in enumerate(powers)
        if all(power or numeric.curve for power, numeric in zip(exponents, term.numerics, strict=True))
    ]
    origin_columns = np.tile(
        np.array(list(product(*origins))), (math.prod(factor.size for factor in term.factors), 1)
    )
    return RateTable(
        tuple(keys),
        np.column_stack([origin_columns, rows[:, used]]),
        np.full(len(rows), np.nan),
        tuple(numeric.atom.expression for numeric in term.numerics),
        tuple(powers[index] for index in used),
        unseen=unseen,
    )


def of_relativities(given: Relativities, sources: Collection[str] | None = None) -> NamedTable:
    """Turn known `Relativities` into a rating table.

    `sources` are the expressions of its keys. Without them, a name with no bracket or backtick in it is taken
    as a column's.
    """
    sources = sources or [by if set("(`") & set(by) else quote(by) for by in variables_of(given)]
    atoms = [Atom.parse(source) for source in sources]
    keys = []
    codes = []
    for atom, entries in zip(atoms, zip(*keys_of_table(given), strict=True), strict=True):
        levels = {level: index for index, level in enumerate(dict.fromkeys(map(label, entries)))}
        key = Key.of(atom, tuple(levels), all(map(is_number, entries)))
        keys.append(Key(key.expression, POINTS, key.levels) if given.interpolate else key)
        codes.append([levels[label(level)] for level in entries])
    grid = np.full([len(key.levels) for key in keys], np.nan)
    grid[tuple(codes)] = list(given.table.values())
    name = ":".join(f"cut({a.expression.name})" if a.function == "cut" else a.expression.name for a in atoms)
    return name, RateTable(
        tuple(keys), grid.reshape(-1, 1), np.full(grid.size, np.nan), default=given.default, unseen=1.0
    )
