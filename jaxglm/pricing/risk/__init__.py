"""The risk premium: claim types, each adjusted and loaded for large claims, as a plan or one model."""

from jaxglm.pricing.risk.claim_type import ClaimType
from jaxglm.pricing.risk.large import LargeClaims, large_claims
from jaxglm.pricing.risk.premium import RiskPremium

__all__ = ["ClaimType", "LargeClaims", "RiskPremium", "large_claims"]
