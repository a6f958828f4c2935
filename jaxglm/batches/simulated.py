"""The members of a batch that all have the same rows, each with outcomes of its own."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxglm.analysis.refit import keeping_bases
from jaxglm.batches.common import Common
from jaxglm.batches.drawn_outcomes import DrawnOutcomes
from jaxglm.batches.members import Members
from jaxglm.batches.pool import Pool, fit_settings
from jaxglm.batches.selections import Selection
from jaxglm.batches.together import Together
from jaxglm.data.source import Source
from jaxglm.data.table import Table
from jaxglm.encoding.encoded import Encoded
from jaxglm.engine.batch.own_rows import MemberRows, OwnRows, Tiling
from jaxglm.engine.rows import row_values
from jaxglm.engine.settings import fitting
from jaxglm.engine.traced import Traced
from jaxglm.errors import ConvergenceError, DataError, collecting_warnings
from jaxglm.estimators.custom.factors import levels_in
from jaxglm.estimators.estimator import estimator_of
from jaxglm.models.fit import Fit
from jaxglm.models.fitting import fit_encoded
from jaxglm.models.levels import with_levels
from jaxglm.models.model import variant
from jaxglm.spec.glm import GLMSpec
from jaxglm.spec.likelihood import LikelihoodSpec
from jaxglm.spec.options import FitOptions

# So many draws may be fitted by themselves first: to find a start for the rest, and to try the batch out.
_FIRST_DRAWS = 4
# Estimates that differ by more standard errors than this are of different maxima.
_SAME_MAXIMUM = 1e-3
# With more rows, a fit of its own is as quick as a member's tiles.
_MOST_ROWS = 100_000


@fitting()
def pool_of_draws(outcomes: DrawnOutcomes, options: Mapping[str, Any]) -> Pool:
    """The model on the first draw that has finite estimates. It gives the others their coding and start."""
    settings, placement = fit_settings(outcomes.model, options)
    pools = []
    for number in range(_FIRST_DRAWS):
        try:
            # Whatever there is to say of the rows is said once.
            with collecting_warnings() if number else nullcontext():
                rows = outcomes.rows(number)
                model = with_levels(outcomes.model, rows, placement)
                encoded = estimator_of(model.spec).encode(rows, placement)
        except DataError as error:
            failure = error
            continue
        _check_replicates(model.spec.replicate, encoded)
        pools.append(Pool(model, encoded, [], settings, None))
        with suppress(ConvergenceError, DataError):
            fit = fit_encoded(model, encoded, settings)
            based = variant(keeping_bases(fit), shrink=model.shrink, lasso=model.lasso, fuse=model.fuse)
            pools[-1] = Pool(based, encoded, [], settings, fit)
            if np.isfinite(fit.params).all():
                return pools[-1]
    if not pools:
        raise failure
    return next((pool for pool in pools if pool.fit is not None), pools[0])


def _check_replicates(name: str | None, encoded: Encoded) -> None:
    if np.any(encoded.columns["replicate"] != 1):
        raise DataError(
            f"bootstrap with truth= cannot take replicate={name!r}: a row's repeats would share one draw, "
            "where each needs its own. Write each row out that many times, as "
            "data.loc[data.index.repeat(counts)] does, and leave out replicate=."
        )


@dataclass
class Draws(Selection):
    """Members that each have all of a pool's rows, with the outcomes of one draw."""

    count: int
    pool: Pool
    outcomes: DrawnOutcomes
    reason = ""

    def rows_of(self, member: int) -> MemberRows:
        return MemberRows(np.arange(self.pool.encoded.store.count))

    def _rows(self, member: int) -> Source:
        rows = self.outcomes.rows(member)
        spec = self.pool.model.spec
        if isinstance(spec, LikelihoodSpec) and spec.factors:
            # It refuses a draw that lacks a level of the outcome.
            levels_in(spec, rows, self.pool.encoded.store.placement)
        return rows

    def encoded(self, member: int) -> Encoded:
        with collecting_warnings():
            encode = estimator_of(self.pool.model.spec).encode
            return encode(self._rows(member), self.pool.encoded.store.placement)

    def _columns(self, member: int) -> dict[str, Any] | None:
        """The stored columns that a draw changes. None if its own fit would refuse it, or use other rows."""
        encoded = self.pool.encoded
        observe = estimator_of(self.pool.model.spec).observe
        try:
            with collecting_warnings():
                sample, columns = observe(encoded.roles, self._rows(member), "error")
        except DataError:
            return None
        used = encoded.sample.used
        if not (sample.used is used or np.array_equal(sample.used, used)):  # type: ignore[arg-type]
            return None
        changed = {name: x for name, x in columns.items() if not np.array_equal(x, encoded.columns[name])}
        return None if "replicate" in changed else changed

    def in_tiles(self, tiling: Tiling, members: range) -> OwnRows:
        encoded = self.pool.encoded
        found = [self._columns(member) for member in members]
        everything = self.rows_of(0)
        # A member with no rows is left to its own fit.
        group = tiling.group([everything._replace(times=1.0 * (each is not None)) for each in found])
        shape = group.tiles.columns["replicate"].shape
        length = len(group.owners) // len(members) * shape[1]

        def tiled(name: str) -> Any:
            values = np.zeros(shape)
            by_member = values.reshape(-1)[: len(members) * length].reshape(len(members), length)
            for own, columns in zip(by_member, found, strict=True):
                own[: encoded.store.count] = (columns or {}).get(name, encoded.columns[name])
            return jax.device_put(values)

        changed = {name for each in found for name in each or ()}
        columns = group.tiles.columns | {name: tiled(name) for name in changed}
        if isinstance(function := encoded.function, Traced) and function.whole is not None:
            # The parts of a likelihood that are computed once, such as log y!, depend on the outcome.
            columns |= row_values(function.whole.hoisted(encoded.roles.named)[0], columns)
        return replace(group, tiles=group.tiles._replace(columns=columns))


