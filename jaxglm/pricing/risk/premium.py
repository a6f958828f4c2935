"""The risk premium: a sum of claim types, as rates, as a plan, or smoothed into one model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.opening import open_source
from jaxglm.design.expression import quote
from jaxglm.errors import FormulaError, collecting_warnings, quoted, warn
from jaxglm.estimators.estimator import estimator_of
from jaxglm.estimators.exposure import counted_twice
from jaxglm.estimators.refusals import check_combination
from jaxglm.models.fit import Fit, with_result
from jaxglm.models.glm import GLM
from jaxglm.pricing.book import Book
from jaxglm.pricing.plans.components import component_name
from jaxglm.pricing.plans.plan import RatingPlan, plan_of
from jaxglm.pricing.plans.tariff import Tariff
from jaxglm.pricing.risk.claim_type import ClaimType
from jaxglm.pricing.risk.tariffs import TariffOfFit, exact_tariff, outline
from jaxglm.spec.options import FitOptions

_RESPONSE = "risk_premium"


class RiskPremium:
    """The expected cost of claims, as a sum over claim types.

    rate = Σ frequency × severity × reserving × (1 + trend) ** years, with any large claims loaded back on
    each severity.

    Args:
        claim_types: A dict from names to `ClaimType`s.

    Example:
        >>> import jaxglm
        >>> rows = {"area": ["A", "A", "B"], "years": [4.0, 6.0, 5.0], "claims": [1, 3, 4]}
        >>> frequency = jaxglm.GLM("claims ~ area", "poisson", exposure="years").fit(rows)
        >>> severity = jaxglm.GLM("paid ~ 1", "gamma").fit({"paid": [500, 900, 1600]})
        >>> damage = jaxglm.ClaimType(frequency, severity, trend=0.05)
        >>> jaxglm.RiskPremium({"damage": damage}).rate({"area": ["A", "B"]}).round(2).tolist()
        [420.0, 840.0]
    """

    def __init__(self, claim_types: Mapping[str, ClaimType]) -> None:
        if not (
            isinstance(claim_types, Mapping)
            and claim_types
            and all(isinstance(claim_type, ClaimType) for claim_type in claim_types.values())
        ):
            raise FormulaError("RiskPremium takes a dict such as {'damage': ClaimType(frequency, severity)}.")
        self._claim_types = dict(claim_types)

    def table(self, data: Any, *, unseen: str = "error") -> pd.DataFrame:
        """Predict the cost of each claim type in each row.

        Args:
            data: The rows, in any form that `GLM.fit` takes.
            unseen: What a level that the fit never saw does: "error", "base" or "average" (see
                `Fit.predict`).

        Returns:
            The expected cost for one unit of exposure, with a column for each claim type.
        """
        book = Book.of(data)
        rates = {
            name: claim_type._rate(book.source, unseen)  # noqa: SLF001
            for name, claim_type in self._claim_types.items()
        }
        return pd.DataFrame(rates, book.rows.frame.index)

    def rate(self, data: Any, *, unseen: str = "error") -> np.ndarray:
        """Predict the cost of all claim types together.

        Args:
            data: The rows, in any form that `GLM.fit` takes.
            unseen: What a level that the fit never saw does: "error", "base" or "average" (see
                `Fit.predict`).

        Returns:
            Each row's expected cost for one unit of exposure, as an array.
        """
        return self.table(data, unseen=unseen).to_numpy().sum(axis=1)

    def plan(self) -> RatingPlan:
        """Write the risk premium as a rating plan, exactly.

        Frequency and severity need the log link. So does a large-claim propensity, unless its terms are all
        factors.

        Returns:
            The plan that has the same `rate`, with a component named for each claim type. Its history gives
            every fit, held column and loading.
        """
        tariffs = self._tariffs(exact_tariff)
        parts = {name: part for tariff in tariffs for name, part in tariff.parts.items()}
        missing = "drop" if any(tariff.missing == "drop" for tariff in tariffs) else "error"
        if len(parts) < sum(len(tariff.parts) for tariff in tariffs) or any(
            not name.strip() or component_name(name) != name for name in map(str, self._claim_types)
        ):
            raise FormulaError(
                f"The claim types {quoted(self._claim_types)} cannot name a plan's components. Give each a "
                "name of its own, which does not end as '(part 1)' does."
            )
        return plan_of(Tariff(parts, self._history(tariffs), missing))

    def _tariffs(self, tariff_of_fit: TariffOfFit) -> list[Tariff]:
        return [
            claim_type._tariff(str(name), tariff_of_fit)  # noqa: SLF001
            for name, claim_type in self._claim_types.items()
        ]

    def _history(self, tariffs: list[Tariff]) -> tuple[str, ...]:
        steps = [step for tariff in tariffs for step in tariff.history]
        if len(tariffs) > 1:
            *others, last = map(str, self._claim_types)
            steps.append(f"added: {', '.join(others)}, and {last}")
        return tuple(steps)

    def smooth(
        self, terms: str, data: Any, *, exposure: str | None, unseen: str = "error", **arguments: Any
    ) -> Fit:
        """Fit one multiplicative model to the total expected cost.

        The default family, quasi-Poisson, keeps the total of every free level.

        Args:
            terms: The terms of the model, with no response.
            data: The rows, in any form that `GLM.fit` takes.
            exposure: The column or expression that multiplies each rate, or None if each row is one unit.
            unseen: What a level that a claim type's fit never saw does, as for `rate`.
            arguments: Further arguments of its `GLM`. Hold a scale that cannot change, such as a no-claims
                discount, with `fixed=` or `offset=`. If the rows are grouped, give their `replicate`.

        Returns:
            A fit for `RatingPlan.from_fit`, whose history then has the claim types' fits and loadings. Its
            standard errors measure only how closely it follows the risk premium, and not the randomness of
            the claims.
        """
        book = Book(open_source(data).remembering())
        model = _smoothing_model(terms, {"family": "poisson", "exposure": exposure} | arguments)
        if "replicate" not in arguments:
            self._warn_if_grouped(book, exposure)
        roles = estimator_of(model.spec).roles(book.source.names)
        fits = [fit for claim_type in self._claim_types.values() for fit in claim_type._fits]  # noqa: SLF001
        offsets = [offset for fit in fits for offset in fit.result.roles.offset_expressions]
        for note in counted_twice(roles.named.get("exposure"), offsets):
            warn(note)
        rate = self.rate(book.source, unseen=unseen)
        book.rows.refuse(
            np.isinf(rate), "The risk premium is infinite", "Mend the fit that has no finite estimate."
        )
        cost = rate
        if exposure is not None:
            expression = roles.named["exposure"]
            cost = rate * expression.numbers(book.source.read(expression.columns))
        frame = book.source.read(
            name for name in model.spec.columns_read(roles.columns) if name != _RESPONSE
        ).frame
        with collecting_warnings() as notes:
            fit = model.fit(frame.assign(**{_RESPONSE: cost}))
        # Unasked, the model lacks a Pearson scale only where it cannot have one, so that advice is of no use.
        unhelpful = [note for note in notes if "scale" not in arguments and "scale='pearson'" in note]
        for note in notes:
            if note not in unhelpful:
                warn(note)
        kept = [note for note in fit.warnings if note not in unhelpful]
        origin = list(self._history(self._tariffs(outline)))
        return with_result(fit, statistics=replace(fit.result.statistics, warnings=kept, origin=origin))

    def _warn_if_grouped(self, book: Book, exposure: str | None) -> None:
        for claim_type in self._claim_types.values():
            replicate = book.counted_as_in(claim_type.frequency).replicate
            if replicate is not None and not book.is_read_by(replicate, exposure):
                warn(
                    f"A frequency has replicate={replicate.name!r}, but smooth counts each row once. Give it "
                    "that too, or replicate=None if these rows are single."
                )
                return


def _smoothing_model(terms: str, arguments: dict[str, Any]) -> GLM:
    """The model of the risk premium, with a Pearson scale wherever it can have one."""
    formula = f"{quote(_RESPONSE)} ~ {terms}"
    defaults: dict[str, Any] = {"scale": "pearson"}
    try:
        model = GLM(formula, **defaults | arguments)
        check_combination(model.spec, FitOptions())
    except FormulaError:
        # Any refusal that is left is then of what the caller wrote.
        return GLM(formula, **arguments)
    return model
