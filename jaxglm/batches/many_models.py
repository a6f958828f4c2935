"""Several models on one data set, which is read once."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from jaxglm.batches.batch import Batch, Outcome
from jaxglm.batches.comparable import COLUMN, aic_groups, group_note
from jaxglm.batches.pool import check_model, fit_settings
from jaxglm.data.opening import open_source
from jaxglm.data.scratch import freed_on_failure
from jaxglm.data.source import Source
from jaxglm.encoding.encoded import Encoded
from jaxglm.engine import progress
from jaxglm.engine.settings import fitting
from jaxglm.engine.storage.devices import Placement
from jaxglm.errors import FormulaError, JaxglmError
from jaxglm.estimators.estimator import columns_needed, estimator_of
from jaxglm.models.fit import Fit
from jaxglm.models.fitting import fit_encoded
from jaxglm.models.glm import GLM
from jaxglm.models.levels import with_levels
from jaxglm.models.model import Model
from jaxglm.spec.options import FitOptions


def fit_many(models: Mapping[Hashable, Model] | Sequence[Model], data: Any, **options: Any) -> Batch:
    """Fit several models to the same data.

    The data is read once, and GLMs with the same columns and terms share one encoding.

    Args:
        models: A list of models, or a dict of them by name.
        data: The rows, in any form that `GLM.fit` takes.
        options: The arguments of the model's `fit`, such as `memory_limit`.

    Returns:
        The batch of fits, whose `table()` sets their measures of fit side by side.
    """
    if not isinstance(models, (Mapping, Sequence)) or isinstance(models, str) or not models:
        raise FormulaError("fit_many takes a list of models, or a dict from names to models.")
    named = dict(models) if isinstance(models, Mapping) else dict(enumerate(models))
    for model in named.values():
        check_model(model, "fit_many")
    plans = [(model, *fit_settings(model, options)) for model in named.values()]
    _, _, placement = plans[0]
    source = read_for(list(named.values()), open_source(data), placement.limit)
    results = list(fit_in_turn(plans, source))
    fits = {place: result for place, result in enumerate(results) if isinstance(result, Fit)}
    outcomes = [
        Outcome.of(result) if isinstance(result, Fit) else Outcome.failure(result) for result in results
    ]
    groups = aic_groups(fits)
    for place, group in groups.items():
        outcomes[place] = replace(outcomes[place], note=f"{outcomes[place].note} {group_note(group)}".strip())
    batch = Models(pd.Index(list(named), name="model", tupleize_cols=False), [], _Finished(outcomes, fits))
    batch._groups = groups  # noqa: SLF001
    return batch


@dataclass
class _Finished:
    """Members that all have their own fits."""

    outcomes: list[Outcome]
    fits: Mapping[int, Fit]

    def fit(self, position: int) -> Fit:
        return self.fits[position]

    def measures(self) -> list[dict[str, float] | None]:
        return [outcome.measures for outcome in self.outcomes]

    def stderr(self) -> list[pd.Series | None]:
        return [outcome.stderr for outcome in self.outcomes]


class Models(Batch):
    """Fits of several models to the same data, by name or position. `fit_many` makes it.

    `batch[label]` takes one out as a full `Fit`, or raises the exception that stopped it.

    Attributes:
        params: A row of estimates for each model, with NaN for a parameter that it lacks.
        stderr: Their standard errors, labelled as `params` is.
        loglik: For each model, its log-likelihood.
        status: For each model, "converged" or "failed".
        notes: For each model, why it failed or what it warns of.
    """

    _groups: dict[int, int]

    def table(self) -> pd.DataFrame:
        """Tabulate each fit's size and measures of fit.

        Returns:
            A row for each model. If their likelihoods are of different data, `aic_group` says which can be
            compared.
        """
        table = super().table()
        if self._groups:
            groups = pd.array([self._groups.get(place) for place in range(len(self))], "Int64")
            table.insert(table.columns.get_loc("loglik"), COLUMN, groups)
        return table


def read_for(models: Sequence[Model], source: Source, limit: int | None, more: Sequence[str] = ()) -> Source:
    """Read all the columns that some models need, and any `more`, in one pass.

    A model that names a column which is not there is left to fail by itself.
    """
    names = list(more)
    for model in models:
        with suppress(JaxglmError):
            names += columns_needed(model.spec, source.names)
    return source.detached().read_once(names, limit)


def fit_in_turn(
    plans: Sequence[tuple[Model, FitOptions, Placement]], source: Source
) -> Iterator[Fit | JaxglmError]:
    """Yield each model's fit or exception. An encoding is kept for as long as a later model can use it."""
    shared: dict[Hashable, Encoded] = {}
    keys = [_encoding_of(model) for model, _, _ in plans]
    for index, ((model, options, placement), key) in enumerate(zip(plans, keys, strict=True)):
        result: Fit | JaxglmError
        try:
            with progress.showing(options.progress, "Fitting"), fitting():
                settled = with_levels(model, source, placement)
                if key not in shared:
                    with freed_on_failure():
                        shared[key] = estimator_of(settled.spec).encode(source, placement)
                result = fit_encoded(settled, shared[key], options)
        except JaxglmError as error:
            result = error
        shared = {key: encoded for key, encoded in shared.items() if key in keys[index + 1 :]}
        yield result


def _encoding_of(model: Model) -> Hashable:
    """A key that is equal for models which encode the data in the same way."""
    if not isinstance(model, GLM):
        return object()
    family = model.spec.family
    formulas = model.formula, model.dispersion, model.zero_inflation
    roles = model.exposure, model.weights, model.replicate, model.offset, model.counts
    checks = family.support, family.is_exponential, model.missing, model.truncated, model.censored
    return formulas, roles, checks, model.neighbours