class SimulatedMembers(Members):
    """Fits a model to each draw. One that is fitted by itself starts where the model's own `fit` would."""

    _selection: Draws

    def _planned(self, common: Common) -> Together | None:
        pool = self._pool
        spec = pool.model.spec
        terms = {name for atom in spec.atoms for name in atom.expression.columns}
        has_one_design = terms.isdisjoint(self._selection.outcomes.replaced)
        if (
            not has_one_design
            or self._selection.count <= _FIRST_DRAWS
            or pool.encoded.store.count > _MOST_ROWS
        ):
            return None
        if isinstance(spec, GLMSpec) and spec.has_deviance:
            return Together.of(common, self._selection)
        # Where there are several maxima, a climb from another draw's estimates may reach the wrong one.
        common = replace(common, start=replace(common.start, must_be_concave=True))
        together = Together.of(common, self._selection)
        return together if together and self._reaches_own_maxima(together) else None

    def _reaches_own_maxima(self, together: Together) -> bool:
        first = replace(together, groups=[range(member, member + 1) for member in range(_FIRST_DRAWS)])
        for member, outcome in enumerate(first.fit(lambda _: None)):
            own = self._fit_alone(member)
            if outcome is None or own.stderr is None or len(own.stderr) != len(self._pool.names):
                return False
            reach = _SAME_MAXIMUM * own.stderr.fillna(_SAME_MAXIMUM).to_numpy()
            if not np.isclose(outcome.values, own.values, 0, reach, equal_nan=True).all():  # type: ignore[arg-type]
                return False
        return True

    def _options_alone(self) -> FitOptions:
        return self._pool.options

    def _rows_of(self, member: int) -> Encoded:
        return self._selection.encoded(member)

    def any_fit(self) -> Fit | None:
        """A fit that shows what the parameters mean."""
        converged = (member for member, outcome in enumerate(self.outcomes) if not outcome.error)
        return self._pool.fit or next(map(self.fit, converged), None)

    def shared_rows(self) -> Table:
        """The rows that are both drawn and fitted, with the columns of both models' terms."""
        outcomes = self._selection.outcomes
        atoms = [*outcomes.model.spec.atoms, *outcomes.simulator.scored.result.spec.atoms]
        encoded = self._pool.encoded
        table = encoded.source.read(name for atom in atoms for name in atom.expression.columns)
        drawn = np.flatnonzero(outcomes.simulator.is_drawn)
        used = encoded.sample.used
        return table.taken(drawn if used is None else np.intersect1d(drawn, used))
