"""A fit's linear predictors on new rows."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.labels import MISSING_LEVEL
from jaxglm.data.opening import open_source
from jaxglm.data.table import Table
from jaxglm.design.expression import Expression
from jaxglm.design.fitted_range import fitted_ranges, warn_past_ranges
from jaxglm.design.terms import Rows
from jaxglm.design.variables import Factor, Variable
from jaxglm.encoding.roles import merged_reads
from jaxglm.encoding.sample import missing_rows
from jaxglm.engine.linalg.covariance import Covariance
from jaxglm.errors import check_choice, warn
from jaxglm.results.estimates import row_variances
from jaxglm.results.result import Result


def _variables(result: Result, predictors: Collection[str]) -> list[Variable]:
    designs = [effects.coding.design for name, effects in result.effects.items() if name in predictors]
    return list(dict.fromkeys(variable for design in designs for variable in design.variables))


def variables_read(result: Result, predictors: Collection[str], unseen: str) -> dict[Expression, bool]:
    """The expressions behind some predictors, each with whether it must have a value in every row."""

    def takes_missing(variable: Variable) -> bool:
        by_level = result.spec.missing == "level" and isinstance(variable, Factor)
        return by_level and (unseen == "base" or MISSING_LEVEL in variable.levels)  # type: ignore[union-attr]

    return merged_reads(*({v.atom.expression: not takes_missing(v)} for v in _variables(result, predictors)))


@dataclass(frozen=True)
class Scored:
    """A fit's predictors in some rows. `table` has those of `index` that are not `absent`."""

    result: Result
    table: Table
    rows: Rows
    predictors: dict[str, np.ndarray]
    index: pd.Index
    absent: np.ndarray

    @classmethod
    def of(
        cls,
        result: Result,
        data: Any,
        predictors: Collection[str],
        others: dict[Expression, bool],
        unseen: str,
    ) -> Scored:
        check_choice("unseen", unseen, ("error", "base"))
        reads = merged_reads(variables_read(result, predictors, unseen), others)
        whole = open_source(data).read(name for expression in reads for name in expression.columns)
        absent = missing_rows(whole, filter(reads.get, reads), result.spec.missing)
        if absent.any():
            warn(f"A missing value makes the prediction NaN in {whole.describe(absent)}.")
        scored = cls.on(result, whole.without(absent), predictors, unseen)
        return replace(scored, index=whole.frame.index, absent=absent)

    @classmethod
    def on(cls, result: Result, table: Table, predictors: Collection[str], unseen: str) -> Scored:
        rows = Rows.of(_variables(result, predictors), table, allow_unseen=unseen == "base")
        values = {}
        undetermined = np.zeros(rows.count, bool)
        for name, effects in result.effects.items():
            if name in predictors:
                values[name], rests_on_alias = effects.evaluate(rows, result.estimates)
                undetermined |= rests_on_alias
        ranges = [fitted_ranges(_variables(result, [name])).items() for name in values]
        warn_past_ranges([(v.atom.expression, fitted) for pairs in ranges for v, fitted in pairs], table)
        if undetermined.any():
            warn(
                f"The fitted data does not determine the prediction in {table.describe(undetermined)}: it "
                "has no such combination of values, and an aliased coefficient stands in at 0. Check those "
                "rows."
            )
        return cls(result, table, rows, values, table.frame.index, np.zeros(rows.count, bool))

    def stderr(self, slopes: Mapping[str, np.ndarray], scalars: Mapping[str, int]) -> np.ndarray:
        """The error of a quantity with these slopes along predictors and the scalars at these positions."""
        estimates = self.result.estimates

        def stderr_under(covariance: Covariance) -> np.ndarray:
            return np.sqrt(row_variances(self.rows, covariance, self.result.effects, scalars, slopes))

        stderr = stderr_under(estimates.covariance)
        known = np.all([np.isfinite(values) for values in self.predictors.values()], axis=0)
        if estimates.undetermined.size:
            known = known & estimates.is_determined(stderr, stderr_under)
        return np.where(known, stderr, np.nan)

    def in_all_rows(self, values: np.ndarray) -> np.ndarray:
        result = np.full(len(self.absent), np.nan)
        result[~self.absent] = values
        return result

    def frame(self, **columns: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(
            {name: self.in_all_rows(values) for name, values in columns.items()}, index=self.index
        )
