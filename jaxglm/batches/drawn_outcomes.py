"""Putting one model's draws where another model reads its outcome."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from jaxglm.analysis.simulation.drawn_rows import DrawnRows
from jaxglm.analysis.simulation.simulator import Simulator
from jaxglm.data.short_floats import reaches
from jaxglm.data.source import Source
from jaxglm.design.expression import TOKEN, Expression, quote
from jaxglm.encoding.roles import resolve
from jaxglm.errors import DataError, FormulaError, quoted, warn
from jaxglm.estimators.custom.data import likelihood_columns
from jaxglm.estimators.estimator import columns_needed, estimator_of
from jaxglm.models.glm import GLM
from jaxglm.models.likelihood import Likelihood
from jaxglm.models.model import Model, variant
from jaxglm.spec.glm import MEAN, GLMSpec
from jaxglm.spec.likelihood import LikelihoodSpec
from jaxglm.spec.spec import Spec

# With fewer rows on either side, a column may match a flag by chance.
_FEWEST_FLAGGED = 5


@dataclass(frozen=True)
class DrawnOutcomes:
    """The data with each draw in turn in the place of its outcomes.

    An outcome that is an expression, such as log(size), becomes a column of that name, which `model` reads.

    Attributes:
        columns: For each column that is replaced, which of a draw's arrays it takes.
        failures: For the second column of a cbind(), the trials in each row.
    """

    model: Model
    source: Source
    simulator: Simulator
    seed: int
    columns: dict[str, int]
    failures: dict[str, np.ndarray]

    @classmethod
    def of(cls, model: Model, source: Source, simulator: Simulator, seed: int) -> DrawnOutcomes:
        truth = simulator.scored.result.spec
        response = simulator.law.response
        drawn = {response: 0}
        if isinstance(truth, GLMSpec) and truth.family.is_compound:
            drawn |= dict.fromkeys(_counts(truth, source) or _counts(model.spec, source), 1)
        columns = {expression.name: place for expression, place in drawn.items()}
        model = _reading_columns(model, [each for each in drawn if each.column is None], source.names)
        model = _with_bases_of(truth, model)
        names = [*source.names, *columns]
        _check_reads(model, names, drawn, simulator)
        _check_flags(model, source, names, columns, simulator)
        failures: dict[str, np.ndarray] = {}
        for spec in (truth, model.spec):
            failures |= _failures(spec, response, simulator.law.completed(source))
        if changed := simulator.inputs.intersection([*columns, *failures]):
            raise FormulaError(
                f"The truth needs {quoted(changed)} for its draws, so that cannot be drawn too."
            )
        return cls(model, source, simulator, seed, columns, failures)

    @property
    def replaced(self) -> list[str]:
        return [*self.columns, *self.failures]

    def rows(self, number: int) -> Source:
        """The data with the outcomes of one draw."""
        drawn = self.simulator.draw(self.seed, number)
        levels = self.simulator.law.levels
        if levels is not None and levels.dtype.kind in "biuf":
            # As in a column of numbers, but a level that this draw lacks keeps its place.
            drawn[0] = drawn[0].reorder_categories(levels.sort_values())
        columns = {name: drawn[place] for name, place in self.columns.items()}
        return DrawnRows(
            self.source,
            columns | {name: x - np.asarray(drawn[0], float) for name, x in self.failures.items()},
        )


def _with_bases_of(truth: Spec, model: Model) -> Model:
    """The largest level of an outcome changes from draw to draw, so `each` takes the truth's base instead."""
    spec = model.spec
    if not (isinstance(truth, LikelihoodSpec) and isinstance(spec, LikelihoodSpec)) or spec.base in (
        "first",
        "last",
    ):
        return model
    unnamed = {spec.column_of(factor) for factor in spec.each.values() if spec.named_base(factor) is None}
    bases = {column: level for column, level in truth.each_bases.items() if column in unnamed}
    return (
        variant(model, base=bases | ({} if isinstance(spec.base, str) else dict(spec.base)))
        if bases
        else model
    )


def _counts(spec: Spec, source: Source) -> list[Expression]:
    """The claim counts of a joint Tweedie model."""
    text = spec.counts if isinstance(spec, GLMSpec) else None
    return [] if text is None else [resolve("counts", text, source.names)]


