"""The store holds every row exactly once, in an order that no sorting of the source survives."""

import json
import pickle
import tracemalloc
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from lenkf_dist.errors import InputError, LenkfWarning
from lenkf_dist.methods.sampler.batches import Batches
from lenkf_dist.observations.tables import origin, shuffle, store
from lenkf_dist.observations.tables import store as stores
from lenkf_dist.options import SelectionOptions

ROWS = 6003


def ingest_table(source, output, **options):
    return stores.ingest_table(source, output, SelectionOptions(**options))


def open_table(source, scratch, **options):
    return stores.open_table(source, scratch, SelectionOptions(**options))


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    """Many batches, buckets and chunks from a small table."""
    monkeypatch.setattr(origin, "BATCH_BYTES", 1 << 16)
    monkeypatch.setattr(shuffle, "_CHUNK_BYTES", 1 << 14)
    monkeypatch.setattr(shuffle, "_BUCKET_BYTES", 1 << 17)


@pytest.fixture
def frame():
    noise = np.random.default_rng(0).standard_normal((2, ROWS))
    return pd.DataFrame({"sorted": np.arange(ROWS) / 7, "far": 1e9 + noise[0], "flat": 0.1, "y": noise[1]})


def whole(table, name):
    return np.concatenate([getattr(table.read(index), name) for index in range(table.chunks)])


def test_rows_and_statistics_are_exact(frame, tmp_path):
    table = ingest_table(frame, tmp_path / "s.zarr", response="y")
    row = whole(table, "row")
    assert sorted(row) == list(range(ROWS))
    np.testing.assert_array_equal(whole(table, "x"), frame[table.columns].to_numpy()[row])
    np.testing.assert_array_equal(whole(table, "y"), frame["y"].to_numpy()[row])
    sizes = [len(table.read(index).y) for index in range(table.chunks)]
    assert table.chunks > 10 and max(sizes) - min(sizes) <= 1
    np.testing.assert_allclose(table.mean, frame[table.columns].mean(), rtol=1e-13)
    np.testing.assert_allclose(table.sd[:2], [frame["sorted"].std(ddof=0), (frame["far"] - 1e9).std(ddof=0)])
    assert table.sd[2] == 0
    assert (table.minimum[0], table.response_maximum) == (0, frame["y"].max())


def test_each_chunk_of_a_sorted_table_is_a_uniform_sample(frame, tmp_path):
    table = ingest_table(frame, tmp_path / "s.zarr", response="y")
    counts = [np.histogram(table.read(i).row, 10, (0, ROWS))[0] for i in range(table.chunks)]
    # Two-sided: chunks that are too even would be no random sample either.
    assert 1e-4 < stats.chi2_contingency(counts).pvalue < 1 - 1e-4
    row = whole(table, "row")
    assert abs(np.corrcoef(row[:-1], row[1:])[0, 1]) < 4 / np.sqrt(ROWS)


@given(st.integers(1, 3000), st.integers(1, 5))
def test_shuffle_is_a_permutation_of_blocks(blocks, size):
    places = shuffle.destinations(np.arange(blocks * size), blocks * size, size)
    assert sorted(places) == list(range(blocks * size))
    assert (places.reshape(-1, size) % size == np.arange(size)).all()


def test_format_and_place_do_not_change_the_store(frame, tmp_path, monkeypatch):
    frame.to_csv(tmp_path / "t.csv", index=False)
    frame.to_parquet(tmp_path / "t.parquet")
    held = open_table(frame, tmp_path / "s.zarr", response="y")
    assert held.path is None and not (tmp_path / "s.zarr").exists()
    monkeypatch.setattr(store, "_IN_MEMORY_BYTES", 100_000)
    for source in (frame, tmp_path / "t.csv", tmp_path / "t.parquet"):
        table = open_table(source, tmp_path / "s.zarr", response="y")
        assert table.path and table.digest == held.digest
        np.testing.assert_array_equal(table.read(3).x, held.read(3).x)
    frame.loc[17, "far"] += 1e-6
    assert open_table(frame, tmp_path / "s.zarr", response="y").digest != held.digest


def test_store_opens_in_xarray_in_place_and_on_workers(frame, tmp_path, scheduler):
    path = tmp_path / "s.zarr"
    ingest_table(frame.assign(sd=2.0), path, response="y", noise_column="sd", columns=["far", "sorted"])
    table, dataset = open_table(path, tmp_path / "unused"), xr.open_zarr(path, consolidated=True)
    np.testing.assert_array_equal(dataset["x"], whole(table, "x"))
    assert dataset["column"].values.tolist() == table.columns == ["far", "sorted"]
    assert (dataset.lenkf_format, dataset.lenkf_format_version) == ("table-observations", 1)
    assert json.loads(dataset.settings)["noise_column"] == "sd"
    assert len(pickle.dumps(table)) < 3000
    with Client(scheduler) as client:
        chunk = client.submit(table.read, 2).result()
    np.testing.assert_array_equal(chunk.y, frame["y"].to_numpy()[chunk.row])
    assert (chunk.noise_sd == 2).all()
    with pytest.raises(InputError, match="ingested with response 'y', not 'far'"):
        open_table(path, tmp_path / "unused", response="far")
    (path / "x" / "c.0.0").unlink()
    with pytest.raises(InputError, match="missing or truncated"):
        table.read(0)


