"""Whether one fit is a special case of another, on the same rows, and which restrictions make it so."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from jaxglm.analysis.inference.boundary import variance_parameters
from jaxglm.analysis.refit import encoded_of, training_of
from jaxglm.design.basis import Basis
from jaxglm.design.layout import Layout
from jaxglm.design.products import Columns
from jaxglm.design.terms import Rows
from jaxglm.encoding.code_sums import CENSORED
from jaxglm.encoding.encoded import Encoded
from jaxglm.engine.design_sums import column_sums, gram
from jaxglm.engine.rows import Values
from jaxglm.engine.storage.store import LocalStore
from jaxglm.errors import DataError, FormulaError, first_few
from jaxglm.estimators.custom.data import likelihood_columns
from jaxglm.models.fit import Fit
from jaxglm.problem.coordinates import Coordinates
from jaxglm.spec.glm import DEDUCTIBLE, DISPERSION, MEAN
from jaxglm.spec.likelihood import LikelihoodSpec
from jaxglm.spec.params import limits_of, range_of, starts_of

# A column is inside the larger model if that explains all but this share of its sum of squares.
_UNEXPLAINED = 1e-9
# What rounding leaves unexplained of a column that is all zeros.
_ROUNDING = 1e-14
# A shrunk term repeats the intercept. This share of the diagonal lets the regression be solved.
_RIDGE = 1e-13


def check_same_rows(small: Fit, large: Fit) -> None:
    one, other = (encoded_of(fit) for fit in (small, large))
    counts = len(one.sample.table), len(other.sample.table)
    if len({"count" in encoded.columns for encoded in (one, other) if encoded.volume}) > 1:
        raise DataError(
            "Only one of the fits has counts=, so their likelihoods are of different outcomes. Neither a "
            "test nor AIC can compare them. Give both the counts, or neither."
        )
    if counts[0] != counts[1]:
        fault = f"one uses {counts[0]:,} and the other {counts[1]:,}"
    elif differing := _differences(one, other, small.result.is_glm and large.result.is_glm):
        fault = f"they differ in {first_few(differing)}"
    else:
        return
    raise DataError(
        f"The fits are not on the same rows: {fault}. Fit both to the same data in the same order, and leave "
        "out rows with missing values beforehand. Compute a shuffled Dask or polars frame first."
    )


def _differences(one: Encoded, other: Encoded, both_glms: bool) -> list[str]:
    """What differs between two encodings of as many rows: GLMs' outcomes, or else any numeric column."""
    keys = {"replicate": "replicate"}
    if both_glms:
        keys |= {
            "y": "the response",
            "weight": "weight",
            DEDUCTIBLE: "their deductibles",
            CENSORED: "what is censored",
        }
    differing = [keys[key] for key in keys if np.any(one.columns.get(key, 0) != other.columns.get(key, 0))]
    return differing if both_glms else differing + differing_columns(one, other)


def differing_columns(one: Encoded, other: Encoded) -> list[str]:
    """The numeric columns that both have read from as many rows, with other values."""
    first, second = one.sample.table, other.sample.table
    return [
        f"the column {name!r}"
        for name in first.frame.columns.intersection(second.frame.columns)
        if first.holds_numbers(name)
        and second.holds_numbers(name)
        and not np.array_equal(first.numbers(name), second.numbers(name), equal_nan=True)
    ]


def not_nested(reason: str) -> FormulaError:
    return FormulaError(
        f"The first fit is not nested in the second: {reason}. Put the smaller model first, see their "
        "AIC with compare([first, second]) or, if you know that they are nested, pass assume_nested=True."
    )


