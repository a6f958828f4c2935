"""Fits on a real cluster of processes."""

import io
import os
import signal
import sys

import dask.dataframe as dd
import jax.numpy as jnp
import pandas as pd
import pytest
import smooth_models
from distributed import Client, LocalCluster
from helpers import close, identical, same_fit, scale_book
from random_models import counts, grouped

import jaxglm
from jaxglm.cli.main import main
from jaxglm.engine.storage.cluster import ClusterStore

MODEL = jaxglm.GLM("claims ~ territory + coverage + ns(value, df=3)", "poisson", exposure="exposure")


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as own,
    ):
        yield own


@pytest.fixture
def cluster(client):
    with client.as_current():
        yield client


@pytest.fixture(scope="module")
def rows():
    return scale_book()


@pytest.fixture(scope="module")
def folder(rows, tmp_path_factory):
    folder = tmp_path_factory.mktemp("parts")
    for start in range(0, len(rows), 400):
        rows[start : start + 400].to_parquet(folder / f"{start:04}.parquet", index=False)
    return folder


def test_without_a_cluster_the_partitions_are_streamed(rows):
    identical(MODEL.fit(dd.from_pandas(rows, npartitions=5)), MODEL.fit(rows))


def test_a_fit_and_its_analyses_leave_the_rows_on_the_workers(cluster, rows, folder, monkeypatch):
    monkeypatch.setattr("jaxglm.data.dask_frame.DaskFrame.read_frame", None)
    fit, local = MODEL.fit(dd.read_parquet(folder)), MODEL.fit(rows)
    assert isinstance(fit.result.training.problem.encoded.store, ClusterStore)
    identical(fit, local)
    close(jaxglm.type3(fit), jaxglm.type3(local), 1e-8)
    close(jaxglm.actual_vs_expected(fit, "gaps"), jaxglm.actual_vs_expected(local, "gaps"), 1e-9)
    close(fit.predict(dd.read_parquet(folder)), local.predict(rows), 1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
@pytest.mark.parametrize("random", ["(1 | g)", "(1 + x | g) + (1 | g:part) + (1 | h)"])
def test_random_effects_whose_levels_span_the_partitions(cluster, random):
    rows = grouped()
    fit, local = counts(random).fit(dd.from_pandas(rows, npartitions=3)), counts(random).fit(rows)
    assert isinstance(fit.result.training.problem.encoded.store, ClusterStore)
    same_fit(fit, local, 1e-6)
    close(fit.predict(rows), local.predict(rows), 1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
@pytest.mark.parametrize(
    "model",
    [
        smooth_models.counts("s(age) + te(u, v, k=4) + s(x, by=a, k=5) + mrf(zone)"),
        smooth_models.counts("s(x) + C(age) + z", fuse={"age": 20.0}, lasso={"z": 5.0}),
    ],
)
def test_smooths_and_lassos(cluster, model):
    rows = smooth_models.curved()
    fit, local = model.fit(dd.from_pandas(rows, npartitions=3)), model.fit(rows)
    assert isinstance(fit.result.training.problem.encoded.store, ClusterStore)
    close(fit.edf, local.edf, 1e-4)
    close(fit.predict(rows), local.predict(rows), 1e-5)


@pytest.mark.slow
def test_a_custom_likelihood_with_empty_partitions(cluster, rows):
    def loglik(eta, claims, exposure):
        return jaxglm.densities.poisson(claims, exposure * jnp.exp(eta))

    model, frame = (
        jaxglm.Likelihood(loglik, {"eta": "gaps + value"}, missing="drop"),
        dd.from_pandas(rows, npartitions=5),
    )
    identical(model.fit(frame[frame["policy"] > 420]), model.fit(rows[rows["policy"] > 420]))


def test_a_bad_partition_is_named(cluster, rows):
    frame = dd.from_pandas(rows.assign(claims=rows["claims"].mask(rows.index == 3999, -1)), npartitions=4)
    with pytest.raises(jaxglm.DataError, match=r"negative in 1 row \(3999\).*partition 3"):
        MODEL.fit(frame)


def test_the_command_line(client, rows, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxglm.cli.cache.use_compilation_cache", lambda: None)
    for start in (0, 2000):
        rows[start : start + 2000].to_csv(tmp_path / f"{start}.csv", index=False)
    flags = ["--family", "poisson", "--exposure", "exposure", "--format", "csv"]
    assert main(["fit", str(tmp_path), MODEL.formula, *flags, "--scheduler", client.scheduler.address]) == 0
    close(
        pd.read_csv(io.StringIO(capsys.readouterr().out))["estimate"],
        MODEL.fit(rows).table()["estimate"],
        1e-9,
    )
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main(["fit", str(tmp_path), MODEL.formula, *flags, "--scheduler", client.scheduler.address]) == 2
    assert "'.[dask]'" in capsys.readouterr().err


def test_a_worker_is_killed_part_way(cluster, rows, folder, monkeypatch):
    passes, real = [], ClusterStore.sum

    def killing(store, add):
        passes.append(add)
        if len(passes) == 4:
            holder = cluster.who_has(store.parts.items[:1])[store.parts.items[0].key][0]
            os.kill(cluster.run(os.getpid)[holder], signal.SIGKILL)
        return real(store, add)

    monkeypatch.setattr(ClusterStore, "sum", killing)
    identical(MODEL.fit(dd.read_parquet(folder)), MODEL.fit(rows))
    assert len(passes) > 5


@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
@pytest.mark.parametrize("by", [None, "policy"])
def test_folds_and_resamples_leave_the_rows_on_the_workers(by, cluster, rows, folder, monkeypatch):
    monkeypatch.setattr("jaxglm.data.dask_frame.DaskFrame.read_frame", None)
    for make in (jaxglm.bootstrap, jaxglm.cross_validate):
        batch, local = make(MODEL, dd.read_parquet(folder), 3, by=by), make(MODEL, rows, 3, by=by)
        close(batch.params, local.params, 1e-6, 1e-8)
        close(batch.stderr, local.stderr)
        member = batch[1]
        assert isinstance(member.result.training.problem.encoded.store, ClusterStore)
        same_fit(member, local[1])
    close(batch.predictions, local.predictions)
    close(*(each.table().drop(columns="status") for each in (batch, local)))
