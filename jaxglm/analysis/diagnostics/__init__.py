"""A fit beside its outcomes: effects, residuals and validation."""
