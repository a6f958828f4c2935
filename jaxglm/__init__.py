"""Fast, exact likelihood fitting for insurance pricing.

Each name is imported on first use, so that `import jaxglm` costs nothing and does not start JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxglm import forks as _forks  # noqa: F401  (It must be watching before any fork.)
from jaxglm.version import __version__ as __version__

if TYPE_CHECKING:
    from jaxglm import densities as densities
    from jaxglm.analysis.diagnostics.credibility import random_effects as random_effects
    from jaxglm.analysis.diagnostics.effects import consistency as consistency
    from jaxglm.analysis.diagnostics.effects import relativities as relativities
    from jaxglm.analysis.diagnostics.exploration import associations as associations
    from jaxglm.analysis.diagnostics.exploration import experience as experience
    from jaxglm.analysis.diagnostics.exploration import split as split
    from jaxglm.analysis.diagnostics.residuals import crunched_residuals as crunched_residuals
    from jaxglm.analysis.diagnostics.residuals import residuals as residuals
    from jaxglm.analysis.diagnostics.tail import tail as tail
    from jaxglm.analysis.diagnostics.validation import actual_vs_expected as actual_vs_expected
    from jaxglm.analysis.diagnostics.validation import double_lift as double_lift
    from jaxglm.analysis.diagnostics.validation import gini as gini
    from jaxglm.analysis.diagnostics.validation import holdout as holdout
    from jaxglm.analysis.diagnostics.validation import lift as lift
    from jaxglm.analysis.diagnostics.validation import lorenz as lorenz
    from jaxglm.analysis.inference.alternatives import link_profile as link_profile
    from jaxglm.analysis.inference.alternatives import power_profile as power_profile
    from jaxglm.analysis.inference.alternatives import rank_terms as rank_terms
    from jaxglm.analysis.inference.comparison import compare as compare
    from jaxglm.analysis.inference.comparison import movement as movement
    from jaxglm.analysis.inference.delta_method import contrast as contrast
    from jaxglm.analysis.inference.delta_method import estimate as estimate
    from jaxglm.analysis.inference.levels import differences as differences
    from jaxglm.analysis.inference.log_density import log_density as log_density
    from jaxglm.analysis.inference.merging import merge_levels as merge_levels
    from jaxglm.analysis.inference.profile import profile_limits as profile_limits
    from jaxglm.analysis.inference.term_tests import type1 as type1
    from jaxglm.analysis.inference.term_tests import type3 as type3
    from jaxglm.analysis.outcomes import Predictions as Predictions
    from jaxglm.analysis.reattach import robust as robust
    from jaxglm.analysis.simulation import simulate as simulate
    from jaxglm.batches.many_models import fit_many as fit_many
    from jaxglm.batches.path import penalty_path as penalty_path
    from jaxglm.batches.resampling import bootstrap as bootstrap
    from jaxglm.batches.resampling import cross_validate as cross_validate
    from jaxglm.batches.segments import fit_by as fit_by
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
    from jaxglm.models.model_file import load as load
    from jaxglm.pricing.layers import layer_cost as layer_cost
    from jaxglm.pricing.layers import layer_relativities as layer_relativities
    from jaxglm.pricing.plans.plan import RatingPlan as RatingPlan
    from jaxglm.pricing.prices.curves import demand_curves as demand_curves
    from jaxglm.pricing.prices.monitoring import monitor as monitor
    from jaxglm.pricing.prices.optimize import optimize_prices as optimize_prices
    from jaxglm.pricing.prices.priced import assess_prices as assess_prices
    from jaxglm.pricing.risk import ClaimType as ClaimType
    from jaxglm.pricing.risk import RiskPremium as RiskPremium
    from jaxglm.pricing.risk import large_claims as large_claims
    from jaxglm.report.document import write_report as write_report
    from jaxglm.report.plots import plot as plot
    from jaxglm.spec.params import Param as Param
    from jaxglm.spec.relativities import Relativities as Relativities

_HOMES = {
    "analysis.inference.alternatives": ["link_profile", "power_profile", "rank_terms"],
    "analysis.inference.comparison": ["compare", "movement"],
    "analysis.diagnostics.effects": ["consistency", "relativities"],
    "analysis.diagnostics.exploration": ["associations", "experience", "split"],
    "analysis.inference.delta_method": ["contrast", "estimate"],
    "analysis.inference.levels": ["differences"],
    "analysis.inference.merging": ["merge_levels"],
    "analysis.diagnostics.credibility": ["random_effects"],
    "analysis.inference.log_density": ["log_density"],
    "analysis.simulation": ["simulate"],
    "analysis.outcomes": ["Predictions"],
    "analysis.inference.profile": ["profile_limits"],
    "analysis.diagnostics.residuals": ["crunched_residuals", "residuals"],
    "analysis.diagnostics.tail": ["tail"],
    "analysis.reattach": ["robust"],
    "analysis.inference.term_tests": ["type1", "type3"],
    "analysis.diagnostics.validation": [
        "actual_vs_expected",
        "double_lift",
        "gini",
        "holdout",
        "lift",
        "lorenz",
    ],
    "batches.resampling": ["bootstrap", "cross_validate"],
    "batches.path": ["penalty_path"],
    "batches.segments": ["fit_by"],
    "batches.many_models": ["fit_many"],
    "data.datafile": ["DataFile"],
    "data.simulate": ["simulate_book"],
    "errors": ["ConvergenceError", "DataError", "FitWarning", "FormulaError", "JaxglmError"],
    "families.links": ["PowerLink"],
    "families.tweedie": ["Tweedie"],
    "models.fit": ["Fit"],
    "models.glm": ["GLM"],
    "models.likelihood": ["Likelihood"],
    "models.model_file": ["load"],
    "pricing.prices.curves": ["demand_curves"],
    "pricing.prices.monitoring": ["monitor"],
    "pricing.prices.optimize": ["optimize_prices"],
    "pricing.layers": ["layer_cost", "layer_relativities"],
    "pricing.plans.plan": ["RatingPlan"],
    "pricing.prices.priced": ["assess_prices"],
    "pricing.risk": ["ClaimType", "RiskPremium", "large_claims"],
    "report.document": ["write_report"],
    "report.plots": ["plot"],
    "spec.params": ["Param"],
    "spec.relativities": ["Relativities"],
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