def _failures(spec: Spec, response: Expression, source: Source) -> dict[str, np.ndarray]:
    """Under cbind(successes, failures), the trials stay as they are, and so the failures must change."""
    trials: Any = spec.formulas[MEAN].trials if isinstance(spec, GLMSpec) else None
    if trials is None:
        return {}
    failures = Expression.of(trials.tree.right)
    if response.column in failures.columns:
        return {}
    if failures.column is None or spec.formulas[MEAN].response != response:
        raise FormulaError(
            f"The draws of {response.name!r} would change the trials of cbind(), {trials.name!r}. Make the "
            "trials a column, and give that as exposure=."
        )
    return {failures.column: trials.numbers(source.read(trials.columns))}


def _reading_columns(model: Model, expressions: list[Expression], names: list[str]) -> Model:
    """The model with a column in the place of each of these expressions."""

    def as_column(text: str | None) -> str | None:
        found = text and expressions and resolve("response", text, names)
        return quote(found.name) if isinstance(found, Expression) and found in expressions else text

    if not expressions:
        return model
    if isinstance(model, Likelihood):
        columns = {name: as_column(text) for name, text in (model.columns or {}).items()}
        return variant(model, columns=columns or None, response=as_column(model.response))
    assert isinstance(model, GLM)
    formula = model.formula
    if model.spec.response in expressions and model.spec.formulas[MEAN].trials is None:
        tilde = next(token for token in TOKEN.finditer(formula) if token.group() == "~")
        formula = f"{quote(model.spec.response.name)} {formula[tilde.start() :]}"
    return variant(model, formula=formula, counts=as_column(model.counts))


def _check_reads(model: Model, names: list[str], drawn: dict[Expression, int], simulator: Simulator) -> None:
    """Refuse a model that would be fitted, wholly or in part, to the data's own outcomes."""
    spec = model.spec
    response = simulator.law.response
    known = quoted(each.name for each in drawn)
    behind = {name for each in drawn if each.column is None for name in each.columns} - simulator.inputs
    if stale := behind.intersection(columns_needed(spec, names)):
        raise FormulaError(
            f"The model reads {quoted(sorted(stale))}, but the truth draws only {known}. "
            "Write the outcome in the same way in both, or fit the truth to the column itself."
        )
    roles = estimator_of(spec).roles(names)
    if isinstance(spec, GLMSpec):
        outcomes = [spec.response, *filter(None, [roles.named.get("counts")])]
        others = [each.name for each in outcomes if not any(e.name in each.columns for e in drawn)]
        if others:
            raise FormulaError(
                f"The model is of {quoted(others)}, but the truth draws {known}. Give "
                "both the same outcome. Only a Tweedie model draws counts beside its costs."
            )
        return
    assert isinstance(spec, LikelihoodSpec)
    if not any(e.name in each.columns for each in likelihood_columns(spec, roles).values() for e in drawn):
        raise FormulaError(
            f"The model's log-likelihood does not read {response.name!r}, which is what the truth draws. "
            "Give both the same outcome."
        )


def _check_flags(
    model: Model, source: Source, names: list[str], drawn: dict[str, int], simulator: Simulator
) -> None:
    """Warn of a column that says where the data's own outcome is 0 or censored, as it is not drawn."""
    response = simulator.law.response
    limit = simulator.scored.result.roles.named.get("censored") if simulator.scored.result.is_glm else None
    read = estimator_of(model.spec).roles(names).columns
    others = [name for name in dict.fromkeys(read) if name not in (*drawn, *simulator.inputs)]
    if not others or simulator.law.levels is not None or not set(response.columns) <= set(source.names):
        return
    table = source.read([*others, *response.columns, *(limit.columns if limit else ())])
    flags = {f"{response.source} == 0": response.numbers(table) == 0}
    if limit is not None:
        flags[f"{response.source} >= {limit.source}"] = reaches(response.numbers(table), limit.numbers(table))
    for name, (test, flag) in product(others, flags.items()):
        with suppress(DataError):
            is_zero = table.numbers(name) == 0
            is_telling = min(flag.sum(), (~flag).sum()) >= _FEWEST_FLAGGED
            if is_telling and ((is_zero == flag).all() or (is_zero != flag).all()):
                warn(
                    f"The model reads {name!r}, which in the data shows just where {test}. It is not drawn, "
                    "so it will not match the outcomes. Have the model compute it, in columns=."
                )
