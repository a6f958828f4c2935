"""One model on all the rows, from which the members of a batch take their coding and their start."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from jaxglm.analysis.refit import keeping_bases
from jaxglm.data.parts import LocalParts
from jaxglm.data.scratch import freed_on_failure
from jaxglm.data.source import Source, in_part
from jaxglm.data.table import Table
from jaxglm.encoding.encoded import Encoded, Observed
from jaxglm.encoding.sample import Sample
from jaxglm.engine import progress
from jaxglm.engine.settings import fitting
from jaxglm.engine.storage.devices import Placement
from jaxglm.errors import ConvergenceError, FormulaError, collecting_warnings, suggest, warn, warn_of_parts
from jaxglm.estimators.estimator import columns_needed, estimator_of
from jaxglm.models.fit import Fit
from jaxglm.models.fitting import fit_encoded, fit_options
from jaxglm.models.glm import GLM
from jaxglm.models.levels import with_levels
from jaxglm.models.model import Model, variant
from jaxglm.spec.options import FitOptions

_OPTIONS = (
    "information",
    "optimizer",
    "start",
    "starts",
    "max_iterations",
    "progress",
    "reml",
    "quadrature",
    "memory_limit",
    "devices",
)


def check_model(model: Any, purpose: str) -> None:
    if not isinstance(model, Model):
        hint = " Pass its .model." if isinstance(model, Fit) else ""
        raise FormulaError(f"{purpose} takes a GLM or a Likelihood, not a {type(model).__name__}.{hint}")


def fit_settings(model: Model, options: Mapping[str, Any]) -> tuple[FitOptions, Placement]:
    """Check the keyword arguments of a model's `fit`, and split them into options and a placement."""
    for name in options:
        if name not in _OPTIONS:
            raise FormulaError(f"{name}= is not an argument of a fit. {suggest(name, _OPTIONS)}")
    if not isinstance(model, GLM) and options.get("information") == "expected":
        raise FormulaError("A custom likelihood has no expected information. Use information='observed'.")
    remaining = dict(options)
    placement = Placement.of(remaining.pop("memory_limit", None), remaining.pop("devices", None))
    return fit_options(**remaining), placement


@dataclass(frozen=True)
class Pool:
    """A model encoded and fitted on all the rows.

    `fit` is None if that fit does not converge. The members may still have theirs. `more` names the further
    columns that the batch reads.
    """

    model: Model
    encoded: Encoded
    more: Sequence[str]
    options: FitOptions
    fit: Fit | None

    @classmethod
    @fitting()
    def of(
        cls, model: Model, source: Source, more: Sequence[str], options: Mapping[str, Any], may_stream: bool
    ) -> Pool:
        settings, placement = fit_settings(model, options)
        names = source.check([*columns_needed(model.spec, source.names), *more])
        with progress.showing(settings.progress, "Fitting all the rows,"), freed_on_failure():
            if may_stream and not _needs_rows_here(source, names, placement):
                source = source.detached().read_once(names, placement.limit)
            else:
                source = source.in_memory(names)
            model = with_levels(model, source, placement)
            encoded = estimator_of(model.spec).encode(source, placement)
            try:
                fit = fit_encoded(model, encoded, settings)
            except ConvergenceError:
                return cls(model, encoded, more, settings, None)
        for note in fit.warnings:
            if note not in source.guesses:
                warn(f"On all the rows: {note}")
        # A strength that is left to cross-validation stays so, for each member to choose its own.
        model = variant(keeping_bases(fit), shrink=model.shrink, lasso=model.lasso, fuse=model.fuse)
        return cls(model, encoded, more, settings, fit)

    @property
    def names(self) -> list[str]:
        return [] if self.fit is None else list(self.fit.params.index)

    def by_part(self, function: Callable[..., Any], *more: Sequence[Any]) -> Iterator[Any]:
        """Apply a function to each part's rows in use, if it has any, and its entry in each of `more`."""
        encoded = self.encoded
        parts = encoded.source.parts(self.more, encoded.store.placement.limit)
        if parts is None:
            yield function(_with_columns(encoded.source, encoded.sample, self.more), *(x[0] for x in more))
            return
        observe = partial(estimator_of(self.model.spec).observe, encoded.roles)
        messages = []
        in_each_part = partial(_in_part, observe, self.more, function)
        for found, warnings in parts.each(in_each_part, encoded.part_counts, *more):
            messages += warnings
            yield from found
        warn_of_parts(messages)


def _needs_rows_here(source: Source, names: list[str], placement: Placement) -> bool:
    """Whether the rows are on a cluster, whose workers cannot use the devices that were asked for."""
    is_default = len(placement.devices) == 1 and placement.platform == Placement().platform
    return not is_default and not isinstance(source.parts(names, placement.limit), LocalParts)


def _with_columns(source: Source, sample: Sample, names: Sequence[str]) -> Table:
    """The rows in use, with the model's columns and these."""
    if set(names) <= set(sample.table.frame.columns):
        return sample.table
    table = source.read([*(name for name in sample.table.frame.columns if name in source.names), *names])
    return table if sample.used is None else Table(table.frame.iloc[sample.used])


def _in_part(
    observe: Callable[[Source, str], Observed],
    names: Sequence[str],
    function: Callable[..., Any],
    part: Source,
    count: int,
    *more: Any,
) -> tuple[list[Any], list[str]]:
    if not count:
        return [], []
    # These warnings were given when the rows were encoded.
    with collecting_warnings():
        rows = _with_columns(part, observe(part, "error")[0], names)
    with collecting_warnings() as warnings:
        return [in_part(lambda _: function(rows, *more), part)], warnings