@pytest.mark.parametrize("form", [str, lambda name: pd.Index([name]), lambda name: np.array([name])])
def test_a_store_takes_the_columns_that_made_it(form, frame, tmp_path):
    path = tmp_path / "s.zarr"
    ingest_table(frame.head(), path, response="y", columns=form("far"))
    assert open_table(path, tmp_path / "unused", columns=form("far")).columns == ["far"]
    with pytest.raises(InputError, match=r"ingested with columns \['far'\], not \['flat'\]"):
        open_table(path, tmp_path / "unused", columns=form("flat"))


def test_blocks_stay_together_and_are_dropped_whole(frame, tmp_path):
    frame.loc[1024, "far"] = np.nan
    with pytest.warns(LenkfWarning, match="dropped 3 of 6003 rows.*row 1025, column 'far'"):
        table = ingest_table(frame, tmp_path / "s.zarr", response="y", block_size=3, drop_missing=True)
    assert set(range(ROWS)) - set(whole(table, "row")) == {1023, 1024, 1025}
    for index in range(table.chunks):
        blocks = table.read(index).row.reshape(-1, 3)
        assert (blocks == blocks[:, :1] // 3 * 3 + np.arange(3)).all()


def test_single_precision_arrays_and_sorted_categories(tmp_path):
    x, y = np.random.default_rng(1).random((ROWS, 2), "f4"), np.array([10, 2, -1])[np.arange(ROWS) % 3]
    table = ingest_table((x, y), tmp_path / "s.zarr", categorical_response=True)
    assert (table.columns, table.categories, table.dtype) == (["x1", "x2"], ["-1", "2", "10"], np.float32)
    np.testing.assert_array_equal(
        np.array([-1, 2, 10])[whole(table, "y").astype(int)], y[whole(table, "row")]
    )


def test_saved_index_is_no_predictor(frame, tmp_path):
    frame[["y"]].head().to_csv(tmp_path / "t.csv")
    with pytest.warns(LenkfWarning, match="row labels"):
        table = ingest_table(tmp_path / "t.csv", tmp_path / "s.zarr", response="y")
    assert table.read(0).x.shape == (5, 0)


@pytest.mark.parametrize(
    ("row", "keywords", "message"),
    [
        ("3,,1", {}, "line 3, column 'speed' is missing.*`drop_missing=True`"),
        ("NA,NA,NA", {}, "line 3, column 'a' is missing"),
        ("3,4,inf", {}, "line 3, column 'y' is infinite"),
        ("3,fast,1", {"drop_missing": True}, "line 3, column 'speed': 'fast' is not a number"),
        ("3,4,1", {"response": "sped"}, "no column 'sped'; did you mean 'speed'"),
        ("3,4,1", {"columns": ["a", "y"]}, "not the response"),
        ("3,0,1", {"noise_column": "speed"}, "line 3.*must be positive"),
        ("3,4,1", {"block_size": 2}, "3 rows.*blocks of 2"),
    ],
)
def test_bad_tables_are_refused_and_leave_nothing(tmp_path, row, keywords, message):
    (tmp_path / "t.csv").write_text(f"a,speed,y\n1,2,3\n{row}\n5,6,7\n")
    with pytest.raises(InputError, match=message):
        ingest_table(tmp_path / "t.csv", tmp_path / "s.zarr", **{"response": "y"} | keywords)
    assert [path.name for path in tmp_path.iterdir() if path.suffix != ".lock"] == ["t.csv"]


def test_memory_does_not_grow_with_the_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(origin, "BATCH_BYTES", 1 << 20)
    monkeypatch.setattr(shuffle, "_CHUNK_BYTES", 1 << 18)
    monkeypatch.setattr(shuffle, "_BUCKET_BYTES", 1 << 20)

    def peak(rows, name):
        source = np.broadcast_to(np.arange(30.0), (rows, 30)), np.broadcast_to(1.0, rows)
        tracemalloc.start()
        ingest_table(source, tmp_path / f"{name}.zarr")
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    small = peak(15_000, "small")
    # The whole process is traced, so a peak that is not the ingest's may fall into one run.
    assert any(peak(150_000, name) < 1.3 * small for name in "ab")


def test_batches_that_are_read_one_by_one_are_those_of_whole_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(shuffle, "_CHUNK_BYTES", 1 << 11)
    values = np.random.default_rng(0).standard_normal((503, 4))
    table = ingest_table((values[:, 1:], values[:, 0]), tmp_path / "t.zarr")
    batches = Batches(SimpleNamespace(table=table, rows=lambda x, y, _: np.column_stack([y, x])), 20, 0)
    whole = list(batches(range(40)))
    monkeypatch.setattr("lenkf_dist.observations.tables.store._LEAST_DEFERRED_BYTES", 1)
    assert not isinstance(table.read(1, 20).x, np.ndarray)
    np.testing.assert_array_equal(list(batches(range(40))), whole)
    monkeypatch.setattr("lenkf_dist.observations.tables.store._MOST_HELD_ROWS", 0)
    table = replace(table)
    np.testing.assert_array_equal(table.read(2, 20).y, table.read(2).y)
    (tmp_path / "t.zarr" / "x" / "c.0.0").write_bytes(b"cut short")
    with pytest.raises(InputError, match=r"c\.0\.0 is missing or truncated"):
        table.read(0, 20).x.run(0, 20)
