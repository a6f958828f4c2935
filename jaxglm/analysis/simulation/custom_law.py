"""The outcomes of a custom likelihood: what its `sample` function draws, checked."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.analysis.simulation.agreement import check_agreement
from jaxglm.analysis.simulation.law import Law, Predictors, Sampler
from jaxglm.data.labels import NUMERAL, label
from jaxglm.data.seeds import generator
from jaxglm.data.source import Source
from jaxglm.data.table import Table
from jaxglm.engine.jax_errors import name_of
from jaxglm.engine.rows import Values
from jaxglm.engine.settings import jax_settings
from jaxglm.errors import FormulaError, JaxglmError, counted, first_few, quoted
from jaxglm.estimators.custom.data import (
    argument_values,
    column_key,
    columns_of,
    likelihood_columns,
    packing_of,
)
from jaxglm.estimators.predict import scalar_values
from jaxglm.results.result import Result
from jaxglm.spec.likelihood import LikelihoodSpec, arguments_of

# The draws are set against the likelihood in so many rows. Fewer rows are drawn up to so many times.
_ROWS_CHECKED = 20_000
_MOST_ROUNDS = 500
_FORM = "as in def sample(rng, eta): return rng.poisson(np.exp(eta))"


class CustomLaw(Law):
    def __init__(self, result: Result, columns: list[str]) -> None:
        spec = result.spec
        assert isinstance(spec, LikelihoodSpec)
        if spec.sample is None:
            raise FormulaError(
                f"A custom likelihood does not say how to draw its outcomes. Give it sample=, {_FORM}. A "
                "saved one takes that function in load()."
            )
        self._result = result
        self._spec = spec
        self._function = spec.sample
        self._name = name_of(spec.sample).replace("The function", "The function in sample=")
        first, *others = list(arguments_of(spec.sample)) or [""]
        if not first or first in (*spec.estimated_arguments, *result.roles.named):
            raise FormulaError(f"{self._name} must take a NumPy generator as its first argument, {_FORM}.")
        self._generator = first
        self._columns = columns_of(spec.sample, spec, result.roles, columns, [first, spec.outcome or ""])
        self._arguments = [name for name in others if name in (*spec.estimated_arguments, *self._columns)]
        if spec.outcome is None:
            unread = likelihood_columns(spec, result.roles).keys() - {"replicate", *others}
            raise FormulaError(
                f"The log-likelihood takes {quoted(sorted(unread)) or 'no column'} that sample= does not, "
                "so it is not clear what is drawn. Give sample= every column that the outcome depends on, or "
                "name the outcome, as in response='claims'."
            )
        self._outcome = column_key(spec.outcome)
        if spec.outcome in others:
            raise FormulaError(f"{self._name} draws {spec.outcome!r}, so it cannot take that. Leave it out.")
        self.response = result.roles.named[self._outcome]
        self.reads = dict.fromkeys(self._columns.values(), True)
        self.levels = _as_values(spec.factors[spec.outcome]) if spec.outcome in spec.factors else None

    def on(self, table: Table) -> Callable[[Predictors], Sampler]:
        given = scalar_values(self._result)[0] | {
            name: argument_values(self._spec, name, each, table) for name, each in self._columns.items()
        }
        return lambda predictors: partial(self._draw, table, given | dict(predictors))

    def _draw(self, table: Table, values: Values, rng: np.random.Generator) -> list[Any]:
        # They are copies, since the function may write to them.
        by_row = {name: np.full(len(table), values[name]) for name in self._spec.elements(self._arguments)}
        arguments = packing_of(self._spec).arguments(self._arguments, by_row, np)
        try:
            with jax_settings():
                drawn = self._function(**{self._generator: rng}, **arguments)
        except (TypeError, ValueError, IndexError, AttributeError) as error:
            if isinstance(error, JaxglmError):
                raise
            shapes = first_few([f"{name} {x.shape}" for name, x in arguments.items()], 12) or "none"
            raise FormulaError(
                f"{self._name} fails with {type(error).__name__}: {str(error).rstrip('. ')[:300]}. It draws "
                f"all the rows at once, in NumPy, and the rows are along the first axis of its arguments, "
                f"whose shapes are {shapes}."
            ) from error
        return [self._checked(drawn, table)]

    def _checked(self, drawn: Any, table: Table) -> np.ndarray:
        name = self._name
        is_array = not (drawn is None or isinstance(drawn, (tuple, dict)))
        if not is_array or np.shape(drawn) != (len(table),):
            found = f"the shape {np.shape(drawn)}" if is_array else type(drawn).__name__
            raise FormulaError(
                f"{name} must return one outcome for each of the {counted(len(table), 'row')}, in the shape "
                f"({len(table)},), but gave {found}. Draw with the shape of an argument, as "
                "rng.normal(size=len(eta)) does."
            )
        levels = self.levels
        codes = "" if levels is None else f"from 0 to {len(levels) - 1}, for {quoted(levels, 12)}"
        if np.asarray(drawn).dtype.kind not in "biuf":
            remedy = f"Return each level's number, {codes}." if codes else "For categories, use factors=."
            raise FormulaError(
                f"{name} must return numbers, but gave {quoted(np.asarray(drawn)[:3])}. {remedy}"
            )
        y = np.array(drawn, float)
        if (wrong := ~np.isfinite(y) if levels is None else ~np.isin(y, range(len(levels)))).any():
            fault = "is not finite" if levels is None else "is out of range, or not a whole number,"
            remedy = f"It must number the levels {codes}." if codes else "Check the function, and those rows."
            raise FormulaError(
                f"{name} drew an outcome that {fault} in {table.describe(wrong)}: {y[wrong][0]:g}. {remedy}"
            )
        return y

    def spread(self, drawn: Any, is_drawn: np.ndarray, is_zero: np.ndarray) -> Any:
        if self.levels is None:
            return super().spread(drawn, is_drawn, is_zero)
        codes = np.full(len(is_drawn), -1)
        codes[is_drawn] = drawn
        return pd.Categorical.from_codes(codes, self.levels)

    def check(
        self, source: Source, table: Table, is_drawn: np.ndarray, predictors: Callable[[Any], Predictors]
    ) -> None:
        sampler_at = self.on(table)

        def draw(number: int) -> Values:
            rng = generator(0, "check of a sampler", number)
            given = dict(predictors(rng))
            return given | {self._outcome: sampler_at(given)(rng)[0]}

        rounds = [draw(number) for number in range(min(-(-_ROWS_CHECKED // len(table)), _MOST_ROUNDS))]
        if not np.array_equal(draw(0)[self._outcome], rounds[0][self._outcome]):
            raise FormulaError(
                f"{self._name} gives other outcomes from the same seed. Draw only from its argument "
                f"{self._generator!r}, and not from np.random. In SciPy, pass it as the random_state."
            )
        others = likelihood_columns(self._spec, self._result.roles)
        others = {key: each for key, each in others.items() if key not in ("replicate", self._outcome)}
        names = {name for each in others.values() for name in each.columns} - {self.response.column}
        if not names <= set(source.names):
            # The likelihood cannot be evaluated on these rows.
            return
        given = source.read(sorted(names)).without(~is_drawn)
        places = np.arange(len(rounds) * len(table))
        for name in names:
            places = places[~given.missing(name)[places % len(table)]]
        places = places[:: max(len(places) // _ROWS_CHECKED, 1)]
        values = {name: np.concatenate([each[name] for each in rounds])[places] for name in rounds[0]}
        frame = given.frame.iloc[places % len(table)]
        if (column := self.response.column) is not None:
            everywhere = np.ones(len(places), bool)
            frame = frame.assign(**{column: self.spread(values[self._outcome], everywhere, ~everywhere)})
        rows = Table(frame)
        values |= {key: argument_values(self._spec, key, each, rows) for key, each in others.items()}
        check_agreement(self._result, self._name, values, values[self._outcome], rows)


def _as_values(levels: tuple[str, ...]) -> pd.Index:
    """A factor's levels as a column would hold them: as numbers, as truth values, or else as text."""
    if set(levels) <= {"False", "True"}:
        return pd.Index([level == "True" for level in levels])
    if all(NUMERAL.fullmatch(level) and label(float(level)) == level for level in levels):
        return pd.Index(pd.to_numeric(list(levels)))
    return pd.Index(levels)
