"""A file of claims, joined to the policies."""

from jaxglm.pricing.claims.join import JoinedClaims, join_claims

__all__ = ["JoinedClaims", "join_claims"]
