"""Fitting the members of a batch together, a group at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxglm.batches.batch import Outcome
from jaxglm.batches.census import Census
from jaxglm.batches.common import Common
from jaxglm.batches.findings import Findings
from jaxglm.batches.selections import Segments, Selection, SharedSelection
from jaxglm.data.memory import effective_limit
from jaxglm.design.products import Block
from jaxglm.engine.batch import own_rows
from jaxglm.engine.batch.group import Group, Start
from jaxglm.engine.batch.own_rows import Tiling
from jaxglm.engine.batch.secant import PooledCurvature
from jaxglm.engine.batch.shared_rows import SharedRows, lanes_for
from jaxglm.engine.storage.devices import in_threads, working_on

Found = TypeVar("Found")
Advance = Callable[[int], object]
# In a book with no more rows than this, the members' Hessians differ too much to step with the pooled one.
_FEW_ROWS = 2048
# While an accelerator works on one group, the host draws or gathers the next ones.
_GROUPS_PER_ACCELERATOR = 3
# The share of `memory_limit` that is for the groups. The rest is for the rows and the pooled fit.
_MEMORY_SHARE = 0.5


@dataclass(frozen=True)
class Together:
    """The members in groups, `at_once` of which are in memory at a time.

    `make` builds a group afresh whenever it is wanted, so only the estimates, `theta`, are kept.
    Unless `may_rebase`, a member that has lost a base level is left to the ordinary fit.
    """

    common: Common
    groups: Sequence[range]
    make: Callable[[range], Group]
    at_once: int
    may_rebase: bool
    theta: np.ndarray

    @classmethod
    def of(cls, common: Common, selection: Selection) -> Together | None:
        """Plan the groups. None if the members must be fitted one by one."""
        start = common.start
        objective = start.objective
        store = objective.store
        placement = store.placement
        if selection.replace_replicates:
            start = replace(start, objective=objective.on(store.with_columns(_counted_once)))
        at_once = placement.threads * (_GROUPS_PER_ACCELERATOR if placement.is_accelerator else 1)
        room = _MEMORY_SHARE * min(effective_limit(placement.limit), placement.free_on_device) / at_once
        is_narrow = objective.size <= own_rows.MOST_COORDINATES
        has_own_rows = is_narrow and (not isinstance(selection, SharedSelection) or store.count <= _FEW_ROWS)
        plan: Plan | None = None
        if has_own_rows:
            plan = _in_tiles(start, selection, room)
        elif isinstance(selection, SharedSelection):
            plan = _in_lanes(start, common, selection, room)
        if plan is None:
            return None
        theta = np.full((selection.count, objective.size), np.nan)
        return cls(common, *plan, at_once, has_own_rows and selection.may_rebase, theta)

    def fit(self, advance: Advance) -> list[Outcome | None]:
        """Find the estimates. `advance` is told how many more members have theirs."""

        def climb(census: Census, members: range) -> list[Outcome | None]:
            maxima = census.group.maxima(census.rows, census.is_held)
            if self.common.pooled.result.is_glm:
                maxima[self._has_scalar_on_bound(maxima)] = np.nan
            self.theta[members] = maxima * ~census.is_empty
            outcomes = Findings(self.common, census, self.theta[members]).outcomes()
            advance(sum(outcome is not None for outcome in outcomes))
            return outcomes

        return self._by_group(climb)

    def each(
        self, read: Callable[[Findings], Sequence[Found | None]], advance: Advance
    ) -> list[Found | None]:
        """Go through the members' rows again, for something more at their estimates."""

        def at_estimates(census: Census, members: range) -> Sequence[Found | None]:
            theta = self.theta[members]
            found: Sequence[Found | None] = [None] * len(members)
            if np.isfinite(theta).any():
                found = read(Findings(self.common, census, theta))
            advance(len(members))
            return found

        return self._by_group(at_estimates)

    def _by_group(self, work: Callable[[Census, range], Sequence[Any]]) -> list[Any]:
        devices = self.common.start.objective.store.placement.devices

        def run(number: int) -> Sequence[Any]:
            members = self.groups[number]
            with working_on(devices[number % len(devices)]):
                return work(Census.of(self.make(members), self.common, self.may_rebase), members)

        return [found for group in in_threads(run, range(len(self.groups)), self.at_once) for found in group]

    def _has_scalar_on_bound(self, theta: np.ndarray) -> np.ndarray:
        """A GLM's own fit has something to say, or to refuse, about a power or a shape on its limit."""
        problem = self.common.problem
        is_on_bound = np.zeros(len(theta), bool)
        for name in problem.scalars.keys() & problem.spans.keys():
            scalar = problem.scalars[name]
            is_on_bound |= np.isin(theta[:, problem.spans[name].start], (scalar.lower, scalar.upper))
        return is_on_bound


Plan = tuple[list[range], Callable[[range], Group]]


def _in_tiles(start: Start, selection: Selection, room: float) -> Plan:
    if isinstance(selection, Segments):
        sizes = [len(positions) for positions in selection.positions]
    else:
        sizes = [start.objective.store.count] * selection.count
    tiling = Tiling.of(start, sizes, room)
    return list(tiling.groups(sizes)), partial(selection.in_tiles, tiling)


def _in_lanes(start: Start, common: Common, selection: SharedSelection, room: float) -> Plan | None:
    information = common.point.information
    # A level that the pooled fit set aside has no information, and every member holds it.
    factorisation = information.factorise(1.0 * (information.diagonal() == 0))
    if factorisation is None:
        return None
    pooled = PooledCurvature.of(factorisation, common.pooled.nobs)
    lanes = lanes_for(start.objective, selection.count, room)

    def make(members: range) -> Group:
        store = selection.in_lanes(start.objective.store, members, lanes)
        return SharedRows(start, pooled, store, len(members), lanes)

    return [range(selection.count)[first : first + lanes] for first in range(0, selection.count, lanes)], make


def _counted_once(block: Block) -> dict[str, jax.Array]:
    return {"replicate": jnp.sign(block.columns["replicate"])}
