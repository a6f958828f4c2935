"""Fitting a generalised linear model."""
