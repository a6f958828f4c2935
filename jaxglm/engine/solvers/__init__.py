"""Optimisers, which see a model only as an objective with derivatives."""
