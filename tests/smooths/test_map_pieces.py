"""The penalty leaves the level of each piece of a map free, so another column may repeat it."""

import numpy as np
import pandas as pd
import pytest

import jaxglm


@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
@pytest.mark.parametrize("zones", [60, pytest.param(320, marks=pytest.mark.slow)])
@pytest.mark.parametrize("terms", ["island + mrf(zone)", "mrf(zone) + island", "ferry + mrf(zone)"])
def test_a_column_that_marks_a_piece_changes_no_rate(terms, zones):
    rng = np.random.default_rng(zones)
    mainland = zones - 10
    rows = pd.DataFrame({"zone": np.arange(40 * zones) % zones})
    rows["island"] = rows["zone"] >= mainland
    rows["ferry"] = np.where(rows["island"], 37.5, 2.0)
    rows["claims"] = rng.poisson(np.exp(0.4 * np.sin(rows["zone"] / 4) + 0.3 * rows["island"]))
    pairs = {"zone": [(zone, zone + 1) for zone in range(zones - 1) if zone + 1 != mainland]}
    plain, marked = (
        jaxglm.GLM(f"claims ~ {right}", "poisson", neighbours=pairs).fit(rows, reml=True)
        for right in ("mrf(zone)", terms)
    )
    assert any("Aliased" in warning for warning in marked.warnings)
    assert marked.edf.sum() == pytest.approx(plain.edf.sum(), rel=1e-3)
    np.testing.assert_allclose(marked.predict(rows, level=0.95), plain.predict(rows, level=0.95), rtol=1e-3)
