"""An analysis sees the rows that were fitted, or refuses."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import close

import jaxglm
from jaxglm import GLM, DataError, FitWarning

MODEL = GLM("claims ~ area + x", "poisson", exposure="exposure", scale="pearson")


@pytest.fixture
def rows():
    rng, count = np.random.default_rng(0), 1200
    frame = pd.DataFrame({"area": rng.choice(list("ABC"), count), "x": rng.integers(0, 3, count)})
    frame = frame.assign(policy=frame.index // 20, exposure=rng.choice([0.5, 1.0], count))
    return frame.assign(claims=rng.poisson(frame["exposure"] * rng.gamma(2, 1, 60)[frame["policy"]]))


def shuffled_each_time(rows, library):
    rng = np.random.default_rng(0)
    if library == "polars":
        return pl.from_pandas(rows).lazy().map_batches(lambda frame: frame[rng.permutation(len(frame))])
    return dd.from_map(lambda part: rows[part::3].sample(frac=1, random_state=rng), range(3), meta=rows[:0])


@pytest.mark.parametrize("library", ["dask", "polars"])
def test_rows_that_come_back_in_another_order_are_matched(rows, library):
    data = shuffled_each_time(rows, library)
    fit, plain = MODEL.fit(data), MODEL.fit(rows)
    close(jaxglm.robust(fit, "policy").stderr, jaxglm.robust(plain, "policy").stderr)
    found, right = (jaxglm.residuals(own).drop(columns="quantile").round(9) for own in (fit, plain))
    close(found.sort_values(list(found)), right.sort_values(list(right)))
    close(jaxglm.consistency(fit, "area", "policy > 30"), jaxglm.consistency(plain, "area", "policy > 30"))
    close(jaxglm.double_lift(fit, plain, data), jaxglm.double_lift(plain, plain, rows))
    plan = jaxglm.RatingPlan.from_fit(plain)
    close(*(plan.balance(own, "claims", exposure="exposure").base_rate for own in (data, rows)))


def test_files_that_change_under_a_lazy_frame_are_noticed(rows, tmp_path):
    rows.to_csv(path := tmp_path / "book.csv", index=False)
    fits = [MODEL.fit(dd.read_csv(path, blocksize=None)), MODEL.fit(pl.scan_csv(path))]
    rows.assign(claims=rows["claims"][::-1].to_numpy()).to_csv(path, index=False)
    for fit in fits:
        with pytest.raises(DataError, match="has changed"):
            jaxglm.actual_vs_expected(fit, "policy")
        with pytest.raises(DataError, match="has changed"):
            jaxglm.robust(fit, "policy")


def test_nothing_is_paired_by_position_with_a_shuffled_frame(rows):
    fit, shuffled = MODEL.fit(rows), dd.from_pandas(rows, npartitions=3).shuffle("area")
    with pytest.warns(FitWarning, match="are shuffled"):
        expected = fit.predict(shuffled)
    with pytest.raises(DataError, match="no fixed order"):
        jaxglm.gini(jaxglm.Predictions(shuffled, "claims", expected))
    with pytest.raises(DataError, match="no fixed order"):
        jaxglm.RatingPlan(1.0).compare(expected, shuffled, exposure=None)


def test_partitions_are_read_a_fixed_number_of_times(rows):
    reads = []
    frame = dd.from_map(lambda part: reads.append(part) or rows[part::10], range(10), meta=rows[:0])
    MODEL.fit(frame.assign(x=frame["x"] - frame["x"].mean()))
    assert len(reads) <= 20


def test_editing_a_frame_does_not_edit_its_fits(rows):
    fits = [MODEL.fit(rows), jaxglm.fit_many([MODEL], rows)[0], jaxglm.bootstrap(MODEL, rows, 2)[0]]
    before = [jaxglm.actual_vs_expected(fit, "policy") for fit in fits]
    rows.loc[:, "exposure"] = 2 * rows["exposure"]
    rows.loc[:, "policy"] = 0
    for fit, table in zip(fits, before, strict=True):
        pd.testing.assert_frame_equal(jaxglm.actual_vs_expected(fit, "policy"), table)


def test_many_parts_need_few_descriptors(rows):
    resource, psutil = pytest.importorskip("resource"), pytest.importorskip("psutil")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    fit = MODEL.fit(pd.concat([rows] * 130), memory_limit="100KB")
    resource.setrlimit(resource.RLIMIT_NOFILE, (psutil.Process().num_fds() + 100, limits[1]))
    try:
        assert len(jaxglm.residuals(fit)) == 130 * len(rows)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_a_shuffle_within_a_polars_expression_is_noticed(rows):
    shuffled = pl.from_pandas(rows).lazy().select(pl.all().gather(pl.int_range(pl.len()).shuffle()))
    with pytest.warns(FitWarning, match="are shuffled"):
        MODEL.fit(rows).predict(shuffled)


def test_a_file_that_is_cut_short_under_a_lazy_polars_frame(rows, tmp_path):
    rows.to_parquet(tmp_path / "book.parquet")
    fit = MODEL.fit(pl.scan_parquet(tmp_path / "book.parquet"))
    rows[:50].to_parquet(tmp_path / "book.parquet")
    with pytest.raises(DataError, match="has changed since"):
        jaxglm.actual_vs_expected(fit, "policy")
