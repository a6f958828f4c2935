"""A wide book is fitted where its numbers lie, with the results of a fit to a copy."""

import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import jaxglm
from jaxglm.design.in_place import _runs
from jaxglm.engine.storage import blocks

NUMBERS = " + ".join(f"x{j}" for j in range(9))


@pytest.fixture(scope="module")
def wide():
    rng = np.random.default_rng(3)
    count = 3001
    rows = pd.DataFrame({f"x{j}": rng.normal(j, 1 + j / 3, count) for j in range(9)})
    rows["year"] = rng.uniform(2000, 2020, count)
    rows["huge"] = 1e200 * rng.random(count)
    rows["whole"] = rng.integers(9, size=count)
    rows["same"] = 2.5
    rows["area"] = rng.choice(list("ABC"), count)
    rows["agent"] = rng.integers(30, size=count)
    rows["times"] = rng.integers(3, size=count)
    mean = np.exp(0.2 * rows["x0"] - 0.1 * rows["x3"] + rng.normal(0, 0.3, 30)[rows["agent"]])
    return rows.assign(claims=rng.poisson(mean), size=rng.gamma(3, mean))


def in_both_ways(monkeypatch, work):
    expected = work()
    monkeypatch.setattr(blocks, "_MOST_COPIED", 0)
    return work(), expected


@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
@pytest.mark.parametrize(
    "model",
    [
        jaxglm.GLM(f"claims ~ {NUMBERS} + whole + same + huge", "poisson", replicate="times"),
        jaxglm.GLM(f"claims ~ {NUMBERS} + year + I(year ** 2) + I(year ** 3) + area * x1 + x2:x3", "poisson"),
        pytest.param(
            jaxglm.GLM(f"size ~ {NUMBERS}", "inverse_gaussian", link="log", dispersion="x1 + area"),
            marks=pytest.mark.slow,
        ),
        pytest.param(jaxglm.GLM(f"claims ~ {NUMBERS} + s(year)", "poisson"), marks=pytest.mark.slow),
        pytest.param(jaxglm.GLM(f"claims ~ {NUMBERS} + (1 | agent)", "poisson"), marks=pytest.mark.slow),
    ],
)
def test_a_fit_is_that_of_a_copy(model, wide, monkeypatch):
    found, expected = in_both_ways(monkeypatch, lambda: model.fit(wide))
    assert all(block.is_in_place for block in found.result.training.problem.encoded.store.blocks)
    np.testing.assert_allclose(found.predict(wide), expected.predict(wide), rtol=1e-7)
    np.testing.assert_allclose(found.stderr, expected.stderr, rtol=1e-6)
    assert found.loglik == pytest.approx(expected.loglik, rel=1e-10)


@pytest.mark.slow
def test_batches_and_analyses_are_those_of_a_copy(wide, monkeypatch):
    model = jaxglm.GLM(f"claims ~ {NUMBERS} + area", "poisson")

    def work():
        fit = model.fit(wide)
        resamples = jaxglm.bootstrap(model, wide, 4)
        return (
            jaxglm.type3(fit).select_dtypes("number"),
            jaxglm.residuals(fit),
            resamples.params,
            resamples.stderr,
            resamples[1].params,
            jaxglm.fit_by(model, wide, "times").params,
        )

    for found, expected in zip(*in_both_ways(monkeypatch, work), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)


def test_a_later_edit_of_the_frame_does_not_reach_the_fit(wide, monkeypatch):
    monkeypatch.setattr(blocks, "_MOST_COPIED", 0)
    rows = wide.copy()
    fit = jaxglm.GLM(f"claims ~ {NUMBERS}", "poisson").fit(rows)
    before = jaxglm.type3(fit)
    rows.loc[:, "x0"] = 0.0
    rows.iloc[:500, 3] *= 2
    pd.testing.assert_frame_equal(jaxglm.type3(fit), before)


def test_runs_hold_the_columns_however_they_lie():
    rng = np.random.default_rng(0)
    arrays = [rng.random((8, 11)), rng.random((8, 11)), [rng.random(11) for _ in range(8)]]
    for _ in range(300):
        places = np.sort(rng.choice(9, 7, replace=False))
        picks = zip(rng.choice(3, 7, p=[0.8, 0.1, 0.1]), rng.integers(3, size=7).cumsum() % 8, strict=True)
        columns = {place: arrays[which][row] for place, (which, row) in zip(places, picks, strict=True)}
        runs = _runs(columns)
        assert [place for span, _ in runs for place in range(9)[span]] == list(places)
        assert np.array_equal(np.vstack([run for _, run in runs]), list(columns.values()))
    assert len(_runs(dict(enumerate(arrays[0])))) == 1


@pytest.mark.slow
@pytest.mark.skipif(pd.__version__ < "3", reason="an earlier pandas has each frame copied, in case of edits")
def test_the_numbers_are_not_copied():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(200_000, 60))).add_prefix("x")
    model = jaxglm.GLM("claims ~ " + " + ".join(rows), "poisson")
    rows["claims"] = rng.poisson(1, len(rows))
    model.fit(rows)
    tracemalloc.start()
    model.fit(rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < rows.memory_usage().sum() / 4


@pytest.mark.parametrize("edit", [lambda x: x.__imul__(2), lambda x: x.sort(), lambda x: x.put(77, 0.5)])
def test_numbers_that_change_after_the_fit_are_refused(edit, wide, monkeypatch):
    monkeypatch.setattr(blocks, "_MOST_COPIED", 0)
    arrays = {name: wide[name].to_numpy(copy=True) for name in [*wide.filter(like="x"), "claims"]}
    fit = jaxglm.GLM(f"claims ~ {NUMBERS}", "poisson").fit(pa.table(arrays))
    expected = fit.predict(wide)
    assert jaxglm.robust(fit).stderr.notna().all()
    edit(arrays["x0"])
    for analysis in (jaxglm.robust, jaxglm.type3):
        with pytest.raises(jaxglm.DataError, match="changed in memory since the fit"):
            analysis(fit)
    np.testing.assert_array_equal(fit.predict(wide), expected)
