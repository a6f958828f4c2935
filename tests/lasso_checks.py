"""The conditions for the optimum of a lasso, worked out from a fit's predictions alone."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.optimize import linprog

VARIANCE_POWERS = {"normal": 0, "poisson": 1, "gamma": 2, "inverse_gaussian": 3}


def scores(fit, rows):
    """Each row's derivative of the log-likelihood along its predictor, under the log or canonical link."""
    model = fit.model
    family = fit.result.glm.family.name
    exposure = rows[model.exposure].to_numpy() if model.exposure else 1.0
    rate = fit.predict(rows, "rate")
    residual = rows[model.formula.split(" ~")[0]].to_numpy() - exposure * rate
    if family == "negative_binomial":
        return residual / (1 + fit.dispersion * exposure * rate)
    if family in ("poisson", "binomial", "normal"):
        return residual / fit.dispersion
    return residual * np.where(rate > 0, rate, 1) ** (1 - VARIANCE_POWERS.get(family, 1.5)) / fit.dispersion


def imbalance(gradient, differences, values, strengths):
    """The least that is left of a gradient, once each penalised difference has pulled as it may."""
    signs = np.sign(differences @ values)
    bounds = [(s * x, s * x) if s else (-x, x) for s, x in zip(signs, strengths, strict=True)]
    ones = np.ones((len(gradient), 1))
    matrix = np.block([[differences.T, -ones], [-differences.T, -ones]])
    found = linprog(
        [0] * len(bounds) + [1], matrix, np.append(gradient, -gradient), bounds=[*bounds, (0, None)]
    )
    return found.fun


def assert_optimal(fit, rows, columns, score=None, prefix=""):
    """`columns` are those of the main effects. A factor's must be text or categorical."""
    model = fit.model
    score = scores(fit, rows) if score is None else score
    tolerance = 1e-6 * np.sqrt((score**2).sum())
    assert abs(score.sum()) < tolerance
    for name in columns:
        if pd.api.types.is_numeric_dtype(rows[name]):
            design = rows[[name]].astype(float)
            values = fit.params[[prefix + name]].to_numpy()
        else:
            design = pd.get_dummies(rows[name], dtype=float)
            values = np.array([fit.params.get(f"{prefix}{name}[{level}]", 0.0) for level in design])
        values = np.where(np.isfinite(values), values, 0.0)
        unit = dict(zip(design, np.eye(design.shape[1]), strict=True))
        pairs = (model.neighbours or {}).get(name) or pairwise(design)
        penalised = [(0 * values, 0.0)]
        if strength := (model.lasso or {}).get(prefix + name):
            penalised += [(row, strength) for row in unit.values()]
        if strength := (model.fuse or {}).get(prefix + name):
            penalised += [(unit[j] - unit[k], strength) for j, k in pairs]
        differences, strengths = zip(*penalised, strict=True)
        gradient = score @ design.to_numpy() - (model.shrink or {}).get(prefix + name, 0) * values
        left = imbalance(gradient, np.array(differences), values, strengths)
        assert left < tolerance * design.abs().to_numpy().max(), f"{name} is {left:g} from its optimum"
