"""Tests, confidence limits and the merging of levels."""
