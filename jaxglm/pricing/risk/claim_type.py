"""One claim type: its fits and assumptions, as rates and as a tariff."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from jaxglm.analysis.refit import check_fit
from jaxglm.data.labels import label
from jaxglm.data.source import Frame, Source
from jaxglm.data.table import Table
from jaxglm.design.expression import Expression
from jaxglm.errors import FormulaError, suggest, warn
from jaxglm.estimators.exposure import warn_if_rate_holds_exposure
from jaxglm.models.fit import Fit
from jaxglm.pricing.book import GROUND_UP_SEVERITY
from jaxglm.pricing.plans.components import loaded
from jaxglm.pricing.plans.holding import held_at
from jaxglm.pricing.plans.product import Product
from jaxglm.pricing.plans.tariff import Tariff, percent
from jaxglm.pricing.risk.large import LargeClaims
from jaxglm.pricing.risk.tariffs import TariffOfFit, with_large_claims
from jaxglm.spec.arguments import frozen, is_number, is_positive

# A largest claim within this share of the cap is the cap itself, but for rounding.
_CAP_TOLERANCE = 1e-6


@dataclass(frozen=True)
class ClaimType:
    """One component of a risk premium: frequency × severity × reserving × (1 + trend) ** years.

    Args:
        frequency: A fit of claims per unit of exposure or, with no `severity`, of their cost.
        severity: A fit of the cost per claim.
        large: The `large_claims` to load back on to a capped severity.
        reserving: The multiple for claims not yet reported or not fully reserved, such as 1.05.
        trend: The yearly change, such as 0.04, or a list such as the frequency's and the severity's.
        years: How far the trend is projected.
        at: Columns held at one value for all rows, such as {"year": 2025}, so that time is no rating factor.
        when: For an optional cover, a column of true and false or a comparison such as "cover == 'COMP'".
            Any other row costs 0, whatever values it has or lacks.
    """

    frequency: Fit
    severity: Fit | None = None
    _: KW_ONLY
    large: LargeClaims | None = None
    reserving: float = 1.0
    trend: float | Sequence[float] = 0.0
    years: float = 1.0
    at: Mapping[str, Any] | None = None
    when: str | None = None

    def __post_init__(self) -> None:
        for name in ("trend", "at"):
            object.__setattr__(self, name, frozen(getattr(self, name)))
        if self.large is not None and (
            not isinstance(self.large, LargeClaims) or (self.large.propensity and not self.severity)
        ):
            raise FormulaError(
                "large= takes the result of large_claims(), and its propensity needs a severity fit."
            )
        for fit in self._fits:
            check_fit(fit, "ClaimType", glm_only=True)
        if not (is_positive(self.reserving) and is_number(self.years) and math.isfinite(self.years)):
            raise FormulaError("reserving= is a positive multiple such as 1.05, and years= a number.")
        if not all(is_number(trend) and -1 < trend < 1 for trend in self._trends):
            raise FormulaError(
                f"trend={self.trend!r} must be a yearly change between -1 and 1, such as 0.04 for 4%."
            )
        for name in self.at or ():
            if name not in self._columns:
                raise FormulaError(
                    f"at= holds {name!r}, which none of the fits reads. {suggest(name, self._columns)}"
                )
        self._cover()
        self._check_match()

    def _check_match(self) -> None:
        warn_if_rate_holds_exposure(self.frequency.result, "the risk premium is not for one unit")
        replicate = (self.severity or self.frequency).model.replicate
        if self.large is not None and self.large.replicate is None and isinstance(replicate, str):
            warn(
                f"The fit of the amounts has replicate={replicate!r}, but large_claims counted each row "
                "once. Give it that too, or replicate='1' if its rows are single."
            )
        if self.severity is None:
            if self.large is not None and _is_other_total(self.frequency, self.large):
                _warn_of_uncapped(self.frequency, "cost", self.large)
            return
        frequency = self.frequency.result.glm
        if not frequency.family.is_count:
            warn(
                f"The frequency is a {frequency.family} fit of {frequency.response.name!r}, which looks like "
                "an amount. Give the counts' fit first and the severity second, or a pure premium alone."
            )
        severity = self.severity.result.glm
        if self.large is not None and severity.censored is not None:
            raise FormulaError(
                "The severity is censored, so its mean already takes in what is above the limit, and large= "
                "would add that again. Leave out one of them."
            )
        if severity.is_ground_up:
            warn(GROUND_UP_SEVERITY)
        if self.large is not None and _takes_totals_for_claims(self.severity, self.large):
            raise FormulaError(
                f"The severity is of {self.severity.result.glm.response.name!r} over several claims, but "
                "large_claims took each total for one claim, which would overstate the cost. Give it "
                f"counts={self.severity.result.glm.exposure!r}, and fit the severity to its `capped`."
            )
        if self.large is not None and not _is_capped(self.severity, self.large):
            _warn_of_uncapped(self.severity, "severity", self.large)

    @property
    def _trends(self) -> tuple[Any, ...]:
        return self.trend if isinstance(self.trend, tuple) else (self.trend,)

    @property
    def _fits(self) -> list[Fit]:
        others = [self.severity, self.large.propensity if self.large else None]
        return [self.frequency, *(fit for fit in others if fit is not None)]

    @property
    def _columns(self) -> list[str]:
        return list(dict.fromkeys(name for fit in self._fits for name in fit.result.columns_read))

    @property
    def _loadings(self) -> dict[str, float]:
        """The multiples of frequency × severity, by the words for their reasons."""
        changes = " and ".join(percent(trend) for trend in self._trends)
        years = f"{self.years:.6g} year{'' if self.years == 1 else 's'}"
        loadings = {
            "reserving (claims not yet reported or not fully reserved)": self.reserving,
            f"trend ({changes} a year for {years})": math.prod(
                (1 + trend) ** self.years for trend in self._trends
            ),
        }
        return {reason: factor for reason, factor in loadings.items() if factor != 1}

    def _cover(self) -> Tariff:
        """The tariff whose rate is 1 in each row that has the cover, and 0 in any other."""
        everywhere = Tariff({"cover": Product(1.0, {})}, ())
        return everywhere if self.when is None else everywhere.only_when(self.when)

    def _rate(self, source: Source, unseen: str) -> np.ndarray:
        if not self.at and self.when is None:
            return self._cost(source, unseen)
        held = self.at or {}
        frame = source.read(name for name in self._columns if name in source.names and name not in held).frame
        cover = self._cover()
        rate = cover.rate(source.read(cover.columns), unseen)
        if (covered := rate > 0).any():
            rate[covered] = self._cost(Frame(Table(frame).without(~covered).frame.assign(**held)), unseen)
        return rate

    def _cost(self, source: Source, unseen: str) -> np.ndarray:
        def predicted(fit: Fit) -> np.ndarray:
            return fit.predict(source, "rate", unseen=unseen)

        frequency = predicted(self.frequency)
        severity = 1.0 if self.severity is None else predicted(self.severity)
        if self.large and self.large.propensity:
            severity = severity + predicted(self.large.propensity) * self.large.excess
        elif self.large:
            severity = severity * self.large.load
        return frequency * severity * math.prod(self._loadings.values())

    def _tariff(self, name: str, tariff_of_fit: TariffOfFit) -> Tariff:
        """The claim type as one component, with each assumption in its history."""
        if self.severity is None:
            tariff = with_large_claims(tariff_of_fit(self.frequency.result, name), name, self.large)
        else:
            frequency = tariff_of_fit(self.frequency.result, f"{name} frequency")
            cost = frequency.times(tariff_of_fit(self.severity.result, f"{name} severity"))
            tariff = with_large_claims(cost, name, self.large, frequency, tariff_of_fit)
        if self.at:
            tariff = _held(tariff, name, self.at)
        for reason, factor in self._loadings.items():
            tariff = loaded(tariff, factor, reason)
        if self.when is not None:
            # The history names the component, and not each of its parts.
            step = self._cover().history[-1].removeprefix("cover")
            tariff = replace(tariff.only_when(self.when), history=(*tariff.history, name + step))
        return tariff


def _held(tariff: Tariff, name: str, at: Mapping[str, Any]) -> Tariff:
    """Hold some columns in a tariff. A fit may read more of them than its tables do."""
    steps = []
    for column, value in at.items():
        if column in tariff.columns:
            held = held_at(tariff, {column: value})
            tariff = replace(held, history=tariff.history)
            steps.append(held.history[-1])
        else:
            steps.append(f"held {column} at {label(value)} for every policy")
    return replace(tariff, history=(*tariff.history, *(f"{name}: {step}" for step in steps)))


def _warn_of_uncapped(fit: Fit, what: str, large: LargeClaims) -> None:
    warn(
        f"large= puts back all that is above {large.cap:,g}, but the {what} is of "
        f"{fit.result.glm.response.name!r}, which may not stop there. Fit it to {large.capped}."
    )


def _is_other_total(fit: Fit, large: LargeClaims) -> bool:
    """Whether a fit of the cost is known not to be of the capped totals that `large` was measured on."""
    response = fit.result.glm.response
    if large.large is None:
        return response.source == large.amount
    return response.source != large.capped


def _takes_totals_for_claims(severity: Fit, large: LargeClaims) -> bool:
    """Whether a propensity that was fitted to policy totals would be charged on each of a policy's claims."""
    spec = severity.result.glm
    if large.propensity is None or large.counts is not None or spec.exposure is None:
        return False
    if large.propensity.result.glm.exposure is not None:
        return False
    is_same_rows = spec.response.source == Expression.parse(large.capped).source
    is_same_rows |= severity.nobs == large.propensity.nobs
    return is_same_rows and severity.result.statistics.exposure > severity.nobs


def _is_capped(severity: Fit, large: LargeClaims) -> bool:
    """Whether the severity stops at the cap, by its formula or else by its largest cost per claim."""
    if severity.result.glm.response.source == Expression.parse(large.capped).source:
        return True
    # A policy's total that stops at the cap for each claim need not be the total of its capped claims.
    is_of_totals = large.large is not None and severity.result.glm.exposure is not None
    if is_of_totals or severity.result.training is None:
        return False
    columns = severity.result.training.problem.encoded.columns
    return math.isclose(np.max(columns["y"] / columns["exposure"]), large.cap, rel_tol=_CAP_TOLERANCE)
