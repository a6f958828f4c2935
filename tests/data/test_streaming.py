"""Data that is read in parts and kept on disk gives what it gives in memory."""

import errno
import io
import os
import tempfile

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import close, identical, scale_book

import jaxglm
from jaxglm import GLM, DataError, FitWarning, FormulaError, Likelihood
from jaxglm.cli.main import main
from jaxglm.data.memory import parse_size
from jaxglm.data.scratch import Scratch, fetched
from jaxglm.design.curves import quantiles

SMALL = "20KB"
MODEL = GLM("claims ~ territory + coverage + C(credit) + ns(value, df=3)", "poisson", exposure="exposure")


def poisson(eta, claims, exposure):
    return jaxglm.densities.poisson(claims, exposure * jnp.exp(eta))


@pytest.fixture(scope="module")
def rows():
    return scale_book()


@pytest.fixture(scope="module")
def folder(rows, tmp_path_factory):
    folder = tmp_path_factory.mktemp("parts")
    for index, (start, stop) in enumerate([(0, 700), (700, 700), (700, 3000), (3000, None)]):
        rows[start:stop].to_parquet(folder / f"part-{index}.parquet", row_group_size=500, index=False)
    (folder / "_SUCCESS").touch()
    return folder


@pytest.fixture(scope="module")
def fits(rows, folder):
    return MODEL.fit(rows), MODEL.fit(folder, memory_limit=SMALL)


def test_the_blocks_are_on_disk_and_levels_and_knots_are_those_of_all_rows(fits):
    whole, streamed = fits
    assert all(
        type(block).__name__ == "_OnDisk" for block in streamed.result.training.problem.encoded.store.blocks
    )
    assert "territory[A last]" in streamed.params
    identical(streamed, whole)
    assert streamed.summary() == whole.summary()


@pytest.mark.parametrize(
    "model",
    [
        GLM("loss ~ coverage + poly(value, 3)", "gamma", exposure="claims", base="first"),
        GLM("loss ~ territory", "tweedie", exposure="exposure", counts="claims", dispersion="coverage"),
        GLM("claims ~ cut(value, [1, 3]) + gaps * value", "poisson", offset="log(exposure)", missing="level"),
        GLM("claims ~ gaps + territory", "poisson", missing="drop", shrink={"territory": "cv"}, base="last"),
        Likelihood(poisson, {"eta": "territory + value"}),
    ],
    ids=["severity", "double", "bands", "tuned", "custom"],
)
def test_any_model_streams(model, rows, folder):
    identical(model.fit(folder, memory_limit=SMALL), model.fit(rows))


def test_reml_and_separation_add_columns_to_blocks_on_disk(rows):
    model = GLM("loss ~ coverage + value", "gamma", exposure="claims", dispersion="coverage")
    many = pd.concat([rows] * 2, ignore_index=True)
    identical(model.fit(many, reml=True, memory_limit=SMALL), model.fit(many, reml=True))
    rows = rows.assign(claims=rows["claims"].where(rows["territory"] != "A last", 0))
    with pytest.warns(FitWarning, match="No finite estimate"):
        identical(MODEL.fit(rows, memory_limit=SMALL), MODEL.fit(rows))


def test_every_kind_of_source_streams(fits, rows, folder, tmp_path):
    rows.to_csv(tmp_path / "all.csv.gz", index=False)
    for data in (rows, pa.Table.from_pandas(rows), folder / "part-*.parquet", tmp_path / "all.csv.gz"):
        identical(MODEL.fit(data, memory_limit=SMALL), fits[0])


def test_folders_give_their_columns(fits, rows, tmp_path):
    pq.write_to_dataset(pa.Table.from_pandas(rows), tmp_path, partition_cols=["territory", "credit"])
    for limit in (None, SMALL):
        close(MODEL.fit(tmp_path, memory_limit=limit).params, fits[0].params, 1e-9)


def test_a_column_of_text_has_one_type_throughout(rows, tmp_path):
    codes = np.array(["1.1", "1.10"])[np.arange(len(rows)) % 2].astype(object)
    codes[-300:] = "other"
    rows.assign(code=codes).to_csv(path := tmp_path / "codes.csv", index=False)
    fit = GLM("claims ~ code", "poisson", base="last").fit(path, memory_limit=SMALL)
    assert list(fit.params.index) == ["Intercept", "code[1.1]", "code[1.10]"]


def test_categories_keep_their_order(rows):
    order = ["T4", "T3", "A last", "T2", "T1"]
    rows = rows.assign(territory=pd.Categorical(rows["territory"], order))
    assert MODEL.fit(rows, memory_limit=SMALL).table().query("term == 'territory'")["level"].tolist() == order


@pytest.mark.parametrize(
    "analysis",
    [
        jaxglm.type3,
        jaxglm.holdout,
        jaxglm.lift,
        lambda fit: jaxglm.actual_vs_expected(fit, ["gaps", "value"]),
        lambda fit: jaxglm.actual_vs_expected(fit, "symbol"),
        lambda fit: jaxglm.relativities(fit, "ns(value, df=3)"),
        lambda fit: jaxglm.robust(fit).stderr,
    ],
)
def test_analyses_stream_too(fits, analysis, monkeypatch):
    monkeypatch.setattr("jaxglm.data.readers.files.Files.read_frame", None)
    whole, streamed = map(analysis, fits)
    assert whole.index.equals(streamed.index)
    close(streamed, whole, 1e-8, 1e-12)


