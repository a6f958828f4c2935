"""The coefficients to estimate, their constraints, and the search for their maximum."""
