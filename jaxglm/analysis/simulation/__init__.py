"""Outcomes drawn from a fitted model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxglm.analysis.grouping import check_count
from jaxglm.analysis.refit import check_fit
from jaxglm.analysis.simulation.simulator import Simulator
from jaxglm.data.opening import open_source
from jaxglm.engine.settings import fitting
from jaxglm.models.fit import Fit


@fitting()
def simulate(fit: Fit, data: Any, n: int = 1, seed: int = 0) -> pd.DataFrame:
    """Draw outcomes for some rows, with the fit's estimates as the truth.

    Random effects are drawn anew for each column. Amounts are drawn as they would be recorded: above any
    deductible, and up to any limit. A row gets one outcome, whatever its `replicate`.

    Args:
        fit: A fitted GLM, or a fitted `Likelihood` that has `sample=`.
        data: The rows, in any form that `GLM.fit` takes. They need not hold the outcome.
        n: How many times to draw them.
        seed: Column k depends on this and on k, and not on `n`.

    Returns:
        A frame under the data's own index, with a column for each draw, numbered from 0. It holds the
        response as the model writes it or, for one of `factors`, its levels.

    Example:
        >>> import jaxglm
        >>> rows = {"area": ["A", "A", "B"], "years": [4.0, 6.0, 5.0], "claims": [1, 3, 4]}
        >>> fit = jaxglm.GLM("claims ~ area", "poisson", exposure="years").fit(rows)
        >>> jaxglm.simulate(fit, rows, n=2000).mean(axis=1).round().tolist()
        [2.0, 2.0, 4.0]
    """
    check_fit(fit, "simulate")
    check_count("n", n)
    check_count("seed", seed, 0)
    source = open_source(data).remembering()
    source.warn_if_unordered()
    simulator = Simulator.of(fit.result, source)
    draws = {number: simulator.draw(seed, number)[0] for number in range(n)}
    levels = simulator.law.levels
    if levels is not None and levels.dtype.kind in "biuf":
        draws = {number: np.asarray(column) for number, column in draws.items()}
    return pd.DataFrame(draws, simulator.index).set_axis(pd.RangeIndex(n, name="draw"), axis=1)
