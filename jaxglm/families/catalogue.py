"""The families by name."""

from __future__ import annotations

from jaxglm.errors import FormulaError, check_choice
from jaxglm.families.amounts import Gamma, InverseGaussian, Normal
from jaxglm.families.counts import Binomial, NegativeBinomial, Poisson
from jaxglm.families.family import Family
from jaxglm.families.lognormal import Lognormal
from jaxglm.families.pareto import Pareto
from jaxglm.families.tweedie import PositiveQuasiPower, QuasiPower, Tweedie
from jaxglm.families.weibull import Weibull

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        Normal(),
        Poisson(),
        Gamma(),
        InverseGaussian(),
        Binomial(),
        NegativeBinomial(),
        Tweedie(),
        Lognormal(),
        Weibull(),
        Pareto(),
    )
}

# R's names that can mean only one thing here. A quasi family also takes a Pearson scale.
SAME_FAMILIES = {"gaussian": "normal", "quasipoisson": "poisson", "quasibinomial": "binomial"}
_NEGATIVE_BINOMIAL = "Write 'negative_binomial'."
_ADVICE = {
    "lomax": "Write 'pareto'.",
    "zip": "Write 'poisson' with zero_inflation='1'.",
    "zinb": "Write 'negative_binomial' with zero_inflation='1'.",
    "exponential": "Write 'gamma' with scale=1.",
    "logistic": "Write 'binomial', whose default link is the logit.",
    "bernoulli": "Write 'binomial'.",
    "quasi": "Name the family with that variance, and give it scale='pearson'.",
    "quasi_poisson": "Write 'poisson' with scale='pearson'.",
    "quasi-poisson": "Write 'poisson' with scale='pearson'.",
    "nb": _NEGATIVE_BINOMIAL,
    "negbin": _NEGATIVE_BINOMIAL,
    "nbinom2": _NEGATIVE_BINOMIAL,
}


def as_family(family: str | Family) -> Family:
    if isinstance(family, Tweedie) and not 1 < family.variance_power < 2:
        return (QuasiPower if family.variance_power < 1 else PositiveQuasiPower)(family.variance_power)
    if isinstance(family, Family):
        return family
    if isinstance(family, str) and (advice := _ADVICE.get(family.lower().replace(".", "_"))):
        raise FormulaError(f"family={family!r} is not known. {advice}")
    check_choice("family", family, FAMILIES)
    return FAMILIES[family]
