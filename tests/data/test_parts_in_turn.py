"""Parts that are read ahead, written behind, and let go once they are encoded."""

import tempfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from jaxglm import GLM, simulate_book
from jaxglm.data import parts
from jaxglm.data.arrow import to_pandas
from jaxglm.data.parts import LocalParts, one_ahead, one_behind
from jaxglm.data.scratch import freed_on_failure
from jaxglm.encoding import excerpt


@pytest.fixture
def files(monkeypatch):
    opened, real = [], tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **named: opened.append(real(**named)) or opened[-1])
    monkeypatch.setattr(parts, "_SHORTEST_FILE", 10_000)
    return opened


def numbered(number):
    return np.full(1_000, number)


def test_scratch_files_are_few_and_are_freed_as_their_parts_are_used(files):
    kept = LocalParts(lambda: range(300)).kept(numbered, 20_000)
    assert [part[0] for part in kept.items()] == list(range(300))
    seen = [(part[-1], sum(file.closed for file in files)) for part in kept.drained()]
    assert [number for number, _ in seen] == list(range(300))
    assert 5 < len(files) < 30 and seen[150][1] > len(files) / 2 and all(file.closed for file in files)


def test_all_the_files_are_closed_on_failure(files):
    def failing(number):
        return numbered(1 / (number - 50))

    with pytest.raises(ZeroDivisionError) as remembered, freed_on_failure():
        LocalParts(lambda: range(60)).kept(failing, 0)
    assert remembered.traceback and len(files) > 2 and all(file.closed for file in files)


@pytest.mark.parametrize("in_turn", [lambda f, xs: one_ahead(map(f, xs)), one_behind])
def test_order_and_failures_are_as_in_one_thread(in_turn):
    found = []
    with pytest.raises(ZeroDivisionError):
        found.extend(in_turn(lambda x: 6 // x, [1, 2, 3, 0, 6]))
    assert found == [6, 3, 2]


def coded(indices, values, **named):
    return pa.DictionaryArray.from_arrays(pa.array(indices, pa.int8()), values, **named)


def test_dictionaries_keep_their_values_however_they_are_chunked():
    many = [[f"{letter}{n}" for n in range(100)] for letter in "ab"]
    columns = {
        "the same": [coded([0, 1], ["10", "9"]), coded([None, 0], ["10", "9"])],
        "in order": [coded([0, 1, None, 0], ["10", "9"], ordered=True)],
        "differing": [coded([0, 1], ["b", "a"]), coded([1, None], ["a", "c"])],
        "over a byte": [coded([0, 99], many[0]), coded([99, 1], many[1])],
        "numbers": [coded([1, 0, 0, 1], [30, 4])],
    }
    table = pa.table({name: pa.chunked_array(chunks) for name, chunks in columns.items()})
    frame = to_pandas(table, 0)
    assert {name: [None if pd.isna(x) else x for x in frame[name]] for name in frame} == table.to_pydict()
    levels = [list(frame[name].cat.categories) for name in ("the same", "in order", "differing", "numbers")]
    assert levels == [["9", "10"], ["10", "9"], ["a", "b", "c"], [4, 30]]
    assert frame["in order"].cat.ordered and not frame["the same"].cat.ordered


def test_the_excerpt_of_many_parts_stands_for_the_whole_book(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxglm.encoding.encode._EXCERPTS_IN_MEMORY", 50_000)
    book = pd.concat([simulate_book()] * 2).iloc[:40_000]
    book.to_parquet(tmp_path / "book.parquet")
    model = GLM("claims ~ coverage", "poisson", exposure="exposure")
    encoded = model.fit(tmp_path / "book.parquet", memory_limit="300kB").result.training.problem.encoded
    assert len(encoded.part_counts) == 40 and len(encoded.excerpt.table) <= excerpt.EXCERPT_ROWS + 40
    assert encoded.excerpt.exposure.sum() == pytest.approx(book["exposure"].sum(), rel=0.02)
