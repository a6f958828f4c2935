"""The steps in which the kinds of model differ, behind one interface."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Protocol

from jaxglm.data.source import Source
from jaxglm.encoding.encode import encode
from jaxglm.encoding.encoded import Encoded, Observed
from jaxglm.encoding.roles import Roles
from jaxglm.engine.storage.devices import Placement
from jaxglm.estimators.custom import encode_likelihood, fit_likelihood, likelihood_roles, observe_likelihood
from jaxglm.estimators.glm.data import glm_roles, observe_glm
from jaxglm.estimators.glm.fit import fit_glm
from jaxglm.results.result import Result
from jaxglm.spec.glm import GLMSpec
from jaxglm.spec.likelihood import LikelihoodSpec
from jaxglm.spec.options import FitOptions
from jaxglm.spec.spec import Spec


class Estimator(Protocol):
    """How one model gets from a source of rows to its estimates."""

    def roles(self, columns: list[str]) -> Roles:
        """What the model's weights, offsets and other inputs are in data with these columns."""

    def observe(self, roles: Roles, source: Source, unseen: str = "error") -> Observed:
        """The rows that the model can use, and their columns under the names that its row functions read."""

    def encode(self, source: Source, placement: Placement) -> Encoded:
        """The rows as blocks, with the levels and knots that were learned from them."""

    def fit(self, encoded: Encoded, options: FitOptions) -> Result:
        """The maximum of the likelihood. Any warnings are kept in the result, and not issued."""


def estimator_of(spec: Spec) -> Estimator:
    if isinstance(spec, GLMSpec):
        return _GLMEstimator(spec)
    assert isinstance(spec, LikelihoodSpec)
    return _CustomEstimator(spec)


def columns_needed(spec: Spec, columns: list[str]) -> list[str]:
    """The columns that a fit would read from data that has these."""
    return spec.columns_read(estimator_of(spec).roles(columns).columns)


@dataclass(frozen=True)
class _GLMEstimator:
    spec: GLMSpec

    def roles(self, columns: list[str]) -> Roles:
        return glm_roles(self.spec, columns)

    def observe(self, roles: Roles, source: Source, unseen: str = "error") -> Observed:
        return observe_glm(self.spec, roles, source, unseen)

    def encode(self, source: Source, placement: Placement) -> Encoded:
        roles = self.roles(source.names)
        return encode(self.spec, roles, partial(observe_glm, self.spec, roles), source, placement)

    def fit(self, encoded: Encoded, options: FitOptions) -> Result:
        return fit_glm(self.spec, encoded, options)


@dataclass(frozen=True)
class _CustomEstimator:
    spec: LikelihoodSpec

    def roles(self, columns: list[str]) -> Roles:
        return likelihood_roles(self.spec, columns)

    def observe(self, roles: Roles, source: Source, unseen: str = "error") -> Observed:
        return observe_likelihood(self.spec, roles, source)

    def encode(self, source: Source, placement: Placement) -> Encoded:
        return encode_likelihood(self.spec, source, placement)

    def fit(self, encoded: Encoded, options: FitOptions) -> Result:
        return fit_likelihood(self.spec, encoded, options)
