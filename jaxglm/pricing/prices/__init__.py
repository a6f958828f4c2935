"""Demand models, and the prices that are best under them."""
