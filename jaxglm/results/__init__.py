"""Estimates: named, scored on rows, and shown."""
