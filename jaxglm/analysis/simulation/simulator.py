"""A fit on some rows, ready to draw their outcomes again and again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.analysis.simulation.custom_law import CustomLaw
from jaxglm.analysis.simulation.glm_law import GlmLaw
from jaxglm.analysis.simulation.law import Law, Predictors, Sampler
from jaxglm.data.seeds import generator
from jaxglm.data.source import Source
from jaxglm.data.table import Table
from jaxglm.design.groupings import Grouping
from jaxglm.design.variables import atom_labels
from jaxglm.encoding.roles import merged_reads
from jaxglm.encoding.sample import missing_rows
from jaxglm.engine.mixed.random_design import by_level, matrix_roots
from jaxglm.errors import DataError, FormulaError, quoted, warn, without_unseen
from jaxglm.results.result import Result
from jaxglm.results.scoring import Scored, variables_read


@dataclass(frozen=True)
class Simulator:
    """Draws the outcomes of the rows in `index`. `scored` has those of them that are `is_drawn`.

    `inputs` are the columns that the draws depend on.
    """

    law: Law
    scored: Scored
    sampler_at: Callable[[Predictors], Sampler]
    inputs: frozenset[str]
    index: pd.Index
    is_drawn: np.ndarray
    is_zero: np.ndarray

    @classmethod
    @without_unseen()
    def of(cls, result: Result, source: Source) -> Simulator:
        law = GlmLaw(result) if result.is_glm else CustomLaw(result, source.names)
        names = list(result.effects)
        # A new level of a grouping gets its effects as any other does.
        reads = merged_reads(variables_read(result, names, "average"), law.reads)
        trials = [formula.trials for formula in result.spec.formulas.values()]
        inputs = frozenset(name for each in reads if each not in trials for name in each.columns)
        if inputs.issuperset(law.response.columns):
            raise FormulaError(
                f"The outcome {law.response.name!r} cannot be drawn, as the model needs "
                f"{quoted(law.response.columns)} to draw it. Take it out of the terms, the weights, the "
                "offsets and the arguments of sample=."
            )
        source = law.completed(source)
        given = source.read(name for expression in reads for name in expression.columns)
        is_zero, has_none = law.without_draw(given)
        is_drawn = ~is_zero & ~has_none
        table = given.without(~is_drawn)
        absent = missing_rows(table, filter(reads.get, reads), result.spec.missing)
        if absent.any():
            warn(f"A missing value makes the outcome NaN in {table.describe(absent)}.")
        is_drawn[is_drawn] = ~absent
        if not is_drawn.any():
            raise DataError("No row can be drawn. Each needs an exposure, a weight and no missing value.")
        table = table.without(absent)
        scored = Scored.on(result, table, names, "error", "average")
        simulator = cls(law, scored, law.on(table), inputs, given.frame.index, is_drawn, is_zero)
        law.check(source, table, is_drawn, simulator.predictors)
        return simulator

    def draw(self, seed: int, number: int) -> list[Any]:
        """The response in all the rows and, if the family is compound, their numbers of claims."""
        rng = generator(seed, "simulation", number)
        sampler = self._only_sampler or self.sampler_at(self.predictors(rng))
        return [self.law.spread(drawn, self.is_drawn, self.is_zero) for drawn in sampler(rng)]

    @cached_property
    def _only_sampler(self) -> Sampler | None:
        return None if self.scored.random else self.sampler_at(self.scored.predictors)

    def predictors(self, rng: np.random.Generator) -> Predictors:
        """The rows' predictors, with new random effects."""
        predictors = dict(self.scored.predictors)
        if random := self.scored.random:
            for part, codes in zip(random.parts, self._levels, strict=True):
                (root,) = matrix_roots(part.levels.prior(random.estimates)[None])
                effects = rng.standard_normal((codes.max() + 1, len(root))) @ root.T
                for name, added in zip(random.names, by_level(part.design, effects[codes]).T, strict=True):
                    predictors[name] = predictors[name] + added
        return predictors

    @cached_property
    def _levels(self) -> list[np.ndarray]:
        assert self.scored.random is not None
        return [_levels_in(self.scored.table, part.levels.grouping) for part in self.scored.random.parts]


def _levels_in(table: Table, grouping: Grouping) -> np.ndarray:
    """Each row's level of a grouping, numbered as they first occur, whether or not the fit saw them."""
    codes = np.zeros(len(table), np.intp)
    for factor in grouping.factors:
        labels = atom_labels(factor.atom, table)
        codes = pd.factorize(codes * len(labels.levels) + labels.codes)[0]
    return codes
