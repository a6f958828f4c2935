"""Random numbers for folds, splits and resamples."""

from __future__ import annotations

import zlib

import numpy as np


def generator(seed: int, purpose: str, *more: int) -> np.random.Generator:
    """A random stream for one purpose, unrelated to data that was simulated with the same seed."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), *more])
