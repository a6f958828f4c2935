"""From solutions in the engine's coordinates to named estimates, and what must be said about them."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from functools import reduce

import numpy as np
import scipy.sparse as sp

from jaxglm.design.learning import outlier_note
from jaxglm.design.matrices import selection
from jaxglm.design.terms import Term
from jaxglm.engine.linalg.covariance import Covariance
from jaxglm.errors import ConvergenceError, FormulaError, counted, first_few, quoted
from jaxglm.problem.coordinates import inexact_aliases
from jaxglm.problem.edges import edge_notes, on_edges
from jaxglm.problem.parameters import by_name, parameter_names, parameter_values, to_parameters, variance_span
from jaxglm.problem.problem import Problem
from jaxglm.problem.solve import Solution
from jaxglm.problem.stated import ordered_pairs
from jaxglm.results.estimates import CANCELLED, LASSO, Effects, Estimates

# As `CANCELLED`, for directions that come from the differences of a marginal likelihood.
_CANCELLED_IN_NOISE = 3e-3
# Two values that differ by no more than this share are equal but for rounding.
_TIED = 1e-10


def name_estimates(
    problem: Problem, solutions: Sequence[Solution], hidden: int = 0
) -> tuple[Estimates, dict[str, Effects]]:
    """Turn the solutions of a problem into named estimates, and the effects of each predictor.

    The solutions are independent, and a parameter that none covers was fixed.
    """
    names = parameter_names(problem)
    transform = to_parameters(problem)
    on_bound = np.zeros(0, bool)
    if problem.setup.random:
        _, slopes, on_bound = problem.setup.random.reported(problem.theta[problem.is_variance])
        span = variance_span(problem)
        blocks = [sp.eye_array(span.start), slopes, sp.eye_array(len(names) - span.stop)]
        transform = sp.block_diag(blocks, format="csr") @ transform
    for name, count in Counter(names[: len(names) - hidden]).items():
        if count > 1:
            raise FormulaError(f"Two parameters would both be called {name!r}. Rename the column.")
    placed = [(_placement(problem, solution), solution) for solution in solutions]
    gradient, drift, flat = (
        np.hstack([placement @ part(solution) for placement, solution in placed])
        for part in (lambda s: s.gradient[:, None], lambda s: s.drift[:, None], lambda s: s.flat)
    )
    # Only indicator columns are ever in the diagonal block, and those pass through unmixed.
    parts = (solution.covariance.mapped(transform @ placement) for placement, solution in placed)
    covariance = reduce(Covariance.plus, parts)
    solved = {name for solution in solutions for name in solution.problem.varying}
    status: list[str] = []
    effects = {}
    gradients = [np.zeros(0)]
    values = parameter_values(problem)
    ties = _ties(problem)
    for name, span in problem.spans.items():
        if name in problem.scalars:
            scalar = problem.scalars[name]
            at_bound = problem.scalar(name) in (scalar.lower, scalar.upper)
            if name in problem.setup.variance_names:
                at_bound |= on_bound[problem.setup.variance_names.index(name)]
            at_bound |= any(name in pair for pair in ties)
            is_held = name not in solved or scalar.lower == scalar.upper
            status.append("fixed" if is_held else "bound" if at_bound else "")
            gradients.append(gradient[span].sum(axis=1))
        else:
            effects[name] = _effects(problem, name, len(status))
            status += _statuses(problem, name, effects[name], covariance.variances[effects[name].span])
            gradients.append(problem.coordinates[name].coefficient_gradient(gradient[span].sum(axis=1)))
    cancelled = _CANCELLED_IN_NOISE if problem.setup.random else CANCELLED
    sizes = abs(transform)
    drift, flat = (
        np.where(abs(transform @ x) > cancelled * (sizes @ abs(x)), transform @ x, 0) for x in (drift, flat)
    )
    drift = drift.sum(axis=1)
    status = np.select(
        [drift < 0, drift > 0, flat.any(axis=1)], ["-inf", "+inf", "unidentified"], np.array(status, str)
    ).tolist()
    for name, of_predictor in effects.items():
        _check_outliers(problem, name, status[of_predictor.span])
    flat = np.column_stack([flat, drift]) if drift.any() else flat
    return Estimates(names, values, covariance, status, np.concatenate(gradients), flat, hidden), effects


def _ties(problem: Problem) -> list[tuple[str, str]]:
    """The neighbours in an increasing vector that have met."""
    return [
        (low, high)
        for low, high in ordered_pairs(problem.spec)
        if math.isclose(
            problem.scalar(low),
            problem.scalar(high),
            rel_tol=_TIED,
            abs_tol=_TIED * problem.scalars[low].typical,
        )
    ]


def _check_outliers(problem: Problem, name: str, status: Sequence[str]) -> None:
    """Refuse an infinite coefficient of a number with an outlier, as rounding may have made it so."""
    coding = problem.coordinates[name].coding
    for term in coding.design.terms:
        outlying = [numeric for numeric in term.numerics if numeric.outlier is not None]
        if outlying and any(status[column] in ("-inf", "+inf") for column in coding.columns(term)):
            raise ConvergenceError(
                f"The effect of {term.name!r} cannot be computed. {outlier_note(outlying[0])}",
                state=by_name(problem),
            )


def _placement(problem: Problem, solution: Solution) -> sp.csc_array:
    """The map from a solution's θ to its places in the problem's."""
    places = np.r_[(slice(0), *(problem.spans[name] for name in solution.problem.varying))]
    return selection(places, len(problem.theta)).T


def parameter_count(estimates: Estimates) -> float:
    """How many listed parameters were estimated. One on a bound counts, and each ridge takes one away."""
    ridges = estimates.undetermined[~estimates.having("-inf", "+inf")].any(axis=0).sum()
    return float((~estimates.having("aliased", "fixed"))[estimates.listed].sum() - ridges)


def _effects(problem: Problem, name: str, first: int) -> Effects:
    coordinates = problem.coordinates[name]
    encoded = problem.encoded
    coding = coordinates.coding
    blind = None
    if len(coordinates.aliased):
        # Unrelated weights, so that no row's moves along two null vectors cancel.
        weights = np.random.default_rng(0).uniform(1, 2, len(coordinates.aliased))
        blind = coding.matrix @ coordinates.null_direction(weights)
    exposure = problem.separation.all_rows.by_cell(encoded.cells[name])
    limits = problem.setup.limits.get(name, [])
    is_shrunk = coordinates.restrictions.is_shrunk
    shrunk = tuple(
        index for index, cells in enumerate(coding.design.cells.values()) if is_shrunk[cells].any()
    )
    return Effects(coding, first, exposure, limits, blind, shrunk)


def _statuses(problem: Problem, name: str, effects: Effects, variances: np.ndarray) -> list[str]:
    coding = effects.coding
    coordinates = problem.coordinates[name]
    aliased = np.isin(np.arange(coding.size), coordinates.aliased)
    is_fixed = ~np.isnan(coordinates.fixed_values)
    on_bound = np.isin(np.arange(coding.size), coordinates.limits.matrix.indices) & (variances == 0)
    on_bound[on_edges(problem, name)] = True
    has_lasso = coordinates.restrictions.has_lasso[coding.first_cells]
    status = np.select([is_fixed, aliased, has_lasso, on_bound], ["fixed", "aliased", LASSO, "bound"], "")
    for direction in reversed(effects.limits):
        signs = direction[coding.first_cells]
        status = np.select([signs < 0, signs > 0], ["-inf", "+inf"], status)
    return status.tolist()


def separated_rows(problem: Problem) -> float:
    store = problem.separation.store
    all_rows = problem.encoded.store
    return 0.0 if store is all_rows else all_rows.replicates - store.replicates


def estimate_notes(
    problem: Problem,
    estimates: Estimates,
    drift: str = "for a level with no claims",
    separated: str = "with no claims (or with one outcome only)",
) -> list[str]:
    """The notes of a fit. `drift` and `separated` describe the usual causes of an infinite estimate."""

    def names(*statuses: str) -> str:
        return first_few(np.array(estimates.names, str)[estimates.having(*statuses)], 10)

    notes = list(problem.setup.notes)
    if (infinite := names("-inf", "+inf")) and not separated_rows(problem):
        notes.append(
            f"No finite estimate exists for {infinite}: the likelihood levels off towards infinity, as it "
            f"does {drift}. The other estimates are those in that limit. "
            + _remedy_for_infinite(problem, estimates)
        )
    elif infinite:
        rows = counted(round(separated_rows(problem)), "row")
        notes.append(
            f"No finite estimate exists for {infinite}: the likelihood keeps rising as the fit moves towards "
            f"{rows} {separated}. The other estimates are those without these rows. "
            + _remedy_for_infinite(problem, estimates)
        )
    if unidentified := names("unidentified"):
        remedy = (
            "Fix or remove a parameter or, if the likelihood is flat only here, try other starting values."
        )
        if problem.setup.random and estimates.having("unidentified")[variance_span(problem)].any():
            remedy = "The premiums may depend on that choice. Leave out a random effect, or a correlation."
        notes.append(
            f"The optimum is not identified: {unidentified} can change with no change in the log-likelihood. "
            f"The values shown are one choice of many, and have no standard errors. {remedy}"
        )
    if ties := [f"{low} = {high}" for low, high in _ties(problem)]:
        notes.append(
            f"{first_few(ties)}, on the bound of their order: the data shows nothing between them. Shorten "
            "the vector, or try other starting values."
        )
    return notes + _alias_notes(problem, estimates) + edge_notes(problem)


def _remedy_for_infinite(problem: Problem, estimates: Estimates) -> str:
    """What suits the kinds of term that have an infinite estimate."""
    infinite = set(np.array(estimates.names, str)[estimates.having("-inf", "+inf")])
    terms = [
        (problem.spec.prefix(name), term)
        for name, coordinates in problem.coordinates.items()
        for term in coordinates.coding.design.terms
        if term.variables and infinite & {problem.spec.prefix(name) + cell for cell in term.cell_names}
    ]
    remedies = dict.fromkeys(_remedy_for_term(term) for _, term in terms)
    if len(problem.coordinates) > 1 and (
        prefixed := [prefix + term.name for prefix, term in terms if prefix]
    ):
        remedies[f"Name it there as {quoted(prefixed)}."] = None
    return " ".join(remedies) or "Fit the simpler model that this limit is, or another distribution."


def _remedy_for_term(term: Term) -> str:
    if term.margins:
        return f"No penalty restrains the straight part of {term.name}, so leave that term out, or band it."
    if term.is_smooth:
        return "Pair such a piece of the map with a zone of the rest, in neighbours=."
    if term.factors:
        return "Merge such levels with groups=, or penalise the term with shrink=."
    return "Leave such a column out, or penalise it with shrink=."


def _alias_notes(problem: Problem, estimates: Estimates) -> list[str]:
    inexact = [
        problem.setup.labels(name)[column]
        for name, coordinates in problem.coordinates.items()
        for column in inexact_aliases(problem.separation.store, coordinates, problem.encoded.cells[name])
    ]
    # The straight part of a smooth is expected to repeat that of another term in the same number.
    of_curves = {
        problem.spec.prefix(name) + label
        for name, smooth in problem.setup.smooths
        for label in (smooth.term.cell_names if len(smooth.penalised_cells) and smooth.term.margins else ())
    }
    aliased = [name for name in estimates.aliased_names if name not in of_curves]
    notes = []
    if exact := [name for name in aliased if name not in inexact]:
        notes.append(
            f"Aliased, and so held at 0 with df 0: {first_few(exact, 10)}. Each has no rows, or repeats "
            "earlier columns. Fitted values are not affected; drop a term or group levels to be rid of "
            "this."
        )
    if inexact := [name for name in aliased if name in inexact]:
        notes.append(
            f"Aliased, and so held at 0 with df 0: {first_few(inexact, 10)}. Each is too close to earlier "
            "columns to be told from them, so this is the fit without it, which may be a worse one. Centre "
            "the variable, as in I(year - 2020), or use poly()."
        )
    return notes
