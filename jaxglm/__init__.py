"""Fast, exact likelihood fitting for insurance pricing.

Each name is imported on first use, so that `import jaxglm` costs nothing and does not start JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxglm import forks as _forks  # noqa: F401  (It must be watching before any fork.)

if TYPE_CHECKING:
    from jaxglm import densities as densities
    from jaxglm.analysis.alternatives import link_profile as link_profile
    from jaxglm.analysis.alternatives import power_profile as power_profile
    from jaxglm.analysis.alternatives import rank_terms as rank_terms
    from jaxglm.analysis.comparison import compare as compare
    from jaxglm.analysis.comparison import movement as movement
    from jaxglm.analysis.effects import consistency as consistency
    from jaxglm.analysis.effects import relativities as relativities
    from jaxglm.analysis.exploration import associations as associations
    from jaxglm.analysis.exploration import experience as experience
    from jaxglm.analysis.exploration import split as split
    from jaxglm.analysis.functions import contrast as contrast
    from jaxglm.analysis.functions import estimate as estimate
    from jaxglm.analysis.levels import differences as differences
    from jaxglm.analysis.merging import merge_levels as merge_levels
    from jaxglm.analysis.outcomes import Predictions as Predictions
    from jaxglm.analysis.profile import profile_limits as profile_limits
    from jaxglm.analysis.residuals import crunched_residuals as crunched_residuals
    from jaxglm.analysis.residuals import residuals as residuals
    from jaxglm.analysis.sandwich import robust as robust
    from jaxglm.analysis.term_tests import type1 as type1
    from jaxglm.analysis.term_tests import type3 as type3
    from jaxglm.analysis.validation import actual_vs_expected as actual_vs_expected
    from jaxglm.analysis.validation import double_lift as double_lift
    from jaxglm.analysis.validation import gini as gini
    from jaxglm.analysis.validation import holdout as holdout
    from jaxglm.analysis.validation import lift as lift
    from jaxglm.analysis.validation import lorenz as lorenz
    from jaxglm.batches.resampling import bootstrap as bootstrap
    from jaxglm.batches.resampling import cross_validate as cross_validate
    from jaxglm.batches.segments import fit_by as fit_by
    from jaxglm.batches.several import fit_many as fit_many
    from jaxglm.data.datafile import DataFile as DataFile
    from jaxglm.data.simulate import simulate_book as simulate_book
    from jaxglm.errors import ConvergenceError as ConvergenceError
    from jaxglm.errors import DataError as DataError
    from jaxglm.errors import FitWarning as FitWarning
    from jaxglm.errors import FormulaError as FormulaError
    from jaxglm.errors import JaxglmError as JaxglmError
    from jaxglm.families.links import PowerLink as PowerLink
    from jaxglm.families.tweedie import Tweedie as Tweedie
    from jaxglm.models.fit import Fit as Fit
    from jaxglm.models.glm import GLM as GLM
    from jaxglm.models.likelihood import Likelihood as Likelihood
    from jaxglm.models.likelihood import Param as Param
    from jaxglm.models.model_file import load as load
    from jaxglm.models.offsets import Relativities as Relativities
    from jaxglm.pricing.curves import demand_curves as demand_curves
    from jaxglm.pricing.monitoring import monitor as monitor
    from jaxglm.pricing.optimize import optimize_prices as optimize_prices
    from jaxglm.pricing.plan import RatingPlan as RatingPlan
    from jaxglm.pricing.priced import assess_prices as assess_prices
    from jaxglm.pricing.risk import ClaimType as ClaimType
    from jaxglm.pricing.risk import RiskPremium as RiskPremium
    from jaxglm.pricing.risk import large_claims as large_claims
    from jaxglm.report.document import write_report as write_report
    from jaxglm.report.plots import plot as plot

__version__ = "0.1.0"

_HOMES = {
    "analysis.alternatives": ["link_profile", "power_profile", "rank_terms"],
    "analysis.comparison": ["compare", "movement"],
    "analysis.effects": ["consistency", "relativities"],
    "analysis.exploration": ["associations", "experience", "split"],
    "analysis.functions": ["contrast", "estimate"],
    "analysis.levels": ["differences"],
    "analysis.merging": ["merge_levels"],
    "analysis.outcomes": ["Predictions"],
    "analysis.profile": ["profile_limits"],
    "analysis.residuals": ["crunched_residuals", "residuals"],
    "analysis.sandwich": ["robust"],
    "analysis.term_tests": ["type1", "type3"],
    "analysis.validation": ["actual_vs_expected", "double_lift", "gini", "holdout", "lift", "lorenz"],
    "batches.resampling": ["bootstrap", "cross_validate"],
    "batches.segments": ["fit_by"],
    "batches.several": ["fit_many"],
    "data.datafile": ["DataFile"],
    "data.simulate": ["simulate_book"],
    "errors": ["ConvergenceError", "DataError", "FitWarning", "FormulaError", "JaxglmError"],
    "families.links": ["PowerLink"],
    "families.tweedie": ["Tweedie"],
    "models.fit": ["Fit"],
    "models.glm": ["GLM"],
    "models.likelihood": ["Likelihood", "Param"],
    "models.model_file": ["load"],
    "models.offsets": ["Relativities"],
    "pricing.curves": ["demand_curves"],
    "pricing.monitoring": ["monitor"],
    "pricing.optimize": ["optimize_prices"],
    "pricing.plan": ["RatingPlan"],
    "pricing.priced": ["assess_prices"],
    "pricing.risk": ["ClaimType", "RiskPremium", "large_claims"],
    "report.document": ["write_report"],
    "report.plots": ["plot"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted([*_HOME_OF, "densities"])


def __getattr__(name: str) -> Any:
    if name == "densities":
        return import_module("jaxglm.densities")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'jaxglm' has no attribute {name!r}")
    return getattr(import_module(f"jaxglm.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
