"""A batch works on the blocks of a single fit, wherever they are, and within its memory limit."""

import tracemalloc

import numpy as np
import pytest
from helpers import close, scale_book

import jaxglm
from jaxglm import GLM

pytestmark = pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
MODELS = {
    "together": GLM("claims ~ territory + gaps + value", "poisson", exposure="exposure", missing="drop"),
    "replicated": GLM("claims ~ coverage + value", "poisson", replicate="1 + multicar"),
    "one by one": GLM("claims ~ coverage + s(value, k=5)", "poisson", exposure="exposure"),
}


@pytest.fixture(scope="module")
def rows():
    return scale_book()


@pytest.fixture(scope="module")
def path(rows, tmp_path_factory):
    rows.to_parquet(path := tmp_path_factory.mktemp("book") / "rows.parquet", index=False)
    return path


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("by", [None, "policy"])
def test_a_file_is_never_read_whole(name, by, rows, path, monkeypatch):
    model = MODELS[name]
    folds, resamples = (make(model, rows, 3, by=by) for make in (jaxglm.cross_validate, jaxglm.bootstrap))
    with monkeypatch.context() as patch:
        patch.setattr("jaxglm.data.readers.files.Files.read_frame", None)
        streamed = jaxglm.cross_validate(model, path, 3, by=by, memory_limit="20KB")
        redrawn = jaxglm.bootstrap(model, path, 3, by=by, memory_limit="20KB")
        close(streamed.predictions, folds.predictions)
        close(*(each.table().drop(columns="status") for each in (streamed, folds)), 1e-5)
        for batch, expected in ((streamed, folds), (redrawn, resamples)):
            close(batch.params, expected.params, 1e-6, 1e-8)
            close(batch.stderr, expected.stderr)
            close(batch.loglik, expected.loglik)
        member = redrawn[1]
    # It knows its own rows, and is not judged on those that it was not given.
    assert member.nobs == resamples[1].nobs
    close(jaxglm.holdout(member), jaxglm.holdout(resamples[1]))
    close(jaxglm.residuals(streamed[1]), jaxglm.residuals(folds[1]), 1e-6, 1e-8)


def test_memory_does_not_grow_with_the_resamples():
    rows = {"claims": np.random.default_rng(0).poisson(1.0, 100_000)}

    def peak(count):
        tracemalloc.start()
        jaxglm.bootstrap(GLM("claims ~ 1", "poisson"), rows, count, memory_limit="20MB")
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(64)
    assert peak(400) < 20e6
