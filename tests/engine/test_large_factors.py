"""Two large factors, whose cross is kept sparse, give the fit that a dense Hessian does."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, same_fit

import jaxglm
from jaxglm import GLM

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"g": RNG.integers(90, size=3000), "h": RNG.integers(60, size=3000)})
ROWS["x"] = RNG.normal(size=3000)
ROWS["count"] = RNG.poisson(np.exp(0.5 + 0.3 * np.sin(ROWS["g"]) + 0.2 * np.cos(ROWS["h"])))
ROWS["amount"] = RNG.gamma(2, np.exp(0.3 * np.sin(ROWS["g"])))


@pytest.mark.parametrize(
    "model",
    [
        GLM("count ~ x + C(g) + C(h)", "poisson"),
        GLM("amount ~ x + C(g) + C(h)", "gamma", shrink={"g": 5.0, "h": 9.0}),
    ],
)
def test_a_sparse_cross_changes_nothing(model, monkeypatch, tmp_path):
    dense = model.fit(ROWS)
    monkeypatch.setattr("jaxglm.engine.linalg.information._DENSE_BORDER", 0)
    monkeypatch.setattr("jaxglm.design.crosses._DENSE_TABLE", 0)
    fit = model.fit(ROWS)
    assert fit.result.estimates.covariance.loadings is not None
    fit.save(tmp_path / "model.json")
    for sparse in (fit, jaxglm.load(tmp_path / "model.json")):
        same_fit(sparse, dense)
        close(sparse.aic, dense.aic, 1e-12)
        close(sparse.cov, dense.cov, 0, 1e-10)
        close(sparse.predict(ROWS[:50], level=0.9), dense.predict(ROWS[:50], level=0.9))
        for factor in "gh":
            close(jaxglm.relativities(sparse, factor), jaxglm.relativities(dense, factor))
    close(jaxglm.type3(fit), jaxglm.type3(dense), 1e-6)
    close(jaxglm.robust(fit).stderr, jaxglm.robust(dense).stderr)
    close(jaxglm.residuals(fit)["leverage"], jaxglm.residuals(dense)["leverage"])
