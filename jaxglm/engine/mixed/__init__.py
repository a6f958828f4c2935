"""The marginal likelihood, in which random effects or penalised coefficients are integrated out."""