def test_row_by_row_analyses_read_the_rows_again_if_there_is_room(fits, folder, monkeypatch):
    close(jaxglm.residuals(fits[1]), jaxglm.residuals(fits[0]), 1e-7)
    streamed = MODEL.fit(folder, memory_limit=SMALL)
    monkeypatch.setattr("jaxglm.data.memory.free_memory", lambda: 1000)
    with pytest.raises(DataError, match="needs all the rows in memory"):
        jaxglm.residuals(streamed)


def test_many_distinct_values_are_rounded_without_crossing_a_band(fits, rows, monkeypatch):
    monkeypatch.setattr("jaxglm.analysis.group_totals._MOST_ENTRIES", 1500)
    table = jaxglm.actual_vs_expected(fits[1], "value")
    edges = [float(label.split("<")[1]) for label in table.index[:-1]]
    assert table["rows"].tolist() == np.bincount(np.digitize(rows["value"], edges)).tolist()
    close(jaxglm.gini(fits[1]), jaxglm.gini(fits[0]), atol=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_quantiles_over_parts_are_exact(seed):
    rng = np.random.default_rng(seed)
    x = [rng.normal(size=30_000), rng.integers(5, size=30_000) * 1.0, np.sort(rng.pareto(1, 30_000))][
        seed % 3
    ]
    parts, shares = np.split(x, np.sort(rng.choice(len(x) - 1, 6, replace=False)) + 1), rng.random(5)
    close(quantiles(lambda function: list(map(function, parts)), shares, 7), np.quantile(x, shares), 1e-13)


@pytest.mark.parametrize("out", ["scored.csv", "scored.parquet"])
def test_scoring_streams_and_keeps_the_rows_in_order(fits, rows, folder, tmp_path, out, monkeypatch):
    monkeypatch.setattr("jaxglm.cli.cache.use_compilation_cache", lambda: None)
    fits[0].save(model := tmp_path / "model.json")
    assert (
        main(["predict", str(model), str(folder), "--out", str(tmp_path / out), "--memory-limit", SMALL]) == 0
    )
    scored = (pd.read_csv if out.endswith("csv") else pd.read_parquet)(tmp_path / out)
    assert scored["policy"].tolist() == rows["policy"].tolist()
    close(scored["prediction"], fits[0].predict(rows), 1e-12)
    close(fits[1].predict(folder), scored["prediction"], 1e-9)


def test_a_bad_part_is_named(rows, tmp_path):
    rows[:2000].to_parquet(tmp_path / "a.parquet")
    second, tail = tmp_path / "b.parquet", rows[2000:]

    def fails(message):
        with pytest.raises(DataError, match=message):
            MODEL.fit(tmp_path, memory_limit=SMALL)

    tail.drop(columns="coverage").to_parquet(second)
    fails(r"b\.parquet has no column 'coverage'")
    tail.astype({"value": str}).to_parquet(second)
    fails(r"'value' is of the type \w*string in .*b\.parquet")
    tail.assign(exposure=tail["exposure"].mask(tail.index == 3500, -1)).to_parquet(second)
    fails(r"negative in 1 row \(3501\).*b\.parquet")
    whole = second.read_bytes()
    for damaged in (whole[:-100], whole[:4] + bytes(len(whole) // 2) + whole[4 + len(whole) // 2 :], b""):
        second.write_bytes(damaged)
        fails(r"Cannot read .*b\.parquet")


def test_scratch_files_have_no_name_and_are_closed_on_failure(rows, tmp_path, monkeypatch):
    opened, real = [], tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **named: opened.append(real(**named)) or opened[-1])
    with pytest.raises(jaxglm.ConvergenceError):
        MODEL.fit(rows, memory_limit=SMALL, max_iterations=1)
    assert opened and all(file.closed for file in opened)
    fit = MODEL.fit(rows, memory_limit=SMALL)
    assert not list(tmp_path.iterdir()) and os.fstat(opened[-1].fileno()).st_mode & 0o077 == 0
    del fit
    __import__("gc").collect()
    assert all(file.closed for file in opened)


def test_a_full_disk_says_so(rows, monkeypatch):
    class Full(io.BytesIO):
        def write(self, _):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: Full())
    with pytest.raises(DataError, match="No space left.*TMPDIR"):
        MODEL.fit(rows, memory_limit=SMALL)


def test_scratch_returns_what_it_was_given():
    scratch, items = (
        Scratch(500),
        [{"x": np.arange(n, dtype=kind), "n": n} for n in (3, 0, 999) for kind in "bd"],
    )
    for item, kept in zip(items, [scratch.keep(item) for item in items], strict=True):
        np.testing.assert_equal(fetched(kept), item)


def test_too_wide_a_model_is_refused_before_its_hessian_is_made():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"y": rng.poisson(1, 30_000), "postcode": rng.integers(9000, size=30_000)})
    rows["model"] = rng.integers(12_000, size=30_000)
    with pytest.raises(DataError, match=r"'postcode'.*limit here is 5,000 columns.*raise memory_limit"):
        GLM("y ~ C(postcode) + C(model)", "poisson").fit(rows, memory_limit="200MB")


def test_sizes():
    assert [parse_size(size) for size in ("256MB", "1.5 gb", "2GiB", "64k", 5000)] == [
        256e6,
        1.5e9,
        2**31,
        64e3,
        5000,
    ]
    for size in ("lots", "-1GB", 0, 256, True, float("nan")):
        with pytest.raises(FormulaError, match="memory_limit"):
            parse_size(size)