def nesting(small: Fit, large: Fit, only_check: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The restrictions rows @ estimates = targets that turn the large model into the small one.

    Fits that are not nested are refused. With `only_check`, the predictors' restrictions are left out.
    """
    _check_constraints(small, large)
    scalars = _glm_scalars(small, large) if large.result.is_glm else _custom_scalars(small, large)
    names = large.result.estimates.names
    rows = [np.eye(1, len(names), names.index(name)) for name in scalars]
    targets = [np.array([value]) for value in scalars.values()]
    for name, effects in large.result.effects.items():
        restrictions, values = _predictor_restrictions(small, large, name, only_check)
        rows.append(np.zeros((len(restrictions), len(names))))
        rows[-1][:, effects.span] = restrictions
        targets.append(values)
    return np.vstack([np.zeros((0, len(names))), *rows]), np.concatenate([np.zeros(0), *targets])


def _check_constraints(small: Fit, large: Fit) -> None:
    if type(small.model) is not type(large.model):
        raise not_nested("a GLM and a custom likelihood cannot be checked against each other")
    if variance_parameters(small) - variance_parameters(large):
        raise not_nested("the second lacks one of its random effects or their correlations")
    terms = {
        small.result.spec.prefix(n) + t.name
        for n, e in small.result.effects.items()
        for t in e.coding.design.terms
    }
    for argument in ("bounds", "monotone", "shrink"):
        one, other = (getattr(fit.model, argument) or {} for fit in (small, large))
        for key in other:
            if one.get(key) != other[key] and (key in one or key in terms):
                raise not_nested(f"their {argument}= for {key!r} differ")


def _glm_scalars(small: Fit, large: Fit) -> dict[str, float]:
    """The large model's scalars that the small one holds. A Poisson's k of 0 is on the edge, and left out."""
    one = small.result.glm
    other = large.result.glm
    is_same = type(one.family) is type(other.family)
    if not is_same and other.family.without_dispersion != one.family.name:
        raise not_nested("their families differ")
    if (one.zero_inflation is None) != (other.zero_inflation is None):
        raise not_nested("only one has extra zeros")
    if one.link != other.link:
        raise not_nested("their links differ")
    columns = [encoded_of(fit).columns for fit in (small, large)]
    for key, what in (("exposure", "exposures"), ("count", "counts")):
        if not np.all(columns[0].get(key, -1.0) == columns[1].get(key, -1.0)):
            raise not_nested(f"their {what} differ")
    if one.dispersion is not None and other.dispersion is None:
        raise not_nested("only the first models the dispersion")
    if isinstance(other.scale, float) and one.scale != other.scale:
        raise not_nested(f"only the second holds the scale at {other.scale:g}")
    if is_same and one.family != other.family and not other.family.estimates_power:
        raise not_nested("their powers differ")
    fixed = {"p": small.power} if other.family.estimates_power and not one.family.estimates_power else {}
    if isinstance(one.scale, float) and other.scale == "ml" and large.result.estimates.hidden:
        fixed[large.result.estimates.names[-1]] = math.log(one.scale)
    return fixed


def _custom_scalars(small: Fit, large: Fit) -> dict[str, float]:
    one = small.result.spec
    other = large.result.spec
    assert isinstance(one, LikelihoodSpec) and isinstance(other, LikelihoodSpec)
    functions = [training_of(fit).function.fingerprint for fit in (small, large)]  # type: ignore[attr-defined]
    if functions[0] != functions[1] and one.loglik is not other.loglik:
        raise not_nested("their functions differ")
    if set(one.params) != set(other.params) or set(one.formulas) != set(other.formulas):
        raise not_nested("they give the arguments different roles")
    if likelihood_columns(one, small.result.roles) != likelihood_columns(other, large.result.roles):
        raise not_nested("they read different columns")
    if one.factors != other.factors or not {*other.chains} <= {*one.chains}:
        raise not_nested("their factors or increasing vectors differ")
    fixed = {}
    for name, param in other.params.items():
        in_small = one.params[name]
        low, high = limits_of(param)
        value = float(small.params[name])
        if (
            param.fixed and not (in_small.fixed and value == starts_of(param)[0])
        ) or not low <= value <= high:
            raise not_nested(f"the second does not allow the first's {name}")
        if in_small.fixed and not param.fixed:
            fixed[name] = value
    for name, param in other.stated.items():
        low, high = range_of(param)
        is_estimated = (
            name in small.params
            and small.result.estimates.status[small.params.index.get_loc(name)] != "fixed"
        )
        if not low <= small.params.get(name, 0.0) <= high or (param.fixed and is_estimated):
            raise not_nested(f"the second does not allow the first's {name}")
    # A coefficient that the small model holds shows in its predictor's columns.
    for name in small.result.estimates.names[small.result.variance_span]:
        if [name in spec.stated and spec.stated[name].fixed for spec in (one, other)] == [True, False]:
            fixed[name] = float(small.params[name])
    return fixed


def _predictor_restrictions(
    small: Fit, large: Fit, name: str, only_check: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The restrictions on one predictor, from a regression of the small design on the large one."""
    problems = [training_of(fit).problem for fit in (small, large)]
    inner = problems[0].coordinates.get(name)
    outer = problems[1].coordinates[name]
    having = [problem for problem in problems if name in problem.coordinates]
    designs = [problem.coordinates[name].coding.design for problem in having]
    parts = [Rows.of(d.variables, p.encoded.sample.table) for d, p in zip(designs, having, strict=True)]
    rows = Rows(parts[0].count, parts[0].codes | parts[-1].codes, parts[0].columns | parts[-1].columns)
    layout = Layout.of(designs, lambda function: [function(rows)])
    x, fixed = _stored(layout, outer)
    z, small_fixed = _stored(layout, inner)
    # The zones of a map that both have need no regression, and take no restriction.
    labels = np.array(inner.coding.names)[inner.kept] if inner else np.array(["a constant"])
    shared = np.intersect1d(_zone_labels(outer), _zone_labels(inner) if inner else [])
    z = z[:, np.flatnonzero(~np.isin(labels, shared))]
    labels = labels[~np.isin(labels, shared)]
    shift: np.ndarray | float = 0.0
    if large.result.is_glm and name == MEAN:
        shift = problems[0].encoded.columns["offset"] - problems[1].encoded.columns["offset"]
    elif inner is None and isinstance(small.result.glm.scale, float):
        z = z[:, :0]
        shift = problems[0].scalar(DISPERSION)
    in_use = problems[1].separation.store.by_row(lambda block: block.columns["replicate"]) > 0
    columns = {"replicate": in_use * 1.0, "shift": shift}
    store = LocalStore.encode(layout, [(rows, columns)], [rows.count], large.result.placement)
    both = Columns(layout, sp.hstack([x, z, sp.csr_array((small_fixed - fixed)[:, None])], format="csr"))
    everything = gram(store, both, outer.predictor.diagonal)
    size = x.shape[1]
    products = everything.columns(np.arange(size, both.size))
    # The last column is to be all that the small model fixes: its offsets as well as its fixed levels.
    along = column_sums(store, both, _shift) / in_use.sum()
    products[-1] += along[size:]
    products[:, -1] += along
    products[-1, -1] += np.sum(np.square(shift) * in_use) / in_use.sum()
    of_large = everything.submatrix(np.arange(size))
    ridge = _RIDGE * of_large.diagonal() + 1e-300 if outer.is_penalised.any() else None
    factorisation = of_large.factorise(ridge)
    assert factorisation is not None
    images = factorisation.solve(products[:size])
    squares = products[size:].diagonal()
    outside = squares - np.einsum("ij,ij->j", images, products[:size]) > _UNEXPLAINED * squares + _ROUNDING
    if outside.any():
        lacking = np.append(labels[: z.shape[1]], "its offsets and fixed levels")[outside]
        raise not_nested(f"the second cannot reproduce {first_few(lacking)}")
    if only_check:
        return np.zeros((0, outer.coding.size)), np.zeros(0)
    is_open = ~np.isin(np.array(outer.coding.names)[outer.kept], shared)
    spanned = images[is_open, :-1]
    of_open = scipy.linalg.null_space(spanned.T, rcond=_UNEXPLAINED) if spanned.size else np.eye(len(spanned))
    null = np.zeros((size, of_open.shape[1]))
    null[is_open] = of_open
    by_coefficient = np.zeros((null.shape[1], outer.coding.size))
    if null.size:
        by_coefficient[:, outer.kept] = splu(sp.csc_array(outer.to_coefficients[outer.kept].T)).solve(null).T
    return by_coefficient, null.T @ images[:, -1]


def _zone_labels(coordinates: Coordinates) -> np.ndarray:
    """The names of the coefficients that a map's penalty bears on."""
    restrictions = coordinates.restrictions
    cells = [smooth.penalised_cells for smooth in restrictions.smooths if not smooth.term.margins]
    columns = coordinates.coding.column[np.concatenate([np.zeros(0, int), *cells])]
    return np.array(coordinates.coding.names, str)[np.intersect1d(columns, coordinates.kept)]


def _stored(layout: Layout, coordinates: Coordinates | None) -> tuple[sp.csr_array, np.ndarray]:
    """A predictor's columns and its fixed part, in another layout. Without one, a constant."""
    if coordinates is None:
        return sp.eye_array(layout.size, 1, format="csr"), np.zeros(layout.size)
    basis = Basis.of(
        coordinates.coding,
        layout.cell_columns(coordinates.coding.design),
        ~np.isnan(coordinates.fixed_values),
        coordinates.is_penalised,
    )
    return basis.to_stored[:, coordinates.kept], basis.to_stored @ basis.coordinates(
        np.nan_to_num(coordinates.fixed_values)
    )


def _shift(values: Values) -> Any:
    return values["shift"] * values["replicate"]
